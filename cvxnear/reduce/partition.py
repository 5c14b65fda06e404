"""Solve the diagonal blocks of a matrix apart, where nothing joins them.

If every entry between two sets of variables is aimed at zero and may be zero, the answer is zero
there, and so is its multiplier: the blocks' optimality conditions are then those of the whole.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.judge.verdict import overall
from cvxnear.linalg import Array
from cvxnear.linalg.entries import pick
from cvxnear.linalg.maps import Slice
from cvxnear.model import Bounds, Model, Result, Term
from cvxnear.model.functions import Interval, Semidefinite
from cvxnear.model.result import INFEASIBLE
from cvxnear.psd import Packing
from cvxnear.psd.graded import is_graded

# Blocks are joined until they have this order, below which a solve is mostly overhead.
LEAST_ORDER = 40


class Share(NamedTuple):
    model: Model
    positions: Array  # of its unknowns, among those of the whole
    slots: Array  # of its bounds, likewise
    rows: Array | None = None  # marks its general constraints, if it has any


def partition(model: Model) -> list[Share]:
    """Empty if the model does not fall apart, or is small and of one scale."""
    packing = model.blocks[0].packing
    if not (packing and len(model.blocks) == len(model.floors) == 1):
        return []
    is_one_cone = len(model.terms) == 1 + (model.rows is not None)
    is_bare = model.terms[model.floors[0].term].function.is_bare_cone
    if model.squares or model.rank or not (is_one_cone and is_bare):
        return []
    if model.target[packing.diagonal - np.arange(packing.n)].all():  # the first row joins all
        return []
    variances = np.abs(model.target[packing.diagonal])
    variances[variances == 0] = variances.max()
    if packing.n < 2 * LEAST_ORDER and not is_graded(variances):
        return []
    if (model.bounds.at(packing.diagonal)[1] < 0).any():  # presolve compares those with the rest
        return []
    joined = packing.magnitudes(_links(model).astype(np.float32)) > 0
    if model.rows:  # each joins all its variables to its first
        entries = model.rows.matrix.entries()
        i, j = packing.coordinates(entries.columns)
        first = i[entries.row_numbers().searchsorted(entries.row_numbers())]
        joined[first, i] = joined[i, first] = joined[first, j] = joined[j, first] = True
    groups = _merged(list(_components(joined)), variances)
    if len(groups) == 1 or (model.rows and not model.rows.matrix.lengths.all()):
        return []
    return [submatrix(model, group) for group in groups]


def _links(model: Model) -> Array:
    links, bounds = (model.target != 0) | (model.weight == 0), model.bounds
    links |= (model.floors[0].offset != 0) | (model.linear is not None and model.linear != 0)
    links[bounds.where] |= (bounds.lower > 0) | (bounds.upper < 0)
    return links


def _components(joined: Array) -> Iterator[Array]:
    """The members of each connected component of a graph."""
    left = np.ones(len(joined), bool)
    while left.any():
        reached, before = np.arange(left.size) == left.argmax(), left.copy()
        while reached.any():
            left &= ~reached
            reached = joined[reached].any(axis=0) & left
        yield np.flatnonzero(before & ~left)


def _merged(groups: list[Array], variances: Array) -> list[Array]:
    """With small groups put together, unless one would be lost in the other's rounding."""
    groups.sort(key=lambda group: -variances[group].max())
    merged = groups[:1]
    for group in groups[1:]:
        is_alike = not is_graded(np.array([variances[merged[-1]].max(), variances[group].max()]))
        is_small = min(merged[-1].size, group.size) < LEAST_ORDER
        merged.append(np.union1d(merged.pop(), group) if is_alike and is_small else group)
    return merged


def submatrix(model: Model, members: Array) -> Share:
    """Those rows and columns of a model that has one matrix, its floor and general constraints.

    A constraint must read these variables alone, or none of them.
    """
    packing = model.blocks[0].packing
    assert packing is not None
    own = Packing(members.size, packing.is_complex)
    term = model.terms[model.floors[0].term]
    positions = packing.positions(own, members)
    lower, upper = model.bounds.at(positions)
    index = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
    whole = Slice(slice(0, own.size), model.floors[0].sign, own.size)
    floor = Term(whole, pick(term.offset, positions), Semidefinite(own), term.label)
    terms, rows = [floor], None
    if model.rows:
        k, matrix, limits = model.rows
        is_inside = np.zeros(model.size, bool)
        is_inside[positions] = True
        if (is_own := matrix.squared.apply(1.0 * is_inside) > 0).any():
            rows = is_own
            limits = Interval(*(end[rows] for end in limits.ends(matrix.size)))
            terms.append(
                Term(matrix.take(rows).columns(is_inside), 0.0, limits, model.terms[k].label)
            )
    part = replace(
        model,
        blocks=(replace(model.blocks[0], shape=(own.n, own.n), packing=own),),
        weight=model.weight[positions],
        target=model.target[positions],
        linear=None if model.linear is None else model.linear[positions],
        bounds=Bounds(index, lower[index], upper[index]),
        terms=tuple(terms),
    )
    return Share(part, positions, np.searchsorted(model.bounds.index, positions[index]), rows)


def reunite(model: Model, shares: Sequence[Share], results: Sequence[Result]) -> Result:
    """The result of the whole model."""
    status, pairs = overall(results), list(zip(shares, results, strict=True))
    if status == INFEASIBLE:
        pairs = [pair for pair in pairs if pair[1].status == INFEASIBLE][:1]
    x = np.zeros(model.size)
    ys = [np.zeros(term.map.size) for term in model.terms]
    of_bounds = np.zeros((2, model.bounds.index.size))
    for share, result in pairs:
        x[share.positions] = 0.0 if result.x is None else result.x
        if result.multipliers:
            ys[model.floors[0].term][share.positions] = result.multipliers[0]
            if model.rows and share.rows is not None:
                ys[model.rows.term][share.rows] = result.multipliers[1]
            of_bounds[:, share.slots] = result.bound_multipliers
    results = [result for _, result in pairs]
    whole = Result.summary(status, results)
    whole.x = None if any(result.x is None for result in results) else x
    whole.multipliers, whole.bound_multipliers = ys, of_bounds
    whole.notes.append(f"The matrix has {len(shares)} independent parts, which were solved apart.")
    return whole
