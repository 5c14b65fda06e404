"""Estimate the rounding error in an affine expression's constant, by perturbing its terms."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.detect.affine import CANCELLED, Affine, densified
from cvxnear.detect.cancellation import cancelled
from cvxnear.expressions.trees import post_order
from cvxnear.linalg import Array
from cvxnear.linalg.entries import spread

# The perturbations of one sample may cancel by chance. Those of this many samples do not.
SAMPLES = 3


class Noise:
    """Sets constants to zero that are only rounding error, so that 0 = 1e-17 is not infeasible.

    It evaluates an expression tree at x = 0: once as it is, and a few times with a tiny random
    relative error in every node. The differences estimate the rounding error. The values of all
    nodes are cached by id, since the constraints of a loop share their large subexpressions.
    """

    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)
        self.exact: dict[int, Any] = {}
        self.samples: list[dict[int, Any]] = [{} for _ in range(SAMPLES)]

    def cleared(self, expression: cp.Expression, value: Affine, points: Array) -> Affine:
        """`value`, which was read from `expression`, without constants that are rounding error.

        Only entries whose coefficients cancel at the random `points` are changed.
        """
        if not (value.parts and expression.is_affine()):
            return value
        constant = spread(value.constant, value.size)
        components = np.array([constant.real, constant.imag])
        is_cancelled = cancelled(value, points)
        if not components[is_cancelled].any():
            return value
        is_rounding = np.abs(components) <= self._rounding_error(expression)
        real, imaginary = np.where(is_cancelled & is_rounding, 0.0, components)
        return value._replace(constant=real + 1j * imaginary if imaginary.any() else real)

    def _rounding_error(self, expression: cp.Expression) -> Array:
        """The most that the perturbations change each entry at x = 0; NaN for non-finite data."""
        new_nodes = [node for node in post_order([expression]) if id(node) not in self.exact]
        with np.errstate(all="ignore"):
            for node in new_nodes:
                self.exact[id(node)] = _value_at_origin(node, self.exact)
            for sample in self.samples:
                for node in new_nodes:
                    sample[id(node)] = self._perturbed(_value_at_origin(node, sample))
            exact = densified(self.exact[id(expression)])
            perturbed = [densified(sample[id(expression)]) for sample in self.samples]
            return np.abs(np.subtract(perturbed, exact)).max(axis=0).ravel()

    def _perturbed(self, value: Any) -> Any:
        """The value with a tiny random relative error in each entry, unless it is sparse."""
        if sp.issparse(value):
            return value
        return value * (1 + CANCELLED * self.rng.standard_normal(np.shape(value)))


def _value_at_origin(node: cp.Expression, values: dict[int, Any]) -> Any:
    """The node's value when every variable is zero. `values` has those of its arguments, by id."""
    if node.is_constant():
        return node.value
    if not node.args:
        return np.zeros(node.shape)
    return densified(node.numeric([values[id(arg)] for arg in node.args])).reshape(node.shape)
