"""Turn the multipliers that the judge has seen into those of the model as the user wrote it."""

from dataclasses import replace

import numpy as np

from cvxnear.judge.verdict import Judge
from cvxnear.linalg.entries import typical
from cvxnear.model import Model
from cvxnear.model.result import OPTIMAL, Point, Result
from cvxnear.reduce.faces import lift_multipliers
from cvxnear.reduce.presolve import Prepared
from cvxnear.solve.uniqueness import is_unique

FACE_NOTE = (
    "The constraints force the matrix to be singular, so exact duals may not exist. Those returned "
    "prove optimality to about eps; a very large one marks a constraint with unbounded sensitivity."
)
# An unsquared norm within this many eps of zero, in the size of one unknown, is zero.
ZERO_DISTANCE = 10
# A lifted multiplier grows as its error falls. So in a light row it is only this many eps from PSD.
LIGHT_ROW = 100


def complete(prepared: Prepared, result: Result, eps: float) -> Result:
    model, x, ys, of_bounds = prepared.model, result.x, result.multipliers, result.bound_multipliers
    if x is None:
        return result
    unique, notes = is_unique(prepared, result) if result.status == OPTIMAL else None, []
    faces = [f for f in model.floors if f.cone.null is not None and ys[f.term].any()]
    if faces:
        judge = Judge(model, eps)
        for floor in faces:
            variances, energies = judge.conditions.row_energies(x, floor)
            energies = np.minimum(LIGHT_ROW * energies, typical(energies))
            ys = lift_multipliers(model, floor, ys, variances / energies, eps)
        of_bounds = judge.point(Point(x, ys)).bound_multipliers
        notes = [FACE_NOTE]
    notes = result.notes + notes
    return replace(result, multipliers=ys, bound_multipliers=of_bounds, unique=unique, notes=notes)


def for_norm(model: Model, result: Result, eps: float) -> Result:
    """With the multipliers of √(2f), if that is what the user minimises. Its slope is 1/√(2f)."""
    if model.root_constant is None or result.x is None:
        return result
    distance = (2 * max(model.gradient_and_value(result.x)[1] + model.root_constant, 0.0)) ** 0.5
    # At a distance of zero, zero is a subgradient.
    factor = 1 / distance if distance > ZERO_DISTANCE * eps * result.energy**0.5 else 0.0
    ys, of_bounds = [factor * y for y in result.multipliers], factor * result.bound_multipliers
    return replace(result, multipliers=ys, bound_multipliers=of_bounds)
