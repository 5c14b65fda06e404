"""Terms of the Lagrangian whose subgradients come from the proximal operator of the term itself.

By Moreau's identity, the ascent step on a subgradient u of φ at z is u + σ (z − p), where

    p = argmin φ(p) − ⟨u, p⟩ + Σ σ |p − z|² / 2.

That needs no rule for φ, and it covers kinks, nested atoms and the edges of domains alike. It is a
small conic program in the atom's own arguments or, for an entrywise atom, a bisection.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scs
from cvxpy.atoms.affine import wraps
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict

from cvxnear.expressions.footprint import conic_bytes
from cvxnear.expressions.kinds import title
from cvxnear.runtime.interrupts import KEEP_CTRL_C
from cvxnear.verification import nonlinear
from cvxnear.verification.arrays import ROUNDING_ERROR, Array, Unit, finite, inner, largest, ratio
from cvxnear.verification.checks import Unsupported
from cvxnear.verification.convex_sets import bisect
from cvxnear.verification.nonsmooth_terms import NonsmoothTerm
from cvxnear.verification.rescaling import BACKEND, rescaled_atom
from cvxnear.verification.tape import Node, Tape, Values
from cvxnear.verification.units import Units

ACCURACY_SHARE = 1e-2  # of the search's goal: the error that a conic solve may leave in an entry
LEAST_EPS = 1e-12  # SCS seldom gets below this residual
MAX_BYTES = 2e8  # of one atom's conic program
ERROR_PER_RESIDUAL = 10  # a step that SCS left unfinished may be off by this many of its residuals
MAX_ITERATIONS = 2000  # of SCS in one step; most take about a hundred
MAX_WORK = 2e8  # of SCS on one atom, in iterations times rows, which takes seconds

Shift = Callable[[Array, Array, Unit], Array]  # (u, z, σ) to p − z


@dataclass
class ProximalTerm(NonsmoothTerm):
    """A term whose z holds the entries of all its arguments, end to end."""

    shift: Shift

    def step_error(self) -> float:
        return self.shift.error if isinstance(self.shift, ConicStep) else 0.0

    def argument(self, values: Values) -> Array:
        return _joined(self.args, values)

    def seeds(self, u: Array) -> list[tuple[Node, Array]]:
        return list(_split(self.args, u).items())


def proximal_term(
    node: Node, seed: Array, values: Values, units: Units, goal: float
) -> NonsmoothTerm:
    """The term ⟨seed, node⟩, as a function of the affine expressions beneath the node.

    Its steps aim at an error well within `goal`. They raise Unsupported if that is out of reach.
    """
    tape = Tape([node], down_to_affine=True)
    leaves = tuple(tape.variables)
    z = _joined(leaves, values)
    size = _joined(leaves, units.node_size)
    dual_scale = _joined(leaves, units.dual_scale)
    step_length = np.where(size > ROUNDING_ERROR * np.abs(z), ratio(1, size * dual_scale), 0)
    seed = (1 if node.expr.is_convex() else -1) * np.abs(seed)
    is_entrywise = isinstance(node.expr, cp.atoms.elementwise.elementwise.Elementwise)
    has_one_argument = sum(arg.varies for arg in node.args) == len(tape.atoms) == 1
    shift: Shift
    if is_entrywise and has_one_argument and node.edges and z.size == seed.size:
        shift = _bisection(node, seed, values, size)
    else:
        shift = ConicStep(node, seed, values, units, leaves, step_length, goal)

    def ascend(u: Array, z: Array, length: Unit) -> Array:
        return u - length * shift(u, z, length)

    def fenchel_gap(u: Array, at: Values) -> float:
        """An estimate, which is zero for a subgradient: how much φ changes from z to p."""
        move = shift(u, _joined(leaves, at), step_length)
        return inner(np.abs(u - step_length * move), np.abs(move))

    slopes = tape.backward(values, [(node, seed)]).gradient
    u = np.where(step_length > 0, _joined(leaves, slopes), 0)
    return ProximalTerm(leaves, ascend, fenchel_gap, step_length, dual_scale, u, shift)


def _bisection(node: Node, seed: Array, values: Values, size: Array) -> Shift:
    """The step of an entrywise atom with one argument that varies, and an edge in that one.

    φ′(p) − u + σ (p − z) rises with p. Its root lies between any point q inside the domain and
    z + (u − φ′(q)) / σ; if that is beyond the edge, p may be the edge itself.
    """
    (edge,) = node.edges
    args = [values[arg] for arg in node.args]

    def slope(p: Array) -> Array:
        args[edge.position] = p.reshape(seed.shape)
        return finite(nonlinear.gradient(node.expr, node.kind, args, edge.position, seed)).ravel()

    def shift(u: Array, z: Array, length: Unit) -> Array:
        inside = np.maximum(z, edge.bound + size)
        other = np.maximum(z + ratio(u - slope(inside), length), edge.bound)
        low = np.minimum(inside, other)
        high = np.maximum(inside, other)
        p = bisect(lambda p: slope(p) + length * (p - z) > u, low, high)
        return np.where(length > 0, p - z, 0)

    return shift


class ConicStep:
    """The step of any DCP expression, by SCS on a copy of that expression alone.

    Let p = z₀ + d √(cost / σ₀), for the z₀ and σ₀ of the answer. The program minimises
    φ(p) / cost + ⟨c, d⟩ + ‖d‖² / 2, with φ in an epigraph. Steps differ only in their linear
    cost, so they share one factorisation.
    """

    def __init__(
        self,
        node: Node,
        seed: Array,
        values: Values,
        units: Units,
        leaves: tuple[Node, ...],
        step_length: Array,
        goal: float,
    ) -> None:
        self.name = title(node.expr)
        self.start = _joined(leaves, values)
        self.step_length = step_length
        size = _joined(leaves, units.node_size) * (step_length > 0)
        self.cost = largest(step_length * size**2) or 1.0
        self.scale = np.sqrt(ratio(self.cost, step_length))
        # An error of eps in d, or in a row of the largest entries, is this many eps of an entry.
        self.spread = max(1.0, largest(ratio(np.maximum(self.scale, largest(size)), size)))
        eps = ACCURACY_SHARE * goal / self.spread
        if eps < LEAST_EPS:
            raise Unsupported(f"the entries of {self.name} differ too much in size to be resolved")

        data = self._compile(node, seed, values, units, leaves)
        self.columns = np.flatnonzero(data["P"].diagonal())  # those of d
        self.linear_cost = data["c"]
        self.iterations_left = MAX_WORK / len(data["b"])
        self.solutions: dict[float, dict[str, Array]] = {}  # the last, for each step length
        self.error = 0.0  # of the last step, in any entry's units
        self.solver = scs.SCS(
            {name: data[name] for name in ("P", "A", "b", "c")},
            dims_to_solver_dict(data["dims"]),
            eps_abs=eps,
            eps_rel=LEAST_EPS,
            max_iters=int(min(MAX_ITERATIONS, self.iterations_left)),
            verbose=False,
        )

    def _compile(
        self, node: Node, seed: Array, values: Values, units: Units, leaves: tuple[Node, ...]
    ) -> dict[str, Array]:
        """The conic program for c = 0, as SCS's data. A complex d is its two parts, end to end."""
        count = self.start.size
        d = cp.Variable(2 * count if np.iscomplexobj(self.start) else count)
        moves = d[:count] + 1j * d[count:] if d.size > count else d
        copies: dict[Node, cp.Expression] = {}
        for leaf, places in _split(leaves, np.arange(count)).items():
            entries = slice(places.min(), places.max() + 1)
            move = moves[entries] if np.iscomplexobj(values[leaf]) else d[entries]
            moved = cp.multiply(self.scale[entries], move) + values[leaf].ravel()
            copies[leaf] = _with_properties(cp.reshape(moved, leaf.expr.shape, order="C"), leaf)
        t = cp.Variable(node.expr.shape)
        unit = max(largest(units.node_size[arg]) for arg in node.args if arg.varies) or 1.0
        unit = largest(units.node_size[node]) or unit
        sign = 1 if node.expr.is_convex() else -1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                for inner_node in Tape([node], down_to_affine=True).nodes:
                    if not inner_node.varies:
                        copies[inner_node] = cp.Constant(values[inner_node])
                    elif inner_node not in copies:
                        args = [copies[arg] for arg in inner_node.args]
                        copies[inner_node] = rescaled_atom(inner_node, args, units.node_size)
                term = cp.sum(cp.multiply(np.abs(seed) * unit / self.cost, t))
                epigraph = sign / unit * copies[node] <= t
                program = cp.Problem(cp.Minimize(term + cp.sum_squares(d) / 2), [epigraph])
                if conic_bytes(program, cp.SCS) > MAX_BYTES:
                    raise Unsupported(f"{self.name} is too large for a search of its subgradients")
                return program.get_problem_data(cp.SCS, canon_backend=BACKEND)[0]
            except (cp.SolverError, cp.DCPError, ValueError, NotImplementedError) as error:
                raise Unsupported(f"CVXPY cannot compile {self.name} on its own") from error

    def __call__(self, u: Array, z: Array, length: Unit) -> Array:
        """p − z, for a `length` that is a multiple of σ₀."""
        factor = largest(self.step_length) / (largest(length) or 1.0)
        pull = ratio(z - self.start, self.scale) + factor * u * self.scale / self.cost
        c = factor * self.linear_cost
        c[self.columns] = -(np.r_[pull.real, pull.imag] if np.iscomplexobj(z) else pull.real)
        self.solver.update(c=c)
        with KEEP_CTRL_C:
            solution = self.solver.solve(**self.solutions.get(factor, {}))
        info = solution["info"]
        if info["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt  # SCS takes the signal for itself
        self.iterations_left -= info["iter"]
        has_point = info["status_val"] in (scs.SOLVED, scs.SOLVED_INACCURATE)
        if not has_point or self.iterations_left < 0:
            raise Unsupported(f"SCS did not find the subgradients of {self.name} in time")
        residual = max(info["res_pri"], info["res_dual"], info["gap"])
        self.error = ERROR_PER_RESIDUAL * self.spread * residual
        self.solutions[factor] = {name: solution[name] for name in "xys"}
        d = solution["x"][self.columns]
        if d.size > z.size:
            d = d[: z.size] + 1j * d[z.size :]
        return np.where(self.scale > 0, self.start + self.scale * d - z, 0)


def _with_properties(copy: cp.Expression, leaf: Node) -> cp.Expression:
    """The copy, with the symmetry and the sign that CVXPY knows the original to have."""
    original = leaf.expr
    if original.ndim == 2 and original.is_hermitian():
        wrap = wraps.hermitian_wrap if copy.is_complex() else wraps.symmetric_wrap
        copy = wrap((copy + copy.H) / 2)
    if original.is_nonneg():
        return wraps.nonneg_wrap(copy)
    return wraps.nonpos_wrap(copy) if original.is_nonpos() else copy


def _joined(nodes: tuple[Node, ...], arrays: Values) -> Array:
    """The arrays of these nodes, end to end in one vector."""
    return np.concatenate([arrays[node].ravel() for node in nodes])


def _split(nodes: tuple[Node, ...], vector: Array) -> Values:
    """The inverse of `_joined`."""
    parts = np.split(vector, np.cumsum([node.expr.size for node in nodes[:-1]], dtype=int))
    return {node: part.reshape(node.expr.shape) for node, part in zip(nodes, parts, strict=True)}
