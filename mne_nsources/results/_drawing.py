"""The one place where results reach the figures, which in turn import the results.

Each function is imported when it is first used. That keeps the circle from mattering, and
spares a count the import of Matplotlib.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..viz._curves import (
        plot_decision,
        plot_residuals,
        plot_series,
        plot_spectrum,
        plot_time_courses,
    )
    from ..viz._dipoles import plot_dipoles
    from ..viz._foci import plot_foci
    from ..viz._group import plot_group
    from ..viz._overview import plot_overview
    from ..viz._report import add_epochs_section, add_group_section, add_section
    from ..viz._topomap import plot_topomap

__all__ = [
    "add_epochs_section",
    "add_group_section",
    "add_section",
    "plot_decision",
    "plot_dipoles",
    "plot_foci",
    "plot_group",
    "plot_overview",
    "plot_residuals",
    "plot_series",
    "plot_spectrum",
    "plot_time_courses",
    "plot_topomap",
]
_MODULES = "_curves", "_dipoles", "_foci", "_group", "_overview", "_topomap", "_report"


def __getattr__(name: str) -> Any:
    """Return the function of that name from the module of `viz` that has it."""
    if name in __all__:
        for module_name in _MODULES:
            module = import_module(f"..viz.{module_name}", __package__)
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"There is no drawing function {name!r}.")
