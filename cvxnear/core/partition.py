"""Solve the diagonal blocks of a matrix apart, where nothing joins them.

If every entry between two sets of variables is aimed at zero and may be zero, the answer is zero
there, and so is its multiplier: the blocks' optimality conditions are then those of the whole.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.judge.verdict import overall
from cvxnear.kernels import Array, Packing
from cvxnear.kernels.entries import pick
from cvxnear.model import Bounds, Model, Result, Term
from cvxnear.model.functions import Semidefinite
from cvxnear.model.maps import Slice
from cvxnear.model.result import INFEASIBLE

# Blocks are joined until they have this order, below which a solve is mostly overhead.
LEAST_ORDER = 40


class Share(NamedTuple):
    model: Model
    positions: Array  # of its unknowns, among those of the whole
    slots: Array  # of its bounds, likewise


def partition(model: Model) -> list[Share]:
    """Empty if the model does not fall apart."""
    packing = model.blocks[0].packing
    is_one_cone = len(model.blocks) == len(model.floors) == len(model.terms) == 1
    is_one_cone = is_one_cone and model.terms[0].function.is_bare_cone
    is_separable = is_one_cone and not (model.squares or model.rank)
    if not (is_separable and packing and packing.n >= 2 * LEAST_ORDER):
        return []
    if model.target[packing.diagonal - np.arange(packing.n)].all():  # the first row joins all
        return []
    groups = _groups(packing.magnitudes(_links(model).astype(np.float32)) > 0)
    return [submatrix(model, group) for group in groups] if len(groups) > 1 else []


def _links(model: Model) -> Array:
    links, bounds = (model.target != 0) | (model.weight == 0), model.bounds
    links |= (model.terms[0].offset != 0) | (model.linear is not None and model.linear != 0)
    links[bounds.where] |= (bounds.lower > 0) | (bounds.upper < 0)
    return links


def _groups(joined: Array) -> list[Array]:
    """The connected components, with small ones put together."""
    left, groups = np.ones(len(joined), bool), [np.zeros(0, int)]
    while left.any():
        reached, before = np.arange(left.size) == left.argmax(), left.copy()
        while reached.any():
            left &= ~reached
            reached = joined[reached].any(axis=0) & left
        group = np.flatnonzero(before & ~left)
        groups.append(np.union1d(groups.pop(), group) if groups[-1].size < LEAST_ORDER else group)
    return groups


def submatrix(model: Model, members: Array) -> Share:
    """Those rows and columns of a model that has one matrix, and its floor as the only term."""
    packing = model.blocks[0].packing
    assert packing is not None
    own, (term,) = Packing(members.size, packing.is_complex), model.terms
    positions = packing.positions(own, members)
    lower, upper = model.bounds.at(positions)
    index = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
    whole = Slice(slice(0, own.size), model.floors[0].sign, own.size)
    floor = Term(whole, pick(term.offset, positions), Semidefinite(own), term.label)
    part = replace(
        model,
        blocks=(replace(model.blocks[0], shape=(own.n, own.n), packing=own),),
        weight=model.weight[positions],
        target=model.target[positions],
        linear=None if model.linear is None else model.linear[positions],
        bounds=Bounds(index, lower[index], upper[index]),
        terms=(floor,),
    )
    return Share(part, positions, np.searchsorted(model.bounds.index, positions[index]))


def reunite(model: Model, shares: Sequence[Share], results: Sequence[Result]) -> Result:
    """The result of the whole model."""
    status, pairs = overall(results), list(zip(shares, results, strict=True))
    if status == INFEASIBLE:
        pairs = [pair for pair in pairs if pair[1].status == INFEASIBLE][:1]
    x, y = np.zeros(model.size), np.zeros(model.size)
    of_bounds = np.zeros((2, model.bounds.index.size))
    for share, result in pairs:
        x[share.positions] = 0.0 if result.x is None else result.x
        if result.multipliers:
            y[share.positions] = result.multipliers[0]
            of_bounds[:, share.slots] = result.bound_multipliers
    results = [result for _, result in pairs]
    whole = Result.summary(status, results)
    whole.x = None if any(result.x is None for result in results) else x
    whole.multipliers, whole.bound_multipliers = [y], of_bounds
    whole.notes.append(f"The matrix has {len(shares)} independent parts, which were solved apart.")
    return whole
