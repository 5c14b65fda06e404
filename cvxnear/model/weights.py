"""Recognise two-sided weights, which a change of variable X = T Z Tᵀ turns into none."""

from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.entries import accumulate
from cvxnear.linalg.maps import Operator
from cvxnear.linalg.parts import Sandwich
from cvxnear.model.problem import Model, Square
from cvxnear.psd import Packing

# The fit of the weights' logarithms is run to this relative residual, which is rounding.
FIT_REDUCTION = 1e-14
# It takes a few steps of conjugate gradients, and gets at most this many.
FIT_STEPS = 50
# Weights that agree to this relative amount differ only by rounding.
SAME = 1e-11
# A weight matrix counts as singular beyond this condition number, with columns of unit length.
WORST_IF_STATED = 1e10
# Or beyond this one, if C must be recovered from W C Wᵀ, which loses twice the digits.
WORST_IF_RECOVERED = 1e6
# Data within this share of the terms of W C Wᵀ are that product, and have had nothing added.
UNCHANGED_PRODUCT = 1e-14


def product_weights(model: Model) -> tuple[Array, Array | None]:
    """For a model of one matrix: the w whose wᵢwⱼ fit its weights, and each weight over its wᵢwⱼ.

    The second is None if it is 1 throughout. The weight of a fixed entry does not matter.
    """
    packing = model.floors[0].cone.packing
    fixed = model.bounds.index[model.bounds.fixed]
    weights = model.weight / packing.multiplicity()
    is_fitted = weights > 0
    is_fitted[fixed] = False
    w = per_variable(packing, weights, is_fitted)
    weights /= w[0] ** 2 if w.min() == w.max() else packing.outer(w)
    weights[fixed] = 1.0
    is_product = weights.min() > 1 - SAME and weights.max() < 1 + SAME
    return w, None if is_product else weights


def per_variable(packing: Packing, weights: Array, is_fitted: Array) -> Array:
    """The w that minimises Σ (log wᵢ + log wⱼ − log weightᵢⱼ)² over the marked packed entries."""
    fitted = weights[is_fitted]
    if not fitted.size or fitted.min() == fitted.max():
        return np.full(packing.n, fitted[0] ** 0.5 if fitted.size else 1.0)
    real = Packing(packing.n)
    is_fitted = is_fitted[: real.size]
    logs = np.log(weights[: real.size], out=np.zeros(real.size), where=is_fitted)
    mean = logs.sum() / max(np.count_nonzero(is_fitted), 1)
    # The normal equations are (degrees + adjacency) a = row sums, on the graph of those entries.
    adjacency = real.full(1.0 * is_fitted)
    degrees = adjacency.sum(axis=0)
    deviations = conjugate_gradients(
        lambda a: degrees * a + dense.times(adjacency, a),
        real.full(logs).sum(axis=0) - mean * degrees,
        lambda r: r / np.maximum(degrees, 1.0),
        FIT_REDUCTION,
        FIT_STEPS,
    )
    return np.exp(deviations + mean / 2)


class TwoSided(NamedTuple):
    """The square ½‖left X right − data‖² of one real symmetric matrix X."""

    left: Array
    right: Array
    data: Array
    stated: Array | None  # C, if the user wrote left (X − C) right

    @classmethod
    def of(cls, square: Square, packing: Packing) -> Self | None:
        """None if the square has another form."""
        linear_map = square.map
        if not isinstance(linear_map, Operator) or len(linear_map.parts) != 1 or packing.is_complex:
            return None
        sandwich, after = linear_map.parts[0]
        if not isinstance(sandwich, Sandwich) or sandwich.left is None or sandwich.right is None:
            return None
        (source, inner), *others = sandwich.parts
        is_whole = not others and source is None and inner.rows is None and after.rows is None
        if not (is_whole and np.array_equal(inner.columns, packing.table())):
            return None
        numbers = inner.values, after.values, sandwich.left, sandwich.right
        if any(np.iscomplexobj(array) for array in numbers) or np.ptp(inner.values):
            return None
        gains = accumulate(after.columns, after.values**2, sandwich.size)
        before = float(np.max(inner.values))
        if gains.min() != gains.max() or not (gains[0] and before):
            return None
        gain = gains[0] ** 0.5
        data = after.transpose_apply(square.offset, sandwich.size) / -gain
        stated = None
        if (constant := sandwich.inner_constant) is not None:
            miss = np.abs(gain * sandwich.around(constant) + data)
            if (miss <= UNCHANGED_PRODUCT * gain * sandwich.bound(np.abs(constant))).all():
                stated = constant.real.reshape(sandwich.shape) / -before
        left = sandwich.left * (gain * before)
        return cls(left, sandwich.right, data.reshape(sandwich.output_shape), stated)

    def root(self) -> Array | None:
        """T that makes the square ½‖T⁻¹ X T⁻ᵀ − constant‖², if both sides are one injective W.

        It comes from W's own QR factor, since that of WᵀW would lose twice the digits.
        """
        n = self.left.shape[1]
        lengths = dense.row_norms(self.left.T)
        if len(self.left) < n or not (lengths.all() and self.right.any()):
            return None
        ratio = dense.norm(self.right.ravel()) / dense.norm(lengths)
        factor = scipy.linalg.qr(self.left, mode="r")[0][:n]
        most = WORST_IF_RECOVERED if self.stated is None else WORST_IF_STATED
        if not (most * np.abs(factor.diagonal()) > lengths).all():
            return None
        root = dense.triangular_solve(factor, np.eye(n))
        condition = dense.largest(lengths[:, None] * root)
        # The sides have one metric if the root of the left one makes the right one orthonormal.
        turned = dense.times(root.T, self.right) / ratio
        miss = dense.largest(dense.gram(turned) - np.eye(n))
        is_shared = miss <= SAME + n * dense.CHOLESKY_ERROR * condition
        return root / ratio**0.5 if is_shared and condition < most else None

    def centre(self) -> Array:
        """The symmetric X that minimises the square, if that has a `root`.

        Recovering it from the data loses the square of W's condition, so a stated one comes first.
        """
        centre = self.stated
        if centre is None:
            centre = _least_squares(self.right.T, _least_squares(self.left, self.data).T)
        return (centre + centre.T) / 2


def _least_squares(matrix: Array, sides: Array) -> Array:
    orthogonal, triangle = scipy.linalg.qr(matrix, mode="economic")
    return dense.triangular_solve(triangle, dense.times(orthogonal.T, sides))
