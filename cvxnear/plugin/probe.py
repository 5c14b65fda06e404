"""A tiny solve from start to end, which shows on import whether this CVXPY works with our chain."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from cvxnear.bridge.solvers import SOLVERS
from cvxnear.reporting.report import Report
from cvxnear.runtime.threads import is_alone

TOLERANCE = 1e-4  # far above the solve's own error, and far below a wrong sign or factor


def probe() -> None:
    """Solve a problem whose answer is known, and raise an exception if any of it comes back wrong.

    The correlation matrix nearest to C = [[1, 2], [2, 1]] is all ones, so ‖X − C‖² = 2. The dual y
    of the diagonal makes 2(X − C) + diag(y) annihilate X, so y = (2, 2).
    """
    with (
        _restoring_id_counter(),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        X = cp.Variable((2, 2), PSD=True)
        C = cp.Parameter((2, 2), value=np.array([[1.0, 2.0], [2.0, 1.0]]))
        diagonal = cp.diag(X) == 1
        problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [diagonal])
        value = problem.solve(solver=SOLVERS["AUTO"], fallback=False, progress=False)
        is_native = isinstance(problem.solver_stats.extra_stats, Report)
        if not (is_native and problem.status == cp.OPTIMAL):
            raise cp.SolverError(f"it ended as {problem.status}, or without cvxnear's report")
        errors = np.hstack([value - 2, np.ravel(X.value - 1), diagonal.dual_value - 2])
        if not np.abs(errors).max() <= TOLERANCE:
            raise cp.SolverError("its value, matrix or dual is wrong")


@contextmanager
def _restoring_id_counter() -> Iterator[None]:
    """Reset CVXPY's counter of ids afterwards, so that default names such as var1 do not change.

    It is left alone if there are other threads, which may have taken ids meanwhile.
    """
    from cvxpy.lin_ops.lin_utils import ID_COUNTER  # private, so `import cvxnear` must not need it

    count_before = ID_COUNTER.count
    try:
        yield
    finally:
        if is_alone():
            ID_COUNTER.count = count_before
