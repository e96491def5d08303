"""Count one window of each of some recordings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .._typing import Seed
from .._utils import check_integer, logger, make_rng
from ..methods._base import Method
from ..methods._table import check_runnable, find_method
from ..prepare._problem import Problem
from ..prepare._recording import Recording, check_early
from ..prepare._setup import Setup, window_span
from ..prepare.samples._times import Span
from ..results._result import SourceCountResult
from ._assemble import assemble
from ._context import with_seed

_NO_FORWARD = (
    "With no forward, independent time courses are counted. To count dipoles in EEG with "
    "no MRI, pass mne_nsources.make_template_forward(inst.info)."
)


@dataclass(frozen=True)
class Request:
    """How to count: the arguments of `mne_nsources.estimate` that a `Setup` lacks.

    A response that began before the window is worth a warning if ``default_tmin`` is true.
    """

    method: Method
    max_sources: int | None = None
    rng: Seed = None
    default_tmin: bool = True

    def check(self, has_forward: bool) -> None:
        """Refuse a method without its forward, and a limit that is no count."""
        check_runnable(self.method, has_forward)
        if self.max_sources is not None:
            check_integer("max_sources", self.max_sources, 1)

    def count(
        self, recording: Recording, span: Span, problem: Problem | None = None
    ) -> SourceCountResult:
        """Count one window of a prepared recording, which is read unless it is given."""
        problem = problem or recording.problem(span)
        decision = self.method._count(problem, self.max_sources, make_rng(self.rng))
        result = assemble(recording, span, problem, decision, self.default_tmin)
        result.method, result.options = self.method.name, self.method._options()
        result.settings = with_seed(recording.settings, self.rng)
        return result


def count_each(
    insts: list[Any],
    setup: Setup,
    times: tuple[Any, Any],
    method: str | Method,
    max_sources: int | None,
    rng: Seed,
) -> Iterator[SourceCountResult]:
    """Check the arguments for all recordings, and then count one after another."""
    chosen = find_method(method, setup.forward is not None)
    request = Request(chosen, max_sources, rng, times[0] is None)
    spans = [window_span(inst, setup, *times) for inst in insts]
    request.check(setup.forward is not None)
    for inst, span in zip(insts[1:], spans[1:], strict=True):
        check_early(inst, setup, span)
    has_eeg = any("eeg" in inst for inst in insts)
    if setup.forward is None and method == "auto" and has_eeg:
        logger.info(_NO_FORWARD)
    cache: dict[str, Any] = {}
    for inst, span in zip(insts, spans, strict=True):
        yield request.count(Recording(inst, setup, span, cache=cache), span)
