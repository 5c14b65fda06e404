"""Linear maps, normal equations, conjugate gradients, acceleration and the cost model."""

from cvxnear.linalg.dense import Array
