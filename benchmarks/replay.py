"""Count one case again and again, each time with some constants changed.

Most constants act late in the method. The steps before the first that reads a changed
constant are replayed from the usual run, which makes a sweep several times faster.
"""

from contextlib import ExitStack, contextmanager
from functools import partial
from types import ModuleType
from unittest import mock

import numpy as np
from common import run

from mne_nsources import _constants, _estimate
from mne_nsources.fitting._mirror import mirrored_locations
from mne_nsources.methods.dipoles import _method
from mne_nsources.methods.dipoles._geometry import geometry_of

STEPS = [(_estimate, "Recording")] + [
    (_method, name)
    for name in (
        "whiten_window",
        "make_leadfield",
        "flatten_along_dipoles",
        "survey_window",
        "count_dipoles",
    )
]


@contextmanager
def changed(constants):
    """Give some constants other values for a while."""
    with ExitStack() as stack:
        for name, value in constants.items():
            stack.enter_context(mock.patch.object(_constants, name, value))
        yield


@contextmanager
def watched(read):
    """Add the name of every constant that is read to a set."""

    class Watched(ModuleType):
        def __getattribute__(self, name):
            read.add(name)
            return super().__getattribute__(name)

    _constants.__class__ = Watched
    try:
        yield
    finally:
        _constants.__class__ = ModuleType


def fresh_leadfield(make, gain, *arguments):
    """Make a lead field with all that is cached on it, so that none of it is stale."""
    gain.cache.clear()
    leadfield = make(gain, *arguments)
    geometry_of(leadfield), mirrored_locations(leadfield)
    return leadfield


def run_with(case, wrap):
    """Run a case, with each step called through ``wrap(name, step, *arguments)``."""
    with ExitStack() as stack:
        for module, name in STEPS:
            step = getattr(module, name)
            if name == "make_leadfield":
                step = partial(fresh_leadfield, step)
            wrapped = partial(wrap, name, step)
            stack.enter_context(mock.patch.object(module, name, wrapped))
        return run(case)


def same_whitening(first, second):
    """Tell whether two whitened windows hold the same numbers."""
    arrays = [
        (w.whitener.matrix, w.noise, w.model.taps, next(w.segments()).modes)
        for w in (first, second)
    ]
    return all(map(np.array_equal, *arrays))


def replayer(kept, constants):
    """Return a ``wrap`` that takes each step from ``kept`` until one comes out anew."""
    differs = False

    def replay(name, step, *arguments):
        nonlocal differs
        usual, read = kept[name]
        if not differs and read.isdisjoint(constants):
            return usual
        value = step(*arguments)
        differs |= name != "whiten_window" or not same_whitening(usual, value)
        return value

    return replay


def results_of(case, variants):
    """Return the usual result, then one for each dict of changed constants."""
    kept, read = {}, set()

    def record(name, step, *arguments):
        kept[name] = step(*arguments), set(read)
        read.clear()
        return kept[name][0]

    with watched(read):
        results = [run_with(case, record)]
    for constants in variants:
        with changed(constants):
            unused = all(used.isdisjoint(constants) for _, used in kept.values())
            results.append(
                results[0] if unused else run_with(case, replayer(kept, constants))
            )
    return results
