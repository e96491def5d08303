"""What each rule of the default is worth, and what halving or doubling a constant costs.

python sensitivity.py rules        # about 35 minutes on two cores
python sensitivity.py constants    # about 25 minutes

Every variant counts the same cases. It is run only on those in which its constant is read, or
its function is called, and the detectors' work is reused where only the selector changes.
"""

import sys
from contextlib import ExitStack, contextmanager
from types import ModuleType
from unittest import mock

import numpy as np
from common import changed, report
from joblib import Parallel, delayed
from rules import RULES
from sensitivity_cases import SCORES, THRESHOLD, Whole
from suites import SEED

from mne_nsources import _constants
from mne_nsources.selection._select import select

NAMES = [name for name in vars(_constants) if name.isupper()]
STANDARD_ERRORS = 2


@contextmanager
def applied(variant):
    """Change a variant's constants, and replace its functions, whose names have dots."""
    with ExitStack() as stack:
        stack.enter_context(changed({k: v for k, v in variant.items() if "." not in k}))
        for name in filter(lambda name: "." in name, variant):
            stack.enter_context(mock.patch(f"mne_nsources.{name}", variant[name]))
        yield


@contextmanager
def traced(functions):
    """Yield a set that collects the constants that are read and the functions that run."""
    used = set()

    class Traced(ModuleType):
        def __getattribute__(self, name):
            used.add(name)
            return super().__getattribute__(name)

    def spy(name):
        getter = mock.patch(f"mne_nsources.{name}")
        real = getattr(getter.getter(), getter.attribute)
        return lambda *args, **options: used.add(name) or real(*args, **options)

    with applied({name: spy(name) for name in functions}):
        _constants.__class__ = Traced
        try:
            yield used
        finally:
            _constants.__class__ = ModuleType


def scores_of(draw, k, variants):
    """Return a case's usual score, and then that under each variant."""
    case = draw(k, np.random.default_rng([SEED, k]))
    functions = {name for variant in variants for name in variant if "." in name}
    if isinstance(case, Whole):
        return _whole_scores(case, variants, functions)
    return _staged_scores(case, variants, functions)


def _whole_scores(case, variants, functions):
    with traced(functions) as used:
        found = [float(case.score())]
    for variant in variants:
        with applied(variant):
            found.append(float(case.score()) if variant.keys() & used else found[0])
    return found


def _staged_scores(case, variants, functions):
    """Run the detectors again only for the variants that change them."""
    (detect, gain, limit, names), score = case

    def selected(detection):
        return float(score(select(detection, gain, THRESHOLD, limit, limit), names))

    with traced(functions) as in_detectors:
        detection = detect()
    with traced(functions) as in_selector:
        found = [selected(detection)]
    for variant in variants:
        with applied(variant):
            if variant.keys() & in_detectors:
                gain.cache.pop("leadfield", None)
                found.append(selected(detect()))
                gain.cache.pop("leadfield", None)
            elif variant.keys() & in_selector:
                found.append(selected(detection))
            else:
                found.append(found[0])
    return found


def suite_scores(parallel, draw, n_cases, variants):
    """Return the percentages (n_cases, 1 + n_variants) of one kind of case."""
    jobs = (delayed(scores_of)(draw, k, variants) for k in range(n_cases))
    return 100 * np.array(parallel(jobs))


def table(variants, size):
    """Return the scores' headers, and each variant's changes in points with their errors."""
    header, columns = [], []
    # These workers keep the forwards that they have made.
    with Parallel(n_jobs=-1, backend="multiprocessing") as parallel:
        for name, (draw, *sizes) in SCORES.items():
            if not sizes[size]:
                continue
            scores = suite_scores(parallel, draw, sizes[size], variants)
            header.append(f"{name}: {scores[:, 0].mean():.0f}% of {len(scores)}")
            changes = scores[:, 1:] - scores[:, :1]
            errors = changes.std(axis=0) / np.sqrt(len(scores))
            columns.append(list(zip(changes.mean(axis=0), errors, strict=True)))
            print(header[-1], flush=True)
    return header, list(zip(*columns, strict=True))


def points(change):
    """Return a change as text."""
    return f"{round(change):+d}" if round(change) else "0"


def rules():
    """Switch each rule off."""
    header, changes = table(list(RULES.values()), 0)
    rows = [
        [
            name,
            *(
                f"{points(x)} ± {error:.0f}" if error >= 0.5 else points(x)
                for x, error in row
            ),
        ]
        for name, row in zip(RULES, changes, strict=True)
    ]
    report("default_rules", ["Without this rule", *header], rows)
    names = [title.split(":")[0] for title in header]
    rows = [
        [rule, *clear_changes(names, row)]
        for rule, row in zip(RULES, changes, strict=True)
    ]
    report("default_rules_summary", ["Without this rule", "Falls", "Rises"], rows)


def clear_changes(names, changes):
    """Return in words the scores that fall, and those that rise, beyond their noise."""
    clear = [
        (x, f"{name} ({points(x)})")
        for name, (x, error) in zip(names, changes, strict=True)
        if abs(x) > STANDARD_ERRORS * error and round(x)
    ]
    falls = [text for x, text in sorted(clear) if x < 0]
    rises = [text for x, text in sorted(clear, reverse=True) if x > 0]
    return [". ".join(texts) or "None" for texts in (falls, rises)]


def constants():
    """Halve and double each constant."""
    values = [getattr(_constants, name) for name in NAMES]
    variants = [
        {name: type(value)(value * factor)}
        for name, value in zip(NAMES, values, strict=True)
        for factor in (0.5, 2)
    ]
    header, changes = table(variants, 1)
    rows = [
        [f"``{name}``", f"{value:g}"]
        + [
            f"{points(a)} / {points(b)}"
            for (a, _), (b, _) in zip(low, high, strict=True)
        ]
        for name, value, low, high in zip(
            NAMES, values, changes[::2], changes[1::2], strict=True
        )
    ]
    report("default_constants", ["Halved / doubled", "Value", *header], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("rules", "constants"):
        {"rules": rules, "constants": constants}[part]()
