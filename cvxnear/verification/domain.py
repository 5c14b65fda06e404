"""The set that a variable's attributes confine it to."""

import cvxpy as cp
import numpy as np

from cvxnear.verification import arrays
from cvxnear.verification.arrays import Array, Unit, dense, hermitian, largest, transposed


class Domain:
    """A subspace, a semidefinite cone (`cone` is 1, -1 or 0 for none) and entrywise bounds."""

    def __init__(self, variable: cp.Variable) -> None:
        has = variable.attributes
        # CVXPY rounds a value only for a variable that has no other attribute.
        kinds = [name for name in ("boolean", "integer") if is_set(has[name])]
        self.discrete = [cp.Variable(variable.shape, **{name: has[name]}) for name in kinds]
        self.complex, self.imaginary = variable.is_complex(), bool(has["imag"])
        self.cone = 1 if has["PSD"] else -1 if has["NSD"] else 0
        self.apex: Unit = 0.0  # of the cone; an attribute's is zero
        self.symmetric = bool(self.cone or has["symmetric"] or has["hermitian"])
        bounds = has["bounds"] if is_set(has["bounds"]) else (None, None)
        lower, upper = _bound(bounds[0], -np.inf), _bound(bounds[1], np.inf)
        if has["nonneg"] or has["pos"]:
            lower = np.maximum(lower, 0)
        if has["nonpos"] or has["neg"]:
            upper = np.minimum(upper, 0)
        self.pattern = np.eye(variable.shape[-1], dtype=bool) if has["diag"] else None
        if is_set(has["sparsity"]):
            self.pattern = np.zeros(variable.shape, bool)
            self.pattern[tuple(variable.sparse_idx)] = True
        if self.symmetric:
            lower = np.maximum(lower, transposed(lower))
            upper = np.minimum(upper, transposed(upper))
        self.lower, self.upper = lower, upper
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())

    def subspace(self, x: Array) -> Array:
        if self.imaginary:
            x = 1j * x.imag
        if self.pattern is not None:
            x = x * self.pattern
        return hermitian(x) if self.symmetric else x

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper) if self.bounded else x

    def project(self, x: Array, unit: Unit) -> Array:
        """The nearest point, in `unit`, in the cone if there is one and otherwise in the bounds."""
        x = self.subspace(x)
        if not self.cone:
            return self.clip(x)
        # The part inside the cone is formed directly. Subtracting the part outside would lose a
        # small variance beside a large multiplier.
        inside = -self.cone * unit * arrays.negative_part(self.cone * (self.apex - x) / unit)
        return self.apex + inside + (x - hermitian(x))

    def violation(self, x: Array, unit: Unit) -> float:
        outside = arrays.indefiniteness(x * (self.cone / unit)) if self.cone else 0.0
        return max(outside, *(largest((x - y) / unit) for y in (self.subspace(x), self.clip(x))))


def is_set(attribute: object) -> bool:
    """An attribute is a flag of any type, or a collection such as indices or bounds."""
    return bool(
        attribute.size if isinstance(attribute, np.ndarray) and attribute.ndim else attribute
    )


def _bound(bound: cp.Expression | Unit | None, default: float) -> Array:
    if isinstance(bound, cp.Expression):
        bound = bound.value
    return dense(default if bound is None else bound)
