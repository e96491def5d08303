"""Recognise the fields of the eyes, and of sources outside the head."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, orth

from .. import _constants as const
from .._typing import Array
from ..fitting._leadfield import Leadfield, separate_leadfield
from ..prepare._problem import Problem
from ..prepare.covariance._whitener import Whitener
from ..prepare.forward._gain import Gain
from ._dipolar import MIN_RANK

# The least share of a map's power that the fields of the eyes explain. Real blinks have
# 0.87 to 0.95, and under 1% of the cortex has that much.
_OF_EYES = 0.85
# The same for distant sources, whose fields are known better, and more like a deep dipole's.
_OF_DISTANT = 0.95
# In metres. The dipole of a real blink presses against the brain's floor, this near an eye.
_NEAR_EYES = 0.065
EYES = (
    "A blink or an eye movement is in the data. Its field was left out, and is not "
    "counted, but a source near the eyes may be a remnant. Reject such trials, or remove "
    "it with ICA."
)
OUTSIDE = (
    "Interference from outside the head, such as the heart's, is in the data. Its field was "
    "left out, and is not counted. Remove it with SSP, ICA or Maxwell filtering."
)


def artefact_warning(field: Array, gain: Gain, whitener: Whitener) -> str:
    """Return the words for a ``field`` (n_channels,) that is an artefact's, and else none.

    That is judged at the sensors, since whitening would blow up the model's error.
    """
    sensors = whitener.colorer @ whitener.matrix / whitener.scales[:, None]
    magnetometers = gain.distant[:, :3].any(axis=1)  # Which alone see a uniform field.
    for rows, model, words in (
        (gain.is_eeg, gain.whitened_eyes(sensors), EYES),
        (
            magnetometers if magnetometers.any() else ~gain.is_eeg,
            sensors @ gain.distant,
            OUTSIDE,
        ),
    ):
        seen = (sensors @ field)[rows]
        # With both kinds of sensor, it is an artefact of the kind that shows it most.
        if not (
            model[rows].any()
            and np.mean(seen**2)
            >= np.mean((sensors @ field) ** 2) * (1 - const.NEGLIGIBLE)
            > 0
        ):
            continue
        seen /= np.linalg.norm(seen)
        share = np.sum((seen @ orth(model[rows])) ** 2)
        if share >= (_OF_EYES if words == EYES else _OF_DISTANT) and _no_brain_source(
            seen, share, gain, sensors[rows], words == EYES
        ):
            hidden = words == OUTSIDE and _holds_a_source(field, gain, whitener)
            return "" if hidden else words
    return ""


def _holds_a_source(field: Array, gain: Gain, whitener: Whitener) -> bool:
    """Tell whether a dipole fits the whitened field far better than distant sources do.

    Where the noise is itself interference, it fills the map of any response at the
    sensors. Whitening turns it down, and shows the source under it.
    """
    seen = whitener.matrix @ field
    seen /= np.linalg.norm(seen)
    distant = np.sum((seen @ orth(whitener.matrix @ gain.distant)) ** 2)
    dipole = _dipole_shares(separate_leadfield(gain, whitener.matrix), seen).max()
    return bool(1 - distant > const.LOUDER * (1 - dipole))


def _dipole_shares(leadfield: Leadfield, seen: Array) -> Array:
    """Return the share of a unit map that each location explains."""
    return np.asarray(np.sum(leadfield.project(seen[:, None])[0] ** 2, axis=0))


def _no_brain_source(
    seen: Array, share: float, gain: Gain, sensors: Array, eyes: bool
) -> bool:
    """Tell whether the best dipole fits worse, or only by coming as near the eyes as it can."""
    leadfield = separate_leadfield(gain, sensors)
    shares = _dipole_shares(leadfield, seen)
    if 1 - shares.max() > const.LOUDER * (1 - share):
        return True
    place = leadfield.positions[shares.argmax()]
    return eyes and bool(
        np.linalg.norm(gain.eye_places - place, axis=1).min() < _NEAR_EYES
    )


def find_artefact(
    problem: Problem, whitener: Whitener, responses: Array
) -> tuple[Problem, str] | None:
    """Return the problem without the first of some responses that is an artefact, if one is.

    ``responses`` (rank, n) are whitened by ``whitener``, at unit noise.
    """
    assert problem.gain is not None
    if whitener.rank <= MIN_RANK:
        return None
    to_sensors = whitener.to_sensors
    for column in responses.T:
        plain = np.sum(
            (to_sensors @ column) ** 2
        ) > const.RESPONSE_AMPLITUDE**2 * np.sum(to_sensors**2)
        field = whitener.colorer @ column
        if plain and (words := artefact_warning(field, problem.gain, whitener)):
            return problem.with_whitener(_without(problem.whitener, field)), words
    return None


def _without(whitener: Whitener, field: Array) -> Whitener:
    """Project a field out at the sensors, as SSP does, and whiten what is left."""
    to_sensors = whitener.to_sensors
    unit = to_sensors @ whitener.matrix @ field
    unit /= np.linalg.norm(unit)
    kept = null_space((whitener.matrix @ field)[None])
    colorer = (
        to_sensors @ kept - np.outer(unit, unit @ to_sensors @ kept)
    ) * whitener.scales[:, None]
    return replace(
        whitener,
        matrix=kept.T @ whitener.matrix,
        colorer=colorer,
        variances=whitener.variances @ kept**2,
    )
