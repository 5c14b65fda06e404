"""Choose a method from what each one declares."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.judge.verdict import Judge
from cvxnear.linalg import Array, cost, dense
from cvxnear.methods.ama import Ama, ProximalAma
from cvxnear.methods.condition import FloorSearch, WeightedFloorSearch
from cvxnear.methods.condition.form import ConditionForm
from cvxnear.methods.interior import Interior
from cvxnear.methods.method import Method, first_able
from cvxnear.methods.newton import Newton
from cvxnear.methods.newton.determinant import Determinant
from cvxnear.methods.padm import ProximalADM
from cvxnear.methods.procrustes import Procrustes
from cvxnear.methods.procrustes.factors import Factors
from cvxnear.methods.procrustes.layout import FEW_WEIGHTS
from cvxnear.model import Model, Options, Result
from cvxnear.model.declined import Declined
from cvxnear.model.result import CLIPPED_REASON, UNCHANGED, VALID_REASON
from cvxnear.reduce.iteration_cost import least_seconds
from cvxnear.reduce.presolve import Prepared, presolve
from cvxnear.solve.proofs import prove_suspicions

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
# A limit on the condition is loose if the floor that it implies is below this share of every
# variance. A few plain repairs then cost no more than PADM does.
LOOSE_FLOOR = 0.05
SEARCH_ORDER = 50  # in even units, a smaller matrix spends longer on setting up the repairs
# Under a tighter limit, PADM is the faster while the variances are within this factor.
EVEN_SPREAD = 2.0
# Weights make the repairs of a very tight limit slow. PADM keeps those up to this factor.
WEIGHTED_SPREAD = 30.0
# Under elementwise weights the repairs are PADM's own, and pay from this factor on.
ELEMENTWISE_SPREAD = 100.0
FLOOR_SEARCH_REASON = "a limit on the condition, as a sequence of repairs with a floor"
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
            searches = (FloorSearch,) if name == FloorSearch.name else ()
            method = first_able(searches, prepared, options)
            method = method or METHODS[name].choose(prepared, options)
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


def _floor_search(prepared: Prepared, options: Options) -> type[Method] | None:
    """The search for a limit on the condition. None if PADM's projections should be faster."""
    method = first_able((FloorSearch, WeightedFloorSearch), prepared, options)
    if method is None:
        return None
    model, form = prepared.model, prepared.form(ConditionForm)
    variances = np.maximum(form.centre[form.packing.diagonal], form.top / form.limit / EVEN_SPREAD)
    spread = variances.max() / variances.min()
    weight_spread = form.weights.max() / form.weights.min()
    floor_share = form.top / form.limit / variances.min()
    is_weighted = weight_spread > EVEN_SPREAD
    is_constrained = model.bounds.index.size or model.rows
    if method is WeightedFloorSearch:
        is_faster = max(spread, weight_spread) > ELEMENTWISE_SPREAD
    elif not (is_constrained or is_weighted):  # one projection is nearly the answer
        is_faster = False
    elif max(spread, weight_spread) > WEIGHTED_SPREAD:
        is_faster = True
    elif spread > EVEN_SPREAD:
        is_faster = floor_share < 1 or not is_weighted
    else:
        is_costly = form.packing.n >= SEARCH_ORDER or form.least_floor > 0  # which is a second cone
        is_faster = is_costly and floor_share < LOOSE_FLOOR and not _has_many_constraints(model)
    return method if is_faster else None


def _equalities(model: Model) -> Array:
    """For each bound and each general constraint, whether it is an equality."""
    intervals = [model.bounds.interval, *([model.rows.interval] if model.rows else [])]
    return np.concatenate([np.equal(limits.lower, limits.upper) for limits in intervals])


def _has_many_constraints(model: Model) -> bool:
    is_equality = _equalities(model)
    load = (is_equality.size + np.count_nonzero(is_equality)) / 2
    return bool(load > max(NEWTON_SHARE * model.size, NEWTON_COUNT))


def _fastest(prepared: Prepared, options: Options) -> tuple[type[Method], str]:
    if search := _floor_search(prepared, options):
        return search, FLOOR_SEARCH_REASON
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
    count = _equalities(model).size
    if prepared.plain.is_diagonal and _has_many_constraints(model):
        reason = f"{count} constraints on {model.size} unknowns"
        return ProximalADM.choose(prepared, options), reason
    return Newton, NEWTON_REASON.format(count)
