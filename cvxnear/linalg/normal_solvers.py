"""Direct solvers of the normal equations (diag(d) + Σ Aᵀ diag(w) A) u = b, with their costs.

The maps A stay the same, while d and the weights w change a few times. u holds the unknowns that
a `Subspace` does not fix. `normal.cheapest` chooses among the solvers.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.elimination import SparseFactor, definite_factor, plan_factor
from cvxnear.linalg.entries import Entries
from cvxnear.linalg.maps import LinearMap, Operator, Slice, regression_of, row_lengths
from cvxnear.linalg.matrix import DENSE_SHARE, Matrix
from cvxnear.linalg.regression import Regression
from cvxnear.linalg.subspace import Subspace
from cvxnear.runtime.memory import has_room

TYPICAL_FACTORISATIONS = 6  # in a run of ADMM: one for each change of the penalties
TYPICAL_SOLVES = 100  # in a run of ADMM: one for each iteration
MOST_ENTRIES = 1e8  # in one dense array, however much memory there is
ARRAYS_AT_ONCE = 4  # a solver holds about this many dense arrays of its largest size
DENSE_GATHERS = 4  # for each entry of each part, to write out a dense matrix product as rows
SPARSE_GATHERS = 20  # for each entry, to write out a sparse one
DIAGONAL_RIDGE = 1e-14  # relative: keeps rounding errors from making a matrix indefinite
SAME_PROPORTIONS = 1e-14  # weights whose ratios agree to this differ by one factor


def can_hold_dense(entries: float) -> bool:
    """Whether a solver may work with dense arrays of that size, within the limit on memory."""
    return entries < MOST_ENTRIES and has_room(ARRAYS_AT_ONCE * 8 * entries)


class NormalSolver:
    """A way to solve the normal equations. It does no heavy work until `factorise`."""

    is_exact = True
    has_fallen_short = False  # whether an iterative solve has run out of steps
    # Estimates, which a solver may revise as it runs.
    setup_seconds = 0.0
    factor_seconds = 0.0
    solve_seconds = 0.0

    def __init__(self, maps: Sequence[LinearMap], space: Subspace) -> None:
        self.maps = maps
        self.space = space
        self.size = space.size

    @property
    def seconds(self) -> float:
        """The estimated time of all its work in a typical run."""
        factorising = TYPICAL_FACTORISATIONS * self.factor_seconds
        return self.setup_seconds + factorising + TYPICAL_SOLVES * self.solve_seconds

    def reweighting_seconds(self, linear_map: LinearMap) -> float:
        """How much longer a factorisation takes if that map's weights change unevenly."""
        return 0.0

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        """Prepare to solve with d = `diagonal`, and with one array of `weights` for each map."""
        raise NotImplementedError

    def __call__(self, b: Array) -> Array:
        """The solution u for the right-hand side b."""
        raise NotImplementedError

    def accurately(self, b: Array, reduction: float) -> Array:
        """The solution u, to that relative residual even if the solver is not exact."""
        return self(b)


class DenseCholesky(NormalSolver):
    """One dense Cholesky factor of the whole matrix."""

    def __init__(self, maps: Sequence[LinearMap], space: Subspace) -> None:
        super().__init__(maps, space)
        self.free_columns = cache(lambda k: maps[k].written.columns(space.is_free))
        self.cached: dict[int, tuple[Array, Array]] = {}  # by map: w, and Aᵀ diag(w) A
        self.reweighted: set[int] = set()  # maps whose cached matrix has had to be formed again
        self.regressions: dict[int, Regression] = {}  # maps whose AᵀA is cheaper from the samples
        self.forming_seconds = [_forming_seconds(linear_map, self.size) for linear_map in maps]
        for k, linear_map in enumerate(maps):
            seconds = self.forming_seconds[k] + _writing_seconds(linear_map)
            regression = regression_of(linear_map)
            if regression and regression.seconds(space.width) < seconds:
                self.regressions[k] = regression
                seconds = regression.seconds(space.width)
            self.setup_seconds += seconds
        entries = self.size**2
        self.adding_seconds = cost.CALL + cost.PASS * entries
        self.factor_seconds = cost.cholesky(self.size) + len(maps) * self.adding_seconds
        self.solve_seconds = cost.dense_product(entries) if can_hold_dense(entries) else math.inf

    def reweighting_seconds(self, linear_map: LinearMap) -> float:
        """Uneven weights mean that the map's Aᵀ diag(w) A is formed again."""
        return _forming_seconds(linear_map, self.size)

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        """Add up the matrix and factorise it. The terms that are dear to form are cached."""
        matrix = np.zeros((self.size, self.size), order="F")
        for k, w in enumerate(weights):
            is_dear = self.forming_seconds[k] > TYPICAL_FACTORISATIONS * self.adding_seconds
            if is_dear or k in self.regressions:
                matrix += self._cached_normal(k, w)
            else:
                self.free_columns(k).add_normal(matrix, w)
        np.fill_diagonal(matrix, (matrix.diagonal() + diagonal) * (1 + DIAGONAL_RIDGE))
        self.factor = definite_factor(matrix)

    def _cached_normal(self, k: int, weights: Array) -> Array:
        """Aᵀ diag(weights) A for map k: a multiple of the last one, if the weights are."""
        if k in self.cached:
            last_weights, last_normal = self.cached[k]
            ratios = weights / last_weights
            if np.ptp(ratios) <= SAME_PROPORTIONS * ratios[0]:
                return ratios[0] * last_normal
            if k not in self.reweighted:  # expect the same at every later factorisation
                self.factor_seconds += self.forming_seconds[k]
                self.reweighted.add(k)
        if k in self.regressions and not np.ptp(weights):
            unweighted = self.regressions[k].normal(self.space.width)
            normal = weights[0] * self.space.reduce_hessian(unweighted)
        else:
            normal = self.free_columns(k).normal(weights)
        self.cached[k] = weights, normal
        return normal

    def __call__(self, b: Array) -> Array:
        return dense.cholesky_solve(self.factor, b)


class BlockDiagonal(NormalSolver):
    """For a regression ‖M R − Y‖² with equal weights, if nothing else couples the unknowns.

    The matrix then has one small block for each row of M, and is diagonal elsewhere.
    """

    INVERSION_COST = 12  # of a small block, as a multiple of its Cholesky factor's
    SOLVING_CALLS = 10  # of NumPy, to apply the stack of inverses

    def __init__(self, maps: Sequence[LinearMap], space: Subspace, k: int) -> None:
        """Map k is the regression. The cost is infinite if the blocks are not independent."""
        super().__init__(maps, space)
        regression = regression_of(maps[k])
        assert regression is not None
        self.k = k
        self.regression = regression
        count, order = regression.columns.shape
        calls = self.SOLVING_CALLS * cost.CALL
        self.setup_seconds = regression.seconds(0)
        self.factor_seconds = count * self.INVERSION_COST * cost.cholesky(order) + calls
        self.solve_seconds = calls + count * order * (2 * cost.STREAM * order + 3 * cost.GATHER)
        is_coupled = (row_lengths([*maps[:k], *maps[k + 1 :]]) > 1).any()
        is_coupled |= sum(isinstance(linear_map, Operator) for linear_map in maps) > 1
        blocks_overlap = np.bincount(regression.columns.ravel()).max() > 1
        if is_coupled or blocks_overlap or regression.products > MOST_ENTRIES:
            self.solve_seconds = math.inf

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        """Invert each block, scaled to a unit diagonal. A fixed unknown gets a row of I."""
        others = (k for k in range(len(weights)) if k != self.k)
        from_others = sum((self.maps[k].squared.adjoint(weights[k]) for k in others), 0.0)
        self.diagonal = np.where(self.space.is_free, from_others + self.space.expand(diagonal), 1.0)
        columns = self.regression.columns
        is_free = self.space.is_free[columns]
        blocks = self.regression.blocks() * (is_free[:, :, None] & is_free[:, None])
        blocks *= weights[self.k][0]
        i = np.arange(columns.shape[1])
        blocks[:, i, i] = (blocks[:, i, i] + self.diagonal[columns]) * (1 + DIAGONAL_RIDGE)
        self.diagonal[columns] = 1.0  # it is now part of the blocks
        inverse_roots = blocks[:, i, i] ** -0.5
        scaling = inverse_roots[:, :, None] * inverse_roots[:, None]
        self.inverses = np.linalg.inv(blocks * scaling) * scaling

    def __call__(self, b: Array) -> Array:
        """Divide by the diagonal outside the blocks, and multiply by the inverse within each."""
        columns = self.regression.columns
        x = self.space.expand(b) / self.diagonal
        x[columns] = (self.inverses @ x[columns][:, :, None])[:, :, 0]
        return self.space.reduce(x)


class SparseWoodbury(NormalSolver):
    """A sparse factor of S, the matrix without the long rows L, which would fill it.

    Those enter by Woodbury's identity: (S + LᵀWL)⁻¹ = S⁻¹ − S⁻¹Lᵀ (W⁻¹ + L S⁻¹Lᵀ)⁻¹ L S⁻¹.
    S is diagonal if each short row reads one unknown.
    """

    SPLITTING_BUILDS = 12  # sparse matrices that are built to split the rows
    LONG_BUILDS = 4  # sparse matrices that the long rows add to each factorisation
    LEAST_BUILDS = 36  # sparse matrices in a whole run, at the least

    def __init__(self, maps: Sequence[LinearMap], space: Subspace, cutoff: float) -> None:
        """Rows of more than `cutoff` unknowns are long. The costs leave out the fill of S."""
        super().__init__(maps, space)
        lengths = row_lengths(maps)
        self.is_long = lengths > cutoff
        operators = [linear_map for linear_map in maps if isinstance(linear_map, Operator)]
        self.is_diagonal = cutoff <= 1 and all(a.nonzeros > a.size for a in operators)
        self.setup_seconds = sum(map(_writing_seconds, maps))
        self.setup_seconds += self.SPLITTING_BUILDS * cost.SPARSE_BUILD

        count = int(self.is_long.sum())
        nonzeros = lengths[self.is_long].sum()
        stored = count * self.size if cutoff > 1 else min(count * self.size, nonzeros)
        pairs = np.sum(lengths[~self.is_long] ** 2.0)  # S has at most this many nonzeros
        self.forming_seconds = cost.GATHER * pairs
        self.factor_seconds = self.forming_seconds + cost.cholesky(count)
        if count:
            self.factor_seconds += self.LONG_BUILDS * cost.SPARSE_BUILD
        dense_gram = cost.FLOP * count**2 * space.width
        sparse_gram = cost.GATHER * stored**2 / space.width
        self.factor_seconds += min(dense_gram, sparse_gram)

        product = min(cost.dense_product(count * self.size), cost.sparse_product(nonzeros))
        self.solve_seconds = cost.PASS * self.size + 2 * product + cost.dense_product(count**2)
        fits_short_rows = self.is_diagonal or has_room(ARRAYS_AT_ONCE * 8 * pairs)
        if not (fits_short_rows and can_hold_dense(max(count**2, stored))):
            self.solve_seconds = math.inf

    @classmethod
    def cheaper_than(
        cls, seconds: float, maps: Sequence[LinearMap], space: Subspace
    ) -> NormalSolver | None:
        """The solver with the best cutoff, if a run with it takes less than `seconds`."""
        if seconds < cls.LEAST_BUILDS * cost.SPARSE_BUILD:
            return None
        best = None
        for cutoff in _cutoffs(maps, space):
            solver = cls(maps, space, cutoff)
            if solver.seconds < seconds:  # only then is it worth estimating the fill
                solver._add_fill_to_costs()
            if solver.seconds < seconds:
                best = solver
                seconds = solver.seconds
        return best

    def _add_fill_to_costs(self) -> None:
        """Plan the factor of S, and count it: once for each long row, and in every solve."""
        if self.is_diagonal:
            return
        self.factor_seconds += self.factor.factor_seconds - self.forming_seconds
        self.factor_seconds += np.count_nonzero(self.is_long) * self.factor.solve_seconds
        solves = 2 if self.is_long.any() else 1
        self.solve_seconds += solves * self.factor.solve_seconds

    @cached_property
    def short_rows(self) -> Matrix:
        return self._rows(~self.is_long)

    @cached_property
    def long_rows(self) -> Matrix | None:
        return self._rows(self.is_long) if self.is_long.any() else None

    @cached_property
    def short_entries(self) -> Entries:
        return self.short_rows.entries()

    @cached_property
    def factor(self) -> SparseFactor:
        """The factor of S, planned from the pattern of the short rows."""
        return plan_factor(self.short_entries.row_numbers(), self.short_entries.columns, self.size)

    def _rows(self, is_chosen: Array) -> Matrix:
        """The chosen rows of the stacked maps, with the columns of the free unknowns."""
        masks = np.split(is_chosen, np.cumsum([linear_map.size for linear_map in self.maps]))
        pairs = zip(self.maps, masks, strict=False)
        parts = [linear_map.written.take(mask) for linear_map, mask in pairs if mask.any()]
        rows = Matrix.stacked(parts or [Matrix.of([], 0, self.space.width)])
        return rows.columns(self.space.is_free)

    def factorise(self, diagonal: Array, weights: Sequence[Array]) -> None:
        """Factorise S, and then the capacitance matrix W⁻¹ + L S⁻¹Lᵀ of the long rows."""
        all_weights = np.concatenate([np.zeros(0), *weights])
        short_weights = all_weights[~self.is_long]
        self.diagonal = diagonal + self.short_rows.squared.adjoint(short_weights)
        if not self.is_diagonal:
            with_ridge = diagonal + DIAGONAL_RIDGE * self.diagonal
            self.factor.factorise(with_ridge, self.short_entries.values, short_weights)
        long = self.long_rows
        if long is None:
            return
        if self.is_diagonal:
            capacitance = long.gram(1 / self.diagonal)
        else:
            capacitance = np.array([long.apply(self.factor(row)) for row in long.array()])
        with_weights = capacitance.diagonal() + 1 / all_weights[self.is_long]
        np.fill_diagonal(capacitance, with_weights * (1 + DIAGONAL_RIDGE))
        self.capacitance_factor = definite_factor(capacitance.T)

    def __call__(self, b: Array) -> Array:
        """Solve with the short rows alone, and correct for the long ones by Woodbury's identity."""
        u = self._solve_short(b)
        if self.long_rows is not None:
            correction = dense.cholesky_solve(self.capacitance_factor, self.long_rows.apply(u))
            u -= self._solve_short(self.long_rows.adjoint(correction))
        return u

    def _solve_short(self, b: Array) -> Array:
        """S⁻¹b, where S is the matrix without the long rows."""
        return b / self.diagonal if self.is_diagonal else self.factor(b)


def _cutoffs(maps: Sequence[LinearMap], space: Subspace) -> Iterator[float]:
    """The row lengths worth trying as the longest in a sparse factor: 1, about √n, and any.

    A row of √n entries costs about as much in the factor as outside it.
    """
    lengths = row_lengths(maps)
    limits = (1, space.size**0.5, space.width)
    yield from dict.fromkeys(lengths[lengths <= limit].max(initial=1) for limit in limits)


def _writing_seconds(linear_map: LinearMap) -> float:
    """The time to write out a map as explicit rows, which only a matrix product needs."""
    if not isinstance(linear_map, Operator):
        return 0.0
    if not can_hold_dense(linear_map.nonzeros):
        return math.inf
    gathers = DENSE_GATHERS * len(linear_map.parts) if linear_map.is_dense else SPARSE_GATHERS
    return gathers * cost.GATHER * linear_map.nonzeros


def _forming_seconds(linear_map: LinearMap, size: int) -> float:
    """The time to form Aᵀ diag(w) A on `size` unknowns, from the map's explicit rows."""
    if not isinstance(linear_map, Slice) and linear_map.is_dense:
        return cost.FLOP * linear_map.size * size**2
    lengths = np.minimum(row_lengths([linear_map]), DENSE_SHARE * size)
    return cost.SPARSE_BUILD + cost.GATHER * float(np.sum(lengths**2))
