"""The README's example runs, and the package keeps its layout and its interface."""

import ast
import re
from pathlib import Path

import pandas as pd
import pytest
from helpers import run_readme_example

import mne_nsources
from mne_nsources import _constants

ROOT = Path(__file__).parents[1]
LAYERS = [
    "prepare",
    "noise",
    "dipoles",
    "detect",
    "selection",
    "methods",
    "results",
    "viz",
    "_describe",
    "_count",
    "_template",
    "group",
    "functions",
    "simulation",
    "study",
    "commands",
]
HELPERS = "_constants", "_utils", "_files", "_parallel", "_version"


def test_the_readmes_example_that_needs_no_download(capsys):
    assert run_readme_example(1)["result"].n_sources == 3
    assert "3 sources" in capsys.readouterr().out


def test_the_readmes_accuracies_are_those_of_the_benchmark():
    table = pd.read_csv(ROOT / "doc/results/all_methods.csv", sep=";", index_col=0)
    text = (ROOT / "README.rst").read_text(encoding="utf-8")
    rows = re.findall(r"  (\d+)% +(\d+)% \((``\w+``)\)", text)
    assert len(rows) == 5
    for (ours, best, name), column in zip(
        rows, table.columns[[0, 3, 1, 2, 5]], strict=True
    ):
        others = table[column].drop("``dipoles``")
        assert int(ours) == table[column]["``dipoles``"]
        assert int(best) == others.max() == others[name]


def layer(parts):
    return (
        -1
        if parts[0] in HELPERS
        else LAYERS.index(parts[0] if parts[0] in LAYERS else "functions")
    )


def test_imports_point_up_the_layers():
    package = Path(mne_nsources.__file__).parent
    for path in package.rglob("_[a-z]*.py"):
        here = path.relative_to(package).with_suffix("").parts
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                target = (*here[: len(here) - node.level], *node.module.split("."))
                assert layer(target) <= layer(here), (
                    f"{path.name} imports {node.module}"
                )


@pytest.mark.parametrize("module", [mne_nsources, mne_nsources.simulation])
def test_everything_public_is_in_the_api_page(module):
    listed = set((ROOT / "doc" / "api.rst").read_text(encoding="utf-8").split())
    public = {name for name in dir(module) if not name.startswith("_")} - set(LAYERS)
    assert public <= listed & set(module.__all__)


def test_every_constant_is_used():
    package = Path(mne_nsources.__file__).parent
    source = "".join(p.read_text(encoding="utf-8") for p in package.rglob("*.py"))
    names = {name for name in vars(_constants) if name.isupper()}
    assert names == set(re.findall(r"\bconst\.([A-Z_]+)", source))


def imported_modules(pattern):
    """Return what some files import of the package, directly or not."""
    package = Path(mne_nsources.__file__).parent
    found, waiting = set(), list(package.glob(pattern))
    while waiting:
        path = waiting.pop()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                target = path.parents[node.level - 1].joinpath(*node.module.split("."))
                if target.with_suffix(".py") not in found:
                    found.add(target.with_suffix(".py"))
                    waiting.append(target.with_suffix(".py"))
    return {path.relative_to(package).as_posix() for path in found}


def test_the_default_is_one_path():
    of_default = imported_modules("methods/_dipole_test.py")
    assert "selection/_decision.py" in of_default
    assert "noise/_autoregressive.py" not in of_default
    assert "selection/_nested.py" not in imported_modules("detect/*.py")
    of_selector = imported_modules("selection/*.py")
    assert {n for n in of_selector if n.startswith("detect")} == {"detect/_base.py"}
