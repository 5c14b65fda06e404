"""Covariances in mixed units whose optimum is known, because the data are made from it."""

import cvxpy as cp
import numpy as np
import scipy.linalg

SPELLINGS = ("attribute", "symmetric", "plain", "scaled")
FEATURES = ("none", "row weights", "entry weights", "relative", "bounds", "fixed", "rows", "floor")


class Planted:
    """weight ∘ (optimum − target) = Z − the limits' multipliers, with Z ⪰ 0 and Z · optimum = 0.

    Every force is of the size of its own entry, so small variables matter as much as large ones.
    """

    def __init__(self, seed, decades=12, feature="none", n=None):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = n or int(rng.integers(4, 16))
        self.keep = bool(rng.integers(2))
        exponents = np.r_[0, np.sort(rng.uniform(0, decades, n - 2)), decades]
        self.deviations = d = 10 ** (exponents / 2 + rng.uniform(-4, 0))
        self.units = np.outer(d, d)
        rows = {"row weights": rng.uniform(0.2, 5, n), "relative": d**-2.0}.get(feature, np.ones(n))
        self.weight = np.outer(rows, rows)
        if feature == "entry weights":
            self.weight = symmetric(rng.uniform(0.3, 3, (n, n)))
        self.floor = 0.05 * np.diag(d**2) * (feature == "floor")
        slack, dual = self._complementary(rows * d**2)
        self.optimum = slack + self.floor
        self.limits = []  # (the coefficients A, relation), for ⟨A, X⟩ against its optimal value
        if self.keep:
            np.fill_diagonal(dual, 0.0)
        for coefficients, relation in self._limits(feature):
            is_read = coefficients != 0
            largest = (self.weight * self.units)[is_read] / abs(coefficients[is_read])
            dual += rng.uniform(0.05, 0.3) * largest.min() * symmetric(coefficients)
            self.limits.append((coefficients, relation))
        self.target = self.optimum - dual / self.weight

    def _complementary(self, energies):
        """Each conflict spares the variables that are lighter than its first one."""
        rng, n = self.rng, self.n
        firsts = rng.choice(n - 2, rng.integers(1, 1 + n // 3), replace=False)
        null = rng.uniform(0.5, 1, (n, firsts.size)) * rng.choice([-1, 1], (n, firsts.size))
        null *= np.arange(n)[:, None] >= firsts
        factor = scipy.linalg.null_space(null.T) @ rng.normal(size=(n - firsts.size, 3 * n))
        lengths = np.linalg.norm(factor, axis=1)[:, None]
        factor, null = factor / lengths, null * lengths
        strengths = np.sqrt(energies[firsts] * energies[firsts + self.keep])
        pushes = null / abs(null).max(axis=0) / self.deviations[:, None] * strengths
        return factor @ factor.T * self.units, 0.3 * pushes @ pushes.T

    def _limits(self, feature):
        upper = np.transpose(np.triu_indices(self.n, 1))
        pairs = iter(self.rng.permutation(upper))
        for _ in range(self.n // 3 if feature in ("bounds", "fixed", "rows") else 0):
            coefficients = np.zeros((self.n, self.n))
            for _ in range(2 if feature == "rows" else 1):
                i, j = next(pairs)
                coefficients[i, j] = 1 / self.units[i, j] if feature == "rows" else 1.0
            yield coefficients, "==" if feature == "fixed" else ">="

    def problem(self, spelling="attribute", order=None, beside=None):
        """The problem and its matrix, perhaps permuted, or beside an independent variance."""
        order = np.arange(self.n) if order is None else order

        def arranged(matrix, corner):
            matrix = matrix[np.ix_(order, order)]
            return matrix if beside is None else scipy.linalg.block_diag(matrix, corner)

        target, floor = arranged(self.target, beside), arranged(self.floor, 0.0)
        roots = np.sqrt(arranged(self.weight, 0.0))
        roots[roots == 0] = np.sqrt(self.weight.min())
        is_attribute = spelling == "attribute" and not floor.any()
        X = cp.Variable(target.shape, PSD=is_attribute, symmetric=not is_attribute)
        X = cp.Variable(target.shape) if spelling == "plain" else X
        D = np.diag(np.diag(arranged(self.optimum, beside)) ** -0.5)
        cones = {"scaled": [D @ (X - floor) @ D >> 0]}.get(spelling, [X >> floor])
        limits = [] if is_attribute else cones
        if self.keep:
            limits.append(cp.diag(X) == np.diag(target))
        for coefficients, relation in self.limits:
            row = cp.sum(cp.multiply(symmetric(arranged(coefficients, 0.0)), X))
            value = np.sum(coefficients * self.optimum)
            limits.append(row == value if relation == "==" else row >= value)
        distance = cp.sum_squares(cp.multiply(roots, X - target))
        return cp.Problem(cp.Minimize(distance), limits), X

    def error(self, found, order=None):
        """The largest error of an implied correlation or of a relative variance."""
        order = np.arange(self.n) if order is None else order
        at = np.ix_(order, order)
        return abs((found[: self.n, : self.n] - self.optimum[at]) / self.units[at]).max()


def symmetric(matrix):
    return (matrix + matrix.T) / 2
