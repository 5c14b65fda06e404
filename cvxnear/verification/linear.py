"""Adjoints of CVXPY's affine atoms, and how errors in their arguments propagate."""

import functools
import math

import cvxpy as cp
import numpy as np

from cvxnear.verification.arrays import Array, dense, scale_for_squaring
from cvxnear.verification.checks import Unsupported

# Each entry of the result is an entry of an argument, or zero.
GATHERS = {
    *("index", "special_index", "reshape", "transpose", "promote", "broadcast_to"),
    *("hstack", "vstack", "concatenate", "diag_vec", "diag_mat", "upper_tri", "wrap"),
}
# Each entry of the result is a sum of entries of the arguments.
SUMS = {"add", "sum", "trace", "cumsum"}
# These act on each entry alone, and make none larger.
SIGNS = {"negate", "real", "imag", "conj"}
PRODUCTS = {"multiply", "matmul", "kron"}
LINEAR = GATHERS | SUMS | SIGNS | PRODUCTS | {"divide"}

MAX_JACOBIAN = 2e7  # entries; CVXPY may build it dense, in 160 MB


def evaluate(atom: cp.Expression, kind: str, args: list[Array]) -> Array:
    """The value of any atom at these values of its arguments, as an array of its shape."""
    if kind == "index":
        return args[0][slices(atom)].reshape(atom.shape)
    try:
        value = dense(atom.numeric(list(args)))
    except np.linalg.LinAlgError:  # outside the atom's domain, as matrix_frac is at zero
        value = np.array(np.nan)
    if value.size == math.prod(atom.shape):
        return value.reshape(atom.shape, order="F")
    return np.broadcast_to(value, atom.shape)


def slices(atom: cp.Expression) -> tuple[slice, ...]:
    """The key of an index atom, as NumPy slices.

    CVXPY writes a stop of -1 for a slice that runs down through zero, where NumPy needs None.
    """
    return tuple(slice(s.start, None, s.step) if s.stop == -1 else s for s in atom.key)


def unbroadcast(a: Array, shape: tuple[int, ...]) -> Array:
    """Sum `a` over the axes along which an array of this shape was broadcast: the adjoint."""
    if a.size == math.prod(shape):
        return a.reshape(shape)
    a = a.sum(axis=tuple(range(a.ndim - len(shape))))
    return a.sum(axis=tuple(k for k, n in enumerate(shape) if n == 1), keepdims=True)


def restore_axes(atom: cp.Expression, reduced: Array) -> Array:
    """The result of a reducing atom, shaped to broadcast against its argument."""
    axis = getattr(atom, "axis", None)
    if axis is None:
        return reduced.reshape(())
    return reduced if atom.keepdims else np.expand_dims(reduced, axis)


def adjoint(atom: cp.Expression, kind: str, args: list[Array], k: int, seed: Array) -> Array:
    """The gradient of ⟨seed, atom⟩ in argument k of an affine atom, whose arguments are `args`."""
    shape = args[k].shape
    if kind == "add":
        return unbroadcast(seed, shape)
    if kind == "negate":
        return -seed
    if kind == "conj":
        return seed.conj()
    if kind == "real":
        return seed.real
    if kind == "imag":
        return seed.real * 1j
    if kind == "sum":
        return np.broadcast_to(restore_axes(atom, seed), shape)
    if kind == "trace" and len(shape) == 2:
        return seed * np.eye(shape[0])
    if kind == "divide" and k == 0:
        return unbroadcast(seed / args[1].conj(), shape)
    if kind == "multiply" or (kind == "matmul" and min(a.ndim for a in args) == 0):
        return unbroadcast(seed * args[1 - k].conj(), shape)
    if kind == "matmul" and max(a.ndim for a in args) <= 2:
        left = np.atleast_2d(args[0])
        right = args[1].reshape(len(args[1]), -1)
        seed = seed.reshape(len(left), right.shape[1])
        return (left.conj().T @ seed if k else seed @ right.conj().T).reshape(shape)
    if kind == "cumsum":
        axis = atom.axis if seed.ndim > 1 else 0
        return np.flip(np.flip(np.atleast_1d(seed), axis).cumsum(axis), axis).reshape(shape)
    if kind == "kron":
        tiles = seed.reshape(len(args[0]), len(args[1]), args[0].shape[1], args[1].shape[1])
        return np.einsum("ipjq,ij->pq" if k else "ipjq,pq->ij", tiles, args[1 - k].conj())
    if kind in GATHERS:
        return _scatter(atom, kind, args, k, seed)
    return by_jacobian(atom, args, k, seed)


def _scatter(atom: cp.Expression, kind: str, args: list[Array], k: int, seed: Array) -> Array:
    """The adjoint in argument k of an atom that only copies entries, such as hstack or diag.

    The atom is run on the numbers 1, 2, …, which shows where each entry of its result comes from
    (0 for elsewhere). Each entry of the seed is then added to that place.
    """
    labels = [np.zeros(a.shape) for a in args]
    labels[k] = np.arange(1.0, args[k].size + 1).reshape(args[k].shape)
    source = evaluate(atom, kind, labels).astype(np.intp).ravel()
    total = np.zeros(args[k].size + 1, seed.dtype)
    np.add.at(total, source, seed.ravel())
    return total[1:].reshape(args[k].shape)


def by_jacobian(atom: cp.Expression, args: list[Array], k: int, seed: Array) -> Array:
    """The gradient of ⟨seed, atom⟩ in argument k, from CVXPY's own Jacobian of this one atom.

    It serves the atoms with no rule here. Raises Unsupported if CVXPY cannot give it.
    """
    name = type(atom).__name__
    if args[k].size * atom.size > MAX_JACOBIAN or any(np.iscomplexobj(a) for a in args):
        raise Unsupported(f"{name} is too large or complex to differentiate")
    variable = cp.Variable(args[k].shape)
    variable.value = args[k]
    try:
        copy = atom.copy([variable if j == k else cp.Constant(a) for j, a in enumerate(args)])
        jacobian = copy.grad[variable]
    except (NotImplementedError, ValueError, TypeError, IndexError, KeyError):
        jacobian = None
    if jacobian is None:
        raise Unsupported(f"{name} has no gradient here")
    if np.ndim(jacobian) < 2:
        jacobian = np.reshape(jacobian, (args[k].size, -1))
    return dense(jacobian @ seed.ravel("F")).reshape(args[k].shape, order="F")


def propagate(
    atom: cp.Expression, kind: str, args: list[Array], errors: list[Array | None], norm: int
) -> Array:
    """The error in each entry of an affine atom, from the errors in its arguments (None for none).

    It is the 1-norm or the 2-norm of the terms coefficient · error that add up to that entry.
    """
    if kind in SIGNS and errors[0] is not None:
        return errors[0]
    # An argument without error adds nothing to a sum, and is the coefficient in a product.
    is_additive = kind in GATHERS or kind in SUMS
    inputs = []
    for arg, error in zip(args, errors, strict=True):
        if error is None:
            error = np.zeros(arg.shape) if is_additive else np.abs(arg)
        inputs.append(error)
    has_one_term = kind in GATHERS or kind in ("multiply", "divide")
    if norm == 1 or has_one_term:
        return np.abs(evaluate(atom, kind, inputs))
    if kind == "add":
        return np.broadcast_to(functools.reduce(np.hypot, inputs), atom.shape)
    # The atom, applied to the squares of its inputs, gives the sum of the squares of the terms.
    scales = [scale_for_squaring(a) for a in inputs]
    squares = [(a / scale) ** 2 for a, scale in zip(inputs, scales, strict=True)]
    root = np.sqrt(np.abs(evaluate(atom, kind, squares)))
    for scale in scales:  # a sum has one argument, and a product is linear in each
        root = root * scale
    return root


def absolute_adjoint(
    atom: cp.Expression, kind: str, args: list[Array], k: int, seed: Array
) -> Array:
    """The gradient of ⟨seed, atom⟩ in argument k, with |c| for every coefficient c of the atom."""
    if kind in SIGNS:
        return seed
    if kind not in GATHERS and kind not in SUMS:
        args = [np.abs(a) for a in args]
    return np.abs(adjoint(atom, kind, args, k, seed))
