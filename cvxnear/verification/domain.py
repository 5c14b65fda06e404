"""The set that a variable's attributes confine it to."""

import cvxpy as cp
import numpy as np

from cvxnear.verification.arrays import Array, Unit, dense, hermitian, largest, transposed
from cvxnear.verification.convex_sets import indefiniteness, negative_part


class Domain:
    """A variable's attributes, as a subspace, a semidefinite cone and entrywise bounds.

    The cone is cone_sign · (X − apex) ⪰ 0. A `cone_sign` of 0 means that there is none.
    """

    def __init__(self, variable: cp.Variable) -> None:
        attributes = variable.attributes
        # A plain variable for each discrete attribute: CVXPY rounds a value only for a variable
        # that has no other.
        self.discrete = [
            cp.Variable(variable.shape, **{name: attributes[name]})
            for name in ("boolean", "integer")
            if is_set(attributes[name])
        ]
        self.is_complex = variable.is_complex()
        self.is_imaginary = bool(attributes["imag"])
        self.cone_sign = 0
        if attributes["PSD"]:
            self.cone_sign = 1
        elif attributes["NSD"]:
            self.cone_sign = -1
        self.apex: Unit = 0.0
        self.is_symmetric = bool(
            self.cone_sign or attributes["symmetric"] or attributes["hermitian"]
        )
        self.pattern = _pattern(variable)
        self.lower, self.upper = _bounds(variable, self.is_symmetric)
        self.is_bounded = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def project_on_subspace(self, x: Array) -> Array:
        """Project on the subspace: imaginary, zero outside the pattern, or Hermitian."""
        if self.is_imaginary:
            x = 1j * x.imag
        if self.pattern is not None:
            x = x * self.pattern
        return hermitian(x) if self.is_symmetric else x

    def clip(self, x: Array) -> Array:
        """Project on the entrywise bounds."""
        return np.clip(x, self.lower, self.upper) if self.is_bounded else x

    def project(self, x: Array, unit: Unit) -> Array:
        """Project on the subspace, and then on the cone or, if there is none, on the bounds.

        Distance is the Frobenius norm of the difference divided entrywise by `unit`.
        """
        x = self.project_on_subspace(x)
        if not self.cone_sign:
            return self.clip(x)
        # The part inside the cone is formed directly. Subtracting the part outside would lose a
        # small variance beside a large multiplier.
        inside = -self.cone_sign * unit * negative_part(self.cone_sign * (self.apex - x) / unit)
        return self.apex + inside + (x - hermitian(x))

    def violation(self, x: Array, unit: Unit) -> float:
        """The largest entry by which x is outside the cone, subspace or bounds, over `unit`."""
        outside_cone = indefiniteness(x * (self.cone_sign / unit)) if self.cone_sign else 0.0
        outside_subspace = largest((x - self.project_on_subspace(x)) / unit)
        outside_bounds = largest((x - self.clip(x)) / unit)
        return max(outside_cone, outside_subspace, outside_bounds)


def is_set(attribute: object) -> bool:
    """Whether a variable's attribute is in use: a true flag, or indices or bounds that exist."""
    if isinstance(attribute, np.ndarray) and attribute.ndim:
        return attribute.size > 0
    return bool(attribute)


def _pattern(variable: cp.Variable) -> Array | None:
    """A mask of the entries of a sparse or diagonal variable that may be nonzero; else None."""
    if is_set(variable.attributes["sparsity"]):
        pattern = np.zeros(variable.shape, bool)
        pattern[tuple(variable.sparse_idx)] = True
        return pattern
    if variable.attributes["diag"]:
        return np.eye(variable.shape[-1], dtype=bool)
    return None


def _bounds(variable: cp.Variable, is_symmetric: bool) -> tuple[Array, Array]:
    """The lower and upper bounds on a variable's entries, from its `bounds` and its sign."""
    attributes = variable.attributes
    bounds = attributes["bounds"] if is_set(attributes["bounds"]) else (None, None)
    lower = _bound_value(bounds[0], -np.inf)
    upper = _bound_value(bounds[1], np.inf)
    if attributes["nonneg"] or attributes["pos"]:
        lower = np.maximum(lower, 0)
    if attributes["nonpos"] or attributes["neg"]:
        upper = np.minimum(upper, 0)
    if is_symmetric:
        lower = np.maximum(lower, transposed(lower))
        upper = np.minimum(upper, transposed(upper))
    return lower, upper


def _bound_value(bound: cp.Expression | Unit | None, default: float) -> Array:
    """A bound as an array: an expression's present value, or `default` if there is none."""
    if isinstance(bound, cp.Expression):
        bound = bound.value
    return dense(default if bound is None else bound)
