"""Put one formulation to the core, and on request to `verify`."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from cvxnear.linalg import Array
from cvxnear.methods.method import WarmStart
from cvxnear.model import Options
from cvxnear.model.declined import Declined
from cvxnear.model.result import LOCAL, OPTIMAL
from cvxnear.nearest.completion import complete
from cvxnear.nearest.formulation import Formulation
from cvxnear.nearest.scaling import Scaling, needs_scaling
from cvxnear.plugin.fallback import Fallback, as_solver_errors
from cvxnear.plugin.solutions import attributes, report_of
from cvxnear.reporting.report import Report
from cvxnear.reporting.summary import summarise, warn_of_routes
from cvxnear.solve import driver

Warm = tuple[WarmStart | None, ...]
COMPLETED = "with the maximum determinant, which assumes least about them."
REPAIRED = "by the repair, since {}. The values make the matrix valid, and others might do as well."
NO_COMPLETION = "the known entries have no positive definite completion within the limits"
NONE_FOUND = "no positive definite completion of the known entries was found"
FITTED = "from the fit to the known entries."


class Answer(NamedTuple):
    report: Report
    matrix: Array | None
    cone_dual: Callable[[], Array]  # it is only unpacked if it is needed
    duals: list[Array]  # of each restriction
    filling: str = ""  # how any gaps were filled, as the end of a sentence
    loadings: Array | None = None
    warm: Warm = ()
    scaling: Scaling | None = None  # if the request had to be restated for the core

    @property
    def is_optimum(self) -> bool:
        return self.report.status in (OPTIMAL, LOCAL)


def answer(
    formulation: Formulation, gaps: Array | None, options: Options, spent: float, warm: Warm = ()
) -> Answer:
    """In the request's own units, whichever ones it was solved and verified in."""
    scaling = Scaling(formulation, gaps) if needs_scaling(formulation) else None
    if scaling:
        formulation, gaps = scaling.scaled, scaling.gaps
    found = _solved(formulation, gaps, options, spent, warm)
    if options.verify:
        found = _verified(found, formulation, options)
    return _unscaled(found, scaling) if scaling else found


def _unscaled(found: Answer, scaling: Scaling) -> Answer:
    matrix = None if found.matrix is None else scaling.matrix(found.matrix)
    convert = scaling.certificate if matrix is None else scaling.multipliers
    cone_dual, duals = convert(found.cone_dual(), found.duals)
    original = scaling.original
    is_fitted = original.rank or original.factors
    filling = COMPLETED if scaling.gaps is None and not is_fitted else found.filling
    has_loadings = original.factors and matrix is not None
    loadings = scaling.loadings(found.loadings) if has_loadings else None
    found = found._replace(matrix=matrix, cone_dual=lambda: cone_dual, duals=duals)
    return found._replace(filling=filling, loadings=loadings, scaling=scaling)


def _solved(
    formulation: Formulation, gaps: Array | None, options: Options, spent: float, warm: Warm
) -> Answer:
    if gaps is None or formulation.rank or formulation.factors:
        return _repaired(formulation, options, spent, warm)._replace(filling=FITTED)
    result = complete(formulation, gaps, options, spent)
    if result is not None and result.status == OPTIMAL:
        report, zeros = summarise([replace(result, unique=True)]), np.zeros(gaps.shape)
        duals = [np.zeros(r.limits.values.size) for r in formulation.restrictions]
        return Answer(report, formulation.matrix(result), lambda: zeros, duals, COMPLETED)
    found = _repaired(formulation, options, spent + (result.seconds if result else 0.0), warm)
    return found._replace(filling=REPAIRED.format(NONE_FOUND if result else NO_COMPLETION))


def _repaired(formulation: Formulation, options: Options, spent: float, warm: Warm) -> Answer:
    model = formulation.model()
    with as_solver_errors(options):
        try:
            (result,) = results = driver.solve([model], options, [warm], spent)
        except Declined as obstacle:
            if formulation.rank is None:
                raise
            name = f"rank={formulation.rank}"
            opening = "" if str(obstacle).startswith(name) else f"{name} cannot be used here: "
            raise ValueError(f"{opening}{obstacle}") from None
    warn_of_routes(options.solver, results)
    matrix, loadings = None if result.x is None else formulation.matrix(result), None
    if matrix is not None and formulation.factors:
        matrix, loadings = formulation.snapped(matrix), formulation.loadings(matrix)

    def cone_dual() -> Array:
        return model.floors[0].cone.dual_matrix(sum(result.multipliers[1:], result.multipliers[0]))

    duals = formulation.duals(model.bounds, result.bound_multipliers)
    return Answer(summarise(results), matrix, cone_dual, duals, loadings=loadings, warm=result.warm)


def _verified(found: Answer, formulation: Formulation, options: Options) -> Answer:
    """State the request again in CVXPY, for `verify` to check and, if that fails, for SCS."""
    name, target, weights, floor, restrictions, max_condition, *_ = formulation
    X = cp.Variable(target.shape, symmetric=True, name=name)
    constraints = [X >> floor * np.eye(len(target))]
    for kind, _, (rows, columns, values) in restrictions:
        entries = X[rows, columns]
        sides = {"fixed": entries == values, "lower": entries >= values, "upper": entries <= values}
        constraints.append(sides[kind])
    duals = [found.cone_dual(), *found.duals]
    if max_condition:
        constraints.append(cp.lambda_max(X) <= max_condition * cp.lambda_min(X))
        duals[0], of_limit = _split(duals[0], max_condition)
        duals.append(of_limit)
    error = X - target if weights is None else cp.multiply(weights, X - target)
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(error)), constraints)
    by_id = dict(zip((c.id for c in constraints), duals, strict=True))
    point = {} if found.matrix is None else {X.id: found.matrix}
    ours = Solution(found.report.status, np.inf, point, by_id, attributes(found.report))
    kept = Fallback(problem, options, {}, False).verified(ours)
    if kept is ours:
        return found
    theirs = [kept.dual_vars.get(c.id, np.zeros(c.shape)) for c in constraints]
    matrix, own = kept.primal_vars.get(X.id), theirs[1 : 1 + len(restrictions)]
    return Answer(report_of(kept), matrix, lambda: theirs[0], own, REPAIRED.format(NONE_FOUND))


def _split(dual: Array, limit: float) -> tuple[Array, Array]:
    """The floor's multiplier and the condition limit's, from their sum S + μ(limit·Q − P)."""
    values, vectors = np.linalg.eigh(dual)
    of_limit, pushes = -values[values < 0].sum(), np.maximum(values, 0.0)
    share = max(1 - limit * of_limit / pushes.sum(), 0.0) if pushes.any() else 0.0
    return vectors * (share * pushes) @ vectors.T, np.asarray(of_limit)
