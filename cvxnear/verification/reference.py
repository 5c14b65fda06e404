"""Solve a rescaled copy of the problem, which shares no variable or constraint with it."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import scs

from cvxnear.runtime.interrupts import KEEP_CTRL_C
from cvxnear.runtime.streams import without_panic_reports
from cvxnear.verification.arrays import NOISE_LEVELS, Array, Unit, finite, largest, value_of
from cvxnear.verification.checks import Unsupported
from cvxnear.verification.conditions import CURVED, Duals, StandardConstraint, dual_of
from cvxnear.verification.domain import is_set
from cvxnear.verification.recorded_problem import RecordedProblem
from cvxnear.verification.rescaling import BACKEND, rescaled_atom
from cvxnear.verification.tape import Node, Values
from cvxnear.verification.units import Units

# Far tighter than the default tolerance, so that the reference adds no error of its own.
SETTINGS = {
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    cp.CLARABEL: {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_threads": 1},
}
PROOF_ERROR = 1e-2  # of a row's own terms; a proof that only nearly holds misses some row entirely


@dataclass
class Reference:
    """What an independent solver found, in the units of the original problem."""

    solver: str
    status: str
    point: Values | None  # None if the status comes with no point
    duals: Duals


def solve_copy(
    problem: RecordedProblem, values: Values, units: Units, solver: str, time_limit: float | None
) -> Reference:
    """Solve a copy of the problem, scaled by `units`, with one of CVXPY's own solvers.

    `values` supplies the constants. Raises Unsupported if the solver gives no answer.
    """
    options = dict(SETTINGS.get(solver, {}))
    if time_limit and solver == cp.SCS:
        options["time_limit_secs"] = time_limit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            copy = ScaledCopy(problem, values, units)
            status = _solve(copy.problem, solver, options)
            if status == cp.UNBOUNDED:
                # Solvers say this on finding a ray, even if there is no point for it to start from.
                feasibility = cp.Problem(cp.Minimize(0), copy.problem.constraints)
                feasibility_status = _solve(feasibility, solver, options)
                if feasibility_status == cp.INFEASIBLE:
                    status = cp.INFEASIBLE
                elif feasibility_status != cp.OPTIMAL:
                    status = cp.UNBOUNDED_INACCURATE
        except (cp.SolverError, cp.DCPError, ValueError, RuntimeError, TypeError) as error:
            reason = str(error).strip().partition("\n")[0]
            raise Unsupported(f"{solver} gave no answer: {reason}") from error
    return Reference(solver, status, copy.point(), copy.duals())


def _solve(problem: cp.Problem, solver: str, options: dict[str, float]) -> str:
    """Solve the problem and return its status.

    A status of infeasible or unbounded from SCS or Clarabel is marked inaccurate unless the
    solver's certificate holds in every row.
    """
    if not problem.variables():
        problem.solve()  # CVXPY evaluates it, without a solver
        return problem.status
    compiled = problem.get_problem_data(solver, solver_opts=options, canon_backend=BACKEND)
    data, chain, inverse = compiled
    with KEEP_CTRL_C, without_panic_reports():
        raw = chain.solve_via_data(problem, data, solver_opts=options)
    if solver == cp.SCS and raw["info"]["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt  # SCS takes the signal for itself
    problem.unpack_results(raw, chain, inverse)
    is_claim = problem.status in (cp.INFEASIBLE, cp.UNBOUNDED)
    if is_claim and solver in SETTINGS:
        vectors = (raw["x"], raw["s"], raw["y"]) if solver == cp.SCS else (raw.x, raw.s, raw.z)
        if not _certificate_holds(problem.status, data, *map(np.asarray, vectors)):
            return f"{problem.status}_inaccurate"
    return problem.status


def _certificate_holds(
    status: str, data: dict[str, Any], x: Array, slack: Array, dual: Array
) -> bool:
    """Whether a solver's certificate holds in every row's own units, once noise is dropped.

    That is Aᵀ dual = 0 for infeasibility, and Ax + slack = 0 and Px = 0 for a ray. A solver
    measures these against the whole vector, and so takes a distant solution for none.
    """
    A = data["A"]
    P = data.get("P")
    for level in NOISE_LEVELS:
        if status == cp.INFEASIBLE:
            holds = _cancels(A.T, _drop_below(dual, level * largest(dual)))
        else:
            ray = _drop_below(x, level * largest(x))
            holds = _cancels(A, ray, _drop_below(slack, level * largest(x)))
            holds = holds and (P is None or _cancels(P, ray))
        if holds:
            return True
    return False


def _drop_below(a: Array, noise: float) -> Array:
    """`a` with zeros for the entries whose absolute value is below `noise`."""
    return np.where(np.abs(a) >= noise, a, 0)


def _cancels(matrix: sp.sparray, x: Array, offset: Unit = 0.0) -> bool:
    """Whether each row of matrix · x + offset is small, relative to that row of |matrix| · |x|."""
    return bool(np.all(np.abs(matrix @ x + offset) <= PROOF_ERROR * (abs(matrix) @ np.abs(x))))


@functools.cache
def halves_hermitian_duals() -> bool:
    """Whether this CVXPY reports half the multiplier of a complex semidefinite constraint."""
    X = cp.Variable((2, 2), hermitian=True)
    cone = X >> 0
    with KEEP_CTRL_C:
        cp.Problem(cp.Minimize(cp.real(cp.trace(X))), [cone]).solve(cp.SCS)
    return round(2 * cone.dual_value[0, 0].real) < 2  # the true multiplier is I


def double_complex_duals(duals: Duals) -> Duals | None:
    """The duals with those of complex semidefinite constraints doubled, if this CVXPY halves them.

    Returns None if it does not, or if there is no such constraint.
    """
    doubled = {
        constraint: 2 * dual
        for constraint, dual in duals.items()
        if constraint.cone == "semidefinite" and np.iscomplexobj(dual)
    }
    if not doubled or not halves_hermitian_duals():
        return None
    return duals | doubled


class ScaledCopy:
    """A new CVXPY problem, scaled so that its variables, rows and atoms are all of about size 1."""

    def __init__(self, original: RecordedProblem, values: Values, units: Units) -> None:
        original.require_continuous()
        self.original = original
        self.values = values
        self.units = units
        self.variables = {variable: _without_bounds(variable.expr) for variable in original.domains}
        self.expressions: dict[Node, cp.Expression] = {}  # equal to each node, in the new variables
        for node in original.tape.nodes:
            self.expressions[node] = self._copy_node(node)
        copies = {item: self._copy_constraint(item) for item in original.constraints}
        self.copies = {item: copy for item, copy in copies.items() if copy is not None}
        constraints = [constraint for constraint, _, _ in self.copies.values()]
        cost = self.expressions[original.objective] * (original.sense / units.cost)
        self.problem = cp.Problem(cp.Minimize(cost), constraints + self._bound_constraints())

    def _copy_node(self, node: Node) -> cp.Expression:
        """An expression equal to the node, in the scaled variables and its arguments' copies."""
        if node.kind == "variable":
            return cp.multiply(self.units.size[node], self.variables[node])
        if not node.varies:
            return cp.Constant(finite(self.values[node]))
        args = [self.expressions[arg] for arg in node.args]
        return rescaled_atom(node, args, self.units.node_size)

    def _copy_constraint(
        self, constraint: StandardConstraint
    ) -> tuple[cp.Constraint, Unit, Array] | None:
        """A constraint with each row divided by its unit; that unit; and a mask of the rows kept.

        Rows with an infinite bound are dropped. Returns None if no row is left.
        """
        sides = [self.expressions[side] for side in constraint.sides]
        if constraint.cone == "other":
            return constraint.original.copy(sides), 1.0, np.array(True)
        unit = self.units.of_rows(constraint, self.values)
        unit = np.where(unit > 0, unit, 1.0)
        if constraint.cone in CURVED:  # only one number for each cone keeps its form
            unit = unit.max(axis=0)
        unscaled = sides[0] - sides[1] if len(sides) == 2 else constraint.sign * sides[0]
        g = cp.multiply(np.ones(constraint.shape) / unit, unscaled)
        is_kept = np.asarray(constraint.value(self.values).real > -np.inf)
        if constraint.cone == "entrywise":
            return (_select(g, is_kept) <= 0, unit, is_kept) if is_kept.any() else None
        if constraint.cone == "second-order":
            columns = np.flatnonzero(is_kept[0])
            if not columns.size:
                return None
            cones = cp.SOC(-g[0, columns], -g[1:, columns])
            return cones, unit, np.broadcast_to(is_kept[0], constraint.shape)
        if constraint.cone in CURVED:
            return _curved_cones(constraint, -g), unit, is_kept
        return (g == 0 if constraint.cone == "zero" else g << 0), unit, is_kept

    def _bound_constraints(self) -> list[cp.Constraint]:
        """The finite entries of the variables' `bounds`, as constraints on the scaled variables."""
        constraints = []
        for variable, domain in self.original.domains.items():
            if not is_set(variable.expr.attributes["bounds"]):
                continue
            for sign, bound in ((-1, domain.lower), (1, domain.upper)):
                bound = np.broadcast_to(bound, variable.expr.shape) / self.units.size[variable]
                is_finite = np.isfinite(bound)
                if is_finite.any():
                    difference = _select(self.variables[variable] - finite(bound), is_finite)
                    constraints.append(sign * difference <= 0)
        return constraints

    def point(self) -> Values | None:
        """The solved copy's point, scaled back to the original variables; None if it has none."""
        if self.problem.status not in cp.settings.SOLUTION_PRESENT:
            return None
        point = {}
        for variable, scaled in self.variables.items():
            x = value_of(scaled)
            if x is None:  # it was only in rows that were dropped
                point[variable] = 0 * self.values[variable]
            else:
                point[variable] = self.units.size[variable] * x.reshape(variable.expr.shape)
        return point

    def duals(self) -> Duals:
        """The solved copy's duals, scaled back to the original constraints; 0 in dropped rows."""
        dropped = [item for item in self.original.supported if item not in self.copies]
        duals = {constraint: np.zeros(constraint.shape) for constraint in dropped}
        for constraint, (copy, unit, is_kept) in self.copies.items():
            scaled = None if constraint.cone == "other" else dual_of(copy)
            if scaled is not None:
                dual = np.zeros(constraint.shape, scaled.dtype)
                dual[is_kept] = scaled.ravel()
                duals[constraint] = dual * self.units.cost / unit
        return double_complex_duals(duals) or duals


def _curved_cones(constraint: StandardConstraint, columns: cp.Expression) -> cp.Constraint:
    """The constraint that each column is in the cone that it has in this constraint."""
    if constraint.cone == "exponential":
        return cp.ExpCone(columns[0], columns[1], columns[2])
    if constraint.weights.shape == (2, 1):  # CVXPY 1.6 takes a lone such cone only as scalars
        return cp.PowCone3D(columns[0, 0], columns[1, 0], columns[2, 0], constraint.weights[0, 0])
    return cp.PowConeND(columns[:-1], columns[-1], constraint.weights)


def _without_bounds(variable: cp.Variable) -> cp.Variable:
    """A new variable of the same shape, with all the same attributes except `bounds`."""
    attributes = {
        name: value
        for name, value in variable.attributes.items()
        if name != "bounds" and is_set(value)
    }
    return cp.Variable(variable.shape, **attributes)


def _select(expr: cp.Expression, mask: Array) -> cp.Expression:
    """The entries of an expression where the mask is true; the expression itself if all are."""
    return expr if mask.all() else expr[mask]
