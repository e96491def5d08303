"""From the responses to a set of dipoles, with the evidence for each."""

from dataclasses import dataclass, replace

import numpy as np

from ... import _constants as const
from ..._typing import Array
from ...fitting._dipole import Source, residual_power
from ...fitting._leadfield import Leadfield
from ...fitting._precision import Fit
from ...fitting._scan import Scanner
from ...prepare._gain import Gain
from ...prepare._whitener import Whitener
from ._components import Components
from ._electrodes import with_electrode_error
from ._misfit import unexplained
from ._search import CandidateModel, DipoleSearch, own_fields, own_powers
from ._survey import Survey


@dataclass(frozen=True)
class Request:
    """The evidence that is ``needed``, the ``limit`` of the count, and the ``most`` to try.

    ``one_event`` says that no averaging has tamed the noise's twitches and bursts.
    """

    needed: float
    limit: int
    most: int
    one_event: bool = False


@dataclass(frozen=True)
class Count:
    """The dipoles that count.

    Attributes
    ----------
    whitener : Whitener
        The space that their fields lie in.
    fit : Fit
        The grid and the data in that space.
    nested : list of list of Source
        The fits of 1, 2, ... dipoles, up to one past the count.
    evidence : array, shape (n_sources,)
        For each dipole.
    refused : float
        The evidence for one more, which is negative where noise would give several.
    model : CandidateModel | None
        The set that passed, if any did.
    unexplained : float
        The share of the signal that it leaves.
    n_unexplained : int
        The components that it mostly leaves.
    rough : bool
        Whether the dipoles fit too badly to pass the test as it stands.
    beyond_noise : float
        The evidence for one more if there were no model error.
    """

    whitener: Whitener
    fit: Fit
    nested: list[list[Source]]
    evidence: Array
    refused: float = 0.0
    model: CandidateModel | None = None
    unexplained: float = 0.0
    n_unexplained: int = 0
    rough: bool = False
    beyond_noise: float = 0.0

    @property
    def sources(self) -> list[Source]:
        """The dipoles."""
        return self.model.sources if self.model else []


def count_dipoles(
    survey: Survey,
    whitener: Whitener,
    leadfield: Leadfield,
    gain: Gain,
    request: Request,
) -> Count:
    """Return the largest set of dipoles in which each has the evidence."""
    components, found = survey.components, survey.findings
    if components is None:
        courses = [r.course[:, None] for r in found.responses[:1]]
        nested = [[Scanner(leadfield, found.modes @ c).best([])] for c in courses]
        return Count(
            whitener, Fit(leadfield, found.modes), nested, np.zeros(0), survey.runner_up
        )
    if request.one_event:
        dof = min(components.null.noise_dof, const.ARTEFACT_DOF)
        components = replace(components, null=replace(components.null, noise_dof=dof))
    count = _count(components, whitener, leadfield, gain.has_eeg, request)
    poor = count.unexplained > const.POOR_FIT or count.rough
    if gain.has_eeg and count.model is not None and poor:
        count = _placed_roughly(count, components, gain, request.needed)
    return replace(count, refused=max(count.refused, survey.runner_up))


def _placed_roughly(
    count: Count, components: Components, gain: Gain, needed: float
) -> Count:
    """Keep an EEG count, but place its dipoles as if each electrode had an error."""
    assert count.model is not None
    components, whitener, leadfield = with_electrode_error(
        components, count.sources, count.whitener, gain
    )
    search = DipoleSearch(leadfield, components, const.TYPICAL_ERROR, needed)
    model = search.refit(count.model)
    nested = [model.sources[: k + 1] for k in range(len(model.sources))]
    evidence = count.evidence if count.rough else _evidence(components, model)
    misfit = unexplained(components, model.sources)
    return Count(
        whitener,
        search.fit,
        nested,
        evidence,
        count.refused,
        model,
        *misfit,
        True,
        count.beyond_noise,
    )


def _count(
    components: Components,
    whitener: Whitener,
    leadfield: Leadfield,
    has_eeg: bool,
    request: Request,
) -> Count:
    floor = const.TYPICAL_ERROR if has_eeg else const.MEG_FLOOR
    search = DipoleSearch(leadfield, components, floor, request.needed)
    fits = search.grow(request.most)
    *failed, model = search.prune(fits, request.limit)
    sources, rough = search.polish(model.sources), not model.passes(request.needed)
    # Interference and twitches are seldom like a dipole, but nor are many EEG averages.
    lenient = has_eeg and not request.one_event
    if rough and not (
        lenient or _stands_for_response(components, sources[0], whitener)
    ):
        misfit = unexplained(components, [])
        return Count(
            whitener, search.fit, [sources], np.zeros(0), model.evidence, None, *misfit
        )
    nested = [*fits[1 : len(sources)], sources, *(m.sources for m in failed[-1:])]
    evidence = (
        components.evidence.max(keepdims=True)
        if rough
        else _evidence(components, model)
    )
    refused = failed[-1].evidence if failed else 0.0
    misfit, model = unexplained(components, sources), replace(model, sources=sources)
    more = _beyond_noise(
        components, sources, fits[min(len(sources) + 1, len(fits) - 1)]
    )
    return Count(
        whitener, search.fit, nested, evidence, refused, model, *misfit, rough, more
    )


def _beyond_noise(
    components: Components, fewer: list[Source], more: list[Source]
) -> float:
    """Return the evidence for the larger set of dipoles, against noise alone."""
    data = components.data * np.sqrt(components.weights)
    gain = residual_power(data, fewer) - residual_power(data, more)
    return components.null.evidence(gain)


def _stands_for_response(
    components: Components, dipole: Source, whitener: Whitener
) -> bool:
    """Tell whether, on the sensors, a significant response is mostly this dipole's field."""
    colorer = whitener.colorer / whitener.scales[:, None]
    field, maps = colorer @ dipole.field, colorer @ components.responses
    fitted = (field @ maps) ** 2 / (field @ field)
    return bool(np.any(fitted > np.sum(maps**2, axis=0) - fitted))


def _evidence(components: Components, model: CandidateModel) -> Array:
    """Return the evidence for each dipole, which is at most that for its main response.

    The weakest dipole has that of the test. The others are left out with the rest
    held in place, since a weaker one would otherwise move in and take their place.
    """
    powers = own_powers(model.data, model.sources)
    evidence = np.array(
        [max(components.null.evidence(p), model.evidence) for p in powers]
    )
    evidence[powers.argmin()] = model.evidence
    seen = own_fields(model.sources, len(model.data)) @ components.responses
    return np.asarray(
        np.minimum(evidence, components.evidence[np.abs(seen).argmax(axis=1)])
    )
