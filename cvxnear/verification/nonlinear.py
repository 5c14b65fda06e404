"""Gradients of smooth atoms, and the subgradients of those with kinks."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxnear.verification import arrays, linear
from cvxnear.verification.arrays import (
    Array,
    Axis,
    Unit,
    hermitian,
    length,
    map_eigenvalues,
    ratio,
)

# The subgradients of these can be searched with a different rate for each entry.
ENTRYWISE_KINKS = {"abs", "norm1", "norm2", "maximum", "minimum", "max", "min", "norm_inf"}
SPECTRAL_KINKS = {"lambda_max", "nuclear", "sigma_max"}
KINKS = ENTRYWISE_KINKS | SPECTRAL_KINKS
LED_BY_LARGEST = {"norm2", "max", "min", "norm_inf"}  # small entries of z hardly move these
NORMS = {"abs", "norm1", "norm2", "norm_inf"}  # their subgradients may have either sign
CONCAVE_KINKS = {"minimum", "min"}
SMOOTH = {
    *("power", "quad_over_lin", "huber", "quad_form", "matrix_frac", "log_det", "tr_inv"),
    *("exp", "log", "log1p", "entr", "kl_div", "rel_entr", "logistic", "log_sum_exp"),
}


def slope(atom: cp.Expression, kind: str, args: list[Array], k: int, seed: Array) -> Array:
    """A (sub)gradient of ⟨seed, atom⟩ in argument k."""
    z = args[k]
    if kind == "power":
        p = float(atom.p.value)
        return seed * p * z ** (p - 1) if p else 0 * z
    if kind == "quad_over_lin" and k == 0:
        return 2 * z * linear.restore_axes(atom, seed) / args[1].item()
    if kind == "huber":
        return 2 * seed * z * np.minimum(1, ratio(arrays.dense(atom.M.value), np.abs(z)))
    if kind == "quad_form" and k == 0:
        return seed * ((args[1] + args[1].conj().T) @ z)
    if kind == "log_det":
        return seed * map_eigenvalues(z, lambda values: ratio(1, values))
    if kind in ("maximum", "minimum"):
        winner = (np.argmax if kind == "maximum" else np.argmin)(np.broadcast_arrays(*args), 0)
        return linear.unbroadcast(seed * (winner == k), z.shape)
    if kind in KINKS:
        return _subgradient(atom, kind, z, seed)
    return linear.by_jacobian(atom, args, k, seed)


def _subgradient(atom: cp.Expression, kind: str, z: Array, seed: Array) -> Array:
    weight, axis = seed if kind == "abs" else linear.restore_axes(atom, seed), _axis(atom)
    if kind in ("abs", "norm1"):
        return weight * ratio(z, np.abs(z))
    if kind == "norm2":
        return weight * ratio(z, length(z, axis))
    if kind == "lambda_max":
        return weight * map_eigenvalues(z, lambda values: 1.0 * (np.arange(len(z)) == len(z) - 1))
    if kind == "nuclear":
        return weight * _map_singular_values(z, lambda s: 1.0 * (s > 0))
    if kind == "sigma_max":
        return weight * _map_singular_values(z, lambda s: 1.0 * (np.arange(s.size) == 0))
    score = {"max": z, "min": -z, "norm_inf": np.abs(z)}[kind]
    top = score == score.max(axis, keepdims=True)
    sign = ratio(z, np.abs(z)) if kind == "norm_inf" else 1
    return weight * sign * top / top.sum(axis, keepdims=True)


def projector(atom: cp.Expression, kind: str, seed: Array, rate: Unit) -> Callable[[Array], Array]:
    """The projection on the set S for which ⟨seed, atom(z)⟩ = max over u in S of ⟨u, z⟩.

    Distance is Σ Δu² / rate. For maximum and minimum, z and u stack the arguments on a new axis.
    """
    entrywise = kind in ("abs", "maximum", "minimum")
    weight, axis = np.abs(seed if entrywise else linear.restore_axes(atom, seed)), _axis(atom)
    sign = -1 if kind in CONCAVE_KINKS else 1
    if kind in ("abs", "norm1"):
        return lambda u: u * np.minimum(1, ratio(weight, np.abs(u)))
    if kind == "norm2":
        return lambda u: arrays.ball(u, weight, axis, rate)
    if kind in ("maximum", "minimum", "max", "min"):
        return lambda u: sign * arrays.simplex(sign * u, weight, 0 if entrywise else axis, rate)
    if kind == "norm_inf":
        return lambda u: ratio(u, np.abs(u)) * _capped(np.abs(u), weight, axis, rate)
    if kind == "lambda_max":  # it also forces z to be Hermitian, so the skew part of u is free
        return lambda u: u - hermitian(u) + map_eigenvalues(u, lambda e: arrays.simplex(e, weight))
    if kind == "nuclear":
        return lambda u: _map_singular_values(u, lambda s: np.minimum(s, weight))
    return lambda u: _map_singular_values(u, lambda s: _capped(s, weight, None))


def spread(
    atom: cp.Expression,
    kind: str,
    args: list[Array],
    errors: list[Array | None],
    power: int,
    local: bool,
) -> Array:
    """The counterpart of `linear.spread`.

    A kink is given its steepest slope. With `local`, a norm or a maximum is given its slope at
    `args`, so that an entry which takes no part in it adds no error.
    """
    total, axis = np.zeros(atom.shape), _axis(atom)
    has_slope = kind in SMOOTH or (local and kind in LED_BY_LARGEST)
    for k, error in enumerate(errors):
        if error is None:
            continue
        if has_slope:
            error = error * np.abs(slope(atom, kind, args, k, np.ones(atom.shape)))
        if kind in SPECTRAL_KINKS:  # entries of size e have a spectral norm of about e√n
            error = error.max() * np.sqrt(len(error))
        elif not isinstance(atom, cp.atoms.elementwise.elementwise.Elementwise):
            if has_slope or kind == "norm1":
                error = error.sum(axis) if power == 1 else length(error, axis)
            else:
                error = length(error, axis) if kind == "norm2" and power == 1 else error.max(axis)
            error = error.reshape(atom.shape) if error.size == atom.size else error.max()
        total = total + error if power == 1 else np.hypot(total, error)
    return total


def _axis(atom: cp.Expression) -> Axis:
    return getattr(atom, "axis", None)


def _capped(a: Array, total: Array, axis: Axis, rate: Unit = 1.0) -> Array:
    """Project a ≥ 0 on {u ≥ 0, sum(u, axis) ≤ total}."""
    return np.minimum(a, arrays.simplex(a, total, axis, rate))


def _map_singular_values(a: Array, f: Callable[[Array], Array]) -> Array:
    left, values, right = np.linalg.svd(a, full_matrices=False)
    return (left * f(values)) @ right
