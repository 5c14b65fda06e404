"""Turn a method's rough proposals into certificates. The judge decides whether they are proofs."""

from collections.abc import Iterator

import numpy as np

from cvxnear.judge.certificates import Refuter, is_descent_ray
from cvxnear.kernels import dense
from cvxnear.kernels.dense import Array
from cvxnear.model.functions import Cone
from cvxnear.model.maps import Matrix
from cvxnear.model.problem import Floor, Model
from cvxnear.model.result import INFEASIBLE, UNBOUNDED, Result
from cvxnear.prepare.faces import SINGULAR, lift_multipliers
from cvxnear.prepare.scales import Scales

# Entries below these shares of the largest are dropped in turn, as noise: from a proposal that is
# no proof yet, from a proof that may be simpler, and from a ray.
NOISE_CUTS, SIMPLER_CUTS, RAY_CUTS = (1e-2, 1e-6), (1e-1, 1e-2, 1e-4), (0.0, 1e-8, 1e-4)
# The multipliers of up to this many general constraints are balanced exactly. Each round drops
# those that come out with the wrong sign.
MOST_BALANCED, BALANCING_ROUNDS = 400, 5


def two_sided(multipliers: Array) -> Array:
    return np.stack([np.maximum(-multipliers, 0.0), np.maximum(multipliers, 0.0)])


def prove_crossed(model: Model, slots: Array) -> Result:
    """The certificate for bounds whose lower side exceeds the upper one."""
    multipliers = np.zeros((2, model.bounds.index.size))
    multipliers[:, slots] = 1 / (model.bounds.lower - model.bounds.upper)[slots].sum()
    return Result(INFEASIBLE, None, [np.zeros(t.map.size) for t in model.terms], multipliers)


def prove_infeasible(
    refuter: Refuter, scales: Scales, proposal: list[Array], violation: float = np.inf
) -> Result | None:
    """The result "infeasible", if the proposed multipliers of the terms can be made into a proof.

    The simplest form of the proposal that is still a proof is returned, so that constraints which
    take no part in the conflict get zero.

    No proof can claim more than the relative `violation` of some point, which rules out most
    proposals before they cost a decomposition.
    """
    model = refuter.model
    if not all(np.isfinite(y).all() for y in proposal):
        return None
    blocked, gain, _ = refuter.farkas(proposal)
    if not 0 < gain <= 3 * violation * _size(model, scales, proposal, blocked):
        return None
    attempts = (_prove(refuter, scales, ys) for ys in _variants(refuter, scales, proposal))
    proof = next(filter(None, attempts), None)
    if proof is None:
        return None
    pruned = (_pruned(model, scales, proof.multipliers, cut) for cut in SIMPLER_CUTS)
    return next(filter(None, (_prove(refuter, scales, ys) for ys in pruned)), proof)


def _variants(refuter: Refuter, scales: Scales, proposal: list[Array]) -> Iterator[list[Array]]:
    """The proposal; without its noise; without the bounds; and lifted off the cones' faces."""
    model = refuter.model
    yield proposal
    pruned, *gentler = (_pruned(model, scales, proposal, cut) for cut in NOISE_CUTS)
    yield from (pruned, *gentler)
    if model.rows is not None:
        pull, alone = model.terms[model.rows].map.adjoint(pruned[model.rows]), list(pruned)
        for floor in model.floors:
            alone[floor.term] = -floor.sign * pull[floor.span]
        yield alone
        for ys in (pruned, proposal) if alone[model.rows].size <= MOST_BALANCED else ():
            yield _rows_alone(model, scales, ys[model.rows])
    faces = [f for f in model.floors if f.cone.null is not None and proposal[f.term].any()]
    for slack in (1e-2, 1e-4, 1e-6) if faces else ():
        lifted = list(proposal)
        for floor in faces:
            size = dense.largest(proposal[floor.term] * refuter.sizes[floor.span])
            lift_multipliers(model, floor, lifted, refuter.sizes[floor.diagonal], slack * size)
        yield lifted


def _rows_alone(model: Model, scales: Scales, y: Array) -> list[Array]:
    """The nearest multipliers of the same general constraints that cancel on all free unknowns."""
    assert model.rows is not None
    term, size = model.terms[model.rows], scales.arguments[model.rows]
    assert isinstance(term.map, Matrix)
    weights = scales.unit**2
    weights[model.bounds.index[model.bounds.fixed]] = 0.0
    gram = term.map.gram(weights) / np.outer(size, size)
    for _ in range(BALANCING_ROUNDS):
        used = np.flatnonzero(y)
        values, vectors = dense.eigh(gram[np.ix_(used, used)])
        kept = values > SINGULAR * dense.largest(values)
        inverse, balanced = (
            dense.times(vectors[:, kept] / values[kept], vectors[:, kept].T),
            y.copy(),
        )
        for _ in range(2):  # the second pass removes the rounding of the Gram matrix
            excess = term.map.apply(weights * term.map.adjoint(balanced)) / size
            balanced[used] -= dense.times(inverse, excess[used]) / size[used]
        y = term.function.support(balanced)[0]
        if np.array_equal(y, balanced):
            break
    return only(model, model.rows, y)


def only(model: Model, k: int, y: Array) -> list[Array]:
    """Multipliers that are zero, except for term k."""
    return [y if j == k else np.zeros(term.map.size) for j, term in enumerate(model.terms)]


def _prove(refuter: Refuter, scales: Scales, proposal: list[Array]) -> Result | None:
    model = refuter.model
    ys = [term.function.support(y)[0] for term, y in zip(model.terms, proposal, strict=True)]
    for floor in model.floors:
        _absorb_imbalance(refuter, scales, floor, ys)
    proof = refuter.infeasibility(ys)
    return None if proof is None else Result(INFEASIBLE, None, proof[0], two_sided(proof[1]))


def _size(model: Model, scales: Scales, ys: list[Array], blocked: Array) -> float:
    """The sum of the multipliers, each times the scale of its constraint."""
    terms = sum(float((np.abs(y) * s).sum()) for y, s in zip(ys, scales.arguments, strict=True))
    return terms + dense.dot(np.abs(blocked), scales.unit[model.bounds.index])


def _absorb_imbalance(refuter: Refuter, scales: Scales, floor: Floor, ys: list[Array]) -> None:
    """Move the imbalance into S, and restore S ⪰ 0 through constraints that hold X down.

    This makes a rough proposal exact, at the price of some of its gain.
    """
    model, packing = refuter.model, floor.cone.packing
    _, gain, imbalance = refuter.farkas(ys)
    y = ys[floor.term] - floor.sign * imbalance[floor.span]
    dual = floor.cone.dual_matrix(y)
    used = np.flatnonzero(dual.any(axis=0))
    if used.size and np.isfinite(floor.limits(model.bounds, packing.diagonal[used])[1]).all():
        deviations = np.sqrt(scales.unit[floor.diagonal[used]])
        values = dense.eigh(dual[np.ix_(used, used)] * np.outer(deviations, deviations))[0]
        shift = max(-values[0], 0.0) + used.size * dense.ROUNDING * abs(values[-1])
        y[packing.diagonal[used]] -= shift / deviations**2
        ys[floor.term] = y
    elif model.rows is not None and gain > 0:
        rows, marks = model.terms[model.rows].map, np.zeros(model.size)
        marks[floor.diagonal] = floor.sign * scales.unit[floor.diagonal]
        roughness = min(dense.largest(imbalance * scales.unit) / gain, 1e-2) ** 0.5
        extra = roughness * ys[model.rows] * (ys[model.rows] * rows.apply(marks) > 0)
        ys[model.rows] = ys[model.rows] + extra
        ys[floor.term] = floor.cone.support(y - floor.sign * rows.adjoint(extra)[floor.span])[0]


def _pruned(model: Model, scales: Scales, ys: list[Array], cut: float) -> list[Array]:
    """Without the multipliers, or a cone's rows and columns, below `cut` times the largest."""
    least = cut * max(dense.largest(y * s) for y, s in zip(ys, scales.arguments, strict=True))
    pruned = []
    for term, y, scale in zip(model.terms, ys, scales.arguments, strict=True):
        keep = np.abs(y) * scale >= least
        if isinstance(term.function, Cone):
            keep = term.function.packing.outer(1.0 * keep[term.function.packing.diagonal])
        pruned.append(y * keep)
    return pruned


def prove_unbounded(model: Model, scales: Scales, direction: Array) -> Result | None:
    """The result "unbounded", if the direction is a ray, perhaps without its smallest entries."""
    relative = np.abs(direction) / scales.unit
    for floor in model.floors:  # a matrix loses whole rows and columns
        span = relative[floor.span]
        span[:] = floor.cone.packing.lesser(span[floor.cone.packing.diagonal])
    rays = (direction * (relative >= cut * relative.max()) for cut in RAY_CUTS)
    return Result(UNBOUNDED) if any(is_descent_ray(model, ray) for ray in rays) else None
