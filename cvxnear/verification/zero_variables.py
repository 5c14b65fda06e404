"""Variables that are zero at the optimum, and that no constant in the model gives a size.

In a homogeneous LMI, say, a solver leaves noise in such a variable, and that noise is then its only
unit. So the point is also checked with exact zeros in its place, in those same small units.
"""

from dataclasses import replace

from cvxnear.verification.arrays import finite, largest
from cvxnear.verification.kkt import KktPoint


def without_noise(answer: KktPoint) -> KktPoint | None:
    """The answer with zeros for the variables that are negligible as a whole; None if none is.

    All are if they are within `tol` of zero, beside the constraints' constants and beside 1.
    Otherwise, those are that count less than `tol` beside the largest one, and in the objective.
    """
    problem = answer.problem
    origin = problem.origin()
    at_origin = problem.tape.forward(origin)
    constants = (largest(finite(constraint.value(at_origin))) for constraint in problem.supported)
    data_size = min(max(constants, default=0.0) or 1.0, 1.0)
    peaks = {variable: largest(answer.values[variable]) for variable in origin}
    largest_peak = max(peaks.values(), default=0.0)
    if 0 < largest_peak <= answer.tol * data_size:
        # The gap has the terms of slack constraints, which do not shrink with the noise.
        cost_unit = answer.units.cost * data_size / largest_peak
        return replace(answer, values=at_origin, units=replace(answer.units, cost=cost_unit))

    noise = [variable for variable, peak in peaks.items() if 0 < peak <= answer.tol * largest_peak]
    if not noise:
        return None
    point = {
        variable: zero if variable in noise else answer.values[variable]
        for variable, zero in origin.items()
    }
    values = problem.tape.forward(point)
    units = answer.units
    cost_unit = max(largest(units.size[variable] * units.gradient[variable]) for variable in origin)
    change = abs(problem.cost(values) - problem.cost(answer.values))
    return replace(answer, values=values) if change <= answer.tol * cost_unit else None
