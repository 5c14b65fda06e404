"""Seeded models with the maximum, spectral and nuclear norms, log_det and condition limits."""

import cvxpy as cp
import numpy as np


def targets(n, rng, is_complex):
    """A valid correlation matrix, and an invalid one that may be rounded, hollow or sparse."""
    data = rng.normal(size=(n, 3 * n)) + rng.normal(size=3 * n)
    noise = rng.uniform(-0.7, 0.7, (n, n))
    if is_complex:
        data, noise = (
            data + 1j * rng.normal(size=data.shape),
            noise + 1j * rng.permutation(noise) / 2,
        )
    inside, noise = np.corrcoef(data), np.triu(noise, 1)
    inside = (inside + inside.conj().T) / 2
    C, zeros = inside + noise + noise.conj().T, np.triu(rng.random((n, n)) < 0.4, 1)
    shapes = C, C, C.round(1), C * (1 - np.eye(n)), C * ~(zeros | zeros.T)
    return inside, shapes[rng.integers(len(shapes))]


def costs(X, C, inside, rng, is_complex):
    n = len(C)
    H, M, w = rng.uniform(0.5, 2, (n, n)), rng.normal(size=(n + 1, n)), 10 ** rng.uniform(-2, 0)
    fit, pull = cp.sum_squares(X - C), cp.sum(cp.multiply(inside.conj(), X))
    pull = cp.real(pull) if is_complex else pull
    found = {
        "fit": lambda: fit,
        "weighted fit": lambda: cp.sum_squares(cp.multiply(H, X - C)),
        "spectral norm": lambda: cp.norm(X - C),
        "spectral norm of a product": lambda: cp.sigma_max(M @ (X - C)) + w * fit,
        "nuclear norm": lambda: cp.normNuc(X - C),
        "nuclear norm and fit": lambda: w * cp.norm(X - C, "nuc") + fit,
    }
    if is_complex:
        return found
    return found | {
        "maximum norm": lambda: cp.max(cp.abs(X - C)),
        "weighted maximum norm": lambda: cp.max(cp.multiply(H, cp.abs(X - C))) + w * fit,
        "norm_inf": lambda: cp.norm_inf(cp.vec(X - C, order="F")) + cp.norm(X - C, "fro") / n,
        "barrier": lambda: fit - w * cp.log_det(X),
        "shifted barrier": lambda: fit - w * cp.log_det(2 * X + 0.1 * np.eye(n)),
        "barrier on a block": lambda: fit - cp.log_det(X[1:, 1:]),
        "barrier on a product": lambda: fit - w * cp.log_det(M[:2] @ X @ M[:2].T),
        "Stein's loss": lambda: pull - cp.log_det(X),
        "graphical lasso": lambda: pull - cp.log_det(X) + w / 3 * cp.norm1(X),
    }


def limits(X, C, inside, rng, is_complex):
    """The valid matrix meets each of them, unless its name says otherwise."""
    n, room = len(C), rng.uniform(1.02, 1.5)
    known, H = np.triu(rng.random((n, n)) < 0.4, 1), rng.uniform(0, 2, (n, n))
    condition, distance = np.linalg.cond(inside) * room, np.linalg.norm(inside - C, 2) * room
    found = {
        "nothing": lambda: [],
        "fixed entries": lambda: [cp.multiply(known, X - inside) == 0],
        "a floor": lambda: [X >> np.linalg.eigvalsh(inside)[0] / room * np.eye(n)],
        "a spectral ball": lambda: [2 * cp.norm(X - C) <= 2 * distance],
        "a nuclear ball": lambda: [cp.normNuc(X - C) <= room * np.linalg.norm(inside - C, "nuc")],
        "a condition limit": lambda: [cp.lambda_max(X) <= condition * cp.lambda_min(X)],
        "one with an excess": lambda: [
            cp.lambda_max(X) <= 3 * cp.lambda_min(X) + room * np.linalg.norm(inside, 2)
        ],
        "one turned round": lambda: [cp.lambda_min(X) >= cp.lambda_max(X) / condition],
    }
    if is_complex:
        return found
    return found | {
        "an l1 ball": lambda: [cp.norm1(X) <= np.abs(inside).sum() * room],
        "a weighted one": lambda: [
            cp.sum(cp.multiply(H, cp.abs(X - C))) <= room * np.sum(H * np.abs(inside - C))
        ],
        "second-order cones": lambda: [cp.SOC(room * cp.diag(X) * n**0.5, X - C / 4)],
        "an infeasible l1 ball": lambda: [cp.norm1(X) <= n - 0.5, cp.trace(X) >= n],
        "an infeasible spectral ball": lambda: [cp.norm(X) <= 0.9, X[0, 0] >= 1],
        "an infeasible condition": lambda: [
            cp.lambda_max(X) <= 3 * cp.lambda_min(X),
            cp.diag(X) == 1,
            X[0, 1] >= 0.6,
        ],
    }


def linear_in_a_ball(X, C, inside, rng):
    norms = [cp.norm, cp.normNuc, lambda Z: cp.norm(Z, "fro")]
    norms += [] if X.is_complex() else [cp.norm1, lambda Z: cp.max(cp.abs(Z))]
    norm, cost = norms[rng.integers(len(norms))], cp.trace(rng.normal(size=C.shape) @ X)
    return cp.real(cost) if X.is_complex() else cost, norm(X - C) <= 1.2 * norm(inside - C).value


def spectral_model(seed):
    """A builder of fresh problems. Its `words` say what they hold."""

    def build():
        rng = np.random.default_rng(seed)
        n, is_complex = int(rng.integers(2, 8)), rng.random() < 0.2
        inside, C = targets(n, rng, is_complex)
        shape = "hermitian" if is_complex else rng.choice(["PSD", "symmetric", "none"])
        X = cp.Variable((n, n), **({} if shape == "none" else {shape: True}))
        constraints = {"PSD": [], "none": [X == X.T, X >> 0]}.get(shape, [X >> 0])
        constraints += [cp.diag(X) == 1] if rng.random() < 0.6 else []
        choices = (ways(X, C, inside, rng, is_complex) for ways in (costs, limits, limits))
        picks = [(name := rng.choice(list(ways)), ways[name]()) for ways in choices]
        picks = picks[: rng.integers(2, 4)]
        build.words = ", ".join([f"n = {n}", shape, *(name for name, _ in picks)])
        cost, constraints = picks[0][1], sum((own for _, own in picks[1:]), constraints)
        if seed % 5 == 3:
            t, build.words = cp.Variable(), f"{build.words}, as an epigraph"
            cost, constraints = 2 * t + 1, [cost <= t, *constraints]
        if seed % 5 == 4:
            cost, ball = linear_in_a_ball(X, C, inside, rng)
            constraints, build.words = [ball, *constraints], f"{build.words}, linear in {ball}"
        return cp.Problem(cp.Minimize(cost), constraints)

    build.unique = False
    return build
