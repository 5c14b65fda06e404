"""The value and the first derivatives of one atom, from the rules that `verify` has.

At a kink any subgradient serves. The answer moves along the kink, where they all agree.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise

from cvxnear.linalg import Array
from cvxnear.model.functions.small_cones import DIFFERENCE_STEP
from cvxnear.verification import linear, nonlinear
from cvxnear.verification.arrays import finite, inner, largest
from cvxnear.verification.atoms import kind_of
from cvxnear.verification.checks import Unsupported

# These are linear in all their arguments together. Any other affine atom is linear in each.
ADDITIVE = linear.GATHERS | linear.SUMS | linear.SIGNS


def is_multilinear(atom: cp.Expression) -> bool:
    """Whether the atom is linear in each argument. CVXPY files `cumprod` among those."""
    return isinstance(atom, AffAtom) and type(atom).__name__ != "cumprod"


def has_rules(atom: cp.Expression) -> bool:
    """Whether the rules here are exact for this atom. If not, one of variables must be lowered."""
    if is_multilinear(atom):
        return True
    kind = kind_of(atom)
    if kind in nonlinear.SPECTRAL_NONSMOOTH or kind in nonlinear.SPECTRAL_DERIVATIVES:
        # CVXPY solves for an approximation of the entropy.
        return atom.args[0].ndim == 2 and kind != "von_neumann_entr"
    return kind in nonlinear.SMOOTH or kind in nonlinear.NONSMOOTH or kind == "pnorm"


def value(atom: cp.Expression, kind: str, args: Sequence[Any]) -> Array:
    """The atom's value; zero where rounding has put an argument outside its domain."""
    with np.errstate(all="ignore"):
        return finite(nonlinear.evaluate(atom, kind, list(args)))


def adjoint(atom: cp.Expression, kind: str, args: list[Array], k: int, seed: Array) -> Array:
    """The gradient of ⟨seed, atom⟩ in argument k."""
    if not has_rules(atom):
        return _by_differences(atom, kind, args, k, seed)
    if not is_multilinear(atom):
        with np.errstate(all="ignore"):
            return nonlinear.gradient(atom, kind, args, k, seed.real)
    if kind == "matmul" and sp.issparse(args[1 - k]):
        factor = args[1 - k].conj().T
        return factor @ seed if k else seed @ factor
    try:
        return linear.adjoint(atom, kind, args, k, seed)
    except Unsupported:  # CVXPY does not differentiate in a coefficient, as in a convolution
        units = _unit_arrays(args[k].shape)
        images = (linear.evaluate(atom, kind, [*args[:k], unit, *args[k + 1 :]]) for unit in units)
        return np.reshape([np.vdot(image, seed) for image in images], args[k].shape)


def _by_differences(
    atom: cp.Expression, kind: str, args: list[Array], k: int, seed: Array
) -> Array:
    """`adjoint` by central differences. CVXPY's own gradients of the rarer atoms can be wrong."""
    z = args[k]
    sizes = np.where(z == 0, largest(z) or 1.0, np.abs(z))
    gradient = np.zeros_like(z)
    for axis in (1, 1j) if np.iscomplexobj(z) else (1,):
        for unit in _unit_arrays(z.shape):
            step = DIFFERENCE_STEP * axis * sizes * unit
            ends = (value(atom, kind, [*args[:k], z + s, *args[k + 1 :]]) for s in (step, -step))
            gradient += inner(seed, next(ends) - next(ends)) / (2 * inner(step, step)) * step
    return gradient


def tangent(
    atom: cp.Expression, kind: str, args: list[Array], moves: Sequence[Array | None]
) -> Array:
    """The change of the atom when its arguments make these `moves`, of which None is zero."""
    if kind in ADDITIVE:  # its `args` are zeros
        filled = [zero if move is None else move for zero, move in zip(args, moves, strict=True)]
        return linear.evaluate(atom, kind, filled)
    terms = (_partial(atom, kind, args, k, m) for k, m in enumerate(moves) if m is not None)
    return sum(terms, next(terms))


def _partial(atom: cp.Expression, kind: str, args: list[Array], k: int, move: Array) -> Array:
    """The change of the atom when only argument k moves."""
    if is_multilinear(atom):
        return linear.evaluate(atom, kind, [*args[:k], move, *args[k + 1 :]])
    if isinstance(atom, Elementwise):
        args = [np.broadcast_to(arg, atom.shape) for arg in args]
        slopes = adjoint(atom, kind, args, k, np.ones(atom.shape))
        with np.errstate(invalid="ignore"):
            return np.where(move == 0, 0.0, (slopes.conj() * move).real)
    if atom.size == 1 or (k == 0 and hasattr(atom, "axis") and atom.size < move.size):
        slopes = adjoint(atom, kind, args, k, np.ones(atom.shape))
        axis = None if atom.size == 1 else atom.axis
        return np.sum((slopes.conj() * move).real, axis).reshape(atom.shape)
    changes = [inner(adjoint(atom, kind, args, k, unit), move) for unit in _unit_arrays(atom.shape)]
    return np.reshape(changes, atom.shape)


def _unit_arrays(shape: tuple[int, ...]) -> Any:
    """Each array of that shape that is one in a single entry, and otherwise zero."""
    size = int(np.prod(shape))
    return (np.eye(1, size, k).reshape(shape) for k in range(size))
