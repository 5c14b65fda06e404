"""The domains of CVXPY's atoms, such as z ≥ 0 for sqrt(z) and P ⪰ 0 for matrix_frac(x, P).

A domain is a constraint with no dual. An optimum may lie on its edge, and a solver's answer then
lies a little to either side, where the atom or its slope is not finite. So the argument is checked
as any constraint is, and the atom is evaluated just inside.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxnear.verification.arrays import Array, Unit, hermitian
from cvxnear.verification.convex_sets import negative_part
from cvxnear.verification.linear import by_jacobian
from cvxnear.verification.rank_one_bounds import rank_one_bound

MARGIN = 1e-7  # of an argument's size: how far inside it is moved, well within the tolerance
NEAR_EDGE = 1e-2  # of its size: any closer, and a small error in it can be a large one in a slope
# An argument's error counts as at most this many times its distance from the edge. A tolerance's
# worth of that is then a few percent of the distance, over which the atom is still nearly linear.
LINEAR_RANGE = 1e4

# The positions of the arguments that each kind of atom confines to a cone.
NONNEGATIVE = {
    **dict.fromkeys(("log", "log1p", "entr", "xexp", "geo_mean", "concave_pnorm", "power"), (0,)),
    **dict.fromkeys(("kl_div", "rel_entr"), (0, 1)),
    "quad_over_lin": (1,),
}
SEMIDEFINITE = {
    **dict.fromkeys(("log_det", "tr_inv", "von_neumann_entr"), (0,)),
    "matrix_frac": (1,),
    "quantum_rel_entr": (0, 1),
}
BARRIERS = {"log", "log1p", "log_det", "tr_inv"}


@dataclass
class Edge:
    """The edge of an atom's domain in one argument z: z ≥ bound or, for a matrix, z ⪰ 0."""

    position: int  # of z among the arguments
    is_matrix: bool
    bound: Unit
    is_attainable: bool  # whether z = bound is allowed, and must be checked as a constraint
    size: Array | None = None  # the unit of z, once it is known, if the edge is attainable

    def clearance(self, z: Array, size: Array) -> Unit:
        """How far z is inside, in units of `size`: in each entry, or in its least eigenvalue."""
        if not self.is_matrix:
            return (z.real - self.bound) / np.maximum(size, np.finfo(float).tiny)
        scaled = hermitian(z) / rank_one_bound(size)
        return np.linalg.eigvalsh(scaled).min() if np.isfinite(scaled).all() else np.nan

    def is_near(self, z: Array) -> bool:
        """Whether z is so near an edge that it may attain that the slope at z decides nothing."""
        return self.size is not None and bool(np.min(self.clearance(z, self.size)) < NEAR_EDGE)

    def moved_inside(self, z: Array, margin: float = MARGIN) -> Array:
        """The nearest point to z that is inside by `margin` of its size, or by 0 if it has none."""
        if not self.is_matrix:
            return np.maximum(z, self.bound + (0 if self.size is None else margin * self.size))
        if self.size is None or not np.isfinite(z).all():
            return z
        unit = rank_one_bound(self.size)
        return z - unit * negative_part(z / unit - margin * np.eye(z.shape[-1]))

    def linear_share(self, z: Array, error: Array) -> Unit:
        """The share of an error in z that may be passed on by the atom's slope at z."""
        return np.clip(np.nan_to_num(LINEAR_RANGE * self.clearance(z, error)), 0, 1)


def edges_of(atom: cp.Expression, kind: str, varies: list[bool]) -> tuple[Edge, ...]:
    """The edges of an atom's domain, in those of its arguments that vary."""
    positions = [k for k in NONNEGATIVE.get(kind) or SEMIDEFINITE.get(kind, ()) if varies[k]]
    if not positions:
        return ()
    if kind == "power" and not _confines_its_base(atom, float(atom.p.value)):
        return ()
    bound: Unit = -1.0 if kind == "log1p" else 0.0
    if kind == "geo_mean":  # an entry with no weight is free
        slopes = by_jacobian(atom, [np.ones(atom.args[0].shape)], 0, np.ones(atom.shape))
        bound = np.where(slopes > 0, 0, -np.inf)
    is_finite = not is_barrier(atom, kind)
    # CVXPY reads z³ for a convex z as pos(z)³, and does not confine z.
    return tuple(
        Edge(k, kind in SEMIDEFINITE, bound, is_finite and atom.args[k].is_concave())
        for k in positions
    )


def is_barrier(atom: cp.Expression, kind: str) -> bool:
    """Whether the atom is infinite at the edge of its domain."""
    return kind in BARRIERS or (kind == "power" and atom.p.value < 0)


def _confines_its_base(power: cp.Expression, p: float) -> bool:
    """Whether CVXPY compiles this zᵖ with z ≥ 0.

    By default it does unless p is 0, 1, 2, 4, 8, …; with `approx=False`, unless p is 1 or even.
    """
    if p == 0 or (p >= 1 and np.log2(p).is_integer()):
        return False
    return p < 0 or p % 2 != 0 or type(power) is type(cp.power(1, p))
