"""Fast nearest correlation and covariance matrices, in one call or as a CVXPY solver.

For a table: `nearest_correlation`, `nearest_covariance` and `shrink`.
For a CVXPY problem: `problem.solve(solver=cvxnear.AUTO)`, and `explain`, `verify`, `relax` and
`solve_many`. `help(cvxnear.AUTO)` lists the options. The modules `layers`, `plot`, `features`
and `two_block` are imported on first use.

Examples
--------
>>> import cvxpy as cp, numpy as np, cvxnear
>>> C = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
>>> print(cvxnear.nearest_correlation(C)[0].round(4))
[1.     0.7607 0.1573]
>>> X = cp.Variable((3, 3), PSD=True)
>>> problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1, X[0, 2] >= 0.2])
>>> print(round(problem.solve(solver=cvxnear.AUTO), 4))
0.2832
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from cvxnear import pickles as _pickles
from cvxnear.batch import BatchError, solve_many
from cvxnear.bridge.solvers import SOLVERS as _SOLVERS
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
from cvxnear.relaxing import Relaxation, relax
from cvxnear.reporting.notices import FallbackWarning, GradientWarning
from cvxnear.reporting.report import Report
from cvxnear.runtime import forks as _forks
from cvxnear.verification import Verification, verify

__version__ = "0.2.0"

AUTO = _SOLVERS["AUTO"]
PADM = _SOLVERS["PADM"]
NEWTON = _SOLVERS["NEWTON"]
INTERIOR = _SOLVERS["INTERIOR"]
AMA = _SOLVERS["AMA"]
PAMA = _SOLVERS["PAMA"]
PROCRUSTES = _SOLVERS["PROCRUSTES"]

_forks.guard_forks()
_hook.attach()
_pickles.restore_old_names()

__all__ = [
    "AMA",
    "AUTO",
    "INTERIOR",
    "NEWTON",
    "PADM",
    "PAMA",
    "PROCRUSTES",
    "BatchError",
    "FallbackWarning",
    "GradientWarning",
    "NearestError",
    "NearestReport",
    "NearestWarning",
    "Relaxation",
    "Report",
    "Verification",
    "explain",
    "nearest_correlation",
    "nearest_covariance",
    "register",
    "relax",
    "shrink",
    "solve_many",
    "verify",
]


def __getattr__(name: str) -> _ModuleType:
    """The public modules are imported on first use: three of them need an extra."""
    if name in ("features", "layers", "plot", "two_block"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
