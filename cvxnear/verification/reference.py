"""Solve a rescaled copy of the problem, which shares no variable or constraint with it."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.runtime.interrupts import KEEP_CTRL_C
from cvxnear.runtime.streams import without_panic_reports
from cvxnear.verification import nonlinear
from cvxnear.verification.arrays import NOISE_LEVELS, Array, Unit, dense, finite, largest, value_of
from cvxnear.verification.conditions import Condition, Duals, dual_of
from cvxnear.verification.domain import is_set
from cvxnear.verification.linear import Unsupported
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Node, Values
from cvxnear.verification.units import Units

# Far tighter than the default tolerance, so that the reference adds no error of its own.
SETTINGS = {
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
    cp.CLARABEL: {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10, "max_threads": 1},
}
SCS_INTERRUPTED = -5  # its status after Ctrl-C
PROOF_ERROR = 1e-2  # of a row's own terms; a proof that only nearly holds misses some row entirely
BACKEND = cp.SCIPY_CANON_BACKEND  # the default, in C++, kills the process on some spellings


@dataclass
class Reference:
    solver: str
    status: str
    point: Values | None
    duals: Duals


def solve_copy(
    statement: Statement, values: Values, units: Units, solver: str, time_limit: float | None
) -> Reference:
    """Raises Unsupported if the solver gives no answer."""
    options = dict(SETTINGS.get(solver, {}))
    if time_limit and solver == cp.SCS:
        options["time_limit_secs"] = time_limit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            copy = _Copy(statement, values, units)
            status = _solve(copy.problem, solver, options)
            if status == cp.UNBOUNDED:
                # Solvers say this on finding a ray, even if there is no point for it to start from.
                feasibility = cp.Problem(cp.Minimize(0), copy.problem.constraints)
                found = _solve(feasibility, solver, options)
                if found != cp.OPTIMAL:
                    status = found if found == cp.INFEASIBLE else cp.UNBOUNDED_INACCURATE
        except (cp.SolverError, cp.DCPError, ValueError, RuntimeError) as error:
            reason = str(error).strip().partition("\n")[0]
            raise Unsupported(f"{solver} gave no answer: {reason}") from error
    return Reference(solver, status, copy.point(), copy.duals())


def _solve(problem: cp.Problem, solver: str, options: dict[str, float]) -> str:
    if not problem.variables():
        problem.solve()  # CVXPY evaluates it, without a solver
        return problem.status
    compiled = problem.get_problem_data(solver, solver_opts=options, canon_backend=BACKEND)
    data, chain, inverse = compiled
    with KEEP_CTRL_C, without_panic_reports():
        raw = chain.solve_via_data(problem, data, solver_opts=options)
    if solver == cp.SCS and raw["info"]["status_val"] == SCS_INTERRUPTED:
        raise KeyboardInterrupt  # SCS takes the signal for itself
    problem.unpack_results(raw, chain, inverse)
    is_claim = problem.status in (cp.INFEASIBLE, cp.UNBOUNDED)
    if is_claim and solver in SETTINGS:
        vectors = (raw["x"], raw["s"], raw["y"]) if solver == cp.SCS else (raw.x, raw.s, raw.z)
        if not _is_proved(problem.status, data, *map(np.asarray, vectors)):
            return f"{problem.status}_inaccurate"
    return problem.status


def _is_proved(status: str, data: dict[str, Any], x: Array, slack: Array, dual: Array) -> bool:
    """Whether the solver's proof holds in every row's own units.

    That is Aᵀ dual = 0 for infeasibility, and Ax + slack = 0 and Px = 0 for a ray. A solver
    measures these against the whole vector, and so takes a distant solution for none.
    """
    A, P = data["A"], data.get("P")
    for level in NOISE_LEVELS:
        if status == cp.INFEASIBLE:
            holds = _cancels(A.T, _above(dual, level * largest(dual)))
        else:
            ray = _above(x, level * largest(x))
            holds = _cancels(A, ray, _above(slack, level * largest(x)))
            holds = holds and (P is None or _cancels(P, ray))
        if holds:
            return True
    return False


def _above(a: Array, noise: float) -> Array:
    return np.where(np.abs(a) >= noise, a, 0)


def _cancels(matrix: sp.sparray, x: Array, offset: Unit = 0.0) -> bool:
    """Whether matrix · x + offset is small in each row, beside that row's terms."""
    return bool(np.all(np.abs(matrix @ x + offset) <= PROOF_ERROR * (abs(matrix) @ np.abs(x))))


@functools.cache
def halves_hermitian_duals() -> bool:
    """Whether this CVXPY reports half the multiplier of a complex semidefinite constraint."""
    X = cp.Variable((2, 2), hermitian=True)
    cone = X >> 0
    with KEEP_CTRL_C:
        cp.Problem(cp.Minimize(cp.real(cp.trace(X))), [cone]).solve(cp.SCS)
    return round(2 * cone.dual_value[0, 0].real) < 2  # the true multiplier is I


def doubled(duals: Duals) -> Duals | None:
    """The duals with that halving undone, or None where it does not arise."""
    affected = {c for c, y in duals.items() if c.cone == "semidefinite" and np.iscomplexobj(y)}
    if not affected or not halves_hermitian_duals():
        return None
    return {c: 2 * y if c in affected else y for c, y in duals.items()}


class _Copy:
    """The problem in variables, rows and nonlinear terms that are all of about unit size."""

    def __init__(self, statement: Statement, values: Values, units: Units) -> None:
        self.values, self.units = values, units
        statement.require_continuous()
        self.variables = {v: _without_bounds(v.expr) for v in statement.domains}
        self.built: dict[Node, cp.Expression] = {}
        for node in statement.tape.nodes:
            self.built[node] = self._expression(node)
        self.rows = {c: row for c in statement.conditions if (row := self._constraint(c))}
        self.conditions = statement.known
        constraints = [constraint for constraint, _, _ in self.rows.values()]
        for v, domain in statement.domains.items():
            if not is_set(v.expr.attributes["bounds"]):
                continue
            for sign, bound in ((-1, domain.lower), (1, domain.upper)):
                bound = np.broadcast_to(bound, v.expr.shape) / units.size[v]
                if (keep := np.isfinite(bound)).any():
                    constraints.append(sign * _select(self.variables[v] - finite(bound), keep) <= 0)
        cost = self.built[statement.objective] * (statement.sense / units.cost)
        self.problem = cp.Problem(cp.Minimize(cost), constraints)

    def _expression(self, node: Node) -> cp.Expression:
        if node.kind == "variable":
            return cp.multiply(self.units.size[node], self.variables[node])
        if not node.varies:
            return cp.Constant(finite(self.values[node]))
        atom, args = node.expr, [self.built[arg] for arg in node.args]
        if node.affine:
            return atom.copy(args)
        unit = max(largest(self.units.spread[arg]) for arg in node.args if arg.varies) or 1.0
        if node.kind in nonlinear.KINKS:
            return unit * atom.copy([arg / unit for arg in args])
        if node.kind == "huber":
            return unit**2 * cp.huber(args[0] / unit, dense(atom.M.value).item() / unit)
        if node.kind == "power":
            return unit ** float(atom.p.value) * atom.copy([args[0] / unit])
        if node.kind in ("quad_over_lin", "quad_form") and not node.args[1].varies:
            return unit**2 * atom.copy([args[0] / unit, args[1]])
        return atom.copy(args)

    def _constraint(self, c: Condition) -> tuple[cp.Constraint, Unit, Array] | None:
        """The scaled constraint, the unit of its rows, and which rows have a finite bound."""
        sides = [self.built[side] for side in c.sides]
        if c.cone == "other":
            return c.constraint.copy(sides), 1.0, np.array(True)
        unit = self.units.row(c, self.values)
        unit = np.where(unit > 0, unit, 1.0)
        excess = sides[0] - sides[1] if len(sides) == 2 else c.sign * sides[0]
        g = cp.multiply(np.ones(c.shape) / unit, excess)
        keep = np.asarray(c.value(self.values).real > -np.inf)
        if c.cone == "entrywise":
            return (_select(g, keep) <= 0, unit, keep) if keep.any() else None
        if c.cone == "second-order":
            if not (cones := np.flatnonzero(keep[0])).size:
                return None
            return cp.SOC(-g[0, cones], -g[1:, cones]), unit, np.broadcast_to(keep[0], c.shape)
        return (g == 0 if c.cone == "zero" else g << 0), unit, keep

    def point(self) -> Values | None:
        if self.problem.status not in cp.settings.SOLUTION_PRESENT:
            return None
        found = {v: value_of(x) for v, x in self.variables.items()}
        return {
            v: 0 * self.values[v] if x is None else self.units.size[v] * x.reshape(v.expr.shape)
            for v, x in found.items()
        }

    def duals(self) -> Duals:
        duals = {c: np.zeros(c.shape) for c in self.conditions if c not in self.rows}
        for c, (constraint, unit, keep) in self.rows.items():
            if c.cone != "other" and (found := dual_of(constraint)) is not None:
                dual = np.zeros(c.shape, found.dtype)
                dual[keep] = found.ravel()
                duals[c] = dual * self.units.cost / unit
        return doubled(duals) or duals


def _without_bounds(variable: cp.Variable) -> cp.Variable:
    attributes = {k: a for k, a in variable.attributes.items() if k != "bounds" and is_set(a)}
    return cp.Variable(variable.shape, **attributes)


def _select(expr: cp.Expression, keep: Array) -> cp.Expression:
    return expr if keep.all() else expr[keep]
