"""Rescale a request whose numbers are too large or too small to solve, and map the answer back.

Groups of variables that need no repair are set aside. For the others, with integers d and h,

    Xᵢⱼ = 2^(dᵢ + dⱼ) X′ᵢⱼ,    H′ᵢⱼ = 2^(dᵢ + dⱼ − hᵢ − hⱼ) Hᵢⱼ,

where H holds the weights. That keeps the cone, and multiplies the objective of each group by a
constant, since h is the same within a group. Powers of two lose no digit.
"""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.nearest.formulation import EntryConstraint, EntryValues, Formulation, on_principal_axes
from cvxnear.nearest.magnitudes import (
    ORDINARY_LOG2,
    WIDEST_LOG2,
    are_ordinary,
    deviation_exponents,
    log2_size,
    times_power_of_two,
)
from cvxnear.nearest.separation import separate

# The sign of a huge limit that stands for "no bound". A fixed value never does.
SIGN_OF_NO_BOUND = {"fixed": 0.0, "lower": -1.0, "upper": 1.0}
TOO_WIDE = (
    "the numbers in this request span more than double precision can resolve: the variances, "
    "entries, limits or weights of coupled variables differ by a factor above "
    f"{2.0**WIDEST_LOG2:.0e}. "
    "Give an unused variable no covariances, or leave it out (rank, trace and max_condition "
    "couple all variables). In place of an extreme weight use `fixed`, or a weight of 0."
)
TOO_LARGE = "the answer has entries beyond the largest double: give the matrix in larger units"


def needs_scaling(formulation: Formulation) -> bool:
    """Whether a variance, the largest entry, a limit or a variable's largest weight is extreme.

    Tiny covariances and tiny weights are harmless beside ordinary ones.
    """
    target = formulation.target
    numbers: list[Array | float] = [target.diagonal(), dense.largest(target), formulation.floor]
    numbers += [constraint.entries.values for constraint in formulation.constraints]
    numbers.append(formulation.trace or 0.0)
    if formulation.weights is not None:
        numbers.append(formulation.weights.max(axis=1))
    return not all(are_ordinary(values).all() for values in numbers)


class RangeScaling:
    """Restates a request as `scaled` and `gaps`: on the `members` alone, with numbers near 1.

    Raises ValueError if no scaling brings its numbers within range.
    """

    scaled: Formulation
    entry_exponents: Array  # d, for every variable of the original
    kept_entries: list[Array]  # for each original constraint, a mask of its entries in `scaled`

    def __init__(self, original: Formulation, gaps: Array | None) -> None:
        self.original = original
        groups, is_valid, self.clipped = separate(original, gaps)
        # The entries that the solve decides. The others are those of `clipped`.
        self.is_solved = (groups == groups[:, None]) & ~is_valid
        self.members = np.flatnonzero(~is_valid | is_valid.all())
        self.block = np.ix_(self.members, self.members)
        self.gaps = gaps[self.block] if gaps is not None and gaps[self.is_solved].any() else None
        self.weight_exponents = np.zeros(groups.size, int)  # h
        self.is_uniform = True  # d, too, is the same within each group that is solved
        log2_variances = _expected_log2_variances(original, self.clipped)
        if is_valid.all():  # the solver only has to confirm that
            self.entry_exponents = deviation_exponents(log2_variances)
            self.kept_entries = [np.zeros(c.entries.rows.size, bool) for c in original.constraints]
            self.scaled = Formulation(original.name, self._scale(self.clipped), None, 0.0, [])
            return
        largest = _group_maxima(log2_variances, groups)
        log2_variances = np.where(np.isfinite(log2_variances), log2_variances, largest)
        # One unit for a whole group leaves its request as it was. A unit for each variable moves
        # the spread of the variances into the weights, where the user's weights may cancel it.
        if self._try_exponents(deviation_exponents(largest), log2_variances, groups):
            return
        self.is_uniform = False
        if original.max_condition or original.trace:  # uneven units would change either
            raise ValueError(TOO_WIDE)
        if not self._try_exponents(deviation_exponents(log2_variances), log2_variances, groups):
            raise ValueError(TOO_WIDE)

    def _try_exponents(self, exponents: Array, log2_variances: Array, groups: Array) -> bool:
        """Set `scaled` with these exponents as d, and say whether its numbers are within range."""
        self.entry_exponents = exponents
        original = self.original
        log2_variances = log2_variances - 2 * exponents
        # An entry whose log₂ is below this is zero to rounding error, and is set to zero.
        negligible = (log2_variances + log2_variances[:, None]) / 2 - WIDEST_LOG2
        target = self._scale(np.where(self.is_solved, original.target, 0.0))
        target[log2_size(target) < negligible] = 0.0
        floors = times_power_of_two(np.broadcast_to(original.floor, exponents.size), -2 * exponents)
        floors = np.where(log2_size(floors) < negligible.diagonal(), 0.0, floors)[self.members]
        constraints = self._scale_constraints(negligible)
        weights = self._scale_weights(groups)
        trace = original.trace and float(times_power_of_two(original.trace, -2 * exponents[0]))
        self.scaled = original._replace(
            target=target[self.block],
            weights=weights,
            floor=floors if np.ptp(floors) else float(floors[0]),
            constraints=constraints,
            factors=min(original.factors, self.members.size) if original.factors else None,
            trace=trace,
        )
        entries = [target, *(constraint.entries.values for constraint in constraints)]
        if not all(log2_size(dense.largest(values)) <= WIDEST_LOG2 for values in entries):
            return False
        of_members = log2_variances[self.members]
        if (of_members[np.isfinite(of_members)] < -WIDEST_LOG2).any():
            return False
        if weights is None:
            return True
        return bool((np.abs(log2_size(weights[weights > 0])) <= WIDEST_LOG2 / 2).all())

    def _scale(self, matrix: Array) -> Array:
        """X′ᵢⱼ = 2^−(dᵢ + dⱼ) Xᵢⱼ."""
        return times_power_of_two(matrix, -self.entry_exponents - self.entry_exponents[:, None])

    def _scale_constraints(self, negligible: Array) -> list[EntryConstraint]:
        """The constraints on the entries that are solved, scaled and numbered as the members are.

        Values whose log₂ is below `negligible` become 0, and bounds that stand for infinity are
        dropped. It records what is left in `kept_entries`.
        """
        exponents = self.entry_exponents
        new_index = np.zeros(exponents.size, int)
        new_index[self.members] = np.arange(self.members.size)
        constraints = []
        self.kept_entries = []
        for kind, description, (rows, columns, values) in self.original.constraints:
            values = times_power_of_two(values, -exponents[rows] - exponents[columns])
            values[log2_size(values) < negligible[rows, columns]] = 0.0
            is_huge = log2_size(values) > ORDINARY_LOG2
            is_no_bound = is_huge & (np.sign(values) == SIGN_OF_NO_BOUND[kind])
            kept = self.is_solved[rows, columns] & ~is_no_bound
            self.kept_entries.append(kept)
            if kept.any():
                entries = EntryValues(new_index[rows[kept]], new_index[columns[kept]], values[kept])
                constraints.append(EntryConstraint(kind, description, entries))
        return constraints

    def _scale_weights(self, groups: Array) -> Array | None:
        """H′ᵢⱼ = 2^(dᵢ + dⱼ − hᵢ − hⱼ) Hᵢⱼ on the members, or None if it is all ones.

        It chooses h, so that the largest and the least weight of each group are as far from 1.
        """
        weights = self.original.weights
        if weights is None and self.is_uniform:
            self.weight_exponents = self.entry_exponents
            return None
        if weights is None:
            weights = np.ones(self.is_solved.shape)
        exponents = self.entry_exponents + self.entry_exponents[:, None]
        is_used = self.is_solved & (weights > 0)
        sizes = log2_size(weights) + exponents
        largest = _group_maxima(np.where(is_used, sizes, -np.inf).max(axis=1), groups)
        least = -_group_maxima(np.where(is_used, -sizes, -np.inf).max(axis=1), groups)
        with np.errstate(invalid="ignore"):  # a group may have no weight at all
            h = deviation_exponents((largest + least) / 2)
        self.weight_exponents = h
        scaled = times_power_of_two(weights, exponents - h - h[:, None])
        # Between groups any positive weight gives the same answer. Within one, none may vanish.
        between_groups = np.clip(scaled, 2.0 ** -(WIDEST_LOG2 / 2), 2.0 ** (WIDEST_LOG2 / 2))
        scaled = np.where(self.is_solved, np.maximum(scaled, dense.NEAR_ZERO), between_groups)
        return np.where(weights > 0, scaled, 0.0)[self.block]

    def expand(self, matrix: Array, exponents: Array) -> Array:
        """Embed a matrix M of the members among all variables, as Mᵢⱼ · 2^(eᵢ + eⱼ).

        The entries that the solve does not decide are zero.
        """
        embedded = np.zeros(self.is_solved.shape)
        embedded[self.block] = matrix
        unscaled = times_power_of_two(embedded, exponents + exponents[:, None])
        return np.where(self.is_solved, unscaled, 0.0)

    def matrix(self, scaled: Array) -> Array:
        """The answer for all variables in the user's units, from that of the scaled request."""
        matrix = np.where(self.is_solved, self.expand(scaled, self.entry_exponents), self.clipped)
        if not np.isfinite(matrix).all():
            raise ValueError(TOO_LARGE)
        return matrix

    def loadings(self, scaled: Array | None) -> Array:
        """The loadings in the user's units. A variable that was set aside loads on no factor."""
        loadings = np.zeros((self.entry_exponents.size, self.original.factors or 0))
        if scaled is not None:
            loadings[self.members, : scaled.shape[1]] = scaled
        return on_principal_axes(times_power_of_two(loadings, self.entry_exponents[:, None]))

    def multipliers(self, cone_dual: Array, duals: list[Array]) -> tuple[Array, list[Array]]:
        """The duals of the cone and of each constraint, from the scaled request's to the user's.

        An entry that was not solved for still has a gradient H² ∘ (X − C). The floor balances that
        where it raised a variance, and elsewhere the limit that the entry was clipped to does.
        """
        original = self.original
        weights = 1.0 if original.weights is None else original.weights
        with np.errstate(over="ignore"):
            change = np.where(self.is_solved, 0.0, self.clipped - original.target)
            gradient = weights * (weights * change)
            is_raised = self.clipped > original.clip(original.target)
            of_floor = np.where(is_raised, gradient, 0.0)
            of_limits = original.packing.pack(np.where(is_raised, 0.0, gradient).T)
            of_limits *= original.packing.multiplicity()
        bounds = original.bounds()
        lower_and_upper = np.maximum([of_limits[bounds.index], -of_limits[bounds.index]], 0.0)
        exponents = 2 * self.weight_exponents - self.entry_exponents
        cone_dual, duals = self._expand_duals(cone_dual, duals, exponents)
        pairs = zip(duals, original.duals(bounds, lower_and_upper), strict=True)
        return cone_dual + of_floor, [solved + set_aside for solved, set_aside in pairs]

    def certificate(self, cone_dual: Array, duals: list[Array]) -> tuple[Array, list[Array]]:
        """A certificate of infeasibility in the user's units. The weights have no part in it."""
        return self._expand_duals(cone_dual, duals, -self.entry_exponents)

    def _expand_duals(
        self, cone_dual: Array, duals: list[Array], exponents: Array
    ) -> tuple[Array, list[Array]]:
        """Multiply the dual of entry (i, j) by 2^(eᵢ + eⱼ), and put 0 for those not solved for."""
        scaled_duals = iter(duals)
        expanded = []
        for constraint, kept in zip(self.original.constraints, self.kept_entries, strict=True):
            dual = np.zeros(kept.size)
            if kept.any():
                dual[kept] = next(scaled_duals)
            rows, columns, _ = constraint.entries
            expanded.append(times_power_of_two(dual, exponents[rows] + exponents[columns]))
        return self.expand(cone_dual, exponents), expanded


def _expected_log2_variances(formulation: Formulation, clipped: Array) -> Array:
    """log₂ of about the variance that each variable will have in the answer.

    One that is free to rise does so until it can hold its covariances: to Cᵢⱼ² / max(Cⱼⱼ, |Cᵢⱼ|).
    """
    entries = log2_size(clipped)
    initial = np.maximum(entries.diagonal(), log2_size(formulation.floor))
    with np.errstate(invalid="ignore"):  # 0 / 0, where a variance and a covariance are both zero
        needed = np.fmax.reduce(2 * entries - np.maximum(initial, entries), axis=1, initial=-np.inf)
    if formulation.max_condition:
        largest = max(initial.max(), needed.max())
        needed = np.maximum(needed, largest - log2_size(formulation.max_condition))
    if formulation.trace:
        needed = np.maximum(needed, log2_size(formulation.trace / initial.size))
    upper_limits = formulation.clip(np.diag(np.full(initial.size, np.inf))).diagonal()
    return np.maximum(initial, np.minimum(needed, log2_size(upper_limits)))


def _group_maxima(values: Array, groups: Array) -> Array:
    """For each variable, the largest value in its group."""
    maxima = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(maxima, groups, values)
    return maxima[groups]
