"""Clarabel and SCS as methods of last resort."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import clarabel
import numpy as np
import scs

from cvxnear.linalg import Array, dense
from cvxnear.methods.cone_program import ConeProgram, ConeRows
from cvxnear.methods.method import Method, Step
from cvxnear.model import Model, Options, Point
from cvxnear.model.declined import Declined
from cvxnear.model.functions.epigraph import Kind
from cvxnear.psd import Packing
from cvxnear.reduce.presolve import Prepared
from cvxnear.runtime.interrupts import KEEP_CTRL_C
from cvxnear.runtime.memory import fits_in_memory
from cvxnear.runtime.streams import without_panic_reports

# Clarabel declines a model that would take it longer, since SCS is then the better bet.
LONGEST_INTERIOR_SECONDS = 60.0


@dataclass(frozen=True)
class GeneralSolverSettings:
    """What Clarabel and SCS are asked for, and the estimates of their cost."""

    clarabel_tolerance: float = 1e-6  # times eps: it measures by norms, the judge by entries
    scs_tolerance: float = 1e-2  # times eps, for the same reason; it cannot reach much more
    max_step_fraction: float = 0.7  # stays near the central path, where X is as accurate as the gap
    scs_iterations: int = 5000  # by default; SCS's default would take hours on a large matrix
    factorisations: int = 25  # that Clarabel usually makes, with a dense block for each cone
    flops_per_second: float = 1e10  # about its speed in them
    setup_seconds: float = 0.02  # to write the cone program, and for the judge
    seconds_per_nonzero: float = 3e-6  # over a whole solve, as measured on dense rows
    bytes_per_block_entry: int = 55  # at the peak, as measured for those blocks
    bytes_per_nonzero: int = 400  # at the peak, as measured for the program's matrix


SETTINGS = GeneralSolverSettings()


class GeneralSolver(Method[None]):
    """An outside solver on the model's `ConeProgram`, which may hold any of its functions.

    Scaling: each unknown and each term's argument is divided by its guessed scale.
    Stopping: it runs to its end in one step, at a tolerance well below eps. The time limit in its
    options is the time that is left. What it returns goes to the judge like any other candidate.
    """

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        self.prepared = prepared
        self.options = options
        self.program = ConeProgram(prepared)

    def solve(self) -> tuple[Array, Array, float, float]:
        """The primal and dual vectors, or a certificate in one of them, and their residuals."""
        raise NotImplementedError

    def step(self, goal: float) -> Step:
        """Run the solver to its end, and keep its answer in the model's units."""
        model = self.prepared.model
        finite = (np.nan_to_num(part, posinf=1, neginf=1) for part in self.solve())
        primal, dual, primal_residual, dual_residual = finite
        self.x = primal[: model.size] * self.prepared.scales.unit
        self.multipliers = self.program.multipliers(dual)[: len(model.terms)]
        return Step(float(primal_residual), float(dual_residual), is_stuck=True)

    def point(self) -> Point:
        """The solver's answer, with each semidefinite matrix projected on its cone."""
        floors = self.prepared.model.floors
        projected = tuple(self.prepared.projected_argument(floor, self.x) for floor in floors)
        return Point(self.x, self.multipliers, projected)

    def proposals(self) -> Iterator[list[Array]]:
        """The dual vector, in which the solver returns a certificate of infeasibility."""
        yield self.multipliers

    def rays(self) -> Iterator[Array]:
        """The primal vector, in which the solver returns a direction of unboundedness."""
        yield self.x


class Clarabel(GeneralSolver):
    """The interior-point solver Clarabel, for a model whose cones are small."""

    name = "CLARABEL"

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """Raises Declined if its dense blocks would take too long, or not fit in memory."""
        orders = [term.function.dense_block() for term in prepared.model.terms]
        allowed_seconds = min(options.time_limit_secs or math.inf, LONGEST_INTERIOR_SECONDS)
        if cls.estimate(prepared.model) > allowed_seconds:
            raise Declined("the model is too large for an interior-point method")
        block_bytes = SETTINGS.bytes_per_block_entry * sum(order**2 for order in orders)
        _require_memory(prepared.model, block_bytes, options)
        return cls

    @staticmethod
    def estimate(model: Model) -> float:
        """The seconds of a whole solve: for the cones' dense blocks, and for the coefficients."""
        flops = sum(term.function.dense_block() ** 3 / 3 for term in model.terms)
        nonzeros = sum(mapped.map.nonzeros for mapped in model.mapped)
        blocks = SETTINGS.factorisations * flops / SETTINGS.flops_per_second
        return SETTINGS.setup_seconds + blocks + SETTINGS.seconds_per_nonzero * nonzeros

    def solve(self) -> tuple[Array, Array, float, float]:
        """Clarabel's primal and dual vectors and residuals. A breakdown raises LinAlgError."""
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.time_limit = self.options.time_limit_secs or math.inf
        tolerance = max(SETTINGS.clarabel_tolerance * self.options.eps, dense.ROUNDING)
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        settings.tol_infeas_abs = settings.tol_infeas_rel = tolerance
        settings.chordal_decomposition_enable = False
        settings.max_step_fraction = SETTINGS.max_step_fraction
        settings.max_threads = 1  # a forked child would wait for the threads of its parent's pool
        program = self.program
        cones = [cone for rows in program.cones for cone in _clarabel_cones(rows)]
        data = program.hessian, program.cost, program.matrix, program.constant
        try:
            with without_panic_reports():
                solution = clarabel.DefaultSolver(*data, cones, settings).solve()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in Rust is not an Exception
            raise np.linalg.LinAlgError(f"Clarabel broke down: {error}") from None
        return np.array(solution.x), np.array(solution.z), solution.r_prim, solution.r_dual


def _clarabel_cones(rows: ConeRows) -> list[object]:
    """Clarabel's object for each cone of these rows."""
    if rows.kind == Kind.EXPONENTIAL:
        return [clarabel.ExponentialConeT() for _ in rows.dimensions]
    if rows.kind == Kind.POWER:
        return [clarabel.PowerConeT(alpha) for alpha in rows.membership.exponents]
    cone_types = {
        Kind.ZERO: clarabel.ZeroConeT,
        Kind.NONNEGATIVE: clarabel.NonnegativeConeT,
        Kind.SECOND_ORDER: clarabel.SecondOrderConeT,
        Kind.SEMIDEFINITE: clarabel.PSDTriangleConeT,
    }
    return [cone_types[rows.kind](dimension) for dimension in rows.dimensions]


class Scs(GeneralSolver):
    """The first-order solver SCS, for a model that is too large for Clarabel."""

    name = "SCS"

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """Raises Declined if the cone program would not fit in memory."""
        _require_memory(prepared.model, 0.0, options)
        return cls

    def solve(self) -> tuple[Array, Array, float, float]:
        """SCS's primal and dual vectors, with the dual in the program's order, and residuals."""
        program = self.program
        order = _scs_row_order(program)
        data = {
            "P": program.hessian,
            "c": program.cost,
            "A": program.matrix[order],
            "b": program.constant[order],
        }
        tight = replace(self.options, eps=SETTINGS.scs_tolerance * self.options.eps)
        settings = {"max_iters": SETTINGS.scs_iterations, "eps_infeas": tight.eps} | tight.for_scs()
        with KEEP_CTRL_C:
            solution = scs.solve(data, _scs_cones(program), verbose=False, **settings)
        info = solution["info"]
        if "interrupted" in info["status"]:
            raise KeyboardInterrupt
        dual = np.empty(order.size)
        dual[order] = solution["y"]
        return solution["x"], dual, info["res_pri"], info["res_dual"]


def _scs_cones(program: ConeProgram) -> dict[str, object]:
    """The dictionary in which SCS takes the sizes of the program's cones."""
    sizes: dict[Kind, list[int]] = {kind: [] for kind in Kind}
    for rows in program.cones:
        sizes[rows.kind] += rows.dimensions
    return {
        "z": sum(sizes[Kind.ZERO]),
        "l": sum(sizes[Kind.NONNEGATIVE]),
        "q": sizes[Kind.SECOND_ORDER],
        "s": sizes[Kind.SEMIDEFINITE],
        "ep": len(sizes[Kind.EXPONENTIAL]),
        "p": [float(alpha) for rows in program.cones for alpha in rows.membership.exponents],
    }


def _scs_row_order(program: ConeProgram) -> Array:
    """The program's rows in SCS's order, which lists each upper triangle by rows, not columns."""
    order = np.arange(program.constant.size)
    for cone, end in zip(program.cones, program.ends, strict=True):
        if cone.kind == Kind.SEMIDEFINITE:
            (n,) = cone.dimensions
            start = end - cone.constant.size
            order[start:end] = start + Packing(n).table().reshape(n, n)[np.triu_indices(n)]
    return order


GENERAL_SOLVERS = {solver.name: solver for solver in (Clarabel, Scs)}


def _require_memory(model: Model, extra_bytes: float, options: Options) -> None:
    """Raises Declined unless the model's cone program, and so many bytes more, fit in memory."""
    nonzeros = model.size + sum(term.map.nonzeros for term in model.mapped)
    needed = SETTINGS.bytes_per_nonzero * nonzeros + extra_bytes
    if not fits_in_memory(needed, options.max_memory_gb):
        raise Declined("its cone program would not fit in memory")
