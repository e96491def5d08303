"""Check the data and each recording that they are compared with, all in one way."""

from dataclasses import dataclass
from typing import Any

import mne
import numpy as np

from ..._typing import Array
from ..._utils import name_some
from ..channels._reference import common_modes
from ..covariance._matrix import given_covariance
from ..covariance._rank import known_projector, modalities
from ..covariance._whitener import type_scales
from ._directions import removed_fields
from ._rectified import rectified_warnings
from ._stimulus import stimulus_fields
from ._survey import Survey
from ._units import amplitudes, check_alike_units, unit_warnings

# A channel has lost its contact or its gain if it has under this share of its usual amplitude.
_FAINT = 0.2
_FLAT = "Flat channels not marked as bad were left out: {}. Add them to info['bads'] of the {}."


@dataclass(frozen=True)
class CheckOutcome:
    """What all recordings of a count have in common.

    Attributes
    ----------
    keep : array of bool
        The channels that are usable in all.
    survey : Survey
        Those channels of the data.
    projector : array, shape (n_kept, n_kept)
        Takes out the references, a stimulus artefact, and whatever any recording or the
        covariance has lost.
    warnings : list of str
        What is wrong with any of them.
    """

    keep: Array
    survey: Survey
    projector: Array
    warnings: list[str]


def check_recordings(
    surveys: list[Survey], noise_cov: mne.Covariance | None, needs_si: bool
) -> CheckOutcome:
    """Check the data, which come first, and the others. All have the same channels."""
    faint = _faint_channels(surveys)
    keep = np.all([survey.usable() for survey in surveys], axis=0) & ~faint.any(axis=0)
    warnings = [
        _FLAT.format(name_some(survey.names[flat]), survey.name)
        for survey, own in zip(surveys, faint, strict=True)
        if (flat := survey.flat | own).any()
    ]
    surveys = [survey.keeping(keep) for survey in surveys]
    sizes = _amplitudes(surveys, noise_cov)
    check_alike_units({survey.name: sizes[survey.name] for survey in surveys})
    pulses, removed = stimulus_fields(surveys[0])
    projector, unlike = _shared_projector(surveys, noise_cov, pulses)
    warnings += unit_warnings(sizes, needs_si) + unlike
    warnings += [text for survey in surveys for text in rectified_warnings(survey)]
    return CheckOutcome(keep, surveys[0], projector, warnings + removed)


def _faint_channels(surveys: list[Survey]) -> Array:
    """Return for each recording the channels that are nearly flat there, and not in another.

    One recording alone cannot tell them from the neighbours of its reference.
    """
    variances = [survey.data.var(axis=1) for survey in surveys]
    sizes = np.array([np.sqrt(v) / type_scales(v, surveys[0].types) for v in variances])
    return np.asarray((sizes > 0) & (sizes < _FAINT * np.minimum(sizes.max(axis=0), 1)))


def _shared_projector(
    surveys: list[Survey], noise_cov: mne.Covariance | None, pulses: list[Array]
) -> tuple[Array, list[str]]:
    ours = surveys[0]
    warnings = list[str]()
    projs: list[Any] = [p for one in surveys for p in one.reader.inst.info["projs"]]
    projs += [] if noise_cov is None else noise_cov["projs"]
    names = ours.names.tolist()
    fields = list(common_modes(ours.reader.inst.info)[:, ours.reader.picks])
    projector = known_projector(names, fields, projs)
    for other in surveys[1:]:
        removed, unlike = removed_fields(ours, other, projector)
        fields = fields + removed
        warnings = warnings + unlike
        projector = known_projector(names, fields, projs) if removed else projector
    if pulses:
        # MEG and EEG are whitened apart, and have other units, so each loses its own part.
        types = modalities(ours.types).values()
        masks = [np.isin(np.arange(len(names)), index) for index in types]
        fields += [projector @ pulse * mask for pulse in pulses for mask in masks]
        projector = known_projector(names, fields, projs)
    return projector, warnings


def _amplitudes(
    surveys: list[Survey], noise_cov: mne.Covariance | None
) -> dict[str, dict[str, float]]:
    variances = {one.name: one.data.var(axis=1) for one in surveys}
    if noise_cov is not None:
        cov = given_covariance(noise_cov, surveys[0].names.tolist())
        variances["covariance"] = np.diag(cov)
    return {name: amplitudes(v, surveys[0].types) for name, v in variances.items()}
