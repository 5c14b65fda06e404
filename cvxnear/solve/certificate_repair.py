"""Turn a method's rough multipliers into certificates of infeasibility, for the judge to check.

A certificate's multipliers add the constraints up to gain + imbalance·x ≤ 0. It is a proof if the
gain is positive and the imbalance is zero. A method's diverging multipliers only come near that.
"""

from collections.abc import Iterator

import numpy as np

from cvxnear.judge.certificates import Refuter
from cvxnear.linalg import Array, dense
from cvxnear.model import Floor, GeneralRows, Model
from cvxnear.reduce.faces import SINGULAR
from cvxnear.reduce.facial_reduction import lift_multipliers
from cvxnear.reduce.scales import Scales

# Multipliers below these shares of the largest are dropped in turn, as noise.
NOISE_CUTS = (1e-2, 1e-6)
# The multipliers of up to this many general constraints are balanced by a dense factorisation,
MOST_BALANCED = 400
# in up to this many rounds, each of which drops those that come out with the wrong sign.
BALANCING_ROUNDS = 5
# A multiplier on a face is made PSD to within these shares of its size, loosest first.
FACE_SLACKS = (1e-2, 1e-4, 1e-6)
# The largest imbalance, relative to the gain, that larger multipliers of other rows try to mend.
LARGEST_IMBALANCE = 1e-2


def variants(refuter: Refuter, scales: Scales, ys: list[Array]) -> Iterator[list[Array]]:
    """The multipliers as they are; without their noise; from the rows alone; and off the faces."""
    model = refuter.model
    yield ys
    without_noise = [pruned(model, scales, ys, cut) for cut in NOISE_CUTS]
    yield from without_noise
    if rows := model.rows:
        coarsest = without_noise[0]
        slope = rows.matrix.adjoint(coarsest[rows.term])
        yield with_slope_in_floors(model.floors, coarsest, slope)
        if rows.matrix.size <= MOST_BALANCED:
            for source in (coarsest, ys):
                yield model.only(rows.term, _balanced_rows(model, scales, rows, source[rows.term]))
    if any(floor.cone.null is not None and ys[floor.term].any() for floor in model.floors):
        for slack in FACE_SLACKS:
            yield lifted(refuter, ys, slack)


def variants_on_faces(refuter: Refuter, scales: Scales, ys: list[Array]) -> Iterator[list[Array]]:
    """The multipliers without their noise, where each floor on a face cancels all the others."""
    model = refuter.model
    faces = [floor for floor in model.floors if floor.cone.null is not None]
    if not faces:
        return
    of_bounds = refuter.farkas(ys).blocked
    bound_sizes = np.abs(of_bounds) * scales.unit[model.bounds.where]
    for cut in NOISE_CUTS:
        others = pruned(model, scales, ys, cut)
        for floor in faces:
            others[floor.term] = np.zeros(others[floor.term].size)
        slope = refuter.rows.adjoint(others, of_constraints=True)
        slope[model.bounds.where] += of_bounds * (bound_sizes >= cut * dense.largest(bound_sizes))
        yield with_slope_in_floors(faces, others, slope)


def with_slope_in_floors(
    floors: tuple[Floor, ...] | list[Floor], ys: list[Array], slope: Array
) -> list[Array]:
    """The multipliers, with those of these floors set to cancel a slope on their variables."""
    changed = list(ys)
    for floor in floors:
        changed[floor.term] = -floor.sign * slope[floor.span]
    return changed


def lifted(refuter: Refuter, ys: list[Array], slack: float) -> list[Array]:
    """The multipliers, with each that is PSD on a face made PSD to within a share of its size."""
    sizes = refuter.sizes
    for floor in refuter.model.floors:
        size = dense.largest(ys[floor.term] * sizes[floor.span])
        if floor.cone.null is not None and size:
            ys = lift_multipliers(refuter.model, floor, ys, sizes[floor.diagonal], slack * size)
    return ys


def pruned(model: Model, scales: Scales, ys: list[Array], cut: float) -> list[Array]:
    """The multipliers, with zeros where their scaled size is below `cut` times the largest.

    A PSD multiplier loses row and column i if its entry (i, i) is that small, so it stays PSD.
    """
    sizes = [np.abs(y) * scale for y, scale in zip(ys, scales.arguments, strict=True)]
    least = cut * max(map(dense.largest, sizes))
    kept = []
    for term, y, size in zip(model.terms, ys, sizes, strict=True):
        is_kept = size >= least
        cone = term.function.cone
        kept.append(y * (cone.evened_sizes(1.0 * is_kept) if cone else is_kept))
    return kept


def absorb_imbalance(refuter: Refuter, scales: Scales, floor: Floor, ys: list[Array]) -> None:
    """Move the imbalance into the floor's S, and restore S ⪰ 0 through limits that hold X down.

    This makes rough multipliers exact, at the price of some of their gain. It changes `ys`.
    """
    model = refuter.model
    diagonal = floor.cone.packing.diagonal
    _, gain, imbalance = refuter.farkas(ys)
    y = ys[floor.term] - floor.sign * imbalance[floor.span]
    dual = floor.cone.dual_matrix(y)
    used = np.flatnonzero(dual.any(axis=0))
    domain = model.terms[floor.term].function.domain
    if domain is not None and not domain.is_bare_cone:  # S may then be indefinite
        y[diagonal] -= 2 * dense.norm(y - domain.valid_multiplier(y))
        ys[floor.term] = y
    elif used.size and np.isfinite(floor.bounds_on_slack(model.bounds, diagonal[used])[1]).all():
        # The ceilings of the variances pay for a shift of S's diagonal.
        deviations = np.sqrt(scales.unit[floor.diagonal[used]])
        values = dense.eigh(dual[np.ix_(used, used)] * np.outer(deviations, deviations))[0]
        shift = max(-values[0], 0.0) + used.size * dense.ROUNDING * abs(values[-1])
        y[diagonal[used]] -= shift / deviations**2
        ys[floor.term] = y
    elif model.rows is not None and gain > 0:
        # Without such ceilings, raise the multipliers of the rows that hold the variances down.
        k, rows, _ = model.rows
        variances = np.zeros(model.size)
        variances[floor.diagonal] = floor.sign * scales.unit[floor.diagonal]
        relative = min(dense.largest(imbalance * scales.unit) / gain, LARGEST_IMBALANCE)
        extra = relative**0.5 * ys[k] * (ys[k] * rows.apply(variances) > 0)
        ys[k] = ys[k] + extra
        ys[floor.term] = floor.cone.valid_multiplier(
            y - floor.sign * rows.adjoint(extra)[floor.span]
        )


def _balanced_rows(model: Model, scales: Scales, rows: GeneralRows, y: Array) -> Array:
    """The nearest multipliers of the same general constraints that cancel on all free unknowns."""
    row_sizes = scales.arguments[rows.term]
    weights = scales.unit**2
    weights[model.bounds.index[model.bounds.fixed]] = 0.0
    gram = rows.matrix.gram(weights) / np.outer(row_sizes, row_sizes)
    for _ in range(BALANCING_ROUNDS):
        used = np.flatnonzero(y)
        values, vectors = dense.eigh(gram[np.ix_(used, used)])
        in_range = values > SINGULAR * dense.largest(values)
        inverse = dense.times(vectors[:, in_range] / values[in_range], vectors[:, in_range].T)
        balanced = y.copy()
        for _ in range(2):  # the second pass removes the rounding of the Gram matrix
            excess = rows.matrix.apply(weights * rows.matrix.adjoint(balanced)) / row_sizes
            balanced[used] -= dense.times(inverse, excess[used]) / row_sizes[used]
        y = rows.interval.valid_multiplier(balanced)
        if np.array_equal(y, balanced):
            break
    return y
