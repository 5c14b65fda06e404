"""Which method should be the fastest on a model: the policy's first choice under AUTO."""

import numpy as np

from cvxnear.linalg import Array, cost
from cvxnear.methods.condition.form import ConditionForm
from cvxnear.methods.interior import Interior
from cvxnear.methods.method import Method, first_able
from cvxnear.methods.newton import Newton
from cvxnear.methods.newton.determinant import BriefDeterminant, Determinant
from cvxnear.methods.newton.with_slacks import NewtonWithSlacks
from cvxnear.methods.padm import ProximalADM
from cvxnear.methods.procrustes import Procrustes
from cvxnear.methods.procrustes.layout import FEW_WEIGHTS
from cvxnear.methods.supernodal.on_patterns import Supernodal
from cvxnear.model import Model, Options
from cvxnear.model.declined import Declined
from cvxnear.model.functions import Function
from cvxnear.reduce.iteration_cost import admm_iteration_seconds
from cvxnear.reduce.presolve import Prepared
from cvxnear.solve.floor_searches import FloorSearch, WeightedFloorSearch
from cvxnear.solve.sparse_policy import PATTERN_REASON, is_supernodal_faster

# NEWTON beats PADM up to about this many constraints, where an inequality counts as half,
NEWTON_COUNT = 300
# or up to this share of the number of unknowns.
NEWTON_SHARE = 0.15
# Under sparse weights, PROCRUSTES takes about this many steps for each decomposition of PADM.
FACTORED_STEPS = 8
# With penalties, inequalities, several variables or a linear objective, PADM usually takes as long
# as this many of its iterations would without their linear steps;
USUAL_ITERATIONS = 240
# this many if there are as many squares as unknowns;
ITERATIONS_IF_DETERMINED = 100
# and this many on a distance to one matrix, some of whose entries have no weight.
ITERATIONS_IF_SIMPLE = 55
# A limit on the condition is loose if the floor that it implies is below this share of every
# variance. A few plain repairs then cost no more than PADM does,
LOOSE_FLOOR = 0.05
# from this order on. A smaller matrix spends longer on setting up the repairs.
SEARCH_ORDER = 50
# Under a tighter limit, PADM is the faster while the variances are within this factor.
EVEN_SPREAD = 2.0
# Weights make the repairs of a very tight limit slow. PADM keeps those up to this factor.
WEIGHTED_SPREAD = 30.0
# Under elementwise weights the repairs are PADM's own, and pay from this factor on.
ELEMENTWISE_SPREAD = 100.0
FLOOR_SEARCH_REASON = "a limit on the condition, as a sequence of repairs with a floor"
NEWTON_REASON = "one cone, {} constraints, no elementwise weights"


def fastest_method(prepared: Prepared, options: Options) -> tuple[type[Method], str]:
    """The method, and the reason for it."""
    if search := _faster_floor_search(prepared, options):
        return search, FLOOR_SEARCH_REASON
    model = prepared.model
    has_slacks = len(model.blocks) > 1 and first_able((NewtonWithSlacks,), prepared, options)
    if has_slacks and not _has_many_constraints(model):
        return NewtonWithSlacks, NEWTON_REASON.format(_are_equalities(model).size)
    try:
        newton = Newton.choose(prepared, options)
    except Declined as obstacle:
        if _is_procrustes_faster(prepared, options):
            return Procrustes, "few entries have a weight"
        if _is_interior_faster(prepared, options):
            return Interior, f"the model is small, and {obstacle}"
        return ProximalADM.choose(prepared, options), str(obstacle)
    if newton is Determinant:
        return BriefDeterminant, "a log_det with a linear term and fixed entries at most"
    count = _are_equalities(model).size
    if is_supernodal_faster(prepared, options):
        return Supernodal, PATTERN_REASON
    if prepared.plain.is_diagonal and _has_many_constraints(model):
        reason = f"{count} constraints on {model.size} unknowns"
        return ProximalADM.choose(prepared, options), reason
    return Newton, NEWTON_REASON.format(count)


def _is_procrustes_faster(prepared: Prepared, options: Options) -> bool:
    """Whether so few entries have a weight that steps on a factor beat PADM's decompositions."""
    model = prepared.model
    if not prepared.is_plain or np.count_nonzero(model.weight) > FEW_WEIGHTS * model.size:
        return False
    seconds = FACTORED_STEPS * Procrustes.step_seconds(model)
    is_faster = seconds < cost.eigh(prepared.plain.packing.n)
    return is_faster and first_able((Procrustes,), prepared, options) is not None


def _is_interior_faster(prepared: Prepared, options: Options) -> bool:
    """Whether INTERIOR's estimate is below the time that PADM usually takes on such a model.

    On a distance to one matrix under equalities, PADM is often done at once, and goes first. It is
    not if some entries have no weight.
    """
    model = prepared.model
    others = (term.function for k, term in enumerate(model.terms) if not model.floor_of(k))
    has_equalities_alone = all(map(_is_equality, others)) and model.bounds.fixed.all()
    is_distance = len(model.blocks) == 1 and not model.squares
    squares = np.count_nonzero(model.weight) + sum(square.map.size for square in model.squares)
    if not squares and model.linear is not None:
        iterations = USUAL_ITERATIONS
    elif prepared.is_plain or (is_distance and has_equalities_alone):
        fixed = model.bounds.index[model.bounds.fixed]
        if squares + np.count_nonzero(model.weight[fixed] == 0) >= model.size:
            return False
        iterations = ITERATIONS_IF_SIMPLE
    else:
        iterations = ITERATIONS_IF_DETERMINED if squares >= model.size else USUAL_ITERATIONS
    seconds = iterations * admm_iteration_seconds(model.terms)
    is_faster = Interior.estimate(prepared, seconds) < seconds
    return is_faster and first_able((Interior,), prepared, options) is not None


def _faster_floor_search(prepared: Prepared, options: Options) -> type[Method] | None:
    """The search for a limit on the condition. None if PADM's projections should be faster."""
    method = first_able((FloorSearch, WeightedFloorSearch), prepared, options)
    if method is None:
        return None
    model = prepared.model
    form = prepared.form(ConditionForm)
    floor = form.top / form.limit
    variances = np.maximum(form.centre[form.packing.diagonal], floor / EVEN_SPREAD)
    spread = variances.max() / variances.min()
    weight_spread = form.weights.max() / form.weights.min()
    floor_share = floor / variances.min()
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


def _is_equality(function: Function) -> bool:
    limits = function.interval
    return limits is not None and bool(np.all(limits.lower == limits.upper))


def _are_equalities(model: Model) -> Array:
    """For each bound and each general constraint, whether it is an equality."""
    intervals = [model.bounds.interval, *([model.rows.interval] if model.rows else [])]
    return np.concatenate([np.equal(limits.lower, limits.upper) for limits in intervals])


def _has_many_constraints(model: Model) -> bool:
    is_equality = _are_equalities(model)
    load = (is_equality.size + np.count_nonzero(is_equality)) / 2
    return bool(load > max(NEWTON_SHARE * model.size, NEWTON_COUNT))
