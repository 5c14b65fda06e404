"""Choose a method from what each one declares."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.core.proofs import prove_suspicions
from cvxnear.judge.verdict import Judge
from cvxnear.kernels import cost, dense
from cvxnear.methods.ama import Ama, ProximalAma
from cvxnear.methods.base import Method, first_able
from cvxnear.methods.interior import Interior
from cvxnear.methods.newton import Newton
from cvxnear.methods.newton.determinant import Determinant
from cvxnear.methods.padm import ProximalADM
from cvxnear.methods.padm.xstep import least_seconds
from cvxnear.methods.procrustes import Procrustes
from cvxnear.methods.procrustes.factors import Factors
from cvxnear.methods.procrustes.layout import FEW_WEIGHTS
from cvxnear.model import Model, Options, Result
from cvxnear.model.result import CLIPPED_REASON, UNCHANGED, VALID_REASON
from cvxnear.prepare.presolve import Prepared, presolve
from cvxnear.reporting.notices import Declined

AUTO = "AUTO"
# NEWTON beats PADM up to about this many constraints, or this share of the number of unknowns.
# An inequality counts as half: many end up inactive.
NEWTON_COUNT, NEWTON_SHARE = 300, 0.15
# Under sparse weights, PROCRUSTES takes about this many steps for each decomposition of PADM.
FACTORED_STEPS = 8
# With penalties, inequalities or several variables, PADM usually takes as long as this many of its
# iterations would without their linear steps: fewer if the squares suffice to fix every unknown.
USUAL_ITERATIONS, ITERATIONS_IF_FIRM = 240, 100
ITERATIONS_IF_SIMPLE = 55  # on a distance to one matrix, some of whose entries have no weight
NEWTON_REASON = "one cone, {} constraints, no elementwise weights"
METHODS = {method.name: method for method in (ProximalADM, Newton, Ama, ProximalAma, Procrustes)}


class Plan(NamedTuple):
    prepared: Prepared
    options: Options  # with AUTO as the solver, if the one that was asked for has declined
    method: type[Method]
    route: str
    reason: str
    settled: Result | None  # the verdict, if it needs no method
    declined: str = ""  # why the method that was asked for is not this one


def plan(model: Model, options: Options) -> Plan:
    """Raises Declined if the solver cannot take the model and no other may."""
    prepared, name, declined = presolve(model, options.eps), options.solver, ""
    if Factors.suits(model):
        reason, settled = f"{model.rank} factors and a diagonal", _settled(prepared, options.eps)
        return Plan(prepared, options, Factors, Factors.name, reason, settled)
    if model.rank or name != AUTO:
        name, reason = (Procrustes.name, "the rank is limited") if model.rank else (name, "")
        try:
            method = METHODS[name].choose(prepared, options)
            settled = _settled(prepared, options.eps)
            return Plan(prepared, options, method, name, reason or f"{name} was asked for", settled)
        except Declined as obstacle:
            if model.rank or not options.fallback:
                raise
            declined = str(obstacle)
            options = replace(options, solver=AUTO, r=None, s=None, accelerate=None)
    (method, reason), settled = _fastest(prepared, options), _settled(prepared, options.eps)
    route = method.name
    if settled is not None and settled.x is not None:
        has_moved = dense.differences(model.target, settled.x)[model.weight > 0].any()
        route, reason = UNCHANGED, CLIPPED_REASON if has_moved else VALID_REASON
    elif method is Newton and not model.bounds.index.size and model.rows is None:
        route, reason = "PROJECTION", "the cone is the only constraint"
    return Plan(prepared, options, method, route, reason, settled, declined)


def _settled(prepared: Prepared, eps: float) -> Result | None:
    judge = Judge(prepared.model, eps)
    proof = prove_suspicions(judge, prepared)
    if proof or prepared.model.rank or (point := prepared.unchanged()) is None:
        return proof
    result = judge.point(point)
    return result if result.is_finished else None


def _favours_factors(prepared: Prepared, options: Options) -> bool:
    model = prepared.model
    if not prepared.is_plain or np.count_nonzero(model.weight) > FEW_WEIGHTS * model.size:
        return False
    seconds = FACTORED_STEPS * Procrustes.step_seconds(model)
    is_faster = seconds < cost.eigh(prepared.plain.packing.n)
    return is_faster and first_able((Procrustes,), prepared, options) is not None


def _favours_barriers(prepared: Prepared, options: Options) -> bool:
    """On a distance to one matrix under equalities, PADM is often done at once, and goes first.

    It is not if some entries have no weight.
    """
    model = prepared.model
    others = [term.function for k, term in enumerate(model.terms) if not model.floor_of(k)]
    is_smooth = all(g.interval and np.all(g.interval.lower == g.interval.upper) for g in others)
    is_distance = len(model.blocks) == 1 and not model.squares
    is_simple = prepared.is_plain or (is_smooth and model.bounds.fixed.all() and is_distance)
    squares = np.count_nonzero(model.weight) + sum(square.map.size for square in model.squares)
    unweighted = np.count_nonzero(model.weight[model.bounds.index[model.bounds.fixed]] == 0)
    if is_simple and squares + unweighted >= model.size:
        return False
    iterations = ITERATIONS_IF_FIRM if squares >= model.size else USUAL_ITERATIONS
    seconds = (ITERATIONS_IF_SIMPLE if is_simple else iterations) * least_seconds(model.terms)
    is_faster = Interior.estimate(prepared, seconds) < seconds
    return is_faster and first_able((Interior,), prepared, options) is not None


def _fastest(prepared: Prepared, options: Options) -> tuple[type[Method], str]:
    try:
        if Newton.choose(prepared, options) is Determinant:
            return Determinant, "a log_det with a linear term and fixed entries at most"
    except Declined as obstacle:
        if _favours_factors(prepared, options):
            return Procrustes, "few entries have a weight"
        if _favours_barriers(prepared, options):
            return Interior, f"the model is small, and {obstacle}"
        return ProximalADM.choose(prepared, options), str(obstacle)
    model = prepared.model
    intervals = [model.bounds.interval, *([model.rows.interval] if model.rows else [])]
    equal = [np.equal(limits.lower, limits.upper) for limits in intervals]
    count = sum(mask.size for mask in equal)
    load = (count + sum(np.count_nonzero(mask) for mask in equal)) / 2
    if prepared.plain.is_diagonal and load > max(NEWTON_SHARE * model.size, NEWTON_COUNT):
        reason = f"{count} constraints on {model.size} unknowns"
        return ProximalADM.choose(prepared, options), reason
    return Newton, NEWTON_REASON.format(count)
