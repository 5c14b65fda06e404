"""CVXPY's convex atoms and cone constraints, as functions of a 4 × 4 matrix.

Each is finite near INSIDE. A concave atom is negated.
"""

import cvxpy as cp
import numpy as np
from cvxpy.transforms import indicator, suppfunc
from cvxpy.transforms.partial_optimize import partial_optimize

from support.matrices import hermitian, indefinite
from support.problems import magnitude

N = 4
EYE = np.eye(N)
TARGET = indefinite(N, 1)
COMPLEX_TARGET = hermitian(N, 1, is_complex=True) / 3 + EYE
INSIDE = 0.8 * EYE + 0.2
U = np.array([1.0, -0.5, 0.7, 0.3])
V = U + 1j * U[::-1]
METRIC = INSIDE + np.diag(U**2)


def smoothed(x):
    """A partial minimisation whose own variable has an attribute, and whose cost has atoms."""
    t = cp.Variable(x.shape, nonneg=True)
    return partial_optimize(
        cp.Problem(cp.Minimize(cp.sum(cp.square(x - t)) + cp.norm(t - 1, 3) / 9)), [t]
    )


def support_of(within, shape=(N,), **attributes):
    y = cp.Variable(shape, **attributes)
    return suppfunc(y, within(y))


def perspective_of(f, X):
    """s·f(x / s), for x = X[0, 1:] and s = X[1, 1]. CVXPY takes only variables for these."""
    x, s = cp.Variable(N - 1), cp.Variable(nonneg=True)
    ties = [x == X[0, 1:], s == X[1, 1]]
    return partial_optimize(cp.Problem(cp.Minimize(cp.perspective(f(x), s)), ties), [x, s])


def in_batch(X):
    return cp.reshape(cp.vstack([X[:2, :2], X[2:, 2:], X[1:3, 1:3]]), (3, 2, 2), order="C")


ENTRYWISE = {
    "abs": lambda z: cp.abs(z - 0.1),
    "entr": lambda z: -cp.entr(z + 1),
    "exp": lambda z: cp.exp(z),
    "huber": lambda z: cp.huber(z, 0.3),
    "huber with a scale": lambda z: cp.huber(z, 0.3, t=cp.sum(z) / 9 + 1),
    "inv_pos": lambda z: cp.inv_pos(z + 1),
    "kl_div": lambda z: cp.kl_div(z + 1, 1.2),
    "kl_div of two": lambda z: cp.kl_div(z + 1, 1.5 - z / 2),
    "log": lambda z: -cp.log(z + 1),
    "log1p": lambda z: -cp.log1p(z),
    "log_normcdf": lambda z: -cp.log_normcdf(z),
    "loggamma": lambda z: cp.loggamma(z + 3),
    "logistic": lambda z: cp.logistic(-2 * z),
    "maximum of three": lambda z: cp.maximum(z, -2 * z, 0.3 * z + 0.1),
    "minimum": lambda z: -cp.minimum(z, 0.1),
    "pos": lambda z: cp.pos(z - 0.1),
    "square": lambda z: cp.square(z - 0.1),
    "cube": lambda z: (z + 1) ** 3,
    "fourth power": lambda z: z**4,
    "power 1.5": lambda z: cp.power(z + 1, 1.5),
    "exact power": lambda z: cp.power(z + 1, 1.7, approx=False),
    "exact root": lambda z: -cp.power(z + 1, 0.3, approx=False),
    "negative power": lambda z: cp.power(z + 1.2, -2),
    "rel_entr": lambda z: cp.rel_entr(z + 1, 1.5 - z / 2),
    "scalene": lambda z: cp.scalene(z, 2, 0.5),
    "sqrt": lambda z: -cp.sqrt(z + 1),
    "xexp": lambda z: cp.xexp(cp.pos(z)),
}
OF_VECTORS = {
    "cummax": lambda z: cp.cummax(z),
    "cvar": lambda z: cp.cvar(z, 0.4),
    "dotsort": lambda z: cp.dotsort(z, np.array([2.0, 1.0])),
    "geo_mean": lambda z: -cp.geo_mean(z + 1),
    "weighted geo_mean": lambda z: -cp.geo_mean(z + 1, [1, 2, 4]),
    "exact geo_mean": lambda z: -cp.geo_mean(z + 1, [1, 2, 4], approx=False),
    "harmonic_mean": lambda z: -cp.harmonic_mean(z + 1),
    "inv_prod": lambda z: cp.inv_prod(z + 1.5),
    "log_sum_exp": lambda z: cp.log_sum_exp(2 * z),
    "max": lambda z: cp.max(z),
    "min": lambda z: -cp.min(z),
    "norm": lambda z: cp.norm(z),
    "norm1": lambda z: cp.norm1(z),
    "norm_inf": lambda z: cp.norm_inf(z),
    "3-norm": lambda z: cp.norm(z, 3),
    "exact 2.5-norm": lambda z: cp.pnorm(z, 2.5, approx=False),
    "concave pnorm": lambda z: -cp.pnorm(z + 1, 0.5),
    "ptp": lambda z: cp.ptp(z),
    "quad_form": lambda z: cp.quad_form(z, METRIC[1:, 1:]),
    "concave quad_form": lambda z: -cp.quad_form(z, -METRIC[1:, 1:]),
    "quad_over_lin": lambda z: cp.quad_over_lin(z[1:], z[0] + 1),
    "std": lambda z: cp.std(z),
    "sum_largest": lambda z: cp.sum_largest(z, 2),
    "sum_smallest": lambda z: -cp.sum_smallest(z, 2),
    "sum_squares": lambda z: cp.sum_squares(z),
    "tv": lambda z: cp.tv(z),
    "var": lambda z: cp.var(z),
}
OF_MATRICES = {
    "induced 1-norm": lambda X: cp.norm(X, 1),
    "lambda_max": lambda X: cp.lambda_max(X),
    "lambda_min": lambda X: -cp.lambda_min(X),
    "lambda_sum_largest": lambda X: cp.lambda_sum_largest(X, 2),
    "lambda_sum_smallest": lambda X: -cp.lambda_sum_smallest(X, 2),
    "log_det": lambda X: -cp.log_det(X),
    "log_sum_exp by rows": lambda X: cp.log_sum_exp(X[:3], axis=1),
    "matrix_frac": lambda X: cp.matrix_frac(U, X),
    "matrix_frac of two": lambda X: cp.matrix_frac(X[:, :2] - 0.3, X + EYE),
    "max by columns": lambda X: cp.max(X[1:] - EYE[1:], axis=0, keepdims=True),
    "mixed_norm": lambda X: cp.mixed_norm(X - EYE, 2, 1),
    "norms of columns": lambda X: cp.norm(X[:3] - EYE[:3], axis=0),
    "norms of rows": lambda X: cp.norm(X[:3] - EYE[:3], axis=1),
    "normNuc": lambda X: cp.normNuc(X[:3] - EYE[:3]),
    "sigma_max": lambda X: cp.sigma_max(X[:3] - EYE[:3]),
    "tr_inv": lambda X: cp.tr_inv(X),
    "tv of a matrix": lambda X: cp.tv(X),
    "von_neumann_entr": lambda X: -cp.von_neumann_entr(cp.symmetric_wrap(X[:3, :3])),
    "quantum_rel_entr": lambda X: cp.quantum_rel_entr(
        cp.symmetric_wrap(X[:2, :2]), INSIDE[:2, :2], (2, 2)
    ),
    "lambda_max of a batch": lambda X: cp.lambda_max(in_batch(X)),
    "partial_optimize": lambda X: magnitude(X[0, 1]) + smoothed(X[0, 1:]),
    "indicator": lambda X: indicator([X[0, 1] >= 0.1, cp.exp(X[1, 2]) <= 1.3]) + X[0, 2],
    "perspective": lambda X: perspective_of(lambda x: cp.sum(cp.exp(x)), X),
    "perspective of a spectral atom": lambda X: perspective_of(
        lambda x: cp.sigma_max(cp.vstack([x, x[::-1] - 0.5])), X
    ),
    "suppfunc of a power cone": lambda X: support_of(
        lambda y: [cp.PowCone3D(y[0], y[1], y[2], 1 / np.pi), y <= 1, y[3] == 0]
    )(X[0]),
    "suppfunc": lambda X: support_of(lambda y: [cp.norm(y) <= 1, y >= -0.2])(X[0]),
    "suppfunc of entropy": lambda X: support_of(lambda y: [cp.sum(cp.entr(y)) >= 0.5])(X[0]),
    "suppfunc of matrices": lambda X: support_of(lambda Y: [Y >> 0, cp.trace(Y) <= 1], (N, N))(X),
}
NESTED = {
    "exp of a norm": lambda X: cp.exp(cp.norm(X[0, 1:])),
    "log of a root": lambda X: -cp.log(cp.sqrt(X[0, 1:] + 1) + cp.minimum(X[1, 2], 0.1)),
    "square of a sum": lambda X: cp.square(cp.sum(cp.abs(X - EYE)) / 4 + cp.exp(X[0, 1])),
    "maximum of unlike atoms": lambda X: cp.maximum(cp.lambda_max(X), cp.tr_inv(X) / 4),
    "huber of a hinge": lambda X: cp.huber(cp.pos(X[0, 1:]), 0.2),
    "norm of logistics": lambda X: cp.norm(cp.logistic(X[0, 1:])),
    "log_sum_exp of squares": lambda X: cp.log_sum_exp(cp.square(X[0, 1:])),
    "product with atoms": lambda X: np.abs(METRIC) @ cp.exp(X[:, :2]) @ METRIC[:2, :2],
    "cumsum of atoms": lambda X: cp.cumsum(cp.exp(X[0, 1:])),
    "a shared atom": lambda X: (lambda e: e[0] + cp.square(e[1]) + cp.max(e))(cp.exp(X[0, 1:])),
}
TERMS = {
    **{name: lambda X, f=f: f(X[:2, 1:]) for name, f in ENTRYWISE.items()},
    **{name: lambda X, f=f: f(X[0, 1:]) for name, f in OF_VECTORS.items()},
    **OF_MATRICES,
    **NESTED,
}
OF_HERMITIAN = {
    "abs": lambda X: cp.abs(X[:2, 1:]),
    "norm1": lambda X: cp.norm1(X[0, 1:]),
    "norm_inf": lambda X: cp.norm_inf(X[0, 1:]),
    "3-norm": lambda X: cp.norm(X[0, 1:], 3),
    "norms of columns": lambda X: cp.norm(X[:3] - EYE[:3], axis=0),
    "exp of parts": lambda X: cp.exp(cp.real(X[0, 1:]) - cp.imag(X[1, 1:])),
    "fourth power of moduli": lambda X: cp.abs(X[0, 1:]) ** 4,
    "lambda_max": lambda X: cp.lambda_max(X),
    "lambda_min": lambda X: -cp.lambda_min(X),
    "lambda_sum_largest": lambda X: cp.lambda_sum_largest(X, 2),
    "log_det": lambda X: -cp.log_det(X),
    "matrix_frac": lambda X: cp.matrix_frac(V, X),
    "normNuc": lambda X: cp.normNuc(X[:3] - EYE[:3]),
    "quad_form": lambda X: cp.quad_form(X[0], METRIC + 0.1j * (np.tri(N) - np.tri(N).T)),
    "quad_over_lin": lambda X: cp.quad_over_lin(X[0, 1:], cp.real(X[1, 2]) + 1),
    "sigma_max": lambda X: cp.sigma_max(X[:3] - EYE[:3]),
    "von_neumann_entr": lambda X: -cp.von_neumann_entr(cp.hermitian_wrap(X[:2, :2])),
}

ALPHAS = np.array([[0.2, 0.5], [0.3, 0.1], [0.5, 0.4]])
CONES = {
    "SOC": lambda X: cp.SOC(X[1, 2] + 0.3, X[0, 1:]),
    "SOC by columns": lambda X: cp.SOC(X[3, :2] + 0.9, X[:3, :2] - 0.3),
    "SOC by rows": lambda X: cp.SOC(X[3, :2] + 0.9, X[:2, :3] - 0.3, axis=1),
    "SOC with constant radii": lambda X: cp.SOC(np.array([0.5, 0.4]), X[:2, 2:], axis=1),
    "RSOC": lambda X: cp.RSOC(X[1, 2] + 0.3, X[2, 3] + 0.3, X[0, 1:]),
    "RSOC by columns": lambda X: cp.RSOC(X[3, :2] + 0.6, X[2, :2] + 0.6, X[:3, :2] - 0.3),
    "RSOC by rows": lambda X: cp.RSOC(X[3, :2] + 0.6, X[2, :2] + 0.6, X[:2, :3] - 0.3, axis=1),
    "ExpCone": lambda X: cp.ExpCone(X[0, 1], X[0, 2] + 1, X[1, 3] + 1.3),
    "ExpCone of vectors": lambda X: cp.ExpCone(X[0, 1:], X[1, 1:] / 4 + 1, X[2, :3] + 1.4),
    "ExpCone of matrices": lambda X: cp.ExpCone(X[:2, 1:] / 4, X[2:, 1:] / 4 + 1, X[:2, :3] + 1.3),
    "PowCone3D": lambda X: cp.PowCone3D(X[0, 1] + 0.2, X[0, 2] + 0.2, X[1, 3], 0.3),
    "PowCone3D of vectors": lambda X: cp.PowCone3D(
        X[0, 1:] + 0.2, X[3, :3] + 0.2, X[1, [0, 2, 3]], ALPHAS[:, 0]
    ),
    "PowCone3D of matrices": lambda X: cp.PowCone3D(
        X[1:, :2] + 0.4, X[:3, 2:] + 0.4, X[:3, :2] / 2, ALPHAS
    ),
    "PowConeND": lambda X: cp.PowConeND(X[0, 1:] + 0.2, X[1, 3], ALPHAS[:, 0]),
    "PowConeND of two factors": lambda X: cp.PowConeND(X[0, 2:] + 0.2, X[1, 3], [0.3, 0.7]),
    "PowConeND by columns": lambda X: cp.PowConeND(X[1:, :2] + 0.2, X[2, :2] + 0.1, ALPHAS),
    "PowConeND by rows": lambda X: cp.PowConeND(X[:2, 1:] + 0.2, X[2, :2] + 0.1, ALPHAS.T, axis=1),
    "NonNeg": lambda X: cp.NonNeg(cp.log(X[0, 1:] + 1) - 0.1),
    "a batch of PSD cones": lambda X: cp.PSD(in_batch(X) - 0.7 * np.eye(2)),
}
