"""A proximal method of multipliers for a sparse repair, on a factor of the cone's multiplier.

    minimise ½ Σ hᵢⱼ (X − T)ᵢⱼ²  subject to  X ⪰ 0,  diag X = 1,  X zero off the edges.

Write the multiplier as S = V Vᵀ (Burer and Monteiro, 2003). With a proximal term ½ Σ p (X − X₀)²,
the Lagrangian is least at

    X(V) = (h T + p X₀ + V Vᵀ) / (h + p)  on the edges,

which has the right diagonal and zeros for any V. The negated dual function is a quartic in V, with
the gradient 2 X(V) V. Conjugate gradients minimise it, with exact steps, and with a Cholesky factor
of X plus a diagonal as the preconditioner. X₀ moves towards X after each round of a few steps.

X(V) is semidefinite only in the limit. The point is D (X + E) D, for a small diagonal E with which
X + E has a Cholesky factor, and the D that restores the diagonal. That keeps every zero.

Stopping: none of its own. The judge bounds the distance from below with V.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from cvxnear.linalg import Array, cost
from cvxnear.linalg.supernodes import WIDTH, Extension, SupernodalFactor, Supernodes
from cvxnear.model.sparse_repair import SparseRepair
from cvxnear.runtime.memory import has_room


@dataclass(frozen=True)
class DualFactorSettings:
    """The constants of `DualFactor`."""

    round_steps: int = 10  # between two moves of X₀, each of which takes about three factorisations
    damping: float = 0.7  # X₀ goes this share of the way: a full move after few steps cycles
    # pᵢⱼ is this times a usual √(SᵢᵢSⱼⱼ). Without it, a light edge makes the dual stiff.
    proximal: float = 5.0
    # A band's S has the rank of its width. V has this many times that in columns,
    rank_share: float = 1.3
    spare_rank: int = 16  # and this many more: with few to spare, the descent meets saddles.
    start_size: float = 0.3  # of V's random rows, relative to the entries
    # E is a multiple of the rows' residuals, usually about 1. The search for it has this ratio.
    search_ratio: float = 1.3
    # A larger multiple shows a negative direction of X that V cannot reach. It gets more columns:
    blind_multiple: float = 8.0
    rank_growth: float = 0.5  # this share more,
    new_size: float = 0.05  # whose rows are this share as long as the old ones.
    # A row of V counts as at least this share of a usual one, in dividing its residual by it.
    least_row: float = 0.01
    # A variable weighs at least this share of a heavy one. The steps would not see a lighter one.
    least_weight: float = 1e-10


SETTINGS = DualFactorSettings()
ARRAYS_BY_EDGE = 22  # at the peak of memory, with the caller's matrix and the answer
ARRAYS_LIKE_V = 7
FACTORS = 2.5  # the preconditioner, one that is being made, and the panels
FRONTS = 3  # arrays of the largest clique's order


class DualFactor:
    """The iteration on one repair with unit variances. V's rows are in the order of elimination."""

    name = "SUPERNODAL"

    def __init__(self, repair: SparseRepair, supernodes: Supernodes) -> None:
        self.supernodes = supernodes
        self.targets = repair.targets
        least = SETTINGS.least_weight * repair.edge_weights().max() ** 0.5
        self.weights = repair._replace(weights=np.maximum(repair.weights, least)).edge_weights()
        self.degrees = np.maximum(supernodes.row_sums(np.ones(repair.targets.size)), 1)
        # Σⱼ hᵢⱼTᵢⱼ², which is about the most that Sᵢᵢ can be. Even a row without edges has some.
        sizes = np.abs(repair.targets)
        self.row_costs = supernodes.row_sums(self.weights * sizes * np.minimum(sizes, 1))
        self.row_costs += np.finfo(float).tiny ** 0.5
        self.random = np.random.default_rng(0)
        rank = _first_rank(supernodes.columns, supernodes.n)
        self.factor = self._random(rank, SETTINGS.start_size**2 * self.row_costs / self.degrees)
        self.centre = np.clip(repair.targets, -1, 1)  # X₀
        self.x = self.centre.copy()
        self.gradient = supernodes.times(self.x, self.factor)
        self.multiple = 1.0
        self.steps = 0
        self.direction: Array | None = None
        self.shift: Array | None = None  # E, if it has been found for this x

    @staticmethod
    def footprint(repair: SparseRepair, extension: Extension) -> float:
        """Bytes at the peak, unless V needs more columns."""
        numbers = ARRAYS_BY_EDGE * repair.rows.size + FRONTS * extension.largest**2
        numbers += ARRAYS_LIKE_V * repair.n * _rank_in(repair, extension)
        return 8.0 * (numbers + FACTORS * extension.size)

    @staticmethod
    def step_seconds(repair: SparseRepair, extension: Extension) -> float:
        """An estimate for one step, with its share of the factorisations."""
        products = 14 * _rank_in(repair, extension) + extension.largest
        calls = 60 * cost.CALL * repair.n / WIDTH
        return calls + 20 * cost.PASS * repair.rows.size + cost.FLOP * products * extension.size

    @property
    def is_round_over(self) -> bool:
        return self.steps % SETTINGS.round_steps == 0

    def step(self) -> None:
        """One step of conjugate gradients, after moving X₀ if a round has ended."""
        if self.is_round_over:
            self._start_round()
        descent = self.preconditioner.solve(self.gradient)
        if self.direction is None:
            self.direction = -descent
        else:  # by Hestenes and Stiefel's rule
            curvature = np.vdot(self.direction, self.change)
            beta = np.vdot(descent, self.change) / curvature if curvature > 0 else 0.0
            self.direction *= max(beta, 0.0)
            self.direction -= descent
        del descent
        self._move(self.direction)
        gradient = self.supernodes.times(self.x, self.factor)
        self.change: Array = np.subtract(gradient, self.gradient, out=self.gradient)
        self.gradient = gradient
        self.shift = None
        self.steps += 1

    def point(self) -> Array:
        """The entries of a matrix near X that has a unit diagonal and a Cholesky factor."""
        diagonal = 1 + self._shift() + 2 * self.supernodes.extension.rounding
        return self.x * self.supernodes.on_edges(diagonal**-0.5)

    def _move(self, direction: Array) -> None:
        """Go to the least value along the direction D, where X is x + t·linear + t²·quadratic."""
        sampled = self.supernodes.sampled
        cross = sampled(self.factor, direction)
        cross += sampled(direction, self.factor)
        square = sampled(direction, direction)
        linear = cross / self.stiffness
        quadratic = square / self.stiffness
        change = Polynomial(
            [
                0.0,
                2 * np.vdot(self.gradient, direction),
                np.vdot(direction, direction) + 2 * self.x @ square + cross @ linear,
                2 * cross @ quadratic,
                square @ quadratic,
            ]
        )
        # The roots' own formula loses a small step beside large ones, so Newton's is a candidate.
        slope = change.deriv()
        newton = -slope.coef[0] / slope.coef[1] if slope.coef[1] > 0 else 0.0
        t = min([newton, *slope.roots().real], key=change)
        self.factor += t * direction
        self.x += t * (linear + t * quadratic)

    def _start_round(self) -> None:
        """Move X₀ towards X, choose p, and factorise the preconditioner."""
        supernodes = self.supernodes
        self._shift()
        if self.steps and self.multiple > SETTINGS.blind_multiple:
            self._widen()
        lengths = _squared_rows(self.factor)
        roots = np.sqrt(self._usual(lengths))
        self.stiffness = self.weights + SETTINGS.proximal * supernodes.on_edges(roots)
        # The Hessian is X, plus about this diagonal from the change of X with V.
        curvatures = supernodes.row_sums(1 / self.stiffness, lengths)
        curvatures *= 2 / np.minimum(self.degrees, self.factor.shape[1])
        self.preconditioner = SupernodalFactor([])  # the old one's memory is needed
        factor = supernodes.cholesky(self.x, 1 + curvatures + 2 * self._shift())
        if factor is None:
            raise np.linalg.LinAlgError(f"{self.name} lost its Cholesky factor")
        self.preconditioner = factor.with_inverses()
        self.centre += SETTINGS.damping * (np.clip(self.x, -1, 1) - self.centre)
        pull = supernodes.sampled(self.factor, self.factor)
        pull += self.weights * (self.targets - self.centre)
        self.x = self.centre + pull / self.stiffness
        self.gradient = supernodes.times(self.x, self.factor)

    def _shift(self) -> Array:
        """A small diagonal E with which X + E has a Cholesky factor.

        If X V were zero, X would be semidefinite on the range of V. So row i needs about
        ‖(X V)ᵢ‖ / ‖Vᵢ‖, and it gets the mean of those too. Eᵢ costs SᵢᵢEᵢ + Eᵢ² Σⱼ hᵢⱼXᵢⱼ². So the
        mean is weighted by Sᵢᵢ, and a heavy row gets only as much as costs what the others pay.
        """
        if self.shift is not None:
            return self.shift
        lengths = _squared_rows(self.factor)
        lengths += SETTINGS.least_row * self._usual(lengths) + np.finfo(float).tiny
        residuals = np.sqrt(_squared_rows(self.gradient) / lengths)
        mean = np.average(residuals, weights=lengths)
        residuals += np.minimum(mean, np.sqrt(mean * lengths.mean() / self.row_costs))
        residuals += self.supernodes.extension.rounding
        ratio = SETTINGS.search_ratio
        self.multiple = min(self.multiple / ratio, SETTINGS.blind_multiple)
        while not self.supernodes.cholesky(self.x, 1 + self.multiple * residuals):
            self.multiple *= ratio
            ratio *= SETTINGS.search_ratio
            if not np.isfinite(self.multiple):
                raise np.linalg.LinAlgError(f"{self.name} overflowed")
        self.shift = self.multiple * residuals
        return self.shift

    def _usual(self, lengths: Array) -> Array:
        """What each Sᵢᵢ would be, if all rows had the same share of the most that they can be."""
        return self.row_costs * (lengths.sum() / self.row_costs.sum())

    def _widen(self) -> None:
        """Give V more columns, if they fit and the largest clique could need them."""
        n, rank = self.factor.shape
        most = min(int(SETTINGS.rank_share * self.supernodes.extension.largest), n)
        extra = min(int(SETTINGS.rank_growth * rank), most - rank)
        if extra > 0 and has_room(8.0 * ARRAYS_LIKE_V * n * (rank + extra)):
            lengths = SETTINGS.new_size**2 * _squared_rows(self.factor)
            self.factor = np.hstack([self.factor, self._random(extra, lengths)])
            self.direction = None

    def _random(self, rank: int, lengths: Array) -> Array:
        """Random columns, whose rows have about these squared lengths."""
        return self.random.normal(size=(lengths.size, rank)) * np.sqrt(lengths / rank)[:, None]


def _squared_rows(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


def _first_rank(columns: Array, n: int) -> int:
    """V's columns at the start, from how many edges share a column of the lower triangle."""
    width = np.bincount(columns)[columns].mean()
    return min(int(SETTINGS.rank_share * width) + SETTINGS.spare_rank, n)


def _rank_in(repair: SparseRepair, extension: Extension) -> int:
    places = np.argsort(extension.order)
    return _first_rank(np.minimum(places[repair.rows], places[repair.columns]), repair.n)
