"""Recognise two-sided weights, which a change of variable X = T Z Tᵀ turns into none."""

import numpy as np

from cvxnear.kernels import Array, Packing, dense
from cvxnear.kernels.cg import conjugate_gradients
from cvxnear.kernels.entries import accumulate
from cvxnear.model.maps import Operator
from cvxnear.model.parts import Sandwich
from cvxnear.model.problem import Model, Square

# The fit of the weights' logarithms is run to rounding; it takes a few steps.
FIT_REDUCTION, FIT_STEPS = 1e-14, 50
# Weights that agree to this relative amount differ only by rounding.
SAME = 1e-11
# A weight matrix is taken as singular if its Cholesky factor's diagonal spans more than this, or
# if, with columns of unit length, its inverse is so large that it may exist by rounding alone.
WIDEST_SPAN, LARGEST_INVERSE = 1e7, 1e6


def product_weights(model: Model) -> tuple[Array, Array | None]:
    """For a model of one matrix: the w of `per_variable`, and what wᵢwⱼ leaves of each weight.

    That is None if it is 1 throughout. The weight of a fixed entry does not matter.
    """
    packing, fixed = model.floors[0].cone.packing, model.bounds.index[model.bounds.fixed]
    weights = model.weight / packing.multiplicity()
    counts = weights > 0
    counts[fixed] = False
    w = per_variable(packing, weights, counts)
    weights /= w[0] ** 2 if w.min() == w.max() else packing.outer(w)
    weights[fixed] = 1.0
    return w, None if weights.min() > 1 - SAME and weights.max() < 1 + SAME else weights


def per_variable(packing: Packing, weights: Array, counts: Array) -> Array:
    """The w whose products wᵢwⱼ best fit the weights of the entries that count, in logarithms."""
    chosen = weights[counts]
    if not chosen.size or chosen.min() == chosen.max():
        return np.full(packing.n, chosen[0] ** 0.5 if chosen.size else 1.0)
    real = Packing(packing.n)
    weights, counts = weights[: real.size], counts[: real.size]
    logs = np.log(weights, out=np.zeros(real.size), where=counts)
    mean = logs.sum() / max(np.count_nonzero(counts), 1)
    mask = real.full(1.0 * counts)
    degrees = mask.sum(axis=0)
    fit = conjugate_gradients(
        lambda a: degrees * a + dense.times(mask, a),
        real.full(logs).sum(axis=0) - mean * degrees,
        lambda r: r / np.maximum(degrees, 1.0),
        FIT_REDUCTION,
        FIT_STEPS,
    )
    return np.exp(fit + mean / 2)


def metric_root(square: Square, packing: Packing) -> Array | None:
    """T that makes ½‖W X Wᵀ + b‖², with W injective, into ½‖T⁻¹ X T⁻ᵀ − constant‖²."""
    if not isinstance(square.map, Operator) or len(square.map.parts) != 1 or packing.is_complex:
        return None
    sandwich, after = square.map.parts[0]
    if not isinstance(sandwich, Sandwich) or sandwich.left is None or sandwich.right is None:
        return None
    (source, inner), *others = sandwich.parts
    is_whole = not others and source is None and inner.rows is None and after.rows is None
    if not (is_whole and np.array_equal(inner.columns, packing.table())):
        return None
    before = inner.values
    if any(np.iscomplexobj(a) for a in (before, after.values, sandwich.left, sandwich.right)):
        return None
    gains = accumulate(after.columns, after.values**2, sandwich.size)
    left = dense.times(sandwich.left.T, sandwich.left)
    right = dense.times(sandwich.right, sandwich.right.T)
    if gains.min() != gains.max() or np.ptp(before) or not left.trace() > 0:
        return None
    ratio = right.trace() / left.trace()
    deviations = np.sqrt(np.outer(right.diagonal(), right.diagonal()))
    if not (np.abs(right - ratio * left) <= SAME * deviations).all():
        return None
    metric = left * (ratio * gains[0]) ** 0.5 * np.abs(before).max()
    lengths, factor = np.sqrt(metric.diagonal()), dense.cholesky(metric)
    if factor is None or not WIDEST_SPAN * factor.diagonal().min() > dense.largest(factor):
        return None
    root = dense.triangular_solve(factor, np.eye(packing.n))
    return root if dense.largest(lengths[:, None] * root) < LARGEST_INVERSE else None
