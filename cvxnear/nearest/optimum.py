"""Hand one formulation to the solver, and read the result back as matrices."""

from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array
from cvxnear.model import Model, Options, Result
from cvxnear.model.declined import Declined
from cvxnear.model.gaps import Completion, Filling, GapModels
from cvxnear.nearest.answer import Answer
from cvxnear.nearest.cvxpy_check import verified
from cvxnear.nearest.formulation import EntryConstraint, EntryValues, Formulation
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
        answer = _fill(formulation, gaps, options, spent_seconds, warm)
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
    formulation: Formulation, gaps: Array, options: Options, spent_seconds: float, warm: WarmStarts
) -> Answer:
    """Fill the gaps with the maximum determinant, or else solve the least-squares model."""
    known = _known_entries(formulation, gaps)
    completion = None
    if known:
        unlimited = Formulation(formulation.name, formulation.target, None, 0.0, [known])
        limited = formulation._replace(constraints=[known, *formulation.constraints])
        completion = Completion(
            unlimited.determinant_model(),
            limited.determinant_model,
            lambda x, eps: formulation.is_feasible(formulation.packing.full(x), eps),
        )
    models = GapModels(completion, formulation.model)
    filling, model, result = solve_gaps(models, options, warm, spent_seconds)
    warn_of_routes(options.solver, [result])
    if filling is not Filling.COMPLETED:
        return _least_squares_answer(formulation, model, result)._replace(filling=filling)
    matrix = formulation.matrix(result)
    clipped = limited.clip(matrix)  # the solver keeps the known entries only to eps
    if limited.meets_eigenvalue_limits(clipped):
        matrix = clipped
    # No known entry has moved, so the distance is zero, and so are all its duals.
    cone_dual = np.zeros(gaps.shape)
    duals = [np.zeros(constraint.entries.values.size) for constraint in formulation.constraints]
    report = summarise([replace(result, unique=True)])
    is_rerouted = bool(result.declined)
    return Answer(report, matrix, lambda: cone_dual, duals, filling, is_rerouted=is_rerouted)


def _known_entries(formulation: Formulation, gaps: Array) -> EntryConstraint | None:
    """The constraint that fixes every entry but the gaps. None if one is outside its limits.

    A fixed diagonal takes the place of the target's.
    """
    target = formulation.target.copy()
    for kind, _, (rows, columns, values) in formulation.constraints:
        if kind == "fixed":
            on_diagonal = rows == columns
            target[rows[on_diagonal], columns[on_diagonal]] = values[on_diagonal]
    if ((formulation.clip(target) != target) & ~gaps).any():
        return None
    rows, columns = np.nonzero(np.triu(~gaps))
    entries = EntryValues(rows, columns, target[rows, columns])
    return EntryConstraint("fixed", "the known entries", entries)


def _least_squares_answer(formulation: Formulation, model: Model, result: Result) -> Answer:
    """Unpack the matrix, the duals and any loadings from the result of `formulation.model()`."""
    matrix = None if result.x is None else formulation.matrix(result)
    loadings = None
    if matrix is not None and formulation.factors:
        loadings = formulation.loadings(matrix)
        matrix = formulation.clip(matrix)  # this adds the specific variances to BBᵀ

    def cone_dual() -> Array:
        total = sum(result.multipliers[1:], result.multipliers[0])
        return model.floors[0].cone.dual_matrix(total)

    return Answer(
        summarise([result]),
        matrix,
        cone_dual,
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
