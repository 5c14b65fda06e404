"""Models in the ways people write them. Each entry builds a fresh problem.

CORE, EMBEDDED and INFEASIBLE must be settled natively. LOOKALIKE resemble the plain class but mean
something else: any route will do, and the answer must be right.
"""

# ruff: noqa: SIM300

import cvxpy as cp
import numpy as np

from support.matrices import symmetric

N = 8
EYE = np.eye(N)
rng = np.random.default_rng(11)


C, T, H, A = (symmetric(N, *limits, rng) for limits in [(-1, 1), (-1, 1), (0.3, 3), (-1, 1)])
np.fill_diagonal(C, 1)
np.fill_diagonal(T, 1)
w = rng.uniform(0.5, 2, N)
D = np.diag(w)
W = EYE + 0.05 * A @ A
M = rng.normal(size=(N + 3, N))
SKEW = np.triu(A, 1) - np.triu(A, 1).T
MASK = (symmetric(N, 0, 1, rng) > 0.75) & (EYE == 0)
ROWS, COLS = np.triu_indices(N, 1)


def squares(X):
    return cp.sum_squares(X - C)


def unit(X):
    return [cp.diag(X) == 1]


def model(objective=squares, constraints=unit, sense=cp.Minimize, **attributes):
    def build():
        X = cp.Variable((N, N), **(attributes or {"PSD": True}))
        return cp.Problem(sense(objective(X)), constraints(X))

    return build


def also(extra):
    return model(constraints=lambda X: unit(X) + extra(X))


def coned(cone, **attributes):
    return model(constraints=lambda X: unit(X) + cone(X), **(attributes or {"symmetric": True}))


def parameter(value):
    return cp.Parameter(np.shape(value), value=value)


CORE = {
    "sum_squares": model(),
    "half_and_offset": model(lambda X: 0.5 * cp.sum_squares(C - X) + 3),
    "frobenius_norm": model(lambda X: cp.norm(X - C, "fro")),
    "frobenius_squared": model(lambda X: cp.norm(X - C, "fro") ** 2 / 2),
    "sum_of_square": model(lambda X: cp.sum(cp.square(X - C))),
    "vectorised": model(lambda X: cp.norm(cp.vec(X, order="F") - C.ravel("F"), 2)),
    "maximise": model(lambda X: 1 - squares(X), sense=cp.Maximize),
    "two_targets": model(lambda X: squares(X) + 0.3 * cp.sum_squares(X - T)),
    "linear_term": model(lambda X: squares(X) + cp.trace(A @ X)),
    "parameter_target": model(lambda X: cp.sum_squares(X - parameter(C))),
    "asymmetric_target": model(lambda X: cp.norm(X - (C + 0.2 * SKEW), "fro")),
    "elementwise_weights": model(lambda X: cp.norm(cp.multiply(H, X - C), "fro")),
    "weights_outside": model(lambda X: cp.sum(cp.multiply(H, cp.square(X - C)))),
    "diagonal_weights": model(lambda X: cp.sum_squares(D @ (X - C) @ D)),
    "full_weights": model(lambda X: cp.sum_squares(W @ (X - C) @ W)),
    "upper_triangle": model(lambda X: cp.sum_squares(X[ROWS, COLS] - C[ROWS, COLS])),
    "scalar_terms": model(
        lambda X: sum((X[i, j] - C[i, j]) ** 2 for i, j in zip(ROWS, COLS, strict=True))
    ),
    "no_constraints": model(constraints=lambda X: []),
    "cone_constraint": coned(lambda X: [X >> 0]),
    "eigenvalue_floor": coned(lambda X: [X >> 0.05 * EYE]),
    "two_cones": coned(lambda X: [(X - 0.01 * EYE) >> 0], PSD=True),
    "lambda_min": coned(lambda X: [cp.lambda_min(X) >= 0.02]),
    "explicit_symmetry": coned(lambda X: [X == X.T, X >> 0], name="X"),
    "scalar_diagonal": model(constraints=lambda X: [X[i, i] == 1 for i in range(N)]),
    "variances": model(constraints=lambda X: [w == cp.diag(X)]),
    "fixed_block": also(lambda X: [X[:2, :2] == C[:2, :2]]),
    "fixed_zeros": also(lambda X: [X[MASK] == 0]),
    "masked_equality": also(lambda X: [cp.multiply(MASK, X) == MASK * 0.1]),
    "nonnegative": also(lambda X: [X >= 0]),
    "box": also(lambda X: [X >= -0.2, X <= 0.3 + 0.7 * EYE]),
    "absolute_bound": also(lambda X: [cp.abs(X - C) <= 0.45]),
    "scalar_bounds": also(lambda X: [0.6 <= X[0, 1], X[0, 1] <= 0.9, -2 * X[3, 2] >= 0.8]),
    "trace_only": model(constraints=lambda X: [cp.trace(X) == 1]),
    "general_linear": also(lambda X: [cp.trace(A @ X) == 0.5, w @ X @ w <= 2, X[0, 1] >= X[2, 3]]),
    "row_sums": model(constraints=lambda X: [cp.sum(X, axis=1) == 1, X >= 0]),
}

LOOKALIKE = {
    "shift_is_not_a_floor": coned(lambda X: [X >> 0.01]),
    "plain_variable_keeps_skew": model(
        lambda X: cp.sum_squares(X - C - SKEW), lambda X: unit(X) + [X >> 0], name="X"
    ),
    "no_cone": model(symmetric=True),
    "spectral_term": model(lambda X: squares(X) + cp.norm(X - C)),
    "norm_plus_linear": model(lambda X: cp.norm(X - C, "fro") + 0.05 * cp.sum(X)),
    "sum_of_norms": model(lambda X: cp.norm(X - C, "fro") + 0.9 * cp.norm(X - T, "fro")),
    "log_det": model(lambda X: squares(X) - 0.1 * cp.log_det(X)),
    "negative_semidefinite": model(constraints=lambda X: [], NSD=True),
}

INFEASIBLE = {
    "crossed_bounds": also(lambda X: [X[0, 1] >= 0.5, X[1, 0] <= 0.4]),
    "correlation_above_one": also(lambda X: [X[0, 1] == 1.2]),
    "impossible_triangle": also(lambda X: [X[0, 1] >= 0.9, X[0, 2] >= 0.9, X[1, 2] <= -0.9]),
    "floor_too_high": coned(lambda X: [X >> 1.1 * EYE]),
    "trace_contradicts_diagonal": also(lambda X: [cp.trace(X) == N - 1]),
}


def two_dates():
    X, Y = cp.Variable((N, N), PSD=True), cp.Variable((N, N), PSD=True)
    fit = squares(X) + cp.sum_squares(Y - T) + 2 * cp.sum_squares(X - Y)
    return cp.Problem(cp.Minimize(fit), unit(X) + unit(Y) + [X[0, 1] == Y[0, 1]])


def soft_views():
    X, slack = cp.Variable((N, N), PSD=True), cp.Variable(3, nonneg=True)
    views = [X[0, 1:4] >= 0.8 - slack]
    return cp.Problem(cp.Minimize(squares(X) + 1.5 * cp.sum(slack)), unit(X) + views)


def factor_plus_noise():
    X, d = cp.Variable((N, N), PSD=True), cp.Variable(N, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(X + cp.diag(d) - C - EYE) + 0.8 * cp.trace(X)))


def density_matrix():
    X = cp.Variable((N, N), hermitian=True)
    return cp.Problem(cp.Minimize(cp.norm(X - (C + 1j * SKEW), "fro")), [X >> 0, cp.trace(X) == 1])


EMBEDDED = {
    "two_dates": two_dates,
    "soft_views": soft_views,
    "factor_plus_noise": factor_plus_noise,
    "density_matrix": density_matrix,
    "sparse_penalty": model(lambda X: squares(X) + 0.3 * cp.sum(cp.abs(X))),
    "huber_fit": model(lambda X: cp.sum(cp.huber(X - C, 0.1)) + 0.01 * squares(X)),
    "nuclear_penalty": model(lambda X: squares(X) + cp.normNuc(X), lambda X: []),
    "eigenvalue_ceiling": coned(lambda X: [X >> 0.1 * EYE, X << 2 * EYE]),
    "matrix_ordering": model(constraints=lambda X: [X << W]),
    "distance_budget": also(lambda X: [cp.norm(X - T, "fro") <= 3]),
    "operator_fit": model(lambda X: cp.sum_squares(M @ X - M @ C)),
}
