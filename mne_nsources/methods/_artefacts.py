"""Recognise the fields of the eyes, and of sources outside the head."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, orth

from .. import _constants as const
from .._typing import Array
from ..fitting._leadfield import separate_leadfield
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

    With both kinds of sensor, it is an artefact of the kind that shows it most.
    """
    sensors = whitener.to_sensors @ whitener.matrix
    powers = (sensors @ field) ** 2
    least = powers.mean() * (1 - const.NEGLIGIBLE)
    magnetometers = gain.distant[:, :3].any(axis=1)  # Which alone see a uniform field.
    eeg, meg = gain.is_eeg, magnetometers if magnetometers.any() else ~gain.is_eeg
    in_eeg, in_meg = (r.any() and powers[r].mean() >= least > 0 for r in (eeg, meg))
    if in_eeg and _is_of_eyes(field, gain, sensors[eeg]):
        return EYES
    if in_meg and _is_distant(field, gain, sensors[meg], whitener.matrix):
        return OUTSIDE
    return ""


def _is_of_eyes(field: Array, gain: Gain, sensors: Array) -> bool:
    """Tell whether the eyes fit a map, and a dipole only worse or by coming near them.

    That is judged at the sensors alone, since a dipole can fit a whitened blink better.
    """
    misfit = _misfit(sensors @ field, gain.whitened_eyes(sensors))
    if 1 - misfit < _OF_EYES:
        return False
    of_dipole, place = _best_dipole(field, gain, sensors)
    distance = np.linalg.norm(gain.eye_places - place, axis=1).min()
    return bool(of_dipole > const.LOUDER * misfit or distance < _NEAR_EYES)


def _is_distant(field: Array, gain: Gain, sensors: Array, whitener: Array) -> bool:
    """Tell whether distant sources fit a map, and a dipole worse, whitened or not.

    Where the noise is itself interference, it fills the map of any response at the
    sensors. Whitening turns it down, and shows the sources under it.
    """
    if 1 - _misfit(sensors @ field, sensors @ gain.distant) < _OF_DISTANT:
        return False
    return all(
        _best_dipole(field, gain, view)[0]
        > const.LOUDER * _misfit(view @ field, view @ gain.distant)
        for view in (sensors, whitener)
    )


def _misfit(seen: Array, model: Array) -> float:
    """Return the share of a map's power that a model's columns leave."""
    return float(1 - np.sum((seen @ orth(model)) ** 2) / (seen @ seen))


def _best_dipole(field: Array, gain: Gain, view: Array) -> tuple[float, Array]:
    """Return the share of ``view @ field`` that the best dipole leaves, and its place."""
    leadfield, seen = separate_leadfield(gain, view), view @ field
    unit = seen[:, None] / np.linalg.norm(seen)
    shares = np.sum(leadfield.project(unit)[0] ** 2, axis=0)
    return float(1 - shares.max()), leadfield.positions[shares.argmax()]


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
