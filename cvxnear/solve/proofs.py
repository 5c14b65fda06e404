"""Search for a proof that a model is infeasible or unbounded. The judge decides what is one."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from cvxnear.judge.verdict import Judge, two_sided
from cvxnear.linalg import Array, dense
from cvxnear.model import Model, Result
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.scales import Scales
from cvxnear.solve import certificate_repair as repair

# Multipliers below these shares of the largest are dropped in turn, to find a simpler proof.
SIMPLER_CUTS = (1e-1, 1e-2, 1e-4)
# Entries below these shares of the largest are dropped in turn from a direction, as noise.
RAY_CUTS = (0.0, 1e-8, 1e-4)
# If only a face makes it a proof, a multiplier is made PSD to this share. It grows as the inverse.
FACE_PROOF_SLACK = 1e-7
# A method's estimate of the violation may be too low by this factor.
VIOLATION_ERROR = 3
# Multipliers whose imbalance is this many times their gain are hardly ever mended into a proof.
HOPELESS_IMBALANCE = 300


def prove_from_presolve(judge: Judge, prepared: Prepared) -> Result | None:
    """The result "infeasible", if bounds cross or one of presolve's candidates is a proof."""
    candidates = prepared.candidate_certificates
    mended = (prove_infeasible(judge, prepared.scales, ys) for ys in candidates)
    # Under a log_det a gain of zero is a proof, which the mending would not take up.
    exact = map(judge.certificate, candidates if judge.model.barriers else ())
    return judge.crossed_bounds() or _first(chain(mended, exact))


def is_promising(
    judge: Judge, scales: Scales, proposal: list[Array], violation: float = np.inf
) -> bool:
    """Whether the proposed multipliers of the terms are worth the decompositions of a proof.

    A method that will go on gives the relative `violation` of its point. No proof can claim more,
    and a proposal that is far from balanced can wait.
    """
    model = judge.model
    if not all(np.isfinite(y).all() for y in proposal):
        return False
    ys = _without_penalties(model, proposal)
    of_bounds, gain, imbalance = judge.refuter.farkas(ys)
    # The gain if every constraint that has a multiplier were violated by its own size.
    size = sum(float((np.abs(y) * s).sum()) for y, s in zip(ys, scales.arguments, strict=True))
    size += dense.dot(np.abs(of_bounds), scales.unit[model.bounds.index])
    if not 0 < gain <= VIOLATION_ERROR * violation * size:
        return False
    is_balanced = dense.dot(np.abs(imbalance), scales.unit) <= HOPELESS_IMBALANCE * gain
    return violation == np.inf or is_balanced


def prove_infeasible(
    judge: Judge, scales: Scales, proposal: list[Array], as_given: bool = False
) -> Result | None:
    """The result "infeasible", if the proposed multipliers can be made into a proof.

    The simplest form of them that is still a proof is returned, so that constraints which take no
    part in the conflict get zero. With `as_given`, no variant of a failed proposal is tried.
    """
    if not is_promising(judge, scales, proposal):
        return None
    model = judge.model
    ys = _without_penalties(model, proposal)
    variants = [ys] if as_given else repair.variants(judge.refuter, scales, ys)
    proof = _first(_checked(judge, scales, variant) for variant in variants)
    if proof is None:
        return None if as_given else _prove_on_faces(judge, scales, ys)
    simpler = (repair.pruned(model, scales, proof.multipliers, cut) for cut in SIMPLER_CUTS)
    return _first(_checked(judge, scales, variant) for variant in simpler) or proof


def prove_unbounded(judge: Judge, scales: Scales, direction: Array) -> Result | None:
    """The result "unbounded", if the direction is a ray, perhaps without its smallest entries."""
    relative = np.abs(direction) / scales.unit
    for floor in judge.model.floors:  # a matrix loses whole rows and columns
        packing = floor.cone.packing
        relative[floor.span] = packing.pairwise_minimum(relative[floor.diagonal])
    # A log_det drives its variance up so slowly that the other moves never look small beside it.
    cuts = (*RAY_CUTS, 1.0) if judge.model.barriers else RAY_CUTS
    return _first(judge.ray(direction * (relative >= cut * relative.max())) for cut in cuts)


def _checked(judge: Judge, scales: Scales, proposal: list[Array]) -> Result | None:
    """The judge's result once the multipliers are in their cones and the floors balance them."""
    model = judge.model
    ys = [term.function.valid_multiplier(y) for term, y in zip(model.terms, proposal, strict=True)]
    is_among_rows = not any(ys[floor.term].any() for floor in model.floors)
    # Absorbing the rounding of a proof among the rows into a floor would spoil it.
    if model.floors and is_among_rows and (proof := judge.certificate(ys)):
        return proof
    for floor in model.floors:
        repair.absorb_imbalance(judge.refuter, scales, floor, ys)
    return judge.certificate(ys)


def _prove_on_faces(judge: Judge, scales: Scales, proposal: list[Array]) -> Result | None:
    """The result "infeasible", for a conflict with the faces that the constraints force.

    X₀₀ = 0 and X₀₁ = 1 conflict, but are nearly met by a large X₁₁, so no exact certificate exists.
    The judge checks one on the faces, and the user gets it lifted to within FACE_PROOF_SLACK.
    """
    variants = repair.variants_on_faces(judge.refuter, scales, proposal)
    proof = _first(judge.certificate(ys, on_faces=True) for ys in variants)
    if proof is None:
        return None
    ys = repair.lifted(judge.refuter, proof.multipliers, FACE_PROOF_SLACK)
    of_bounds = two_sided(judge.refuter.farkas(ys).blocked)
    return replace(proof, multipliers=ys, bound_multipliers=of_bounds)


def _without_penalties(model: Model, ys: list[Array]) -> list[Array]:
    """The multipliers, with zeros for the terms that constrain nothing."""
    return [y if term.function.domain else 0 * y for term, y in zip(model.terms, ys, strict=True)]


def _first(proofs: Iterable[Result | None]) -> Result | None:
    return next(filter(None, proofs), None)
