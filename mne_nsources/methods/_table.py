"""The one table of method names."""

from .._utils import check_choice
from ._base import Method
from .dipoles._method import DipoleTest
from .eigenvalues._baselines import ClassicCriterion, ExplainedVariance
from .eigenvalues._information import InformationCriterion
from .eigenvalues._random_matrix import RandomMatrix
from .eigenvalues._spiked import SpikedEigenvalues
from .fratio._method import FRatio

METHODS: dict[str, Method] = {
    "dipoles": DipoleTest(),
    "fratio": FRatio(),
    "rmt": RandomMatrix(),
    "wax_kailath": InformationCriterion("wax_kailath"),
    "knosche": InformationCriterion("knosche"),
    "spe": SpikedEigenvalues(),
    "aic": ClassicCriterion("aic"),
    "mdl": ClassicCriterion("mdl"),
    "eif": ClassicCriterion("eif"),
    "pca": ExplainedVariance(),
}


def find_method(method: str | Method, has_forward: bool) -> Method:
    """Return the method that a name or a set of options stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method is a class. Pass an instance: {method.__name__}().")
    check_choice("method", method, ("auto", *METHODS))
    if method == "auto":
        method = "dipoles" if has_forward else "rmt"
    return METHODS[method]


def check_runnable(method: Method, has_forward: bool) -> None:
    """Refuse a method that lacks its forward."""
    if method._fits_dipoles and not has_forward:
        raise ValueError(
            f"The method {method.name!r} fits dipoles and needs a forward. Pass one, or "
            "use method='rmt', which needs none."
        )
