"""Random models with atoms and cones that are lowered, linear objectives, or no objective."""

import cvxpy as cp
import numpy as np

from support.random_models import PlainModel


class ConicModel(PlainModel):
    """The constraints of a plain model, and further ones on any convex atoms."""

    def problem(self):
        X, constraints = self.matrix()
        for _ in range(self.rng.choice([0, 1, 1, 2])):
            constraints += self.cone_constraint(X) if self.chance(0.25) else self.limit(X)
        if self.chance(0.5):
            cost = self.quadratic(X)
        else:
            self.unique = False
            constraints += [] if self.fixed_diagonal else [cp.trace(X) <= np.trace(self.inside) + 1]
            Q = self.symmetric(-1, 1)
            cost = self.pick(
                linear_objective=lambda: cp.trace(self.data(Q) @ X),
                one_entry=lambda: X[0, -1],
                inner_product=lambda: cp.sum(cp.multiply(Q, X)),
                feasibility=lambda: cp.Constant(0),
            )
        for _ in range(self.rng.choice([0, 1, 1, 2])):
            cost += self.data(self.number(0.1, 0.6), nonneg=True) * self.atom()(X)
        return self.finish(self.monotone(cost), constraints, X)

    def atom(self):
        """A convex function of a matrix, with scalar values, that is finite around `inside`."""
        n, P = self.n, self.inside
        A, u = self.rng.normal(size=(3, n)) / n, self.rng.normal(size=n)
        row, offset = self.rng.integers(n), self.rng.uniform(-0.5, 0.5, 3)

        def signed(Y):
            return A @ (Y - P)[row] + offset

        def positive(Y):
            return signed(Y) + 1

        functions = {
            "exp": lambda Y: cp.sum(cp.exp(signed(Y))),
            "logistic": lambda Y: cp.sum(cp.logistic(3 * signed(Y))),
            "log": lambda Y: -cp.sum(cp.log(positive(Y))),
            "entropy": lambda Y: -cp.sum(cp.entr(positive(Y))),
            "kl_div": lambda Y: cp.sum(cp.kl_div(cp.diag(Y), 1.5)),
            "log_sum_exp": lambda Y: cp.log_sum_exp(signed(Y)),
            "volatility": lambda Y: -cp.sqrt(u @ Y @ u),
            "inv_pos": lambda Y: cp.sum(cp.inv_pos(positive(Y))),
            "cubes": lambda Y: cp.sum(cp.abs(signed(Y)) ** 3),
            "geo_mean": lambda Y: -cp.geo_mean(positive(Y)),
            "3-norm": lambda Y: cp.norm(signed(Y), 3),
            "norms_of_rows": lambda Y: cp.sum(cp.norm(A @ Y - 0.3, axis=1)),
            "quad_over_lin": lambda Y: cp.quad_over_lin(signed(Y), Y[row, row]),
            "sum_largest": lambda Y: cp.sum_largest(signed(Y), 2),
            "matrix_frac": lambda Y: cp.matrix_frac(u / n, Y),
            "tr_inv": lambda Y: cp.tr_inv(Y) / n,
            "log_det": lambda Y: -cp.log_det(Y),
            "lambda_sum_largest": lambda Y: cp.lambda_sum_largest(Y, 2) if n > 2 else Y[0, 0],
            "nested": lambda Y: cp.exp(cp.norm(signed(Y))),
            "loop": lambda Y: sum(cp.logistic(k * Y[row, k % n] / 4) for k in range(1, 9)) / 4,
        }
        return self.pick(**{name: lambda f=f: f for name, f in functions.items()})

    def limit(self, X):
        f = self.atom()
        return [f(X) <= self.data(f(cp.Constant(self.inside)).value + self.number(0.05, 0.4))]

    def cone_constraint(self, X):
        a, b, c = (
            self.rng.normal(size=self.n) / self.n @ (X - self.inside)[0] + at
            for at in (1, 0.8, 0.5)
        )
        return self.pick(
            SOC=lambda: [cp.SOC(a, cp.hstack([b, c]))],
            ExpCone=lambda: [cp.ExpCone(c - 0.5, b, a)],
            PowCone3D=lambda: [cp.PowCone3D(a, b, c, self.number(0.1, 0.9))],
        )
