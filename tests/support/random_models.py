"""Small nearness models composed at random.

Feasible models are built around a point strictly inside every cone and inequality. A model's
builder says whether its optimum is known to be `unique` and whether it is `feasible`.
"""

# ruff: noqa: SIM300

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def random_model(seed, wide=False, kind=None):
    """A function that builds the same fresh problem on every call."""
    kind = kind or (WideModel if wide else PlainModel)

    def build():
        return kind(seed).problem()

    sample = kind(seed)
    sample.problem()
    build.description = f"seed {seed}{', wide' * wide}, n = {sample.n}: " + "; ".join(sample.words)
    build.unique, build.feasible = sample.unique, sample.feasible
    return build


class Draw:
    """Seeded choices of data and of spelling, with a record of the spellings chosen."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.n = int(self.rng.choice([1, 2, 3, 3, 4, 4, 5, 5, 6, 7]))
        self.eye = np.eye(self.n)
        self.words = []
        self.unique = True
        self.feasible = not self.chance(1 / 8)
        self.parametric = self.chance(0.3)

    def chance(self, p):
        return self.rng.random() < p

    def number(self, low, high):
        return float(self.rng.uniform(low, high))

    def pick(self, **spellings):
        name = list(spellings)[self.rng.integers(len(spellings))]
        self.words.append(name.replace("_", " "))
        return spellings[name]()

    def symmetric(self, low, high):
        upper = np.triu(self.rng.uniform(low, high, (self.n, self.n)))
        return upper + np.triu(upper, 1).T

    def correlation(self):
        """A correlation matrix with no eigenvalue below 0.4."""
        factor = self.rng.normal(size=(self.n, self.n))
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        R = 0.3 * (factor @ factor.T + (factor @ factor.T).T) + 0.4 * self.eye
        np.fill_diagonal(R, 1)
        return R

    def mask(self, p):
        mask = self.symmetric(0, 1) < p
        i, j = self.rng.integers(self.n, size=2)
        mask[i, j] = mask[j, i] = True
        return mask

    def data(self, value, **attributes):
        """The value as an array, a Constant, a Parameter or an expression in a Parameter."""
        value = np.asarray(value, dtype=float)
        if self.parametric and self.chance(0.6):
            self.words.append("Parameter")
            if self.chance(0.25):
                return 2 * cp.Parameter(value.shape, value=value / 2, **attributes)
            return cp.Parameter(value.shape, value=value, **attributes)
        if self.chance(0.15):
            return cp.Constant(value)
        return value if value.ndim else float(value)


class PlainModel(Draw):
    """One symmetric matrix, a weighted Frobenius objective, a floor and linear constraints."""

    def problem(self):
        X, constraints = self.matrix()
        if self.chance(0.35):
            objective = self.monotone(self.distance(X))
        else:
            objective = self.monotone(self.quadratic(X))
        return self.finish(objective, constraints, X)

    def finish(self, objective, constraints, X):
        if not self.feasible:
            constraints += self.contradiction(X)
        return cp.Problem(
            objective, [constraints[k] for k in self.rng.permutation(len(constraints))]
        )

    def matrix(self):
        """A variable and its constraints; `self.inside` satisfies them strictly."""
        self.correlated, self.nonneg = self.chance(0.6), self.chance(0.15)
        deviations = np.ones(self.n) if self.correlated else self.rng.uniform(0.8, 1.6, self.n)
        R = self.correlation()
        if self.nonneg:
            R = 0.9 * R * R + 0.1
            np.fill_diagonal(R, 1)
        self.inside = R * np.outer(deviations, deviations)
        X, constraints = self.cone()
        self.fixed_diagonal = self.chance(0.7)
        if self.fixed_diagonal:
            constraints += self.diagonal(X)
        for _ in range(self.rng.choice([0, 0, 1, 1, 2, 3])):
            constraints += self.entries(X) if self.chance(0.6) else self.linear(X)
        return X, constraints

    def cone(self):
        n, eye, P, delta = self.n, self.eye, self.inside, self.number(0.01, 0.2)

        def variable(cones=lambda X: [], **attributes):
            X = cp.Variable((n, n), **attributes)
            return X, cones(X) + ([X >= 0] if self.nonneg and "nonneg" not in attributes else [])

        def symmetric(cones):
            return lambda: variable(cones, symmetric=True)

        def combined(**attributes):
            try:
                return variable(PSD=True, **attributes)
            except ValueError:  # CVXPY 1.6 allows one attribute.
                return variable(lambda X: [X == X.T, X >> 0], **attributes)

        if self.nonneg and self.chance(0.5):
            return self.pick(PSD_and_nonneg=lambda: combined(nonneg=True))
        if self.chance(0.3):
            return self.pick(PSD=lambda: variable(PSD=True))
        return self.pick(
            cone=symmetric(lambda X: [X >> 0]),
            reversed_cone=symmetric(lambda X: [-X << 0]),
            scaled_cone=symmetric(lambda X: [2.5 * X >> delta * eye]),
            floor=symmetric(lambda X: [X >> self.data(delta) * eye]),
            shifted_floor=symmetric(lambda X: [X.T - delta * eye >> 0]),
            sparse_floor=symmetric(lambda X: [X >> delta * sp.eye(n, format="csc")]),
            matrix_floor=symmetric(lambda X: [X >> self.data(0.5 * delta * self.correlation())]),
            constant_shift=symmetric(lambda X: [X >> delta / n]),
            lambda_min=symmetric(lambda X: [cp.lambda_min(X) >= self.data(delta)]),
            negated_lambda_max=symmetric(lambda X: [cp.lambda_max(-X) <= -delta]),
            two_floors=symmetric(lambda X: [X >> delta * eye, X >> 0.5 * delta * eye]),
            PSD_and_floor=lambda: variable(lambda X: [X >> delta * eye], PSD=True),
            explicit_symmetry=lambda: variable(lambda X: [X == X.T, X >> 0]),
            symmetry_by_difference=lambda: variable(lambda X: [X - X.T == 0, X >> delta * eye]),
            PSD_and_scalar_bounds=lambda: combined(bounds=[P.min() - 0.05, P.max() + 0.05]),
            PSD_and_array_bounds=lambda: combined(bounds=[P - delta - 0.1, P + delta + 0.1]),
        )

    def diagonal(self, X):
        n, d, k = self.n, np.diag(self.inside).copy(), np.arange(self.n)
        return self.pick(
            diag=lambda: [cp.diag(X) == (1 if self.correlated else self.data(d))],
            reversed_diag=lambda: [self.data(d) == cp.diag(X)],
            scaled_diag=lambda: [-3 * cp.diag(X) + 3 * self.data(d) == 0],
            diagonal_loop=lambda: [X[i, i] == self.data(d[i]) for i in range(n)],
            indexed_diagonal=lambda: [X[k, k] == self.data(d)],
            masked_diagonal=lambda: [cp.multiply(self.eye, X) == np.diag(d)],
            strided_diagonal=lambda: [cp.vec(X, order="F")[:: n + 1] == d],
            stacked_diagonal=lambda: [cp.hstack([X[i, i] for i in range(n)]) == d],
            diagonal_twice=lambda: [cp.diag(X) == d, X[0, 0] == d[0]],
        )

    def entries(self, X):
        P, n, data = self.inside, self.n, self.data
        i, j = (int(k) for k in self.rng.integers(n, size=2))
        m, mask = int(self.rng.integers(1, min(n, 3) + 1)), self.mask(0.2)
        room, gaps = self.number(0.05, 0.3), self.rng.uniform(0.05, 0.5, (n, n))
        rows, cols = np.nonzero(np.triu(mask))
        return self.pick(
            fixed_entry=lambda: [X[i, j] == data(P[i, j])],
            fixed_twice=lambda: [X[i, j] == P[i, j], 2 * X[j, i] == 2 * P[i, j]],
            fixed_block=lambda: [X[:m, :m] == data(P[:m, :m])],
            fixed_row=lambda: [X[i, j:] == data(P[i, j:])],
            fixed_mask=lambda: [X[mask] == P[mask]],
            fixed_list=lambda: [X[cols, rows] == data(P[rows, cols])],
            multiplied_mask=lambda: [cp.multiply(data(mask), X - P) == 0],
            scalar_floor=lambda: [X >= data(P.min() - room)],
            scalar_ceiling=lambda: [X <= data(P.max() + room)],
            box=lambda: [X >= data(P - gaps), X.T <= data(P + gaps)],
            entry_range=lambda: [P[i, j] - room <= X[i, j], X[j, i] <= data(P[i, j] + room)],
            negated_bound=lambda: [-2 * X[i, j] >= -2 * (P[i, j] + room)],
            divided_bound=lambda: [X[:, j] / 4 >= (P[:, j] - room) / 4],
            repeated_bound=lambda: [X[i, j] <= P[i, j] + room, X[j, i] <= P[i, j] + room / 2],
            bound_loop=lambda: [X[a, b] >= P[a, b] - room for a, b in zip(rows, cols, strict=True)],
            masked_bound=lambda: [X[mask] <= P[mask] + room],
            weighted_bound=lambda: [cp.multiply(gaps - 0.25, X - P) <= 0.1 * room],
            broadcast_bound=lambda: [X <= P.max(axis=0, keepdims=True) + room],
            reversed_slice=lambda: [X[::-1, ::2] >= P[::-1, ::2] - room],
            reshaped_bound=lambda: [cp.reshape(X, (n * n,), order="C") <= (P + gaps).ravel()],
            nonneg_cone=lambda: [cp.NonNeg(X[i] - P[i] + room)],
            absolute_box=lambda: [cp.abs(X - data(P)) <= data(gaps)],
            absolute_entry=lambda: [2 * cp.abs(X[i, j] - P[i, j]) <= room],
            diagonal_ceiling=lambda: [cp.diag(X) <= np.diag(P) + room],
        )

    def linear(self, X):
        n, data = self.n, self.data
        A, (u, v) = self.rng.normal(size=(n, n)), self.rng.normal(size=(2, n))
        B = self.rng.normal(size=(2, n))
        i, j, k, m = (int(k) for k in self.rng.integers(n, size=4))
        form = self.pick(
            trace=lambda: cp.trace,
            total=lambda: cp.sum,
            row_sums=lambda: lambda Y: cp.sum(Y, axis=1),
            trace_product=lambda: lambda Y: cp.trace(data(A) @ Y),
            inner_product=lambda: lambda Y: cp.sum(cp.multiply(data(A), Y)),
            portfolio_variance=lambda: lambda Y: u @ Y @ u,
            portfolio_covariance=lambda: lambda Y: data(u) @ Y @ v,
            product_with_vector=lambda: lambda Y: Y @ data(v),
            projected_block=lambda: lambda Y: B @ Y @ B.T,
            projected_diagonal=lambda: lambda Y: cp.diag(B @ Y @ B.T),
            entry_difference=lambda: lambda Y: Y[i, j] - 0.5 * Y[k, m],
            block_mean=lambda: lambda Y: cp.sum(Y[: i + 1, j:]) / ((i + 1) * (n - j)),
        )
        expr, at, room = form(X), form(cp.Constant(self.inside)).value, self.number(0.05, 0.4)
        return self.pick(
            equal=lambda: [expr == data(at)],
            at_most=lambda: [expr <= data(at + room)],
            at_least=lambda: [expr >= data(at - room)],
            between=lambda: [expr >= at - room, expr <= at + room],
            within=lambda: [cp.abs(expr - at) <= room],
        )

    def contradiction(self, X):
        self.words.append("INFEASIBLE")
        n, (i, j) = self.n, (int(k) for k in self.rng.integers(self.n, size=2))
        u = self.rng.uniform(0.5, 1.5, n) * self.rng.choice([-1, 1], n)
        ways = {
            "crossed_bounds": lambda: [X[i, j] >= 0.5, X[j, i] <= self.data(0.2)],
            "two_values": lambda: [X[i, j] == 0.1, X[j, i] == 0.6],
            "negative_variance": lambda: [X[i, i] <= -0.3],
            "negative_portfolio_variance": lambda: [u @ X @ u <= -0.5],
            "trace_against_diagonal": lambda: [cp.diag(X) >= 1, cp.trace(X) == n - 0.5],
        }
        if n >= 2:
            ways["entry_too_large"] = lambda: [cp.diag(X) <= 3, X[0, n - 1] == 4]
        if n >= 3:
            ways["triangle"] = lambda: [cp.diag(X) <= 1, X[0, 1:3] >= 0.9, X[1, 2] <= -0.8]
        return self.pick(**ways)

    def target(self):
        if self.chance(0.08):
            self.words.append("valid target")
            return self.inside.copy()
        C = self.inside + self.symmetric(-1.2, 1.2)
        if self.chance(0.5):
            np.fill_diagonal(C, np.diag(self.inside))
        if self.chance(0.15):
            self.words.append("asymmetric target")
            C += self.rng.uniform(-0.3, 0.3, C.shape)
        return C

    def weights(self):
        H = (
            self.symmetric(0.4, 2.5)
            if self.chance(0.7)
            else self.rng.uniform(0.4, 2.5, self.eye.shape)
        )
        if self.n > 1 and self.chance(0.25):
            self.words.append("zero weights")
            H[self.mask(0.2) & (self.eye == 0)] = 0
            self.unique = False
        return H

    def residual(self, X, two_sided=True):
        """An affine expression whose sum of squares is a weighted distance to a target."""
        n, data, C = self.n, self.data, self.target()
        w, (rows, cols) = self.rng.uniform(0.6, 1.6, n), np.triu_indices(n)
        D, W = np.diag(w), self.correlation() + 0.3 * self.eye
        G = self.eye + self.rng.uniform(-0.5, 0.5, (n, n)) / n

        def distributed():
            H = self.weights()
            return cp.multiply(X, H) - H * C

        ways = {
            "difference": lambda: X - data(C),
            "reversed_difference": lambda: data(C) - X,
            "transposed": lambda: X.T - data(C),
            "scaled_difference": lambda: (2 * X - 2 * C) / 3,
            "symmetrised": lambda: (X + X.T) / 2 - C,
            "vectorised": lambda: cp.vec(X, order="F") - data(C.ravel("F")),
            "upper_triangle": lambda: X[rows, cols] - C[rows, cols],
            "stacked_rows": lambda: cp.hstack([X[i] - C[i] for i in range(n)]),
            "elementwise": lambda: cp.multiply(data(self.weights()), X - data(C)),
            "distributed_weights": distributed,
            "divided_weights": lambda: (X - C) / self.symmetric(0.5, 2),
            "diagonal_weights": lambda: data(D) @ (X - C) @ D,
            "sparse_weights": lambda: sp.csc_matrix(D) @ (X - C) @ sp.csc_matrix(D),
            "row_weights": lambda: D @ (X - data(C)),
        }
        if n > 1 and self.fixed_diagonal:
            ways["upper_tri_atom"] = lambda: cp.upper_tri(X - C)
        if two_sided and self.chance(0.25):
            ways = {
                "full_weights": lambda: data(W) @ (X - data(C)) @ W,
                "distributed_full_weights": lambda: W @ X @ W - W @ C @ W,
                "congruence": lambda: G @ ((X - C) @ G.T),
            }
        return self.pick(**ways)

    def squares(self, R):
        flat = cp.vec(R, order="C")
        return self.pick(
            sum_squares=lambda: cp.sum_squares(R),
            sum_of_square=lambda: cp.sum(cp.square(R)),
            sum_of_power=lambda: cp.sum(R**2),
            norm_squared=lambda: cp.norm(R, "fro") ** 2,
            square_of_norm=lambda: cp.square(cp.norm(flat, 2)),
            quad_over_lin=lambda: cp.quad_over_lin(R, 2.0),
            nested_sums=lambda: cp.sum(cp.sum(cp.square(R), axis=0)),
            two_parts=lambda: cp.sum_squares(flat[:1]) + cp.sum_squares(flat[min(1, R.size - 1) :]),
        )

    def distance(self, X):
        R = self.residual(X)
        return self.pick(
            frobenius_norm=lambda: cp.norm(R, "fro"),
            vector_norm=lambda: cp.norm(cp.vec(R, order="F"), 2),
            pnorm=lambda: cp.pnorm(cp.vec(R, order="C"), 2),
        )

    def quadratic(self, X):
        def entrywise():
            H, C = self.weights(), self.target()
            return self.pick(
                weights_outside=lambda: cp.sum(
                    cp.multiply(self.data(H, nonneg=True), cp.square(X - C))
                ),
                scalar_terms=lambda: sum(
                    H[i, j] * (X[i, j] - C[i, j]) ** 2 for i, j in np.ndindex(H.shape)
                ),
                row_terms=lambda: sum(H[i, i] * cp.sum_squares(X[i] - C[i]) for i in range(self.n)),
            )

        several = self.chance(0.25)
        cost = entrywise() if self.chance(0.2) else self.squares(self.residual(X, not several))
        if several:
            weight = self.data(self.number(0.1, 2), nonneg=True)
            cost += weight * self.squares(self.residual(X, two_sided=False))
        if self.chance(0.25):
            Q = self.rng.uniform(-0.5, 0.5, X.shape)
            cost += self.pick(
                plus_trace_product=lambda: cp.trace(self.data(Q) @ X),
                plus_inner_product=lambda: cp.sum(cp.multiply(Q, X)),
                plus_trace=lambda: self.data(0.4) * cp.trace(X),
                minus_entry=lambda: -0.7 * X[0, -1],
            )
        return cost

    def monotone(self, cost):
        factor = self.number(0.2, 4)
        return self.pick(
            minimise=lambda: cp.Minimize(cost),
            half=lambda: cp.Minimize(cost / 2),
            factor=lambda: cp.Minimize(self.data(factor, nonneg=True) * cost),
            offset=lambda: cp.Minimize(factor * (cost + self.data(1.5)) - 4),
            maximise=lambda: cp.Maximize(-cost),
            maximise_with_offset=lambda: cp.Maximize(2 - cost * factor),
        )


class WideModel(PlainModel):
    """A plain model embedded among further variables, penalties, cones and operators."""

    def problem(self):
        if self.chance(0.12):
            return self.hermitian()
        X, constraints = self.matrix()
        cost = self.operator(X) if self.chance(0.25) else self.quadratic(X)
        for _ in range(self.rng.choice([1, 1, 2])):
            part = self.rng.choice([self.penalty, self.further_cone, self.further_variable])
            term, more = part(X)
            cost, constraints = cost + term, constraints + more
        return self.finish(self.monotone(cost), constraints, X)

    def operator(self, X):
        n, C = self.n, self.target()
        M = np.vstack([self.eye, self.rng.normal(size=(2, n))]) @ self.correlation()
        A = self.rng.normal(size=(n, n))
        A *= 0.7 / np.linalg.norm(A, 2)
        R = self.pick(
            left_operator=lambda: self.data(M) @ X - M @ C,
            right_operator=lambda: X @ M.T - self.data(C @ M.T + 0.1),
            different_sides=lambda: M @ (X - C) @ (self.eye + 0.5 * A),
            lyapunov=lambda: X - A @ X @ A.T - self.data(C),
        )
        return self.squares(R)

    def penalty(self, X):
        T, weight = self.target(), self.data(self.number(0.05, 0.6), nonneg=True)
        H, u = self.symmetric(0, 1) * (1 - self.eye), self.rng.normal(size=self.n)
        return weight * self.pick(
            l1=lambda: cp.sum(cp.abs(X)),
            norm1=lambda: cp.norm1(cp.vec(X - T, order="F")),
            weighted_l1=lambda: cp.sum(cp.multiply(H, cp.abs(X))),
            l1_of_weighted=lambda: cp.sum(cp.abs(cp.multiply(H, X - T))),
            huber=lambda: cp.sum(cp.huber(X - T, self.number(0.1, 0.8))),
            hinge=lambda: cp.sum(cp.pos(X - 0.2)),
            negative_part=lambda: cp.sum(cp.neg(X)),
            nuclear=lambda: cp.normNuc(X),
            nuclear_difference=lambda: cp.normNuc(X - (T + T.T) / 2),
            largest_eigenvalue=lambda: cp.lambda_max(X),
            unsquared_norm=lambda: cp.norm(X - T, "fro"),
            squared_view=lambda: cp.square(u @ X @ u - 1),
            squared_row_sums=lambda: cp.sum_squares(cp.sum(X, axis=0) - 1),
        ), []

    def further_cone(self, X):
        P, room = self.inside, self.number(0.1, 0.5)
        top, T = np.linalg.eigvalsh(P)[-1] + room, P + self.symmetric(-0.2, 0.2)
        radius = np.linalg.norm(P - T) + room
        return 0, self.pick(
            ceiling=lambda: [X << self.data(top) * self.eye],
            lambda_max=lambda: [cp.lambda_max(X) <= self.data(top)],
            ordering=lambda: [X << self.data(P + room * self.correlation())],
            ball=lambda: [cp.norm(X - self.data(T), "fro") <= radius],
            squared_ball=lambda: [cp.sum_squares(X - T) <= radius**2],
        )

    def further_variable(self, X):
        n, P, price = self.n, self.inside, self.number(0.3, 2)

        def second_matrix(coupled):
            Y = cp.Variable((n, n), PSD=True)
            cost, constraints = cp.sum_squares(Y - self.target()), [cp.diag(Y) == np.diag(P)]
            if coupled:
                cost += price * cp.sum_squares(X - Y)
                constraints += [X[0, -1] == Y[0, -1]] if self.chance(0.5) else [Y[0] <= X[0] + 0.1]
            return cost, constraints

        def soft_views(penalty):
            slack = cp.Variable(n, nonneg=True)
            return price * penalty(slack), [X[0] >= self.data(P[0] + 0.4) - slack]

        def noise():
            d = cp.Variable(n, bounds=[0, 0.5]) if self.chance(0.5) else cp.Variable(n, nonneg=True)
            return cp.sum_squares(X + cp.diag(d) - self.target() - 0.3 * self.eye), []

        def level():
            t = cp.Variable()
            return price * cp.square(t) + 0.1 * t, [cp.sum(X) / n <= t]

        def negative_matrix():
            Y = cp.Variable((n, n), NSD=True)
            return price * cp.sum_squares(X + Y - self.symmetric(-1, 1)), []

        return self.pick(
            coupled_matrix=lambda: second_matrix(True),
            independent_matrix=lambda: second_matrix(False),
            priced_slack=lambda: soft_views(cp.sum),
            squared_slack=lambda: soft_views(cp.sum_squares),
            diagonal_noise=noise,
            scalar_level=level,
            negative_matrix=negative_matrix,
        )

    def hermitian(self):
        self.words.append("Hermitian")
        self.n = n = max(self.n, 2)
        self.eye = np.eye(n)
        X, skew = cp.Variable((n, n), hermitian=True), np.triu(self.symmetric(-1, 1), 1)
        R = X - (self.symmetric(-1, 1) + 1j * (skew - skew.T))
        cost = self.pick(
            frobenius_norm=lambda: cp.norm(R, "fro"),
            sum_squares=lambda: cp.sum_squares(R),
            weighted=lambda: cp.sum_squares(cp.multiply(self.symmetric(0.5, 2), R)),
        )
        constraints = self.pick(cone=lambda: [X >> 0], floor=lambda: [X >> 0.02 * self.eye])
        constraints += self.pick(
            unit_trace=lambda: [cp.trace(X) == 1],
            real_trace=lambda: [cp.real(cp.trace(X)) == 1],
            unit_diagonal=lambda: [cp.diag(X) == 1],
            complex_entry=lambda: [cp.trace(X) == 2, X[0, 1] == 0.1 + 0.2j],
            bounded_parts=lambda: [cp.real(X) <= 0.6, cp.imag(X) <= 0.1],
        )
        if not self.feasible:
            constraints += self.pick(INFEASIBLE_negative_entry=lambda: [cp.real(X[0, 0]) <= -0.3])
        return cp.Problem(self.monotone(cost), constraints)
