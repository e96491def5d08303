from . import simulation
from ._count import compare
from ._epochs import estimate_epochs
from ._estimate import estimate
from ._fit_dipoles import fit_dipoles
from ._spike_events import find_spike_events
from ._sys_info import sys_info
from ._template import make_template_bem, make_template_forward
from ._utils import SourceCountWarning
from ._version import __version__
from ._windows import estimate_windows
from .group._estimate import estimate_group
from .methods._criteria import ClassicCriterion, ExplainedVariance, InformationCriterion
from .methods._dipole_test import DipoleTest
from .methods._eigenvalues import RandomMatrix
from .methods._fixed_count import FixedCount
from .methods._fratio import FRatio, prewhiten
from .methods._spiked import SpikedEigenvalues
from .methods._thresholds import ThresholdTable, read_thresholds
from .results._collections import EpochSourceCounts, MethodComparison, SourceCountSeries
from .results._count import SourceCountResult
from .results._group import GroupSourceCounts
from .results._read import read_source_count
from .simulation._calibrate import calibrate_thresholds, choose_penalty
from .study._run import estimate_bids

__all__ = [
    "ClassicCriterion",
    "DipoleTest",
    "EpochSourceCounts",
    "ExplainedVariance",
    "FRatio",
    "FixedCount",
    "GroupSourceCounts",
    "InformationCriterion",
    "MethodComparison",
    "RandomMatrix",
    "SourceCountResult",
    "SourceCountSeries",
    "SourceCountWarning",
    "SpikedEigenvalues",
    "ThresholdTable",
    "__version__",
    "calibrate_thresholds",
    "choose_penalty",
    "compare",
    "estimate",
    "estimate_bids",
    "estimate_epochs",
    "estimate_group",
    "estimate_windows",
    "find_spike_events",
    "fit_dipoles",
    "make_template_bem",
    "make_template_forward",
    "prewhiten",
    "read_source_count",
    "read_thresholds",
    "simulation",
    "sys_info",
]
