"""Turn a method's rough proposals into certificates. The judge decides whether they are proofs."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from cvxnear.judge.verdict import Judge, two_sided
from cvxnear.linalg import Array, dense
from cvxnear.model import Floor, GeneralRows, Model, Result
from cvxnear.reduce.faces import SINGULAR
from cvxnear.reduce.facial_reduction import lift_multipliers
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.scales import Scales

# Entries below these shares of the largest are dropped in turn, as noise: from a proposal that is
# no proof yet, from a proof that may be simpler, and from a ray.
NOISE_CUTS, SIMPLER_CUTS, RAY_CUTS = (1e-2, 1e-6), (1e-1, 1e-2, 1e-4), (0.0, 1e-8, 1e-4)
# The multipliers of up to this many general constraints are balanced exactly. Each round drops
# those that come out with the wrong sign.
MOST_BALANCED, BALANCING_ROUNDS = 400, 5
# A multiplier on a face is made PSD to within these shares of its size, loosest first.
FACE_SLACKS = (1e-2, 1e-4, 1e-6)
# And to within this share, if only the face makes it a proof. Its entries grow as the inverse.
FACE_PROOF_SLACK = 1e-9
# A method's estimate of the violation may be too low by this factor.
VIOLATION_ERROR = 3
# A proposal whose imbalance is this many times its gain is hardly ever mended into a proof.
UNRIPE = 300
# The largest relative imbalance that leaning on other rows tries to mend.
ROUGHEST = 1e-2


def prove_from_presolve(judge: Judge, prepared: Prepared) -> Result | None:
    """The result "infeasible", if presolve has seen why."""
    proofs = (
        prove_infeasible(judge, prepared.scales, ys) for ys in prepared.candidate_certificates
    )
    exact = map(judge.certificate, prepared.candidate_certificates if judge.model.barriers else ())
    return judge.crossed_bounds() or next(filter(None, chain(proofs, exact)), None)


def is_promising(
    judge: Judge, scales: Scales, proposal: list[Array], violation: float = np.inf
) -> bool:
    """Whether the proposed multipliers of the terms are worth the decompositions of a proof.

    A method that will go on gives the relative `violation` of its point. No proof can claim more,
    and a proposal that is far from balanced can wait.
    """
    if not all(np.isfinite(y).all() for y in proposal):
        return False
    proposal = _of_constraints(judge.model, proposal)
    blocked, gain, imbalance = judge.refuter.farkas(proposal)
    if not 0 < gain <= VIOLATION_ERROR * violation * _size(judge.model, scales, proposal, blocked):
        return False
    return violation == np.inf or dense.dot(np.abs(imbalance), scales.unit) <= UNRIPE * gain


def prove_infeasible(
    judge: Judge, scales: Scales, proposal: list[Array], as_given: bool = False
) -> Result | None:
    """The result "infeasible", if the proposal can be made into a proof.

    The simplest form of the proposal that is still a proof is returned, so that constraints which
    take no part in the conflict get zero. With `as_given`, one that fails is not reworked.
    """
    if not is_promising(judge, scales, proposal):
        return None
    model, proposal = judge.model, _of_constraints(judge.model, proposal)
    variants = [proposal] if as_given else _variants(judge, scales, proposal)
    attempts = (_prove(judge, scales, ys) for ys in variants)
    proof = next(filter(None, attempts), None)
    if proof is None:
        return None if as_given else _prove_on_faces(judge, scales, proposal)
    pruned = (_pruned(model, scales, proof.multipliers, cut) for cut in SIMPLER_CUTS)
    return next(filter(None, (_prove(judge, scales, ys) for ys in pruned)), proof)


def _prove_on_faces(judge: Judge, scales: Scales, proposal: list[Array]) -> Result | None:
    """The result "infeasible", for a conflict with the faces that the constraints force.

    X₀₀ = 0 and X₀₁ = 1 conflict, but are nearly met by a large X₁₁, so no exact certificate exists.
    The judge checks one on the faces, and the user gets it lifted to within FACE_PROOF_SLACK.
    """
    model, refuter = judge.model, judge.refuter
    faces = [floor for floor in model.floors if floor.cone.null is not None]
    for cut in NOISE_CUTS if faces else ():
        ys = _pruned(model, scales, proposal, cut)
        for floor in faces:  # S takes up all that the other constraints leave
            ys[floor.term] = np.zeros(ys[floor.term].size)
        pull = refuter.rows.adjoint(ys, of_constraints=True)
        pull[model.bounds.where] += _pruned_bounds(judge, scales, proposal, cut)
        for floor in faces:
            ys[floor.term] = -floor.sign * pull[floor.span]
        if proof := judge.certificate(ys, on_faces=True):
            ys = proof.multipliers
            for floor in faces:
                slack = FACE_PROOF_SLACK * dense.largest(ys[floor.term] * refuter.sizes[floor.span])
                if slack:
                    ys = lift_multipliers(model, floor, ys, refuter.sizes[floor.diagonal], slack)
            blocked = two_sided(refuter.farkas(ys).blocked)
            return replace(proof, multipliers=ys, bound_multipliers=blocked)
    return None


def _pruned_bounds(judge: Judge, scales: Scales, proposal: list[Array], cut: float) -> Array:
    """The multipliers of the bounds that go with a proposal, without those below its `cut`."""
    blocked = judge.refuter.farkas(proposal).blocked
    energies = np.abs(blocked) * scales.unit[judge.model.bounds.where]
    return blocked * (energies >= cut * dense.largest(energies))


def _of_constraints(model: Model, ys: list[Array]) -> list[Array]:
    return [y if term.function.domain else 0 * y for term, y in zip(model.terms, ys, strict=True)]


def _variants(judge: Judge, scales: Scales, proposal: list[Array]) -> Iterator[list[Array]]:
    """The proposal; without its noise; with fewer constraints; and lifted off the cones' faces."""
    model, sizes = judge.model, judge.refuter.sizes
    yield proposal
    pruned, *gentler = (_pruned(model, scales, proposal, cut) for cut in NOISE_CUTS)
    yield from (pruned, *gentler)
    if rows := model.rows:
        pull, alone = rows.matrix.adjoint(pruned[rows.term]), list(pruned)
        for floor in model.floors:
            alone[floor.term] = -floor.sign * pull[floor.span]
        yield alone
        for ys in (pruned, proposal) if rows.matrix.size <= MOST_BALANCED else ():
            yield model.only(rows.term, _balanced(model, scales, rows, ys[rows.term]))
    faces = [f for f in model.floors if f.cone.null is not None and proposal[f.term].any()]
    for slack in FACE_SLACKS if faces else ():
        lifted = proposal
        for floor in faces:
            size = dense.largest(proposal[floor.term] * sizes[floor.span])
            lifted = lift_multipliers(model, floor, lifted, sizes[floor.diagonal], slack * size)
        yield lifted


def _balanced(model: Model, scales: Scales, rows: GeneralRows, y: Array) -> Array:
    """The nearest multipliers of the same general constraints that cancel on all free unknowns."""
    size, weights = scales.arguments[rows.term], scales.unit**2
    weights[model.bounds.index[model.bounds.fixed]] = 0.0
    gram = rows.matrix.gram(weights) / np.outer(size, size)
    for _ in range(BALANCING_ROUNDS):
        used = np.flatnonzero(y)
        values, vectors = dense.eigh(gram[np.ix_(used, used)])
        kept = values > SINGULAR * dense.largest(values)
        inverse = dense.times(vectors[:, kept] / values[kept], vectors[:, kept].T)
        balanced = y.copy()
        for _ in range(2):  # the second pass removes the rounding of the Gram matrix
            excess = rows.matrix.apply(weights * rows.matrix.adjoint(balanced)) / size
            balanced[used] -= dense.times(inverse, excess[used]) / size[used]
        y = rows.interval.signed(balanced)
        if np.array_equal(y, balanced):
            break
    return y


def _prove(judge: Judge, scales: Scales, proposal: list[Array]) -> Result | None:
    model = judge.model
    ys = [term.function.signed(y) for term, y in zip(model.terms, proposal, strict=True)]
    is_linear = not any(ys[floor.term].any() for floor in model.floors)
    # Absorbing the rounding of a proof among the rows into a floor would spoil it.
    if model.floors and is_linear and (proof := judge.certificate(ys)):
        return proof
    for floor in model.floors:
        _absorb_imbalance(judge, scales, floor, ys)
    return judge.certificate(ys)


def _size(model: Model, scales: Scales, ys: list[Array], blocked: Array) -> float:
    """The sum of the multipliers, each times the scale of its constraint."""
    terms = sum(float((np.abs(y) * s).sum()) for y, s in zip(ys, scales.arguments, strict=True))
    return terms + dense.dot(np.abs(blocked), scales.unit[model.bounds.index])


def _absorb_imbalance(judge: Judge, scales: Scales, floor: Floor, ys: list[Array]) -> None:
    """Move the imbalance into S, and restore S ⪰ 0 through constraints that hold X down.

    This makes a rough proposal exact, at the price of some of its gain.
    """
    model, packing = judge.model, floor.cone.packing
    _, gain, imbalance = judge.refuter.farkas(ys)
    y = ys[floor.term] - floor.sign * imbalance[floor.span]
    dual = floor.cone.dual_matrix(y)
    used = np.flatnonzero(dual.any(axis=0))
    domain = model.terms[floor.term].function.domain
    if domain is not None and not domain.is_bare_cone:  # S may then be indefinite
        y[packing.diagonal] -= 2 * dense.norm(y - domain.signed(y))
        ys[floor.term] = y
    elif used.size and np.isfinite(floor.limits(model.bounds, packing.diagonal[used])[1]).all():
        deviations = np.sqrt(scales.unit[floor.diagonal[used]])
        values = dense.eigh(dual[np.ix_(used, used)] * np.outer(deviations, deviations))[0]
        shift = max(-values[0], 0.0) + used.size * dense.ROUNDING * abs(values[-1])
        y[packing.diagonal[used]] -= shift / deviations**2
        ys[floor.term] = y
    elif model.rows is not None and gain > 0:
        # Without a ceiling on the variances, lean harder on the rows that hold them down.
        (k, rows, _), marks = model.rows, np.zeros(model.size)
        marks[floor.diagonal] = floor.sign * scales.unit[floor.diagonal]
        roughness = min(dense.largest(imbalance * scales.unit) / gain, ROUGHEST) ** 0.5
        extra = roughness * ys[k] * (ys[k] * rows.apply(marks) > 0)
        ys[k] = ys[k] + extra
        ys[floor.term] = floor.cone.signed(y - floor.sign * rows.adjoint(extra)[floor.span])


def _pruned(model: Model, scales: Scales, ys: list[Array], cut: float) -> list[Array]:
    """Without the multipliers, or a cone's rows and columns, below `cut` times the largest."""
    least = cut * max(dense.largest(y * s) for y, s in zip(ys, scales.arguments, strict=True))
    pruned = []
    for term, y, scale in zip(model.terms, ys, scales.arguments, strict=True):
        keep = np.abs(y) * scale >= least
        if cone := term.function.cone:
            keep = cone.pooled(1.0 * keep)
        pruned.append(y * keep)
    return pruned


def prove_unbounded(judge: Judge, scales: Scales, direction: Array) -> Result | None:
    """The result "unbounded", if the direction is a ray, perhaps without its smallest entries."""
    relative = np.abs(direction) / scales.unit
    for floor in judge.model.floors:  # a matrix loses whole rows and columns
        span = relative[floor.span]
        span[:] = floor.cone.packing.lesser(span[floor.cone.packing.diagonal])
    rays = (direction * (relative >= cut * relative.max()) for cut in RAY_CUTS)
    # A log_det drives its variance up so slowly that the other moves never look small beside it.
    alone = [direction * (relative == relative.max())] if judge.model.barriers else []
    return next(filter(None, map(judge.ray, chain(rays, alone))), None)
