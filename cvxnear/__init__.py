"""Fast nearest correlation and covariance matrices, as a CVXPY solver."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from cvxnear import pickles as _pickles
from cvxnear.batch import BatchError, solve_many
from cvxnear.nearest import (
    NearestError,
    NearestReport,
    NearestWarning,
    nearest_correlation,
    nearest_covariance,
    shrink,
)
from cvxnear.plugin import hook as _hook
from cvxnear.plugin.explain import explain
from cvxnear.plugin.registry import register
from cvxnear.plugin.solvers import SOLVERS as _SOLVERS
from cvxnear.reporting.notices import FallbackWarning
from cvxnear.reporting.report import Report
from cvxnear.verification import Verification, verify

AUTO = _SOLVERS["AUTO"]
PADM = _SOLVERS["PADM"]
NEWTON = _SOLVERS["NEWTON"]
AMA = _SOLVERS["AMA"]
PAMA = _SOLVERS["PAMA"]
PROCRUSTES = _SOLVERS["PROCRUSTES"]

_hook.attach()
_pickles.restore_old_names()

__all__ = [
    "AMA",
    "AUTO",
    "NEWTON",
    "PADM",
    "PAMA",
    "PROCRUSTES",
    "BatchError",
    "FallbackWarning",
    "NearestError",
    "NearestReport",
    "NearestWarning",
    "Report",
    "Verification",
    "explain",
    "nearest_correlation",
    "nearest_covariance",
    "register",
    "shrink",
    "solve_many",
    "verify",
]


def __getattr__(name: str) -> _ModuleType:
    """The public modules are imported on first use: two of them need an extra."""
    if name in ("features", "plot", "two_block"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
