"""Clarabel and SCS as methods of last resort, on the model in its own units.

Each runs to its end in one step. What it returns goes to the judge like any other candidate.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
import scs

from cvxnear.linalg import Array, dense
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.method import Method, Step
from cvxnear.model import Model, Options, Point, Term
from cvxnear.model.declined import Declined
from cvxnear.model.functions import HALF_SQUARE
from cvxnear.model.functions.epigraph import Kind, select
from cvxnear.psd import Packing
from cvxnear.reduce.presolve import Prepared
from cvxnear.runtime.interrupts import KEEP_CTRL_C
from cvxnear.runtime.memory import fits_in_memory
from cvxnear.runtime.streams import without_panic_reports

# Their tolerances are normwise and the judge's are entrywise, so they are asked for more than eps.
CLARABEL_MARGIN, SCS_MARGIN = 1e-6, 1e-2
# Shorter steps keep Clarabel near its central path, where X is as accurate as the gap.
CENTRED_STEP = 0.7
# Clarabel factorises a dense block for each cone, about this often, at about this speed.
FACTORISATIONS, FLOPS_PER_SECOND = 25, 1e10
# Beyond this many seconds SCS is the better bet.
LONGEST_INTERIOR_SECONDS = 60.0
# Peak memory, as measured for an entry of a dense block and for a nonzero of the program.
BYTES_PER_BLOCK_ENTRY, BYTES_PER_NONZERO = 55, 400
# Unless the user says otherwise. SCS's own default would take hours on a large matrix.
SCS_ITERATIONS = 5000


class ConeProgram:
    """minimise ½ uᵀ diag(curvature) u + cost·u  subject to  constant − matrix·u in the cones.

    u is x in its units, followed by the terms' helpers. The objective is in units of energy.
    """

    def __init__(self, prepared: Prepared) -> None:
        model, unit, energy = prepared.model, prepared.scales.unit, prepared.scales.energy
        costs = [-model.weight * model.target * unit]
        costs[0] += 0.0 if model.linear is None else model.linear * unit
        curvatures, self.cones = [model.weight * unit**2], []
        self.sizes: list[Array] = []
        for k, (term, size) in enumerate(_all_terms(prepared)):
            self.sizes.append(size := term.function.pooled(size))
            form, start = term.function.epigraph(size), sum(cost.size for cost in costs)
            rows = sp.diags_array(1 / size) @ term.map.written.sparse() @ sp.diags_array(unit)
            for kind, own, constant in form.memberships:
                of_z, of_helpers = own[:, : size.size], own[:, size.size :]
                constant = constant + of_z @ (term.offset / size)
                self.cones.append(ConeRows(kind, k, of_z, of_z @ rows, of_helpers, start, constant))
            costs.append(form.cost)
            curvatures.append(np.broadcast_to(form.curvature, form.cost.shape))
        self.cones = sorted((b for b in self.cones if b.constant.size), key=lambda b: b.kind)
        self.cost = np.concatenate(costs) / energy
        self.hessian = sp.csc_matrix(sp.diags_array(np.concatenate(curvatures) / energy))
        self.matrix = -sp.csc_matrix(sp.vstack([b.widened(self.cost.size) for b in self.cones]))
        self.constant = np.concatenate([rows.constant for rows in self.cones])
        self.ends = np.cumsum([rows.constant.size for rows in self.cones])

    def multipliers(self, dual: Array, energy: float) -> list[Array]:
        """Those of the terms, in the order of `_all_terms`."""
        ys = [np.zeros(size.size) for size in self.sizes]
        for rows, own in zip(self.cones, np.split(dual, self.ends), strict=False):
            ys[rows.term] -= energy * (rows.of_argument.T @ own) / self.sizes[rows.term]
        return ys


class ConeRows(NamedTuple):
    """The rows of one cone."""

    kind: Kind
    term: int
    of_argument: sp.csr_array
    of_unknowns: sp.csr_array
    of_helpers: sp.csr_array
    first_helper: int
    constant: Array

    @property
    def order(self) -> int:
        """The size of the cone, as the solvers count it; of exponential ones, their number."""
        size = self.constant.size
        if self.kind == Kind.EXPONENTIAL:
            return size // 3
        return math.isqrt(2 * size) if self.kind == Kind.SEMIDEFINITE else size

    def widened(self, width: int) -> sp.csr_array:
        unknowns, helpers = (np.arange(m.shape[1]) for m in (self.of_unknowns, self.of_helpers))
        own = self.of_helpers @ select(self.first_helper + helpers, width)
        return self.of_unknowns @ select(unknowns, width) + own


def _all_terms(prepared: Prepared) -> Iterator[tuple[Term, Array]]:
    """The model's terms, then its squares and bounds as terms, each with its argument's size."""
    model, scales, bounds = prepared.model, prepared.scales, prepared.model.bounds
    yield from zip(model.terms, scales.arguments, strict=True)
    for square in model.squares:
        size = np.full(square.map.size, scales.energy**0.5)
        yield Term(square.map, square.offset, HALF_SQUARE, square.label), size
    chosen = Matrix.picking(bounds.index, model.size)
    yield Term(chosen, 0.0, bounds.interval, "the bounds"), scales.unit[bounds.index]


class GeneralSolver(Method[None]):
    """The time limit in its options is the time that is left."""

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        self.prepared, self.options, self.program = prepared, options, ConeProgram(prepared)

    def solve(self) -> tuple[Array, Array, float, float]:
        """The primal and dual vectors, or a certificate in one of them, and their residuals."""
        raise NotImplementedError

    def step(self, goal: float) -> Step:
        model, scales = self.prepared.model, self.prepared.scales
        primal, dual, *residuals = (np.nan_to_num(a, posinf=1, neginf=1) for a in self.solve())
        self.x = primal[: model.size] * scales.unit
        self.ys = self.program.multipliers(dual, scales.energy)[: len(model.terms)]
        return Step(float(residuals[0]), float(residuals[1]), is_stuck=True)

    def point(self) -> Point:
        floors = self.prepared.model.floors
        return Point(self.x, self.ys, tuple(self.prepared.within(f, self.x) for f in floors))

    def proposals(self) -> Iterator[list[Array]]:
        yield self.ys

    def rays(self) -> Iterator[Array]:
        yield self.x


class Clarabel(GeneralSolver):
    name = "CLARABEL"

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        orders = [term.function.dense_block() for term in prepared.model.terms]
        seconds = FACTORISATIONS * sum(size**3 / 3 for size in orders) / FLOPS_PER_SECOND
        if seconds > min(options.time_limit_secs or math.inf, LONGEST_INTERIOR_SECONDS):
            raise Declined("the model is too large for an interior-point method")
        memory = BYTES_PER_BLOCK_ENTRY * sum(size**2 for size in orders)
        _require_room(prepared.model, memory, options)
        return cls

    def solve(self) -> tuple[Array, Array, float, float]:
        program, settings = self.program, clarabel.DefaultSettings()
        settings.verbose, settings.time_limit = False, self.options.time_limit_secs or math.inf
        tolerance = max(CLARABEL_MARGIN * self.options.eps, dense.ROUNDING)
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        settings.tol_infeas_abs = settings.tol_infeas_rel = tolerance
        settings.chordal_decomposition_enable = False
        settings.max_step_fraction = CENTRED_STEP
        settings.max_threads = 1  # a forked child would wait for the threads of its parent's pool
        cones = [cone for rows in program.cones for cone in _for_clarabel(rows)]
        data = program.hessian, program.cost, program.matrix, program.constant
        try:
            with without_panic_reports():
                found = clarabel.DefaultSolver(*data, cones, settings).solve()
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # a panic in Rust is not an Exception
            raise np.linalg.LinAlgError(f"Clarabel broke down: {error}") from None
        return np.array(found.x), np.array(found.z), found.r_prim, found.r_dual


def _for_clarabel(rows: ConeRows) -> list[object]:
    if rows.kind == Kind.EXPONENTIAL:
        return [clarabel.ExponentialConeT() for _ in range(rows.order)]
    kinds = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT
    return [(*kinds, clarabel.PSDTriangleConeT)[rows.kind](rows.order)]


class Scs(GeneralSolver):
    name = "SCS"

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        _require_room(prepared.model, 0.0, options)
        return cls

    def solve(self) -> tuple[Array, Array, float, float]:
        program, options = self.program, self.options
        orders = [[b.order for b in program.cones if b.kind == kind] for kind in Kind]
        cones = {"z": sum(orders[0]), "l": sum(orders[1]), "q": orders[2], "s": orders[3]}
        cones["ep"] = sum(orders[4])
        order = np.arange(program.constant.size)
        for rows, end in zip(program.cones, program.ends, strict=True):
            if rows.kind == Kind.SEMIDEFINITE:  # SCS lists the upper triangle by rows
                table = Packing(rows.order).table().reshape(rows.order, -1)
                start = end - rows.constant.size
                order[start:end] = start + table[np.triu_indices(rows.order)]
        tight = replace(options, eps=SCS_MARGIN * options.eps)
        settings = {"max_iters": SCS_ITERATIONS, "eps_infeas": tight.eps} | tight.for_scs()
        data = {"A": program.matrix[order], "b": program.constant[order], "c": program.cost}
        with KEEP_CTRL_C:
            found = scs.solve(data | {"P": program.hessian}, cones, verbose=False, **settings)
        if "interrupted" in found["info"]["status"]:
            raise KeyboardInterrupt
        dual = np.empty(order.size)
        dual[order] = found["y"]
        return found["x"], dual, found["info"]["res_pri"], found["info"]["res_dual"]


GENERAL_SOLVERS = {solver.name: solver for solver in (Clarabel, Scs)}


def _require_room(model: Model, more: float, options: Options) -> None:
    nonzeros = model.size + sum(term.map.nonzeros for term in model.mapped)
    if not fits_in_memory(BYTES_PER_NONZERO * nonzeros + more, options.max_memory_gb):
        raise Declined("its cone program would not fit in memory")
