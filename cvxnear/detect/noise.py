"""Measure what rounding may leave of an affine expression's constant, by disturbing its terms."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.detect.affine import CANCELLED, Affine, densified
from cvxnear.detect.cancellation import cancelled
from cvxnear.expressions.trees import post_order
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread

# The disturbances of one sample may cancel by chance. Those of so many do not.
SAMPLES = 3


class Noise:
    """It remembers every node, since the constraints of a loop share their large ones."""

    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)
        self.samples = [dict[int, Any]() for _ in range(1 + SAMPLES)]

    def cleared(self, expression: cp.Expression, value: Affine, points: Array) -> Affine:
        """Its entries that read nothing lose their constants, if those are within the noise."""
        if not (value.parts and expression.is_affine()):
            return value
        constant, is_void = spread(value.constant, value.size), cancelled(value, points)
        if not (parts := np.array([constant.real, constant.imag]))[is_void].any():
            return value
        real, imaginary = np.where(is_void & (np.abs(parts) <= self._of(expression)), 0.0, parts)
        return value._replace(constant=real + 1j * imaginary if imaginary.any() else real)

    def _of(self, expression: cp.Expression) -> Array:
        """For each entry. It is NaN where the data are not finite."""
        nodes = [node for node in post_order([expression]) if id(node) not in self.samples[0]]
        with np.errstate(all="ignore"):
            for k, values in enumerate(self.samples):
                for node in nodes:
                    value = _at_origin(node, values)
                    values[id(node)] = self._disturbed(value) if k else value
            exact, *others = (densified(values[id(expression)]) for values in self.samples)
            return np.abs(np.subtract(others, exact)).max(axis=0).ravel()

    def _disturbed(self, value: Any) -> Any:
        if sp.issparse(value):
            return value
        return value * (1 + CANCELLED * self.rng.standard_normal(np.shape(value)))


def _at_origin(node: cp.Expression, values: dict[int, Any]) -> Any:
    """Its value where every variable is zero, from those values of its arguments."""
    if node.is_constant():
        return node.value
    if not node.args:
        return np.zeros(node.shape)
    return densified(node.numeric([values[id(arg)] for arg in node.args])).reshape(node.shape)
