"""Gradients of smooth atoms, and the subgradients of nonsmooth ones."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import special

from cvxnear.verification import linear
from cvxnear.verification.arrays import (
    Array,
    Axis,
    Unit,
    dense,
    euclidean_norm,
    finite,
    hermitian,
    ratio,
)
from cvxnear.verification.checks import Unsupported
from cvxnear.verification.convex_sets import (
    eigenpairs,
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
# The derivative of each of these entrywise functions of one argument.
DERIVATIVES: dict[str, Callable[[Array], Array]] = {
    "exp": np.exp,
    "log": lambda z: 1 / z,
    "log1p": lambda z: 1 / (1 + z),
    "entr": lambda z: -1 - np.log(z),
    "xexp": lambda z: (1 + z) * np.exp(z),
    "logistic": special.expit,
}
# The derivative f′ for each of these sums Σ f(λ) over the eigenvalues of a matrix.
SPECTRAL_DERIVATIVES: dict[str, Callable[[Array], Array]] = {
    "log_det": lambda values: ratio(1, values),
    "tr_inv": lambda values: -1 / values**2,
    "von_neumann_entr": DERIVATIVES["entr"],
}
# These are differentiable inside their domains.
SMOOTH = {
    *DERIVATIVES,
    *SPECTRAL_DERIVATIVES,
    *("power", "quad_over_lin", "huber", "quad_form", "matrix_frac"),
    *("kl_div", "rel_entr", "log_sum_exp", "geo_mean", "concave_pnorm"),
}
# CVXPY constrains the last argument of each of these to be Hermitian.
SYMMETRIC = {"lambda_max", "lambda_sum_largest", "matrix_frac"}


def evaluate(atom: cp.Expression, kind: str, args: list[Array]) -> Array:
    """The value of any atom. CVXPY's own would lose the small eigenvalues in two of them."""
    if kind not in ("tr_inv", "von_neumann_entr"):
        return linear.evaluate(atom, kind, args)
    if not np.isfinite(args[0]).all():
        return np.array(np.nan)
    values = np.maximum(eigenpairs(hermitian(args[0]))[0], 0)
    return np.asarray(np.sum(1 / values if kind == "tr_inv" else special.entr(values)))


def gradient(atom: cp.Expression, kind: str, args: list[Array], k: int, seed: Array) -> Array:
    """The gradient, or one subgradient, of ⟨seed, atom⟩ in argument k of a nonlinear atom.

    It is NaN or infinite where there is none, or where CVXPY cannot give it.
    """
    try:
        return _gradient(atom, kind, args, k, seed)
    except (Unsupported, np.linalg.LinAlgError):
        return np.full(args[k].shape, np.nan)


def _gradient(atom: cp.Expression, kind: str, args: list[Array], k: int, seed: Array) -> Array:
    z = args[k]
    if kind == "power":
        p = float(atom.p.value)
        return seed * p * z ** (p - 1) if p else 0 * z
    if kind == "quad_over_lin":
        slope = linear.restore_axes(atom, seed) / args[1].item()
        return -np.sum(slope * np.abs(args[0]) ** 2) / z if k else 2 * z * slope
    if kind in DERIVATIVES:
        return seed * DERIVATIVES[kind](z)
    if kind in SPECTRAL_DERIVATIVES:
        return seed * map_eigenvalues(z, SPECTRAL_DERIVATIVES[kind])
    if kind in ("kl_div", "rel_entr"):  # kl_div(x, y) = rel_entr(x, y) − x + y
        quotient = args[0] / args[1]
        slope = (kind == "kl_div") - quotient if k else np.log(quotient) + (kind == "rel_entr")
        return linear.unbroadcast(seed * slope, z.shape)
    if kind == "huber":
        return 2 * seed * z * np.minimum(1, ratio(dense(atom.M.value), np.abs(z)))
    if kind == "quad_form" and k == 0:
        return seed * ((args[1] + args[1].conj().T) @ z)
    if kind == "matrix_frac":
        solved = np.linalg.solve(args[1], args[0].reshape(len(args[1]), -1))
        return -seed * solved @ solved.conj().T if k else 2 * seed * solved.reshape(z.shape)
    if kind == "log_sum_exp":
        return linear.restore_axes(atom, seed) * special.softmax(z, _axis(atom))
    if kind in ("pnorm", "concave_pnorm"):
        norm = linear.restore_axes(atom, linear.evaluate(atom, kind, args))
        slope = ratio(z, np.abs(z)) * (np.abs(z) / norm) ** (float(atom.p) - 1)
        return linear.restore_axes(atom, seed) * slope
    if kind in ("maximum", "minimum"):
        select = np.argmax if kind == "maximum" else np.argmin
        is_selected = select(np.broadcast_arrays(*args), 0) == k
        return linear.unbroadcast(seed * is_selected, z.shape)
    if kind in NONSMOOTH:
        return _subgradient(atom, kind, z, seed)
    return linear.by_jacobian(atom, args, k, seed)


def _subgradient(atom: cp.Expression, kind: str, z: Array, seed: Array) -> Array:
    """One subgradient of ⟨seed, atom(z)⟩ in z, for a nonsmooth atom of one argument."""
    if kind == "lambda_max":  # of one matrix, or of each in a stack
        return map_eigenvalues(z, lambda _: seed[..., None] * _unit_vector(z.shape[-1], -1))
    weight = seed if kind == "abs" else linear.restore_axes(atom, seed)
    axis = _axis(atom)
    if kind in ("abs", "norm1"):
        return weight * ratio(z, np.abs(z))
    if kind == "norm2":
        return weight * ratio(z, euclidean_norm(z, axis))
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
    if kind == "lambda_max":  # it also forces z to be Hermitian, so the skew part of u is free
        on_simplex = partial(project_on_simplex, total=np.abs(seed)[..., None], axis=-1)
        return lambda u: u - hermitian(u) + map_eigenvalues(u, on_simplex)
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
    its slope at `args`, so that an entry which takes no part in it adds no error. An atom with no
    rule has its slope at `args` or, if it has none, passes on the largest error.
    """
    total = np.zeros(atom.shape)
    axis = _axis(atom)
    for k, error in enumerate(errors):
        if error is None:
            continue
        uses_slope = kind not in NONSMOOTH or (local and kind in LED_BY_LARGEST)
        if uses_slope:
            slope = np.abs(gradient(atom, kind, args, k, np.ones(atom.shape)))
            uses_slope = kind in SMOOTH or bool(np.isfinite(slope).all())
            error = finite(error * slope) if uses_slope else error
        if kind in SPECTRAL_NONSMOOTH:  # entries of size e have a spectral norm of about e√n
            error = error.max() * np.sqrt(error.shape[-2])
        elif not isinstance(atom, cp.atoms.elementwise.elementwise.Elementwise):
            if uses_slope or kind == "norm1":
                error = error.sum(axis) if norm == 1 else euclidean_norm(error, axis)
            elif kind == "norm2" and norm == 1:
                error = euclidean_norm(error, axis)
            else:
                error = error.max(axis)
            is_reduced = error.size == atom.size and kind != "cummax"
            error = error.reshape(atom.shape) if is_reduced else error.max()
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
