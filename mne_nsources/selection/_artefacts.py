"""Let the eyes, single channels and distant sources compete with dipoles for each field."""

from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from scipy.linalg import eigh, null_space, orth
from scipy.spatial.distance import cdist

from .. import _constants as const
from .._utils import ROUNDING, Array
from ..detect._base import Detection, field_weights
from ..dipoles._leadfield import uncached_leadfield, with_own_cache
from ..dipoles._refine import MIN_RANK
from ..dipoles._scan import Source
from ..prepare._forward import Gain
from ..prepare._whitener import Whitener

_N_VIEWS = 3
# A current in the scalp is tried so far along the way to each of so many electrodes, at this
# depth in metres.
_FRACTIONS = np.linspace(0.15, 0.75, 5)
_N_AROUND = 6
_SCALP_DEPTH = 0.007


class Cause(Enum):
    """What explains a field best, with the words for it."""

    BRAIN = ""
    EYES = (
        "A blink or an eye movement is in the data. Its field was left out, which can hide a "
        "source just behind the eyes. Reject such trials, or remove it with ICA."
    )
    BRAIN_OR_EYES = (
        "A source's field could also be that of a blink or an eye movement, and these sensors "
        "cannot tell which. It was counted, and the range includes the count without it. Look "
        "at the EOG, or at the source's time course."
    )
    CHANNEL = (
        "Single channels explain a field better than any dipole, as for a loose electrode, a "
        "muscle or a faulty sensor: {}. That field was left out, and is not counted. Look at "
        "them, and mark them as bad if they are."
    )
    OUTSIDE = (
        "Interference from outside the head, such as the heart's, is in the data. Its field "
        "was left out, and is not counted. Remove it with SSP, ICA or Maxwell filtering."
    )


@dataclass(frozen=True)
class Artefacts:
    """The outcome of the competition.

    Attributes
    ----------
    detection : Detection
        Without the fields that artefacts won, which are projected out of the others too.
    ambiguous : array of bool, shape (n_fields,)
        Which of its fields may be the eyes' all the same.
    found : dict
        The artefacts that won a significant field, each with the channels that it names.
    faint_eyes : float
        The most evidence of a field that the eyes won, and that was not significant.
    blink_power : float
        The power at the sensors of the significant fields that they won.
    removed : tuple of array, shape (n_channels,)
        The significant fields of all artefacts.
    """

    detection: Detection
    ambiguous: Array
    found: dict[Cause, list[str]]
    faint_eyes: float = -np.inf
    blink_power: float = 0.0
    removed: tuple[Array, ...] = ()

    @property
    def warnings(self) -> list[str]:
        """The words for what was taken out."""
        return [
            why.value.format(", ".join(dict.fromkeys(names)))
            for why, names in self.found.items()
        ]

    def projected_out_of(self, whitener: Whitener) -> Whitener:
        """Return a whitener of the same channels that is blind to the ``removed`` fields."""
        for field in self.removed:
            whitener = _projected(whitener, whitener.matrix @ field)
        return whitener


def separate_artefacts(
    detection: Detection, gain: Gain, threshold: float, earlier: Artefacts | None = None
) -> Artefacts:
    """Judge each field, from the best down, and take out those that are artefacts.

    The detection may come from data that ``earlier`` artefacts were taken out of.
    """
    gain = with_own_cache(gain)  # Fields with one whitener then share a lead field.
    detection = detection[np.argsort(-detection.evidence)]  # Untested ones come last.
    so_far = earlier or Artefacts(detection, np.zeros(0, bool), {})
    found = {cause: list(names) for cause, names in so_far.found.items()}
    blink_power, faint_eyes, removed = (
        so_far.blink_power,
        so_far.faint_eyes,
        so_far.removed,
    )
    ambiguous = list[bool]()
    eyes = _eye_basis(detection.whitener, gain)
    if Cause.EYES not in found and detection.whitener.rank > MIN_RANK:
        detection = _unmixed(detection, eyes, gain, threshold)
    while (k := len(ambiguous)) < len(detection.evidence):
        field, whitener = detection.fields[:, k], detection.whitener
        cause, channels = Cause.BRAIN, list[int]()
        if detection.tested[k] and detection.weights[k] and whitener.rank > MIN_RANK:
            if _is_remnant(field, whitener, gain, blink_power):
                cause = Cause.EYES
            else:
                cause, channels = cause_of(field, whitener, gain, eyes)
        if cause in (Cause.BRAIN, Cause.BRAIN_OR_EYES):
            ambiguous.append(cause is Cause.BRAIN_OR_EYES)
            continue
        if len(channels) == 1:  # Whose field is then known exactly.
            field = whitener.matrix[:, channels[0]]
        if detection.evidence[k] > threshold:
            found.setdefault(cause, []).extend(gain.names[c] for c in channels)
            removed += (whitener.colorer @ field,)
            if cause is Cause.EYES:
                blink_power += float(whitener.sensor_power(field))
        elif cause is Cause.EYES:
            faint_eyes = max(faint_eyes, detection.evidence[k])
        eyes = _beside(eyes, whitener.to_sensors @ field)
        others = detection[np.arange(len(detection.evidence)) != k]
        detection = _weakened(others, _projected(whitener, field), threshold)
    may_be_eyes = np.array(ambiguous, bool)
    return Artefacts(detection, may_be_eyes, found, faint_eyes, blink_power, removed)


def cause_of(
    field: Array, whitener: Whitener, gain: Gain, eyes: Array | None = None
) -> tuple[Cause, list[int]]:
    """Return what explains a whitened field best, and the channels if those do."""
    cause = _cause(
        field, whitener, gain, _eye_basis(whitener, gain) if eyes is None else eyes
    )
    if cause is not Cause.BRAIN:
        return cause, []
    channels = _own_channels(field, whitener, gain) or _in_the_scalp(
        field, whitener, gain
    )
    return Cause.CHANNEL if channels else Cause.BRAIN, channels


def sensor_misfits(field: Array, whitener: Whitener, gain: Gain) -> tuple[float, float]:
    """Return what a dipole, and distant sources, leave of a whitened field at the sensors.

    A distant source gives electrodes a potential that changes evenly along one direction.
    """
    sensors, measured = whitener.to_sensors @ whitener.matrix, whitener.colorer @ field
    distant = _basis(sensors @ np.c_[gain.distant, gain.sensors * gain.is_eeg[:, None]])
    return _best_dipole(measured, gain, sensors)[0], _misfit(
        sensors @ measured, distant
    )


def like_the_eyes(sources: list[Source], whitener: Whitener, gain: Gain) -> Array:
    """Tell which dipoles have a field that the eyes could give.

    The eyes and the brain may share a time course, and then only the fit takes them apart.
    """
    eyes = _eye_basis(whitener, gain)
    misfits = [_misfit(whitener.to_sensors @ source.field, eyes) for source in sources]
    return np.less(misfits, const.EYE_MISFIT)


def _eye_fields(whitener: Whitener, gain: Gain) -> Array:
    matrix = whitener.matrix
    return np.c_[gain.whitened_eyes(matrix), matrix @ gain.magnetic_eyes]


def _eye_basis(whitener: Whitener, gain: Gain) -> Array:
    return _basis(whitener.to_sensors @ _eye_fields(whitener, gain))


def _is_remnant(
    field: Array, whitener: Whitener, gain: Gain, blink_power: float
) -> bool:
    """Tell whether a field is what the first field of a blink has left.

    The lids close along another field than they open along. The difference is faint beside the
    blink, and too fine for the eyes' model, but its dipole lies just behind the eyes.
    """
    if whitener.sensor_power(field) >= const.BLINK_REMNANT * blink_power:
        return False
    place = _best_dipole(whitener.colorer @ field, gain, whitener.matrix)[1]
    return _near_the_eyes(place, gain)


def _near_the_eyes(place: Array, gain: Gain) -> bool:
    return bool(cdist([place], gain.eye_places).min() <= const.NEAR_EYES)


def _unmixed(
    detection: Detection, eyes: Array, gain: Gain, threshold: float
) -> Detection:
    """Turn the significant fields so that the first is the eyes', if a mixture of them is.

    A blink and a response that overlap in time each have a part in the other's field. As in
    MUSIC, their span still holds the blink.
    """
    whitener, some = detection.whitener, np.flatnonzero(detection.evidence > threshold)
    if len(some) < 2 or not eyes.size:
        return detection
    if _cause(detection.fields[:, some[0]], whitener, gain, eyes) is Cause.EYES:
        return detection  # The purest mixture would leave more of a plain blink.
    seen = whitener.to_sensors @ detection.fields[:, some]
    noise = const.MIN_SENSOR_SNR * np.sum(whitener.to_sensors**2) * const.EYE_MISFIT
    own = eyes.T @ seen
    mixture = eigh(own.T @ own, seen.T @ seen + noise * np.eye(len(some)))[1][:, -1]
    mixture /= np.linalg.norm(mixture)
    if (
        _cause(detection.fields[:, some] @ mixture, whitener, gain, eyes)
        is not Cause.EYES
    ):
        return detection
    # A reflection, which moves the mixture into the field that has most of it.
    k = int(np.abs(mixture).argmax())
    normal = mixture + np.sign(mixture[k]) * np.eye(len(some))[k]
    fields = detection.fields.copy()
    fields[:, some] -= (
        2 * np.outer(fields[:, some] @ normal, normal) / (normal @ normal)
    )
    order = np.r_[some[k], np.delete(np.arange(len(fields.T)), some[k])]
    return replace(detection, fields=fields)[order]


def _cause(field: Array, whitener: Whitener, gain: Gain, eyes: Array) -> Cause:
    """Compare what each artefact and the best dipole leave of a whitened field.

    The eyes and distant sources are judged at the sensors, since whitening turns them down
    and leaves their models' error. So the field must stand clear of the noise there.
    """
    to_sensors = whitener.to_sensors
    if whitener.sensor_power(field) <= const.MIN_SENSOR_SNR * np.sum(to_sensors**2):
        return Cause.BRAIN
    sensors, measured = to_sensors @ whitener.matrix, whitener.colorer @ field
    if _is_distant(measured, gain, sensors, whitener.matrix):
        return Cause.OUTSIDE
    misfit = _misfit(sensors @ measured, eyes)
    if misfit > const.EYE_MISFIT:
        return Cause.BRAIN
    # A few blinks among the trials can fill the map of any response at the sensors.
    left, place = _best_dipole(measured, gain, whitener.matrix)
    if left < 0.5 and not _near_the_eyes(place, gain):
        return Cause.BRAIN
    # The eyes win if a dipole fits better by no more than their model's own error, or poorly.
    excess = misfit - _best_dipole(measured, gain, sensors)[0]
    if excess < const.EYE_ERROR:
        return Cause.EYES
    if excess > 2 * const.EYE_ERROR:
        return Cause.BRAIN
    fits_poorly = left - whitener.rank / (field @ field) > const.POOR_FIT
    return Cause.EYES if fits_poorly else Cause.BRAIN_OR_EYES


def _own_channels(field: Array, whitener: Whitener, gain: Gain) -> list[int]:
    """Return the few channels that explain most of a field, if they do better than any dipole.

    They are chosen one by one, for as long as each explains a third of the signal that is left.
    """
    channels, rest, columns = list[int](), field, whitener.matrix
    while len(channels) < const.MOST_OWN_CHANNELS:
        sizes = np.sum(columns**2, axis=0)
        # What a projection has left of a channel is only rounding.
        live = sizes * whitener.scales**2 > ROUNDING
        powers = (rest @ columns) ** 2 / np.where(live, sizes, np.inf)
        if powers.max() <= max(const.CHANNEL_POWER, (rest @ rest - whitener.rank) / 3):
            break
        channels.append(int(powers.argmax()))
        unit = columns[:, channels[-1]] / np.sqrt(sizes[channels[-1]])
        rest, columns = (
            rest - unit * (unit @ rest),
            columns - np.outer(unit, unit @ columns),
        )
    total, left = field @ field, rest @ rest
    if not channels or total - left < (total - whitener.rank) / 2:
        return []
    of_dipole = _best_dipole(whitener.colorer @ field, gain, whitener.matrix)[0]
    return channels if len(channels) * left < total * of_dipole else []


def _in_the_scalp(field: Array, whitener: Whitener, gain: Gain) -> list[int]:
    """Return the two electrodes between which a current in the scalp explains a field, if any.

    It is sought around the electrode that shows most, and has to do clearly better than any
    dipole in the brain, which a superficial source with few electrodes does not.
    """
    measured = whitener.colorer @ field
    rows = np.flatnonzero(gain.is_eeg & gain.sensors.any(axis=1))
    if len(rows) < MIN_RANK or field @ field < const.OUTSIDE_ADVANTAGE * whitener.rank:
        return []
    places = gain.sensors[rows]
    top = int(np.abs(measured[rows] - np.median(measured[rows])).argmax())
    near = np.linalg.norm(places - places[top], axis=1).argsort()[1 : _N_AROUND + 1]
    currents = places[top] + _FRACTIONS[:, None, None] * (places[near] - places[top])
    offsets = places[:, None] - currents.reshape(-1, 3)
    distances = np.hypot(np.linalg.norm(offsets, axis=2, keepdims=True), _SCALP_DEPTH)
    models = whitener.matrix[:, rows] @ (offsets / distances**3).swapaxes(0, 1)
    misfits = 1 - np.sum((field @ np.linalg.qr(models)[0]) ** 2, 1) / (field @ field)
    of_dipole = _best_dipole(measured, gain, whitener.matrix)[0]
    if const.OUTSIDE_ADVANTAGE * misfits.min() > of_dipole:
        return []
    return [int(rows[top]), int(rows[near[misfits.argmin() % len(near)]])]


def _is_distant(field: Array, gain: Gain, sensors: Array, whitener: Array) -> bool:
    """Tell whether distant sources fit a field better than a dipole, whitened or not.

    Where the noise is itself interference, it fills the map of any response at the
    sensors. Whitening turns it down, and shows the sources under it.
    """
    magnetometers = gain.distant[:, :3].any(axis=1)  # Which alone see a uniform field.
    rows = magnetometers if magnetometers.any() else gain.distant.any(axis=1)
    powers = (sensors @ field) ** 2
    if not rows.any() or powers[rows].mean() < powers.mean() / 2:
        return False
    views = sensors[rows], whitener
    misfits = [_misfit(view @ field, _basis(view @ gain.distant)) for view in views]
    return misfits[0] < const.DISTANT_MISFIT and all(
        _best_dipole(field, gain, view)[0] > const.OUTSIDE_ADVANTAGE * misfit
        for view, misfit in zip(views, misfits, strict=True)
    )


def _basis(model: Array) -> Array:
    """Return orthonormal columns that span a model's, whatever units those have."""
    sizes = np.linalg.norm(model, axis=0)
    return np.asarray(orth(model / np.where(sizes > 0, sizes, 1)))


def _beside(basis: Array, seen: Array) -> Array:
    """Project a map out of a basis, and drop a direction of which it takes most.

    What is left of that one is the part of the map that was no artefact.
    """
    rest = basis - np.outer(seen, seen @ basis) / (seen @ seen)
    patterns, sizes, _ = np.linalg.svd(rest, full_matrices=False)
    return np.asarray(patterns[:, sizes**2 > 0.5])


def _misfit(seen: Array, basis: Array) -> float:
    """Return the share of a map's power that some orthonormal columns leave."""
    return float(1 - np.sum((seen @ basis) ** 2) / (seen @ seen))


def _best_dipole(field: Array, gain: Gain, view: Array) -> tuple[float, Array]:
    """Return the share of ``view @ field`` that the best dipole leaves, and its place."""
    seen = view @ field
    unit = seen[:, None] / np.linalg.norm(seen)
    # The same few views are asked for in turn, for field after field.
    views = gain.cache.setdefault("views", {})
    if (key := view.tobytes()) not in views:
        if len(views) >= _N_VIEWS:
            del views[next(iter(views))]
        views[key] = uncached_leadfield(gain, view)
    leadfield = views[key]
    shares = np.sum(leadfield.project(unit)[0] ** 2, axis=0)
    return float(1 - shares.max()), leadfield.positions[shares.argmax()]


def _weakened(before: Detection, whitener: Whitener, threshold: float) -> Detection:
    """Move the fields to a space that sees less, where they lose evidence with their power."""
    after = before.in_space_of(whitener)
    old, new = (
        np.maximum(np.sum(one.fields**2, axis=0) - one.noise_power, 1)
        for one in (before, after)
    )
    evidence = np.minimum(before.evidence, before.evidence * new / old)
    return replace(
        after,
        evidence=evidence,
        weights=np.fmin(before.weights, field_weights(evidence, threshold)),
    )


def _projected(whitener: Whitener, field: Array) -> Whitener:
    """Project a whitened field out at the sensors, as SSP does, and whiten what is left."""
    unit = whitener.to_sensors @ field
    unit /= np.linalg.norm(unit)
    kept = null_space(field[None])
    left = whitener.to_sensors @ kept
    return replace(
        whitener,
        matrix=kept.T @ whitener.matrix,
        colorer=(left - np.outer(unit, unit @ left)) * whitener.scales[:, None],
        variances=whitener.variances @ kept**2,
    )
