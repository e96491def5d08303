"""Apply a model to other data, and return the sources as channels."""

from dataclasses import dataclass
from typing import Any, Protocol

import mne
import numpy as np
from mne.io.constants import FIFF

from .._utils import Array, Recorded, name_some
from ..prepare._channels import (
    channel_types,
    check_compensation,
    check_types,
    common_modes,
    find_channels,
    reduce_info,
)
from ..prepare._forward import head_shift, moved_sensors
from ..prepare._reader import MAX_VALUES, split_span, time_axis
from ..prepare._whitener import known_projector, type_scales

# With a smaller share of the model's channels, data are taken for another cap's.
_LEAST_SHARED = 0.5
# A whitened pattern under this share of its channels' own size was projected out already.
_GONE = 1e-4
# A source that keeps less of its own field, beside the others, cannot be told from them.
_LEAST_LEFT = 0.05
_OLD_FILE = (
    "This result is from an earlier release, which did not keep its whitener. All channels "
    "of a type weigh alike, so the sources differ a little from time_courses. Redo the count."
)


class Applicable(Protocol):
    """A result whose sources can be read from other data."""

    info: mne.Info
    topographies: Array
    turn_topographies: Array | None
    whitener: Array | None


@dataclass
class OwnFit:
    """The shared sources of a group in one of its people."""

    info: mne.Info
    topographies: Array
    turn_topographies: Array | None
    whitener: Array | None


def read_sources(
    model: Applicable, inst: Any, names: list[str], in_am: bool
) -> tuple[Recorded, list[str]]:
    """Return an object like ``inst`` with a channel for each source, and warnings."""
    filters, picks, warnings = _source_filters(model, inst)
    return _as_sources(inst, filters, picks, names, in_am), warnings


def _source_filters(model: Applicable, inst: Any) -> tuple[Array, Array, list[str]]:
    r"""Return the filters (n_sources, n_picks), the channels that they read, and warnings.

    The filters are :math:`(P W A)^+ P W` for the fields :math:`A` and the whitener :math:`W`.
    :math:`P` projects out what these data lack: each missing channel, and their own projectors.
    """
    check_types(inst, None, None)
    if not model.topographies.size:
        raise ValueError("The count is 0, so there are no sources to get.")
    index = _channels(model.info, inst.info)
    warnings = _layout_warnings(model.info, inst.info)
    whitener = _plain_whitener(model) if model.whitener is None else model.whitener
    lacking = _lacking(whitener, model.info["ch_names"], index < 0, inst.info["projs"])
    kept = whitener - lacking @ (lacking.T @ whitener)
    fields = model.topographies
    if (turns := model.turn_topographies) is not None:
        fields = np.hstack([fields, turns[:, turns.any(axis=0)]])
    count = model.topographies.shape[1]
    before, after = (np.linalg.pinv(w @ fields, 0)[:count] for w in (whitener, kept))
    lost = _LEAST_LEFT * np.linalg.norm(after, axis=1) > np.linalg.norm(before, axis=1)
    if lost.any():
        raise ValueError(
            f"Source {lost.argmax() + 1} cannot be read from these data, whose projectors or "
            "bad channels take out its field. Pass data that were cleaned as the counted ones."
        )
    if model.whitener is None:
        warnings.append(_OLD_FILE)
    return (after @ kept)[:, index >= 0], index[index >= 0], warnings


def _channels(ours: mne.Info, theirs: mne.Info) -> Array:
    """Return where the data have each of the model's channels, or -1 for a bad or missing one."""
    index = find_channels(ours["ch_names"], theirs["ch_names"])
    unlike = channel_types(theirs)[index] != channel_types(ours)
    index[unlike | np.isin(theirs["ch_names"], theirs["bads"])[index]] = -1
    missing = np.array(ours["ch_names"])[index < 0]
    if len(missing) > (1 - _LEAST_SHARED) * len(index):
        raise ValueError(
            f"These data lack {len(missing)} of the model's {len(index)} channels "
            f"({name_some(missing, 3)}), or have them as bad, so their sensor layout is "
            "another. Count in them with their own forward."
        )
    return index


def _layout_warnings(ours: mne.Info, theirs: mne.Info) -> list[str]:
    """Refuse sensors that only share their names, and say so if the head has moved."""
    check_compensation(theirs, ours, "model")
    if moved := moved_sensors(theirs, ours)[0]:
        raise ValueError(
            f"These data have another sensor layout: {len(moved)} sensors lie elsewhere than "
            f"the model's ({name_some(moved, 3)}). Check the montage, or count in them with "
            "their own forward."
        )
    if not (shift := head_shift(theirs, ours)):
        return []
    return [
        f"The head is {1e3 * shift:.0f} mm from where it was in the model, which mixes the "
        "sources. Bring it there with mne.preprocessing.maxwell_filter and its destination."
    ]


def _plain_whitener(model: Applicable) -> Array:
    info = model.info
    scales = type_scales(np.mean(model.topographies**2, axis=1), channel_types(info))
    projector = known_projector(info["ch_names"], common_modes(info), info["projs"])
    return np.asarray(projector / scales[:, None])


def _lacking(
    whitener: Array, names: list[str], missing: Array, projs: list[Any]
) -> Array:
    """Return orthonormal columns for the whitened patterns that the data say nothing about."""
    values, vectors = np.linalg.eigh(known_projector(names, [], projs))
    patterns = np.hstack([np.eye(len(names))[:, missing], vectors[:, values < 0.5]])
    sizes = np.sqrt(np.sum(whitener**2, axis=0) @ patterns**2)
    whitened = whitener @ patterns / np.where(sizes, sizes, 1)
    axes, strengths, _ = np.linalg.svd(whitened, full_matrices=False)
    return np.asarray(axes[:, strengths > _GONE])


def _as_sources(
    inst: Any, filters: Array, picks: Array, names: list[str], in_am: bool
) -> Any:
    """Return an object like ``inst``, whose channels are the filters' outputs."""
    info = _source_info(inst.info, picks, names, in_am)
    with mne.use_log_level("error"):
        if isinstance(inst, mne.Evoked):
            return _evoked(inst, filters @ inst.data[picks], info)
        if isinstance(inst, mne.BaseEpochs):
            return _epochs(inst, filters, picks, info)
        return _raw(inst, filters, picks, info)


def _source_info(
    info: mne.Info, picks: Array, names: list[str], in_am: bool
) -> mne.Info:
    """Turn some channels into the sources, which keeps the date and the filters' edges."""
    info = reduce_info(info, picks[: len(names)])
    info["projs"].clear()
    info["comps"].clear()
    mne.rename_channels(info, dict(zip(info["ch_names"], names, strict=True)))
    info.set_channel_types(dict.fromkeys(names, "misc"), on_unit_change="ignore")
    for channel in info["chs"]:
        unit = FIFF.FIFF_UNIT_AM if in_am else FIFF.FIFF_UNIT_NONE
        channel.update(loc=np.full(12, np.nan), unit=unit, cal=1.0, range=1.0)
    return info


def _evoked(inst: mne.Evoked, data: Array, info: mne.Info) -> mne.Evoked:
    evoked = mne.EvokedArray(data, info, inst.times[0], inst.comment)
    evoked.nave = inst.nave
    evoked.shift_time(inst.times[0], relative=False)
    evoked.baseline = inst.baseline
    return evoked


def _epochs(inst: Any, filters: Array, picks: Array, info: mne.Info) -> Any:
    # Reading drops bad trials, and iterating moves a pointer; neither may touch the caller's.
    kept = inst if inst.preload else inst.copy().drop_bad()
    trials = kept.get_data(copy=False) if inst.preload else kept
    epochs = mne.EpochsArray(
        np.reshape(
            [filters @ x[picks] for x in trials], (-1, len(filters), len(inst.times))
        ),
        info,
        kept.events,
        kept.tmin,
        kept.event_id,
        on_missing="ignore",
        metadata=kept.metadata,
        selection=kept.selection,
        drop_log=kept.drop_log,
        raw_sfreq=rate_of_events(kept),
    )
    # The constructor rounds the times to multiples of the sampling interval.
    epochs.shift_time(kept.times[0], relative=False)
    epochs.baseline = kept.baseline
    if (notes := kept.annotations) is not None:
        epochs.set_annotations(
            mne.Annotations(
                notes.onset, notes.duration, notes.description, notes.orig_time
            )
        )
    return epochs


def rate_of_events(epochs: Any) -> float | None:
    """Return the rate at which the events count samples, which decimation does not change.

    MNE shows it only in where it places an annotation.
    """
    if not epochs.events[:, 0].any():
        return None
    last = epochs[int(epochs.events[:, 0].argmax())]
    last.set_annotations(mne.Annotations(0, 1e9, "all"))
    return float(-last.events[0, 0] / last.get_annotations_per_epoch()[0][0][0])


def _raw(inst: Any, filters: Array, picks: Array, info: mne.Info) -> Any:
    pieces = split_span((0, time_axis(inst)[2]), MAX_VALUES // len(picks))
    data = np.hstack([filters @ inst.get_data(picks, *piece) for piece in pieces])
    notes = inst.annotations
    # MNE counts annotations without a date from the first sample.
    onsets = notes.onset - (inst.first_time if notes.orig_time is None else 0)
    plain = mne.Annotations(onsets, notes.duration, notes.description, notes.orig_time)
    return mne.io.RawArray(data, info, inst.first_samp).set_annotations(
        plain, emit_warning=False
    )


def remove_offsets(sources: Any, interval: tuple[float, float]) -> None:
    """Subtract each source's mean in an interval, or over a Raw that lacks all of it."""
    first, sfreq, n_times = time_axis(sources)
    start, last = (round((time - first) * sfreq) for time in interval)
    if start >= n_times and isinstance(sources, mne.io.BaseRaw):
        start = 0
        last = n_times
    span = slice(max(start, 0), max(last + 1, 0))
    if len(range(n_times)[span]) and getattr(sources, "baseline", None) is None:
        sources.apply_function(lambda x: x - x[span].mean(), "all", verbose="error")
