"""What a result holds of its rhythms."""

import numpy as np

from .._typing import Array
from ..fitting.inference._courses import TimeCourses
from ..fitting.inference._power import SourcePower, source_power
from ..methods._base import Decision
from ..prepare._problem import Problem
from ..prepare.spectra._band import Band
from ..prepare.spectra._spectra import Spectra
from ..results._convert import fit_and_rest
from ..results._result import SourceCountResult


def measure_rhythms(
    problem: Problem, decision: Decision, found: TimeCourses
) -> tuple[TimeCourses, SourcePower | None]:
    """Return the sources and their power, if any is a rhythm, by how much they change."""
    if not (problem.spectra and (problem.band or decision.bands)):
        return found, None
    bands = [decision.bands[k] if decision.bands else problem.band for k in found.order]
    filters = found.filters @ decision.whitener.matrix
    power = source_power(problem.spectra, filters, bands, problem.nave)
    if decision.fit is None or decision.ordered:
        return found, power
    change = np.abs(power.window - power.noise)
    change = np.where(np.isnan(change), np.mean(found.values**2, axis=1), change)
    # Against the noise, since a deep dipole's large moment says little of its rhythm.
    order = np.argsort(-change * np.sum(found.fields**2, axis=0))
    return found[order], power[order]


def add_rhythms(
    result: SourceCountResult,
    spectra: Spectra,
    power: SourcePower,
    bands: list[Band | None],
) -> None:
    """Add the band, and the frequency, power ratio and spectrum of each source."""
    ends = [end for band in bands if band for end in band]
    result.band = spectra.band or ((min(ends), max(ends)) if ends else None)
    result.noise_origin = spectra.origin
    result.frequencies = power.peaks
    with np.errstate(divide="ignore", invalid="ignore"):
        result.power_ratios = power.window / power.noise
    result.spectra = power.densities
    result.spectrum_frequencies = spectra.frequencies


def fold_trials(result: SourceCountResult) -> None:
    """Turn the time courses of trials side by side into their RMS over the trials."""
    n_copies = result.data.shape[1] // len(result.times)
    n_times = len(result.times)
    if n_copies == 1:
        return

    def mean(array: Array) -> Array:
        return np.asarray(
            array.reshape(*array.shape[:-1], n_copies, n_times).mean(axis=-2)
        )

    result.envelopes = np.sqrt(mean(fit_and_rest(result) ** 2))
    result.data = np.sqrt(mean(result.data**2))
    result.time_courses = np.sqrt(mean(result.time_courses**2))
    if result.turn_courses is not None:
        result.turn_courses = np.sqrt(mean(result.turn_courses**2))
    result.residual_power = mean(result.residual_power)
    if result.moment_errors is not None:
        result.moment_errors = np.sqrt(mean(result.moment_errors**2))
