"""Newton's method on the dual, for a repair and for a maximum-determinant completion."""

from cvxnear.methods.newton.semismooth import PER_UNKNOWN, Newton
