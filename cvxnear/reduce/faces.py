"""Find the directions v in which the constraints force a PSD matrix Z to have vᴴZv ≤ 0."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.model import Bounds, Floor, Model

# An eigenvalue of a fixed block, relative to its diagonal, counts as zero below this.
SINGULAR = 1e-13
# Each constraint that may expose a face costs a decomposition, so at most this many are examined.
MOST_EXPOSING_ROWS = 200
# At most this many correlations of ±1 for each variable are used; more only repeat a direction.
MOST_PAIRS = 4
# The norm of a matrix of rank one equals its trace. This factor allows for their rounding.
NORM_ROOM = 1.001


class NullDirection(NamedTuple):
    """A vector v for which the constraints force vᴴZv = 0, and so Z v = 0."""

    members: list[int] | Array  # the variables on which v is not zero
    vector: Array  # v on those
    ceiling: float  # the most that vᴴZv can be


def forced_directions(bounds: Bounds, floor: Floor, variances: Array) -> tuple[Array, Array]:
    """Columns v for which the bounds force vᴴZv ≤ 0, and the most that each vᴴZv can be.

    They are scaled to the variances, so a clearly negative value proves the model infeasible.
    """
    packing = floor.cone.packing
    ceilings = floor.bounds_on_slack(bounds, packing.diagonal)[1]
    is_zero = ceilings <= SINGULAR * variances
    directions = [
        NullDirection([int(i)], np.array([variances[i] ** -0.5]), ceilings[i] / variances[i])
        for i in np.flatnonzero(is_zero)
    ]
    first, last = np.searchsorted(bounds.index, [floor.span.start, floor.span.stop])
    if last - first > np.count_nonzero(np.isfinite(ceilings)):  # some covariance has a bound
        of_matrix = bounds.subset(slice(first, last))
        usable = np.where(np.isfinite(ceilings) & ~is_zero, ceilings, np.nan)
        directions += _extreme_pairs(of_matrix, floor, usable)
        directions += _singular_blocks(of_matrix, floor, usable)
    columns = np.zeros((packing.n, len(directions)), complex if packing.is_complex else float)
    for k, direction in enumerate(directions):
        columns[direction.members, k] = direction.vector
    return columns, np.array([direction.ceiling for direction in directions])


def _extreme_pairs(bounds: Bounds, floor: Floor, ceilings: Array) -> Iterator[NullDirection]:
    """A direction for each entry that is bounded at or beyond a correlation of modulus 1.

    `ceilings` are the upper bounds of the variances, with NaN where there is no positive one.
    """
    packing = floor.cone.packing
    positions = bounds.index - floor.span.start
    least = np.clip(
        0.0, *floor.bounds_on_slack(bounds, positions)
    )  # the allowed value nearest to zero
    if packing.is_complex:  # the real and the imaginary part count together
        parts = np.zeros(packing.size)
        parts[positions] = least
        least = packing.unpack(parts)[packing.coordinates(positions)]
    correlations = np.abs(least) / packing.outer(np.sqrt(ceilings))[positions]
    extreme = np.flatnonzero(correlations >= 1 - SINGULAR)
    rows, columns = packing.coordinates(positions[extreme])
    pairs = np.flatnonzero(rows != columns)
    worst_first = pairs[np.argsort(-correlations[extreme[pairs]], kind="stable")]
    for pair in worst_first[: MOST_PAIRS * packing.n]:
        members = [rows[pair], columns[pair]]
        value = least[extreme[pair]]
        vector = np.array([1.0, -np.conj(value) / abs(value)]) / np.sqrt(2 * ceilings[members])
        yield NullDirection(members, vector, 1 - correlations[extreme[pair]])


def _singular_blocks(bounds: Bounds, floor: Floor, ceilings: Array) -> Iterator[NullDirection]:
    """The null and negative eigenvectors of principal blocks whose off-diagonal part is fixed.

    `ceilings` are the upper bounds of the variances, with NaN where there is no positive one.
    """
    packing = floor.cone.packing
    fixed = bounds.index[bounds.fixed] - floor.span.start
    if fixed.size <= np.count_nonzero(ceilings > 0) and np.isin(fixed, packing.diagonal).all():
        return
    is_free = np.ones(packing.size)
    is_free[fixed] = 0.0
    values = np.zeros(packing.size)
    values[fixed] = floor.bounds_on_slack(bounds, fixed)[0]
    matrix = packing.full(values)
    adjacency = (packing.magnitudes(is_free) == 0) & np.outer(ceilings > 0, ceilings > 0)
    np.fill_diagonal(adjacency, False)
    for members in _cliques(adjacency):
        scaling = ceilings[members] ** -0.5
        block = matrix[np.ix_(members, members)] * np.outer(scaling, scaling)
        np.fill_diagonal(block, 1.0)
        zero = SINGULAR * len(members)
        if dense.cholesky(block - zero * np.eye(len(members))) is None:
            eigenvalues, vectors = dense.eigh(block)
            for k in np.flatnonzero(eigenvalues <= zero):
                yield NullDirection(members, vectors[:, k] * scaling, eigenvalues[k])


def _cliques(adjacency: Array) -> Iterator[Array]:
    """Greedy maximal cliques of three or more, up to two for each vertex, each on a new edge."""
    uncovered = adjacency.copy()
    for vertex in np.repeat(np.flatnonzero(adjacency.any(axis=0)), 2):
        if not uncovered[vertex].any():
            continue
        members = [int(vertex), int(uncovered[vertex].argmax())]
        candidates = adjacency[members[0]] & adjacency[members[1]]
        while candidates.any():
            members.append(int(candidates.argmax()))
            candidates = candidates & adjacency[members[-1]]
        clique = np.array(members)
        uncovered[np.ix_(clique, clique)] = False
        if clique.size > 2:
            yield clique


def exposing_rows(model: Model, floor: Floor, variances: Array) -> tuple[Array, Array]:
    """Columns N, and the multipliers of the general constraints that add up to ⟨N Nᴴ, Z⟩ ≤ 0."""
    packing = floor.cone.packing
    columns = [np.zeros((packing.n, 0))]
    if model.rows is None:
        return columns[0], np.zeros(0)
    rows = model.rows.matrix
    traces, is_candidate = _rows_tight_at_floor(model, floor, variances)
    multipliers = np.zeros(rows.size)
    for k in np.flatnonzero(is_candidate)[:MOST_EXPOSING_ROWS]:
        row = rows.take(np.arange(rows.size) == k).array()[0] * (floor.sign / traces[k])
        matrix = floor.cone.dual_matrix(-row[floor.span])
        used = np.flatnonzero(matrix.any(axis=0))
        values, vectors = dense.eigh(matrix[np.ix_(used, used)])
        zero = SINGULAR * used.size * values[-1]
        if values[0] >= -zero:
            is_positive = values > zero
            factor = np.zeros((packing.n, np.count_nonzero(is_positive)), matrix.dtype)
            factor[used] = vectors[:, is_positive] * np.sqrt(values[is_positive])
            columns.append(factor)
            multipliers[k] = 1 / traces[k]
    return np.hstack(columns), multipliers


def _rows_tight_at_floor(model: Model, floor: Floor, variances: Array) -> tuple[Array, Array]:
    """For each general constraint ⟨A, Z⟩ ≤ b, the trace of A in the variances' units, and whether
    it may expose a face: b = 0, it reads Z alone, and A passes a quick test for being semidefinite.
    """
    assert model.rows is not None
    _, rows, limits = model.rows
    packing = floor.cone.packing
    weights = np.zeros(model.size)
    weights[floor.diagonal] = floor.sign * variances
    traces = rows.apply(weights)
    at_floor = np.zeros(model.size)
    at_floor[floor.span] = -floor.sign * floor.offset
    room = limits.active_limits(traces) - rows.apply(at_floor)
    is_candidate = np.abs(room) < SINGULAR * np.abs(traces)
    if is_candidate.any():
        ones_outside_floor = np.ones(model.size)
        ones_outside_floor[floor.span] = 0.0
        is_candidate &= rows.squared.apply(ones_outside_floor) == 0
        # The Frobenius norm of a semidefinite matrix is at most its trace.
        weights[floor.span] = packing.outer(variances) / packing.multiplicity()
        is_candidate &= rows.squared.apply(weights) <= NORM_ROOM * traces**2
    return traces, is_candidate
