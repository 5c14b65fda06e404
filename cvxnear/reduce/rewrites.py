"""The small rewrites of presolve. The judge sees their outcome, so none may rest on a guess."""

from dataclasses import replace

import numpy as np

from cvxnear.judge.certificates import CANCELLATION, crossed_slots
from cvxnear.linalg import Array, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.local import LocalMap
from cvxnear.model import Bounds, Model, Result, Term
from cvxnear.model.functions import HALF_SQUARE
from cvxnear.reduce.reduction import Reduction

# A square that is this many times more curved than the weights acts as a constraint.
STIFF = 300.0
# It leaves directions to the weights if this share of a random one lies in its null space.
NULL_SHARE = 1e-3
# A rough projection on that null space is enough: to this relative residual,
PROJECTION_RESIDUAL = 1e-6
# or for this many steps of conjugate gradients.
PROJECTION_STEPS = 50
# A negative variance can only be a rounded zero if it is below this share of every positive one.
NEGLIGIBLE = 1e-6
# An unsquared norm within this many eps of zero, in the size of one unknown, is zero.
ZERO_DISTANCE = 10


class SquaredNorm(Reduction[Model, Result]):
    """A model stands for the norm √(2f) by f itself. Only the multipliers differ, by 1/√(2f)."""

    def __init__(self, eps: float) -> None:
        self.eps = eps

    def apply(self, model: Model, /) -> Model:
        self.model = model
        return model

    def invert(self, result: Result, /) -> Result:
        """Divide the multipliers of ½‖r‖² by ‖r‖, which gives those of the unsquared norm."""
        model = self.model
        if model.root_constant is None or result.x is None:
            return result
        half_square = model.gradient_and_value(result.x)[1] + model.root_constant
        distance = (2 * max(half_square, 0.0)) ** 0.5
        # At a distance of zero, zero is a subgradient.
        factor = (
            1 / distance if distance > ZERO_DISTANCE * self.eps * result.least_cost**0.5 else 0.0
        )
        return replace(
            result,
            multipliers=[factor * y for y in result.multipliers],
            bound_multipliers=factor * result.bound_multipliers,
            is_exact_fit=not factor,
        )


class StiffSquares(Reduction[Model, Result]):
    """A square that dwarfs the weights becomes a term, with a multiplier of its own.

    Otherwise its curvature would set the tolerance, also along the directions that it leaves free.
    """

    def apply(self, model: Model, /) -> Model:
        """The model with each square that dwarfs the weights moved among its terms."""
        self.term_count = len(model.terms)
        if model.root_constant is not None or not model.squares:
            return model
        squares = []
        terms = list(model.terms)
        for square in model.squares:
            if _is_stiff(square.local, model.weight[square.local.columns]):
                terms.append(Term(square.map, square.offset, HALF_SQUARE, square.label))
            else:
                squares.append(square)
        return replace(model, squares=tuple(squares), terms=tuple(terms))

    def invert(self, result: Result, /) -> Result:
        del result.multipliers[self.term_count :]
        return result


class RoundedLimits(Reduction[Model, Result]):
    """Limits that conflict only by rounding are made to agree.

    A variance such as 0.3 − 0.2 − 0.1 becomes zero. Bounds that cross by less than eps, as from a
    slightly asymmetric matrix, meet halfway, unless others cross by more.
    """

    def __init__(self, eps: float) -> None:
        self.eps = eps

    def apply(self, model: Model, /) -> Model:
        """Zero the variances that are negative by rounding, and join bounds that barely cross."""
        model = _with_zero_variances(model)
        bounds = model.bounds
        is_crossed = bounds.lower > bounds.upper
        if not is_crossed.any() or crossed_slots(model, self.eps).size:
            return model
        lower = bounds.lower.copy()
        upper = bounds.upper.copy()
        lower[is_crossed] = upper[is_crossed] = (lower[is_crossed] + upper[is_crossed]) / 2
        return replace(model, bounds=Bounds(bounds.index, lower, upper))

    def invert(self, result: Result, /) -> Result:
        return result


class RoundedCosts(Reduction[Model, Result]):
    """Linear costs that are rounding errors beside the largest in their variable become zero.

    The diagonal of a Hermitian cost may have such imaginary parts. Taken literally, one on an
    unknown that nothing holds back would make the model unbounded.
    """

    def apply(self, model: Model, /) -> Model:
        if model.linear is None:
            return model
        costs = np.abs(model.linear)
        largest = np.maximum.reduceat(costs, model.starts)
        is_noise = costs < CANCELLATION * largest.repeat([block.size for block in model.blocks])
        is_noise = model.outside_floors(is_noise & (costs > 0) & (model.curvature == 0))
        if not is_noise.any():
            return model
        return replace(model, linear=np.where(is_noise, 0.0, model.linear))

    def invert(self, result: Result, /) -> Result:
        return result


def _with_zero_variances(model: Model) -> Model:
    """The model with zero for each variance whose ceiling is negative only by rounding."""
    for floor in model.floors:
        bounds = model.bounds
        ceiling = bounds.at(floor.diagonal)[1]
        if floor.sign < 0 or np.any(floor.offset) or not (ceiling < 0).any():
            continue
        positive = ceiling[np.isfinite(ceiling) & (ceiling > 0)]
        if not positive.size:
            continue
        noise = min(CANCELLATION * positive.max(), NEGLIGIBLE * positive.min())
        is_zero = np.isin(bounds.index, floor.diagonal[(-noise <= ceiling) & (ceiling < 0)])
        lower = np.where(is_zero & bounds.fixed, 0.0, bounds.lower)
        upper = np.where(is_zero, 0.0, bounds.upper)
        model = replace(model, bounds=Bounds(bounds.index, lower, upper))
    return model


def _is_stiff(local: LocalMap, weight: Array) -> bool:
    """Whether ½‖map(x)‖² dwarfs the weights, yet leaves a share of the directions to them."""
    curvature = local.normal_diagonal
    if not ((weight > 0) & (curvature > STIFF * weight)).any():
        return False
    inverse = np.divide(1.0, curvature, np.zeros(weight.size), where=curvature > 0)
    probe = np.random.default_rng(0).normal(size=weight.size) * np.sqrt(inverse)

    def hessian(direction: Array) -> Array:
        return local.map.adjoint(local.map.apply(direction))

    in_range = conjugate_gradients(
        hessian, hessian(probe), lambda r: inverse * r, PROJECTION_RESIDUAL, PROJECTION_STEPS
    )
    in_null_space = probe - in_range
    share = dense.dot(curvature * in_null_space, in_null_space)
    return share > NULL_SHARE * dense.dot(curvature * probe, probe)
