"""The random models again, on data as people have them. Such data cancel; random ones never do."""

import cvxpy as cp
import numpy as np

from support.random_models import PlainModel, WideModel, random_model

DUST = 0.1 + 0.2 - 0.3


def structured_model(seed):
    return random_model(seed, kind=(StructuredPlain, StructuredWide, Regression)[seed % 3])


class Structure:
    def structured(self, values):
        """A matrix of observations or a target, with one or two kinds of structure."""
        for _ in range(self.rng.integers(1, 3)):
            values = self._one_structure(values)
        return values

    def _one_structure(self, A):
        centred, zeros = A - A.mean(axis=0), self.rng.random(A.shape) < 0.5
        rows, columns = (np.minimum(np.arange(k), max(k - 2, 0)) for k in A.shape)
        empty = np.outer(np.arange(len(A)) > 0, np.arange(A.shape[1]) > 0)
        return self.pick(
            centred=lambda: centred,
            doubly_centred=lambda: centred - centred.mean(axis=1, keepdims=True),
            hollow=lambda: A * (1 - np.eye(*A.shape)),
            duplicated=lambda: A[np.ix_(rows, columns)],
            rounded=lambda: A.round(self.rng.integers(2)),
            exact_zeros=lambda: np.where(zeros, 0.0, A),
            rounding_dust=lambda: np.where(zeros, DUST * A, A),
            dusty_diagonal=lambda: np.where(np.eye(*A.shape), DUST, A),
            empty_variable=lambda: A * empty,
        )

    def target(self):
        return self.structured(super().target())


class StructuredPlain(Structure, PlainModel):
    pass


class StructuredWide(Structure, WideModel):
    pass


class Regression(Structure, PlainModel):
    """A matrix beside unknowns whose own gradient cancels at the start, such as an intercept."""

    def problem(self):
        self.feasible = True
        X, constraints = self.matrix()
        cost = self.pick(
            quadratic_fit=lambda: self.quadratic_fit(X),
            common_level=lambda: self.shifted(X, np.ones(X.shape)),
            common_variance=lambda: self.shifted(X, self.eye),
        )
        return self.finish(self.monotone(cost), constraints, X)

    def loss(self, residual):
        return self.pick(
            squares=lambda: cp.sum_squares(residual),
            huber=lambda: cp.sum(cp.huber(residual, 0.7)),
            absolute=lambda: cp.sum(cp.abs(residual)),
            norm=lambda: cp.norm(cp.vec(residual, order="F")),
        )

    def quadratic_fit(self, X):
        self.unique = False
        data = self.structured(self.rng.normal(size=(8 * self.n + 5, self.n)))
        y = np.abs(data).sum(axis=1) + self.rng.normal(size=len(data))
        slope, intercept = cp.Variable(self.n), cp.Variable()
        fitted = cp.sum(cp.multiply(data @ X, data), axis=1) + data @ slope + intercept
        # CVXPY 1.6 miscompiles the squares of a bare PSD variable, which would spoil the reference.
        ridge = cp.sum_squares(1.0 * X) + cp.sum_squares(slope - DUST)
        return self.loss(fitted - (y - y.mean())) + 0.1 * ridge

    def shifted(self, X, direction):
        self.unique = False
        C = self.target()
        C = C - direction * (C * direction).sum() / direction.sum()
        return self.loss(X + cp.Variable() * direction - C) + 0.1 * cp.sum_squares(X - self.eye)
