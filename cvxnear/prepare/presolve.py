"""What can be settled, or must be repaired, before any method runs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxnear.core.proofs import only, prove_crossed, prove_infeasible
from cvxnear.judge.certificates import MARGIN, Refuter
from cvxnear.judge.sizes import own_sizes, stated_variances, variable_reach
from cvxnear.kernels import dense
from cvxnear.kernels.cg import conjugate_gradients
from cvxnear.kernels.dense import Array
from cvxnear.kernels.entries import is_scalar
from cvxnear.model.functions import HALF_SQUARE, Cone, Interval
from cvxnear.model.maps import LinearMap
from cvxnear.model.problem import Bounds, Model, Term
from cvxnear.model.result import Point, Result
from cvxnear.prepare.faces import exposing_rows, forced_directions
from cvxnear.prepare.plain import Plain, as_plain
from cvxnear.prepare.scales import Scales, measure

# A square that is this many times more curved than the weights acts as a constraint.
STIFF = 300.0
# A variance that is negative by this many roundings of the largest one is a zero that cancelled.
ROUNDINGS = 4


@dataclass
class Prepared:
    """A model that is ready for a method; or, if `proof` is set, known to be infeasible."""

    model: Model
    scales: Scales
    proof: Result | None = None

    @cached_property
    def refuter(self) -> Refuter:
        return Refuter(self.model)

    @cached_property
    def plain(self) -> Plain | str:
        """The model as one least-squares SDP, or the reason why it is not one."""
        return as_plain(self.model, self.scales)

    @cached_property
    def unchanged(self) -> Point | None:
        """The minimum of the objective within the bounds, if it satisfies everything else."""
        model = self.model
        if model.linear is not None or not all(t.function.is_constraint for t in model.terms):
            return None
        x = _centre(self) if model.squares else model.target.copy()
        if x is None:
            return None
        x = model.bounds.clip(x)
        arguments = [term.argument(x) for term in model.terms]
        order = sorted(range(len(arguments)), key=lambda k: k != model.rows)
        if all(_holds(self, k, arguments[k]) for k in order):
            return Point(x, arguments, [np.zeros(z.size) for z in arguments])
        return None


def presolve(model: Model, eps: float) -> Prepared:
    """The judge sees the model that this returns, so no change to it may depend on a guess."""
    model = _without_negative_dust(_stiff_squares_as_terms(model))
    crossed = _clearly_crossed(model, eps)
    if crossed.size:
        return Prepared(model, measure(model), prove_crossed(model, crossed))
    model = replace(model, bounds=_uncrossed(model.bounds))
    scales, refuter = measure(model), Refuter(model)
    proposals = [_missed_rows(model, scales)]
    terms = list(model.terms)
    for floor in model.floors:
        variances = stated_variances(model, floor)
        directions, values = forced_directions(model.bounds, floor, variances)
        if values.size and values.min() < -MARGIN:
            worst = dense.gram(directions[:, [values.argmin()]])
            proposals.append(only(model, floor.term, floor.cone.multiplier(worst)))
        null = np.hstack([directions, exposing_rows(model, floor, variances)[0]])
        if null.size:
            terms[floor.term] = replace(terms[floor.term], function=replace(floor.cone, null=null))
    proofs = (prove_infeasible(refuter, scales, proposal) for proposal in proposals if proposal)
    return Prepared(replace(model, terms=tuple(terms)), scales, next(filter(None, proofs), None))


def _without_negative_dust(model: Model) -> Model:
    """Variances such as 0.3 − 0.2 − 0.1 become the zeros that they stand for."""
    for floor in model.floors:
        ceiling = model.bounds.at(floor.diagonal)[1]
        if floor.sign < 0 or np.any(floor.offset) or not (ceiling < 0).any():
            continue
        noise = ROUNDINGS * dense.ROUNDING * ceiling[np.isfinite(ceiling)].max()
        dust = np.isin(model.bounds.index, floor.diagonal[(-noise <= ceiling) & (ceiling < 0)])
        lower = np.where(dust & model.bounds.fixed, 0.0, model.bounds.lower)
        upper = np.where(dust, 0.0, model.bounds.upper)
        model = replace(model, bounds=Bounds(model.bounds.index, lower, upper))
    return model


def _stiff_squares_as_terms(model: Model) -> Model:
    """Append them to the terms, where they get multipliers of their own.

    Otherwise their curvature would set the tolerance, also along the directions they leave free.
    """
    if model.root_constant is not None:
        return model
    squares, terms = [], list(model.terms)
    for square in model.squares:
        if _is_stiff(square.map, model.weight):
            terms.append(Term(square.map, square.offset, HALF_SQUARE, square.label))
        else:
            squares.append(square)
    return replace(model, squares=tuple(squares), terms=tuple(terms))


def _is_stiff(linear_map: LinearMap, weight: Array) -> bool:
    """Whether ½‖map(x)‖² dwarfs the weights, yet leaves a share of the directions to them."""
    curvature = linear_map.squared.adjoint(np.ones(linear_map.size))
    if not ((weight > 0) & (curvature > STIFF * weight)).any():
        return False
    inverse = np.divide(1.0, curvature, np.zeros(weight.size), where=curvature > 0)
    probe = np.random.default_rng(0).normal(size=weight.size) * np.sqrt(inverse)

    def hessian(d: Array) -> Array:
        return linear_map.adjoint(linear_map.apply(d))

    unseen = probe - conjugate_gradients(hessian, hessian(probe), lambda r: inverse * r, 1e-6, 50)
    return dense.dot(curvature * unseen, unseen) > 1e-3 * dense.dot(curvature * probe, probe)


def _clearly_crossed(model: Model, eps: float) -> Array:
    """The slots of the bounds that cross by more than eps of their own size."""
    bounds = model.bounds
    if not (bounds.lower > bounds.upper).any():
        return np.zeros(0, int)
    x = bounds.clip(model.target.copy())
    slack = eps * own_sizes(model, x) + ROUNDINGS * dense.ROUNDING * variable_reach(model, abs(x))
    return np.flatnonzero(bounds.lower - bounds.upper > slack[bounds.where])


def _uncrossed(bounds: Bounds) -> Bounds:
    """Bounds that cross by rounding, as from a slightly asymmetric matrix, meet halfway."""
    crossed = bounds.lower > bounds.upper
    if not crossed.any():
        return bounds
    lower, upper = bounds.lower.copy(), bounds.upper.copy()
    lower[crossed] = upper[crossed] = (lower[crossed] + upper[crossed]) / 2
    return Bounds(bounds.index, lower, upper)


def _missed_rows(model: Model, scales: Scales) -> list[Array]:
    """A proposed certificate from the general constraints that only read fixed entries."""
    if model.rows is None:
        return []
    term, fixed = model.terms[model.rows], model.bounds.subset(model.bounds.fixed)
    free, x = np.ones(model.size), fixed.clip(np.zeros(model.size))
    free[fixed.index] = 0.0
    z, scale = term.argument(x), scales.arguments[model.rows]
    misses = (z - term.function.prox(z, None)) * (term.map.squared.apply(free) == 0)
    return only(model, model.rows, misses / scale**2) if misses.any() else []


def _centre(problem: Prepared) -> Array | None:
    """The minimum under full two-sided weights, if no bound moves it."""
    if isinstance(problem.plain, str):
        return None
    x = problem.plain.unknowns(problem.plain.target)
    moved = (problem.model.bounds.clip(x.copy()) - x) / problem.scales.unit
    return x if dense.largest(moved) < 1e-11 else None


def _holds(problem: Prepared, k: int, z: Array) -> bool:
    term = problem.model.terms[k]
    if isinstance(term.function, Cone):
        packing = term.function.packing
        upper = packing.unpack(z)
        if not is_scalar(term.offset):  # subtracting the floor has rounded the diagonal
            rounding = 8 * packing.n * dense.ROUNDING * np.abs(term.offset[packing.diagonal])
            np.fill_diagonal(upper, z[packing.diagonal] + rounding)
        return dense.is_semidefinite(upper)
    slack = 1e-12 if isinstance(term.function, Interval) else 0.0
    return dense.largest((term.function.prox(z, 1.0) - z) / problem.scales.arguments[k]) <= slack
