"""Restate a request whose numbers are too large or too small for the core, and map the answer back.

Groups of variables that need no repair are set aside. For the others, with whole numbers d and h,

    Xᵢⱼ = 2^(dᵢ + dⱼ) X′ᵢⱼ,    H′ᵢⱼ = 2^(dᵢ + dⱼ − hᵢ − hⱼ) Hᵢⱼ.

That keeps the cone, and multiplies the objective of each group by a constant, since h is the same
within a group. Powers of two lose no digit.
"""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.nearest.arguments import EntryValues
from cvxnear.nearest.formulation import Formulation, Restriction, on_principal_axes
from cvxnear.nearest.magnitudes import (
    ORDINARY,
    WIDEST,
    are_ordinary,
    bits,
    deviation_exponents,
    shifted,
)
from cvxnear.nearest.separation import separate

OUTWARDS = {"fixed": 0.0, "lower": -1.0, "upper": 1.0}  # the sign of a bound far from binding
TOO_WIDE = (
    "the numbers in this request span more than double precision can resolve: the variances, "
    f"entries, limits or weights of coupled variables differ by a factor above {2.0**WIDEST:.0e}. "
    "Give an unused variable no covariances, or leave it out (rank and max_condition couple all "
    "variables). In place of an extreme weight use `fixed`, or a weight of 0."
)
TOO_LARGE = "the answer has entries beyond the largest double: give the matrix in larger units"


def needs_scaling(formulation: Formulation) -> bool:
    """Tiny entries and tiny weights are harmless, unless all those of one variable are tiny."""
    target = formulation.target
    numbers: list[Array | float] = [target.diagonal(), dense.largest(target), formulation.floor]
    numbers += [restriction.limits.values for restriction in formulation.restrictions]
    if formulation.weights is not None:
        numbers.append(formulation.weights.max(axis=1))
    return not all(are_ordinary(values).all() for values in numbers)


class Scaling:
    """`scaled` and `gaps` state the request on the `members` alone, with numbers near 1.

    Raises ValueError if no such statement exists.
    """

    def __init__(self, original: Formulation, gaps: Array | None) -> None:
        self.original = original
        groups, is_settled, self.clipped = separate(original, gaps)
        # The entries that the solve decides. The others are those of `clipped`.
        self.is_solved = (groups == groups[:, None]) & ~is_settled
        self.members = np.flatnonzero(~is_settled | is_settled.all())
        self.block = np.ix_(self.members, self.members)
        self.gaps = gaps[self.block] if gaps is not None and gaps[self.is_solved].any() else None
        self.h = np.zeros(groups.size, int)
        self.is_uniform = True  # d, too, is the same within each group that is solved
        sizes = _variance_bits(original, self.clipped)
        if is_settled.all():  # the core only has to confirm that
            self.d = deviation_exponents(sizes)
            self.kept = [np.zeros(own.limits.rows.size, bool) for own in original.restrictions]
            self.scaled = Formulation(original.name, self._in_units(self.clipped), None, 0.0, [])
            return
        largest = _group_maxima(sizes, groups)
        sizes = np.where(np.isfinite(sizes), sizes, largest)
        # One unit for a whole group leaves its request as it was. A unit for each variable moves
        # the spread of the variances into the weights, where given weights may cancel it.
        if self._restate(deviation_exponents(largest), sizes, groups):
            return
        self.is_uniform = False
        if original.max_condition or not self._restate(deviation_exponents(sizes), sizes, groups):
            raise ValueError(TOO_WIDE)

    def _restate(self, d: Array, sizes: Array, groups: Array) -> bool:
        """Set `scaled` for these exponents, and say whether its numbers are within range."""
        self.d = d
        original = self.original
        sizes = sizes - 2 * d
        least = (sizes + sizes[:, None]) / 2 - WIDEST  # an entry below this is zero to rounding
        target = self._in_units(np.where(self.is_solved, original.target, 0.0))
        target[bits(target) < least] = 0.0
        floors = shifted(np.broadcast_to(original.floor, d.size), -2 * d)
        floors = np.where(bits(floors) < least.diagonal(), 0.0, floors)[self.members]
        restrictions = self._restrictions(least)
        weights = self._weights(groups)
        self.scaled = original._replace(
            target=target[self.block],
            weights=weights,
            floor=floors if np.ptp(floors) else float(floors[0]),
            restrictions=restrictions,
            factors=original.factors and min(original.factors, self.members.size),
        )
        entries = [target, *(restriction.limits.values for restriction in restrictions)]
        variances = sizes[self.members]
        return bool(
            all(bits(dense.largest(values)) <= WIDEST for values in entries)
            and (variances[np.isfinite(variances)] >= -WIDEST).all()
            and (weights is None or (np.abs(bits(weights[weights > 0])) <= WIDEST / 2).all())
        )

    def _in_units(self, matrix: Array) -> Array:
        return shifted(matrix, -self.d - self.d[:, None])

    def _restrictions(self, least: Array) -> list[Restriction]:
        """Those on solved entries, without bounds that stand for infinity. It also sets `kept`."""
        places = np.zeros(self.d.size, int)
        places[self.members] = np.arange(self.members.size)
        restrictions = []
        self.kept = []
        for kind, description, (rows, columns, values) in self.original.restrictions:
            values = shifted(values, -self.d[rows] - self.d[columns])
            values[bits(values) < least[rows, columns]] = 0.0
            is_remote = (np.sign(values) == OUTWARDS[kind]) & (bits(values) > ORDINARY)
            kept = self.is_solved[rows, columns] & ~is_remote
            self.kept.append(kept)
            if kept.any():
                limits = EntryValues(places[rows[kept]], places[columns[kept]], values[kept])
                restrictions.append(Restriction(kind, description, limits))
        return restrictions

    def _weights(self, groups: Array) -> Array | None:
        """H′, whose largest and least in each group are as far from 1. It also sets `h`."""
        given = self.original.weights
        if given is None and self.is_uniform:
            self.h = self.d
            return None
        if given is None:
            given = np.ones(self.is_solved.shape)
        exponents = self.d + self.d[:, None]
        counts = self.is_solved & (given > 0)
        sizes = bits(given) + exponents
        heaviest = _group_maxima(np.where(counts, sizes, -np.inf).max(axis=1), groups)
        lightest = -_group_maxima(np.where(counts, -sizes, -np.inf).max(axis=1), groups)
        with np.errstate(invalid="ignore"):  # a group may have no weight at all
            self.h = deviation_exponents((heaviest + lightest) / 2)
        weights = shifted(given, exponents - self.h - self.h[:, None])
        # Between groups any positive weight gives the same answer. Within one, none may vanish.
        between = np.clip(weights, 2.0 ** -(WIDEST / 2), 2.0 ** (WIDEST / 2))
        weights = np.where(self.is_solved, np.maximum(weights, dense.NEAR_ZERO), between)
        return np.where(given > 0, weights, 0.0)[self.block]

    def spread(self, matrix: Array, exponents: Array) -> Array:
        """A matrix of the members as one of all variables, with Mᵢⱼ · 2^(eᵢ + eⱼ) where solved."""
        whole = np.zeros(self.is_solved.shape)
        whole[self.block] = matrix
        return np.where(self.is_solved, shifted(whole, exponents + exponents[:, None]), 0.0)

    def matrix(self, scaled: Array) -> Array:
        """The whole answer, in the user's units."""
        matrix = np.where(self.is_solved, self.spread(scaled, self.d), self.clipped)
        if not np.isfinite(matrix).all():
            raise ValueError(TOO_LARGE)
        return matrix

    def loadings(self, scaled: Array | None) -> Array:
        """A variable that was set aside loads on no factor."""
        loadings = np.zeros((self.d.size, self.original.factors or 0))
        if scaled is not None:
            loadings[self.members, : scaled.shape[1]] = scaled
        return on_principal_axes(shifted(loadings, self.d[:, None]))

    def multipliers(self, cone: Array, duals: list[Array]) -> tuple[Array, list[Array]]:
        """The cone's and each restriction's, for the user's objective.

        Where the answer is `clipped`, a limit balances the pull H² ∘ (X − C) alone, or else the
        floor does.
        """
        original = self.original
        weights = 1.0 if original.weights is None else original.weights
        with np.errstate(over="ignore"):
            change = np.where(self.is_solved, 0.0, self.clipped - original.target)
            pulls = weights * (weights * change)
            is_lifted = self.clipped > original.snapped(original.target)
            of_floor = np.where(is_lifted, pulls, 0.0)
            packed = original.packing.pack(np.where(is_lifted, 0.0, pulls).T)
            packed *= original.packing.multiplicity()
        bounds = original.bounds()
        sides = np.maximum([packed[bounds.index], -packed[bounds.index]], 0.0)
        cone, duals = self._mapped(cone, duals, 2 * self.h - self.d)
        pairs = zip(duals, original.duals(bounds, sides), strict=True)
        return cone + of_floor, [solved + settled for solved, settled in pairs]

    def certificate(self, cone: Array, duals: list[Array]) -> tuple[Array, list[Array]]:
        """The same for a proof of infeasibility, in which the objective has no part."""
        return self._mapped(cone, duals, -self.d)

    def _mapped(
        self, cone: Array, duals: list[Array], exponents: Array
    ) -> tuple[Array, list[Array]]:
        given = iter(duals)
        mapped = []
        for restriction, kept in zip(self.original.restrictions, self.kept, strict=True):
            dual = np.zeros(kept.size)
            if kept.any():
                dual[kept] = next(given)
            rows, columns, _ = restriction.limits
            mapped.append(shifted(dual, exponents[rows] + exponents[columns]))
        return self.spread(cone, exponents), mapped


def _variance_bits(formulation: Formulation, clipped: Array) -> Array:
    """log₂ of about the variance that each variable will have in the answer.

    One that is free to rise does so until it can hold its covariances: to Cᵢⱼ² / max(Cⱼⱼ, |Cᵢⱼ|).
    """
    entries = bits(clipped)
    given = np.maximum(entries.diagonal(), bits(formulation.floor))
    with np.errstate(invalid="ignore"):  # 0 / 0, where a variance and a covariance are both zero
        needed = np.fmax.reduce(2 * entries - np.maximum(given, entries), axis=1, initial=-np.inf)
    if formulation.max_condition:
        largest = max(given.max(), needed.max())
        needed = np.maximum(needed, largest - bits(formulation.max_condition))
    ceilings = formulation.snapped(np.diag(np.full(given.size, np.inf))).diagonal()
    return np.maximum(given, np.minimum(needed, bits(ceilings)))


def _group_maxima(values: Array, groups: Array) -> Array:
    """For each variable, the largest value in its group."""
    maxima = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(maxima, groups, values)
    return maxima[groups]
