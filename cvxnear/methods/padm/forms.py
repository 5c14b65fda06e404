"""Ways to factorise diag(d) + Σ Aᵀ diag(w) A, with their costs. `normal` chooses among them."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.elimination import Factor, definite_factor, plan_factor
from cvxnear.linalg.entries import Entries
from cvxnear.linalg.maps import LinearMap, Operator, Slice, regression_of, row_lengths
from cvxnear.linalg.matrix import DENSE_SHARE, Matrix
from cvxnear.linalg.regression import Regression
from cvxnear.methods.padm.subspace import Subspace

# What a typical run asks for.
FACTORISATIONS, SOLVES = 6, 100
# The most numbers in one dense array. A form holds a few such arrays at once.
MOST_ENTRIES = 1e8
# Writing a product out takes about this many gathers for each entry: of each part, if it is dense.
DENSE_GATHERS, SPARSE_GATHERS = 4, 20
INVERSION = 12  # a small matrix is inverted in so many times the time of its Cholesky factor
SOLVING_CALLS = 10  # of NumPy, to apply a stack of such inverses
DIAGONAL_RIDGE = 1e-14  # relative: keeps rounding from making the dense matrix indefinite
SAME_PROPORTIONS = 1e-14  # weights whose ratios agree to this differ by one factor


class Form:
    """A way to solve the equations. It does no heavy work until `factorise`."""

    is_exact = True
    once = factorisation = solve = 0.0  # the seconds of each, as far as they are known by now

    def __init__(self, maps: Sequence[LinearMap], space: Subspace) -> None:
        self.maps, self.space, self.size = maps, space, space.size

    @property
    def seconds(self) -> float:
        return self.once + FACTORISATIONS * self.factorisation + SOLVES * self.solve

    def reweighting(self, linear_map: LinearMap) -> float:
        """The seconds that a factorisation takes longer if that map's weights change unevenly."""
        return 0.0

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        raise NotImplementedError

    def __call__(self, b: Array) -> Array:
        raise NotImplementedError


class Dense(Form):
    """One Cholesky factor. A map's share is formed again only if its weights change shape."""

    def __init__(self, maps: Sequence[LinearMap], space: Subspace) -> None:
        super().__init__(maps, space)
        self.rows = cache(lambda k: space.restrict(maps[k].written))
        self.shares: dict[int, tuple[Array, Array]] = {}  # a map's weights, and its matrix for them
        self.uneven: set[int] = set()  # those formed twice, which will take as long each time
        self.forming = [_forming_seconds(linear_map, self.size) for linear_map in maps]
        self.regressions: dict[int, Regression] = {}  # those that are cheaper to form as such
        for k, linear_map in enumerate(maps):
            seconds = self.forming[k] + _writing_seconds(linear_map)
            regression = regression_of(linear_map)
            if regression and regression.seconds(space.width) < seconds:
                self.regressions[k], seconds = regression, regression.seconds(space.width)
            self.once += seconds
        self.adding = cost.CALL + cost.PASS * self.size**2
        self.factorisation = cost.cholesky(self.size) + len(maps) * self.adding
        self.solve = cost.dense_product(self.size**2) if self.size**2 < MOST_ENTRIES else math.inf

    def reweighting(self, linear_map: LinearMap) -> float:
        return _forming_seconds(linear_map, self.size)

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        matrix = np.zeros((self.size, self.size), order="F")
        for k, own in enumerate(weights):
            if k in self.regressions or self.forming[k] > FACTORISATIONS * self.adding:
                matrix += self._share(k, own)
            else:
                self.rows(k).add_normal(matrix, own)
        np.fill_diagonal(matrix, (matrix.diagonal() + diagonal) * (1 + DIAGONAL_RIDGE))
        self.factor = definite_factor(matrix)

    def _share(self, k: int, weights: Array) -> Array:
        if k in self.shares:
            ratios = weights / self.shares[k][0]
            if np.ptp(ratios) <= SAME_PROPORTIONS * ratios[0]:
                return ratios[0] * self.shares[k][1]
            self.factorisation += self.forming[k] * (k not in self.uneven)
            self.uneven.add(k)
        if k in self.regressions and not np.ptp(weights):
            whole = self.regressions[k].normal(self.space.width)
            share = weights[0] * self.space.restrict_normal(whole)
        else:
            share = self.rows(k).normal(weights)
        self.shares[k] = weights, share
        return share

    def __call__(self, b: Array) -> Array:
        return dense.cholesky_solve(self.factor, b)


class ByRows(Form):
    """For a regression with even weights, map k, whose matrix has other unknowns in each row.

    If nothing else couples them, each of those rows has a small system of its own.
    """

    def __init__(self, maps: Sequence[LinearMap], space: Subspace, k: int) -> None:
        super().__init__(maps, space)
        regression = regression_of(maps[k])
        assert regression is not None
        self.k, self.regression, (count, order) = k, regression, regression.columns.shape
        self.factorisation = count * INVERSION * cost.cholesky(order) + SOLVING_CALLS * cost.CALL
        self.once, self.solve = regression.seconds(0), SOLVING_CALLS * cost.CALL
        self.solve += count * order * (2 * cost.STREAM * order + 3 * cost.GATHER)
        is_coupled = (row_lengths([*maps[:k], *maps[k + 1 :]]) > 1).any()
        is_coupled |= sum(isinstance(linear_map, Operator) for linear_map in maps) > 1
        is_shared = np.bincount(regression.columns.ravel()).max() > 1
        if is_coupled or is_shared or regression.products > MOST_ENTRIES:
            self.solve = math.inf

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        columns, others = self.regression.columns, (k for k in range(len(weights)) if k != self.k)
        own = sum((self.maps[k].squared.adjoint(weights[k]) for k in others), 0.0)
        self.diagonal = np.where(self.space.is_free, own + self.space.expand(diagonal), 1.0)
        is_free, at = self.space.is_free[columns], np.arange(columns.shape[1])
        blocks = self.regression.blocks() * (is_free[:, :, None] & is_free[:, None])
        blocks *= weights[self.k][0]
        blocks[:, at, at] = (blocks[:, at, at] + self.diagonal[columns]) * (1 + DIAGONAL_RIDGE)
        roots, self.diagonal[columns] = blocks[:, at, at] ** -0.5, 1.0
        units = roots[:, :, None] * roots[:, None]
        self.inverses = np.linalg.inv(blocks * units) * units

    def __call__(self, b: Array) -> Array:
        x, columns = self.space.expand(b) / self.diagonal, self.regression.columns
        x[columns] = (self.inverses @ x[columns][:, :, None])[:, :, 0]
        return self.space.reduce(x)


class Sparse(Form):
    """A sparse factor for the short rows, which is diagonal if each reads one unknown.

    Rows that are longer than `cutoff` would fill it, and enter by Woodbury's identity.
    """

    # The sparse matrices that it takes to split the rows, to factorise for the long ones, and at
    # the least for a whole run.
    SPLITTING_BUILDS, LONG_BUILDS, LEAST_BUILDS = 12, 4, 36

    def __init__(self, maps: Sequence[LinearMap], space: Subspace, cutoff: float) -> None:
        super().__init__(maps, space)
        lengths, width = row_lengths(maps), space.width
        self.is_long = lengths > cutoff
        products = [linear_map for linear_map in maps if isinstance(linear_map, Operator)]
        self.is_diagonal = cutoff <= 1 and all(m.nonzeros > m.size for m in products)
        count, nonzeros = int(self.is_long.sum()), lengths[self.is_long].sum()
        product = min(cost.dense_product(count * self.size), cost.sparse_product(nonzeros))
        entries = count * self.size if cutoff > 1 else min(count * self.size, nonzeros)
        self.once = sum(map(_writing_seconds, maps)) + self.SPLITTING_BUILDS * cost.SPARSE_BUILD
        self.products = cost.GATHER * np.sum(lengths[~self.is_long] ** 2.0)
        self.factorisation = self.products + cost.cholesky(count)
        self.factorisation += self.LONG_BUILDS * cost.SPARSE_BUILD if count else 0.0
        self.factorisation += min(cost.FLOP * count**2 * width, cost.GATHER * entries**2 / width)
        self.solve = cost.PASS * self.size + 2 * product + cost.dense_product(count**2)
        self.solve += 0.0 if max(count**2, entries) < MOST_ENTRIES else math.inf

    @classmethod
    def cheaper_than(
        cls, seconds: float, maps: Sequence[LinearMap], space: Subspace
    ) -> Iterator[Form]:
        """Ever cheaper forms. The fill is estimated only if the rest of the cost leaves hope."""
        if seconds < cls.LEAST_BUILDS * cost.SPARSE_BUILD:
            return
        lengths = row_lengths(maps)
        # A row of √n entries costs about as much in the factor as outside it.
        limits = (1, space.size**0.5, space.width)
        for cutoff in dict.fromkeys(lengths[lengths <= limit].max(initial=1) for limit in limits):
            form = cls(maps, space, cutoff)
            if form.seconds < seconds and form.with_fill() < seconds:
                seconds = form.seconds
                yield form

    def with_fill(self) -> float:
        """Add the factor of the short rows to the costs."""
        if not self.is_diagonal:
            self.factorisation += self.factor.factorisation - self.products
            self.factorisation += np.count_nonzero(self.is_long) * self.factor.solve
            self.solve += self.factor.solve * (1 + self.is_long.any())
        return self.seconds

    @cached_property
    def short(self) -> Matrix:
        return self._rows(~self.is_long)

    @cached_property
    def long(self) -> Matrix | None:
        return self._rows(self.is_long) if self.is_long.any() else None

    @cached_property
    def entries(self) -> Entries:
        return self.short.entries()

    @cached_property
    def factor(self) -> Factor:
        return plan_factor(self.entries.row_numbers(), self.entries.columns, self.size)

    def _rows(self, chosen: Array) -> Matrix:
        masks = np.split(chosen, np.cumsum([linear_map.size for linear_map in self.maps]))
        pairs = zip(self.maps, masks, strict=False)
        parts = [linear_map.written.take(mask) for linear_map, mask in pairs if mask.any()]
        return self.space.restrict(Matrix.stacked(parts or [Matrix.of([], 0, self.space.width)]))

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        joined = np.concatenate([np.zeros(0), *weights])
        self.diagonal = diagonal + self.short.squared.adjoint(own := joined[~self.is_long])
        if not self.is_diagonal:
            raised = diagonal + DIAGONAL_RIDGE * self.diagonal
            self.factor.factorise(raised, self.entries.values, own)
        if self.long is None:
            return
        if self.is_diagonal:
            inner = self.long.gram(1 / self.diagonal)
        else:
            inner = np.array([self.long.apply(self.factor(row)) for row in self.long.array()])
        raised = (inner.diagonal() + 1 / joined[self.is_long]) * (1 + DIAGONAL_RIDGE)
        np.fill_diagonal(inner, raised)
        self.capacitance = definite_factor(inner.T)

    def __call__(self, b: Array) -> Array:
        x = self._short_solve(b)
        if self.long is not None:
            correction = dense.cholesky_solve(self.capacitance, self.long.apply(x))
            x -= self._short_solve(self.long.adjoint(correction))
        return x

    def _short_solve(self, b: Array) -> Array:
        return b / self.diagonal if self.is_diagonal else self.factor(b)


def _writing_seconds(linear_map: LinearMap) -> float:
    if not isinstance(linear_map, Operator):
        return 0.0
    if linear_map.nonzeros > MOST_ENTRIES:
        return math.inf
    gathers = DENSE_GATHERS * len(linear_map.parts) if linear_map.is_dense else SPARSE_GATHERS
    return gathers * cost.GATHER * linear_map.nonzeros


def _forming_seconds(linear_map: LinearMap, size: int) -> float:
    """Of `Matrix.normal`."""
    if not isinstance(linear_map, Slice) and linear_map.is_dense:
        return cost.FLOP * linear_map.size * size**2
    lengths = np.minimum(row_lengths([linear_map]), DENSE_SHARE * size)
    return cost.SPARSE_BUILD + cost.GATHER * float(np.sum(lengths**2))
