"""The floor that a repaired matrix needs before the next system accepts it."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.stats
from page import header, row
from scipy.sparse.linalg import ArpackError
from specialists import estimate

import cvxnear

FLOORS = 0, 1e-12, 1e-10, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2  # over the smallest variance
SPAN = 100  # of the volatilities


def quad_form(X):
    if not cp.quad_form(cp.Variable(X.shape[0]), X).is_convex():
        raise ValueError("not convex")


def sample(X):
    np.random.default_rng(0).multivariate_normal(np.zeros(len(X)), X, check_valid="raise")


# NumPy factorises single precision in double, and SciPy as it comes.
CONSUMERS = {
    "`numpy.linalg.cholesky`": np.linalg.cholesky,
    "`scipy.linalg.cholesky`": scipy.linalg.cholesky,
    "`numpy.linalg.cholesky` of float32": lambda X: np.linalg.cholesky(X.astype(np.float32)),
    "`scipy.linalg.cholesky` of float32": lambda X: scipy.linalg.cholesky(X.astype(np.float32)),
    "SciPy's `multivariate_normal`": lambda X: scipy.stats.multivariate_normal(cov=X),
    "NumPy's `multivariate_normal`": sample,
    "`cp.quad_form(w, X)`": quad_form,
    "`cp.quad_form(w, cp.psd_wrap(X))`": lambda X: quad_form(cp.psd_wrap(X)),
}


def invalid(n, span, seed):
    """Correlations if `span` is 1, and otherwise covariances with volatilities up to 1."""
    rng = np.random.default_rng(seed)
    volatilities = rng.permutation(np.geomspace(1 / span, 1, n))
    C = estimate(n, rng)
    C[0, 1:3] = C[1:3, 0] = 0.9  # a stress, which makes even a small one invalid
    C[1, 2] = C[2, 1] = -0.5
    np.fill_diagonal(C, 1.0)
    return C * np.outer(volatilities, volatilities)


def accepts(consumer, X):
    try:
        consumer(X)
    except (ValueError, np.linalg.LinAlgError, ArpackError):
        return False
    return True


def least_floors(matrices):
    """For each consumer, the floor from which on it accepted every repair."""
    least = dict.fromkeys(CONSUMERS, "none")
    accepting = list(CONSUMERS)
    for floor in FLOORS[::-1]:
        repaired = [
            cvxnear.nearest_covariance(S, min_eig=floor * S.diagonal().min()) for S in matrices
        ]
        accepting = [
            name for name in accepting if all(accepts(CONSUMERS[name], X) for X in repaired)
        ]
        least |= dict.fromkeys(accepting, f"{floor:.0e}".replace("e-0", "e-") if floor else "0")
    return least


def consumers(settings):
    """The least `min_eig`, over the smallest variance, with which every repair was accepted."""
    sizes, seeds = ((10,), range(1)) if settings.quick else ((20, 80, 150), range(3))
    yield header("Consumer", "Correlations", f"Volatilities that span {SPAN}×")
    with warnings.catch_warnings(action="ignore"):
        columns = [
            least_floors([invalid(n, span, seed) for n in sizes for seed in seeds])
            for span in (1, SPAN)
        ]
    for name in CONSUMERS:
        yield row(name, *(column[name] for column in columns))
