"""Hand one formulation to the solver, and read the result back as matrices."""

from functools import partial

from cvxnear.linalg import Array
from cvxnear.model import Model, Options, Result
from cvxnear.model.declined import Declined
from cvxnear.model.gaps import Filling
from cvxnear.nearest.answer import Answer
from cvxnear.nearest.cvxpy_check import verified
from cvxnear.nearest.formulation import Formulation
from cvxnear.nearest.scaling import RangeScaling, needs_scaling
from cvxnear.reporting.summary import summarise, warn_of_routes
from cvxnear.solve import driver
from cvxnear.solve.completion import solve_gaps
from cvxnear.solve.driver import WarmStarts


def find_optimum(
    formulation: Formulation,
    gaps: Array | None,
    options: Options,
    spent_seconds: float,
    warm: WarmStarts = (),
) -> Answer:
    """Solve the formulation, rescaled if its numbers are extreme, and answer in its own units.

    `gaps` marks the missing entries, and `spent_seconds` of the time limit are gone. Raises
    Declined or LinAlgError as `driver.solve` does.
    """
    scaling = None
    if needs_scaling(formulation):
        scaling = RangeScaling(formulation, gaps)
        formulation = scaling.scaled
        gaps = scaling.gaps
    if gaps is None or formulation.rank or formulation.factors:
        answer = _fit(formulation, options, spent_seconds, warm)
    else:
        answer = _fill(formulation, options, spent_seconds, warm)
    if options.verify:
        answer = verified(answer, formulation, options)
    return _in_original_units(answer, scaling) if scaling else answer


def _fit(
    formulation: Formulation, options: Options, spent_seconds: float, warm: WarmStarts
) -> Answer:
    """Solve the least-squares model. A rank limit that no method takes is a ValueError."""
    model = formulation.model()
    try:
        (result,) = driver.solve([model], options, [warm], spent_seconds)
    except Declined as obstacle:
        if formulation.rank is None:
            raise
        argument = f"rank={formulation.rank}"
        opening = "" if str(obstacle).startswith(argument) else f"{argument} cannot be used here: "
        raise ValueError(f"{opening}{obstacle}") from None
    warn_of_routes(options.solver, [result])
    return _least_squares_answer(formulation, model, result)


def _fill(
    formulation: Formulation, options: Options, spent_seconds: float, warm: WarmStarts
) -> Answer:
    """Solve the least-squares model, with the maximum determinant in the entries of no weight."""
    model = formulation.model()
    filling, result = solve_gaps(model, options, warm, spent_seconds)
    warn_of_routes(options.solver, [result])
    return _least_squares_answer(formulation, model, result)._replace(filling=filling)


def _least_squares_answer(formulation: Formulation, model: Model, result: Result) -> Answer:
    """Unpack the matrix, the duals and any loadings from the result of `formulation.model()`."""
    matrix = None if result.x is None else formulation.matrix(result)
    loadings = None
    if matrix is not None and formulation.factors:
        loadings = formulation.loadings(matrix)
        matrix = formulation.clip(matrix)  # this adds the specific variances to BBᵀ
    return Answer(
        summarise([result]),
        matrix,
        partial(formulation.cone_dual, model, result),
        formulation.duals(model.bounds, result.bound_multipliers),
        loadings=loadings,
        warm=result.warm,
        is_rerouted=bool(result.declined),
    )


def _in_original_units(answer: Answer, scaling: RangeScaling) -> Answer:
    """Map the answer of the rescaled formulation back to all of the user's variables."""
    original = scaling.original
    matrix = None
    loadings = None
    if answer.matrix is None:
        cone_dual, duals = scaling.certificate(answer.cone_dual(), answer.duals)
    else:
        matrix = scaling.matrix(answer.matrix)
        cone_dual, duals = scaling.multipliers(answer.cone_dual(), answer.duals)
        if original.factors:
            loadings = scaling.loadings(answer.loadings)
    filling = answer.filling
    if scaling.gaps is None and not (original.rank or original.factors):
        # Any gaps lie between uncoupled groups, where 0 has the maximum determinant.
        filling = Filling.COMPLETED
    return answer._replace(
        matrix=matrix,
        cone_dual=lambda: cone_dual,
        duals=duals,
        filling=filling,
        loadings=loadings,
        scaling=scaling,
    )
