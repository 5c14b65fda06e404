"""Facial reduction: find the directions in which the constraints force a PSD matrix to be singular.

A zero variance, a correlation of ±1, a singular fixed block and a portfolio of zero variance each
give vectors N with Z N = 0. The cone then has no interior point and its multiplier may not exist,
which stalls every method. On the face {Z ⪰ 0, Z N = 0} neither problem arises.
"""

from collections.abc import Iterator

import numpy as np

from cvxnear.judge.sizes import Sizes
from cvxnear.linalg import Array, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.model import Bounds, Floor, Model
from cvxnear.psd.spectral import face_basis

# Eigenvalues of a fixed block, relative to its diagonal, that count as zero.
SINGULAR = 1e-13
# Each of these costs a decomposition, so the search for a face stops after this many.
MOST_EXPOSING_ROWS = 200
# And after this many correlations of ±1 for each variable; more can only repeat a direction.
MOST_PAIRS = 4
# A multiplier's drift is removed to this share, which takes a few steps for separate blocks.
DRIFT_SHARE, DRIFT_STEPS = 1e-8, 30
NORM_ROOM = 1.001  # for the rounding of a row of rank one, whose norm equals its trace
Direction = tuple[list[int] | Array, Array, float]  # the variables, a vector v on them, and vᴴZv


def forced_directions(bounds: Bounds, floor: Floor, variances: Array) -> tuple[Array, Array]:
    """Columns v for which the bounds force vᴴZv ≤ 0, and the most that each vᴴZv can be.

    They are scaled to the variances, so a clearly negative value proves the model infeasible.
    """
    packing = floor.cone.packing
    ceiling = floor.limits(bounds, packing.diagonal)[1]
    found: list[Direction] = [
        ([int(i)], np.array([variances[i] ** -0.5]), ceiling[i] / variances[i])
        for i in np.flatnonzero(ceiling <= SINGULAR * variances)
    ]
    first, last = np.searchsorted(bounds.index, [floor.span.start, floor.span.stop])
    if last - first > np.count_nonzero(np.isfinite(ceiling)):
        own = bounds.subset(slice(first, last))
        usable = np.isfinite(ceiling) & (ceiling > SINGULAR * variances)
        found += _extreme_pairs(own, floor, np.where(usable, ceiling, np.nan))
        found += _singular_blocks(own, floor, np.where(usable, ceiling, np.nan))
    directions = np.zeros((packing.n, len(found)), complex if packing.is_complex else float)
    for k, (members, vector, _) in enumerate(found):
        directions[members, k] = vector
    return directions, np.array([value for _, _, value in found])


def _extreme_pairs(own: Bounds, floor: Floor, ceiling: Array) -> Iterator[Direction]:
    """Entries bounded at or beyond a correlation of modulus 1."""
    packing = floor.cone.packing
    local = own.index - floor.span.start
    least = np.clip(0.0, *floor.limits(own, local))
    if packing.is_complex:  # the real and the imaginary part count together
        parts = np.zeros(packing.size)
        parts[local] = least
        least = packing.unpack(parts)[packing.coordinates(local)]
    correlations = np.abs(least) / packing.outer(np.sqrt(ceiling))[local]
    extreme = np.flatnonzero(correlations >= 1 - SINGULAR)
    i, j = packing.coordinates(local[extreme])
    order = np.argsort(-correlations[extreme[i != j]], kind="stable")[: MOST_PAIRS * packing.n]
    for k, a, b in zip(extreme[i != j][order], i[i != j][order], j[i != j][order], strict=True):
        vector = np.array([1.0, -np.conj(least[k]) / abs(least[k])]) / np.sqrt(2 * ceiling[[a, b]])
        yield [a, b], vector, 1 - correlations[k]


def _singular_blocks(own: Bounds, floor: Floor, ceiling: Array) -> Iterator[Direction]:
    """Null and negative directions of the principal blocks whose off-diagonal part is fixed."""
    packing = floor.cone.packing
    local = own.index[own.fixed] - floor.span.start
    if local.size <= np.count_nonzero(ceiling > 0) and np.isin(local, packing.diagonal).all():
        return
    free, values = np.ones(packing.size), np.zeros(packing.size)
    free[local], values[local] = 0.0, floor.limits(own, local)[0]
    joined = (packing.magnitudes(free) == 0) & np.outer(ceiling > 0, ceiling > 0)
    np.fill_diagonal(joined, False)
    matrix = packing.full(values)
    for members in _cliques(joined):
        inverse = ceiling[members] ** -0.5
        block = matrix[np.ix_(members, members)] * np.outer(inverse, inverse)
        np.fill_diagonal(block, 1.0)
        zero = SINGULAR * len(members)
        if dense.cholesky(block - zero * np.eye(len(members))) is None:
            eigenvalues, vectors = dense.eigh(block)
            for k in np.flatnonzero(eigenvalues <= zero):
                yield members, vectors[:, k] * inverse, eigenvalues[k]


def _cliques(joined: Array) -> Iterator[Array]:
    """Greedy maximal cliques, up to two for each vertex, that cover edges not yet covered."""
    uncovered = joined.copy()
    for vertex in np.repeat(np.flatnonzero(joined.any(axis=0)), 2):
        if not uncovered[vertex].any():
            continue
        other = int(uncovered[vertex].argmax())
        members, candidates = [int(vertex), other], joined[vertex] & joined[other]
        while candidates.any():
            members.append(int(candidates.argmax()))
            candidates = candidates & joined[members[-1]]
        clique = np.array(members)
        uncovered[np.ix_(clique, clique)] = False
        if clique.size > 2:
            yield clique


def exposing_rows(model: Model, floor: Floor, variances: Array) -> tuple[Array, Array]:
    """Columns N and row multipliers y for the general constraints that say ⟨N Nᴴ, Z⟩ ≤ 0."""
    packing = floor.cone.packing
    columns = [np.zeros((packing.n, 0))]
    if model.rows is None:
        return columns[0], np.zeros(0)
    _, rows, limits = model.rows
    at_floor, marks = np.zeros(model.size), np.zeros(model.size)
    at_floor[floor.span], marks[floor.diagonal] = -floor.sign * floor.offset, floor.sign * variances
    traces, y = rows.apply(marks), np.zeros(rows.size)
    room = limits.pressed(traces) - rows.apply(at_floor)
    is_tight = np.abs(room) < SINGULAR * np.abs(traces)
    if is_tight.any():
        outside = np.ones(model.size)
        outside[floor.span] = 0.0
        is_tight &= rows.squared.apply(outside) == 0
        # The Frobenius norm of a semidefinite matrix is at most its trace.
        marks[floor.span] = packing.outer(variances) / packing.multiplicity()
        is_tight &= rows.squared.apply(marks) <= NORM_ROOM * traces**2
    for k in np.flatnonzero(is_tight)[:MOST_EXPOSING_ROWS]:
        row = rows.take(np.arange(rows.size) == k).array()[0] * (floor.sign / traces[k])
        matrix = floor.cone.dual_matrix(-row[floor.span])
        used = np.flatnonzero(matrix.any(axis=0))
        values, vectors = dense.eigh(matrix[np.ix_(used, used)])
        zero = SINGULAR * used.size * values[-1]
        if values[0] >= -zero:
            columns.append(np.zeros((packing.n, np.count_nonzero(values > zero)), matrix.dtype))
            columns[-1][used] = vectors[:, values > zero] * np.sqrt(values[values > zero])
            y[k] = 1 / traces[k]
    return np.hstack(columns), y


def _fixed_entries(bounds: Bounds, floor: Floor) -> Array:
    lower, upper = bounds.at(np.arange(floor.span.start, floor.span.stop))
    return floor.cone.packing.magnitudes(1.0 * (lower != upper)) == 0


def _least_dual(dual: Array, null: Array, fixed: Array) -> Array:
    """The least S + N Wᴴ + W Nᴴ that differs from S only at fixed entries.

    The face does not see that difference, so a method may have drifted far along it.
    """
    allowed = dense.times(1.0 * ~fixed, 1.0 * (null != 0)) == 0
    null = null / np.linalg.norm(null, axis=0)

    def change(flat: Array) -> Array:
        half = dense.times(flat.view(null.dtype).reshape(null.shape), dense.adjoint(null))
        return half + dense.adjoint(half)

    def pulled(matrix: Array) -> Array:
        return np.ascontiguousarray(allowed * dense.times(matrix, null)).ravel().view(float)

    def normal(flat: Array) -> Array:
        return pulled(change(flat)) + DRIFT_SHARE * flat  # some W change nothing

    drift = conjugate_gradients(normal, pulled(dual), np.copy, DRIFT_SHARE, DRIFT_STEPS)
    return dual - change(drift)


def lift_multipliers(
    model: Model, floor: Floor, ys: list[Array], variances: Array, slack: float
) -> list[Array]:
    """Replace a multiplier that is PSD on the face by one that is PSD, to within `slack`.

    Adding t·N Nᴴ to S changes only the multipliers of the constraints that force the face.
    If no multiplier exists, t grows as 1/slack.
    """
    null = floor.cone.null
    assert null is not None
    deviations = np.sqrt(variances)
    dual = floor.cone.dual_matrix(ys[floor.term]) * np.outer(deviations, deviations)
    scaled = null * deviations[:, None]
    dual = _least_dual(dual, scaled, _fixed_entries(model.bounds, floor))
    face = face_basis(scaled)
    strengths, vectors = dense.eigh(dense.gram(scaled))
    rest = vectors[:, face.shape[1] :] / np.sqrt(strengths[face.shape[1] :])
    values, rotation = dense.eigh(dense.congruence(face, dual))
    coupling = dense.times(dense.adjoint(rest), dense.times(dual, dense.times(face, rotation)))
    needed = dense.gram(coupling / np.sqrt(np.maximum(values, 0.0) + slack))
    t = max(dense.eigh(needed - dense.congruence(rest, dual))[0][-1], 0.0)
    ys = list(ys)
    lifted = dual / np.outer(deviations, deviations) + t * dense.gram(null)
    ys[floor.term] = floor.cone.multiplier(lifted)
    if model.rows is not None:
        rows = exposing_rows(model, floor, Sizes(model).stated_variances(floor))[1]
        ys[model.rows.term] = ys[model.rows.term] + t * rows
    return ys
