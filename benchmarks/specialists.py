"""Factors, shrinking, completion, the graphical lasso and relaxing, beside their specialists."""

import warnings
from collections import deque
from functools import partial

import cvxpy as cp
import families
import numpy as np
from measure import best_seconds
from page import header, row

import cvxnear

FACTORS = 5
BLOCK_SHARE = 0.2  # of the variables, in the block that shrinking keeps
PENALTY = 0.1  # of the graphical lasso
# scikit-learn's tolerances are tightened until its objective is this near to ours, relatively.
LASSO_ACCURACY = 1e-6
LASSO_LADDER = (1e-4, 1e-6, 1e-8)


def returns(n, days, rng):
    """With a market factor, and weaker ones."""
    loadings = rng.normal(size=(FACTORS + 3, n)) * 0.4 + np.eye(FACTORS + 3, 1)
    return rng.normal(size=(days, len(loadings))) @ loadings + 1.5 * rng.normal(size=(days, n))


def estimate(n, rng):
    """An invalid correlation matrix: a sample one with noise."""
    noise = np.triu(rng.normal(0, 0.05, (n, n)), 1)
    return np.clip(
        families.symmetric(np.corrcoef(returns(n, 2 * n, rng).T)) + noise + noise.T, -1, 1
    )


def timed(call, patience):
    """The best time, and the last answer."""
    answers = deque(maxlen=1)
    return best_seconds(lambda: answers.append(call()), patience), answers[-1]


def factors(C, time):
    from statsmodels.stats.correlation_tools import corr_nearest_factor

    np.random.seed(0)  # it starts from a random vector
    ours, X = time(partial(cvxnear.nearest_correlation, C, factors=FACTORS))
    theirs, Y = time(lambda: corr_nearest_factor(C, FACTORS).corr.to_matrix())
    distances = (np.linalg.norm(answer - C) for answer in (X, Y))
    return ours, "corr_nearest_factor", theirs, "distance {:.6f} and {:.6f}".format(*distances)


def shrinking(C, size, time):
    import shrinking as peer

    fixed = np.outer(*[np.arange(len(C)) < size] * 2) if size else None
    ours, _ = time(partial(cvxnear.shrink, C, fixed=fixed))
    alpha = cvxnear.shrink(C, fixed=fixed, full_output=True).alpha
    target = peer.blocks_to_target(C, size) if size else np.eye(len(C))
    calls = {f.__name__: partial(f, C, target) for f in (peer.gep, peer.newton, peer.bisection)}
    if size:
        special = peer.gep_with_fixed_block, peer.bisection_with_fixed_block
        calls |= {f.__name__: partial(f, C, size) for f in special}
    (theirs, other), name = min((time(call), name) for name, call in calls.items())
    return ours, f"shrinking.{name}", theirs, f"α = {alpha:.7f} and {other:.7f}"


def completion(C, known, time):
    ours, X = time(partial(cvxnear.nearest_correlation, np.where(known, C, np.nan)))
    return ours, "", np.nan, f"inverse at the gaps {np.abs(np.linalg.inv(X)[~known]).max():.0e}"


def lasso(S, time):
    from sklearn.covariance import graphical_lasso

    K = cp.Variable(S.shape, symmetric=True)
    weights = PENALTY * (1 - np.eye(len(S)))
    cost = cp.sum(cp.multiply(S, K)) - cp.log_det(K) + cp.sum(cp.multiply(weights, cp.abs(K)))
    ours, value = time(lambda: cp.Problem(cp.Minimize(cost)).solve(cvxnear.AUTO, fallback=False))
    for tol in LASSO_LADDER:
        try:
            theirs, (_, K.value) = time(partial(graphical_lasso, S, PENALTY, tol=tol, enet_tol=tol))
        except FloatingPointError:  # at a loose tolerance, its iterate may turn indefinite
            continue
        if cost.value - value <= LASSO_ACCURACY * abs(value):
            break
    return ours, "graphical_lasso", theirs, f"objective {value:.6f} and {cost.value:.6f}"


def relaxing(C, time):
    views = lambda X, cap: [X[0, 1] >= 0.9, X[0, 2] >= 0.9, X[1, 2] <= cap, X >= -0.9]  # noqa: E731
    feasible, conflict = (families.correlation(C, extra=partial(views, cap=c)) for c in (0.8, 0.3))
    ours, relaxation = time(lambda: cvxnear.relax(conflict(), fallback=False))
    theirs, _ = time(lambda: feasible().solve(solver=cvxnear.AUTO))
    moved = sum(np.count_nonzero(amount) for amount in relaxation.amounts)
    return ours, "a solve with feasible views", theirs, f"{moved} limits move"


def specialists(settings):
    """The best of a few runs. Of the `shrinking` package, the fastest method counts."""
    n = 30 if settings.quick else 300
    rng = np.random.default_rng(0)
    time = partial(timed, patience=0 if settings.quick else 0.3)
    C = estimate(n, rng)
    S = families.symmetric(np.corrcoef(returns(n, 2 * n, rng).T))
    size = int(BLOCK_SHARE * n)
    blocked = C.copy()
    blocked[:size, :size] = S[:size, :size]
    lag = np.abs(np.subtract.outer(range(n), range(n)))
    scattered = np.triu(rng.random((n, n)) < 0.7)
    rows = {
        f"{FACTORS} factors": partial(factors, C),
        "Shrinking": partial(shrinking, C, 0),
        f"Shrinking, a block of {size} fixed": partial(shrinking, blocked, size),
        "Completion of a band": partial(completion, S, lag <= 10),
        "Completion of 30% gaps": partial(completion, S, scattered | scattered.T | (lag == 0)),
        "Graphical lasso": partial(lasso, S),
        "`relax`, three views": partial(relaxing, C),
    }
    yield header(f"n = {n}", "Seconds", "Peer", "Its seconds", "Gain", "Answers")
    for name, measure in rows.items():
        with warnings.catch_warnings(action="ignore"):
            ours, peer, theirs, answers = measure(time)
        versus = (f"{theirs:.2g}", f"{theirs / ours:.1f}") if peer else ("", "")
        yield row(name, f"{ours:.2g}", peer, *versus, answers)
