"""Gradients of smooth atoms, and the subgradients of nonsmooth ones."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from cvxnear.verification import linear
from cvxnear.verification.arrays import Array, Axis, Unit, dense, euclidean_norm, hermitian, ratio
from cvxnear.verification.convex_sets import (
    map_eigenvalues,
    project_on_ball,
    project_on_simplex,
    project_under_simplex,
)

# The subgradients of these can be searched with a different step length for each entry.
ENTRYWISE_NONSMOOTH = {"abs", "norm1", "norm2", "maximum", "minimum", "max", "min", "norm_inf"}
SPECTRAL_NONSMOOTH = {"lambda_max", "nuclear", "sigma_max"}
NONSMOOTH = ENTRYWISE_NONSMOOTH | SPECTRAL_NONSMOOTH
LED_BY_LARGEST = {"norm2", "max", "min", "norm_inf"}  # small entries of z hardly move these
NORMS = {"abs", "norm1", "norm2", "norm_inf"}  # their subgradients may have either sign
CONCAVE_NONSMOOTH = {"minimum", "min"}
SMOOTH = {
    *("power", "quad_over_lin", "huber", "quad_form", "matrix_frac", "log_det", "tr_inv"),
    *("exp", "log", "log1p", "entr", "kl_div", "rel_entr", "logistic", "log_sum_exp"),
}


def gradient(atom: cp.Expression, kind: str, args: list[Array], k: int, seed: Array) -> Array:
    """The gradient, or one subgradient, of ⟨seed, atom⟩ in argument k of a nonlinear atom."""
    z = args[k]
    if kind == "power":
        p = float(atom.p.value)
        return seed * p * z ** (p - 1) if p else 0 * z
    if kind == "quad_over_lin" and k == 0:
        return 2 * z * linear.restore_axes(atom, seed) / args[1].item()
    if kind == "huber":
        return 2 * seed * z * np.minimum(1, ratio(dense(atom.M.value), np.abs(z)))
    if kind == "quad_form" and k == 0:
        return seed * ((args[1] + args[1].conj().T) @ z)
    if kind == "log_det":
        return seed * map_eigenvalues(z, lambda values: ratio(1, values))
    if kind in ("maximum", "minimum"):
        select = np.argmax if kind == "maximum" else np.argmin
        is_selected = select(np.broadcast_arrays(*args), 0) == k
        return linear.unbroadcast(seed * is_selected, z.shape)
    if kind in NONSMOOTH:
        return _subgradient(atom, kind, z, seed)
    return linear.by_jacobian(atom, args, k, seed)


def _subgradient(atom: cp.Expression, kind: str, z: Array, seed: Array) -> Array:
    """One subgradient of ⟨seed, atom(z)⟩ in z, for a nonsmooth atom of one argument."""
    weight = seed if kind == "abs" else linear.restore_axes(atom, seed)
    axis = _axis(atom)
    if kind in ("abs", "norm1"):
        return weight * ratio(z, np.abs(z))
    if kind == "norm2":
        return weight * ratio(z, euclidean_norm(z, axis))
    if kind == "lambda_max":
        return weight * map_eigenvalues(z, lambda _: _unit_vector(len(z), -1))
    if kind == "nuclear":
        return weight * _map_singular_values(z, lambda s: np.where(s > 0, 1.0, 0.0))
    if kind == "sigma_max":
        return weight * _map_singular_values(z, lambda s: _unit_vector(s.size, 0))
    # The weight is shared equally among the entries that attain the extreme.
    score = {"max": z, "min": -z, "norm_inf": np.abs(z)}[kind]
    is_extreme = score == score.max(axis, keepdims=True)
    sign = ratio(z, np.abs(z)) if kind == "norm_inf" else 1
    return weight * sign * is_extreme / is_extreme.sum(axis, keepdims=True)


def subgradient_projector(
    atom: cp.Expression, kind: str, seed: Array, metric: Unit
) -> Callable[[Array], Array]:
    """The projection on the set S for which ⟨seed, atom(z)⟩ = max over u in S of ⟨u, z⟩.

    For a norm, S is a ball of the dual norm; for a maximum, a simplex. Distance is Σ Δu² / metric.
    For `maximum` and `minimum`, z and u stack the arguments on a new first axis.
    """
    is_entrywise = kind in ("abs", "maximum", "minimum")
    weight = np.abs(seed if is_entrywise else linear.restore_axes(atom, seed))
    axis = 0 if is_entrywise else _axis(atom)
    if kind in ("abs", "norm1"):
        return lambda u: u * np.minimum(1, ratio(weight, np.abs(u)))
    if kind == "norm2":
        return lambda u: project_on_ball(u, weight, axis, metric)
    if kind in ("maximum", "minimum", "max", "min"):
        sign = -1 if kind in CONCAVE_NONSMOOTH else 1
        return lambda u: sign * project_on_simplex(sign * u, weight, axis, metric)
    if kind == "norm_inf":
        return lambda u: (
            ratio(u, np.abs(u)) * project_under_simplex(np.abs(u), weight, axis, metric)
        )
    if kind == "lambda_max":  # it also forces z to be Hermitian, so the skew part of u is free
        on_simplex = partial(project_on_simplex, total=weight)
        return lambda u: u - hermitian(u) + map_eigenvalues(u, on_simplex)
    if kind == "nuclear":
        return lambda u: _map_singular_values(u, lambda s: np.minimum(s, weight))
    return lambda u: _map_singular_values(u, lambda s: project_under_simplex(s, weight, None))


def propagate(
    atom: cp.Expression,
    kind: str,
    args: list[Array],
    errors: list[Array | None],
    norm: int,
    local: bool,
) -> Array:
    """The error in each entry of a nonlinear atom, from those in its arguments (None for none).

    Terms slope · error are combined in the 1-norm or the 2-norm. A smooth atom has its slope at
    `args`, and a nonsmooth one its steepest slope. With `local`, a 2-norm or a maximum also has
    its slope at `args`, so that an entry which takes no part in it adds no error.
    """
    total = np.zeros(atom.shape)
    axis = _axis(atom)
    uses_slope = kind in SMOOTH or (local and kind in LED_BY_LARGEST)
    for k, error in enumerate(errors):
        if error is None:
            continue
        if uses_slope:
            error = error * np.abs(gradient(atom, kind, args, k, np.ones(atom.shape)))
        if kind in SPECTRAL_NONSMOOTH:  # entries of size e have a spectral norm of about e√n
            error = error.max() * np.sqrt(len(error))
        elif not isinstance(atom, cp.atoms.elementwise.elementwise.Elementwise):
            if uses_slope or kind == "norm1":
                error = error.sum(axis) if norm == 1 else euclidean_norm(error, axis)
            elif kind == "norm2" and norm == 1:
                error = euclidean_norm(error, axis)
            else:
                error = error.max(axis)
            error = error.reshape(atom.shape) if error.size == atom.size else error.max()
        total = total + error if norm == 1 else np.hypot(total, error)
    return total


def _axis(atom: cp.Expression) -> Axis:
    """The axis along which an atom reduces; None if it reduces all entries, or none."""
    return getattr(atom, "axis", None)


def _unit_vector(size: int, position: int) -> Array:
    vector = np.zeros(size)
    vector[position] = 1.0
    return vector


def _map_singular_values(a: Array, f: Callable[[Array], Array]) -> Array:
    """U diag(f(σ)) Vᴴ, where a = U diag(σ) Vᴴ, with σ in falling order."""
    left, values, right = np.linalg.svd(a, full_matrices=False)
    return (left * f(values)) @ right
