"""The dual function of a plain model without elementwise weights.

    θ(y) = ½‖Π₊(target − Bᵀy)‖² + upperᵀy₊ − lowerᵀy₋,    u = Π₊(target − Bᵀy).

Matrices here are √2 times the true ones, as `Packing.to_matrix` makes them.
"""

from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import pick
from cvxnear.methods.newton.newton_settings import SETTINGS
from cvxnear.model import Point
from cvxnear.psd.packing import ROOT2
from cvxnear.psd.refinement import Refinement
from cvxnear.psd.spectral import Spectrum
from cvxnear.reduce.plain import Plain


class DualPoint(NamedTuple):
    """The multipliers y, with the dual function's value and residual there."""

    y: Array
    spectrum: Spectrum  # of target − Bᵀy
    image: Array  # B u
    value: float  # θ(y)
    rounding: float  # the rounding error of that value
    residual: Array  # clip(y + B u, lower, upper) − B u, which is zero exactly at a solution
    error: float  # its largest entry, relative to the constraints' units
    active: Array  # +1 for an equality or an active upper bound, −1 for a lower one, 0 for neither


class DualFunction:
    """Evaluates θ(y), by one eigendecomposition, and maps y back to the model's point."""

    def __init__(self, plain: Plain) -> None:
        self.plain = plain
        self.packing = plain.packing
        self.bounds = plain.bounds
        self.is_equality = np.equal(self.bounds.lower, self.bounds.upper)
        self.count = self.is_equality.size  # of the constraints

        positions = plain.model.bounds.index
        diagonal = self.packing.diagonal
        rows = np.searchsorted(diagonal, positions) % diagonal.size
        self.on_diagonal = np.flatnonzero(diagonal[rows] == positions)  # those constraints
        # If only diagonal entries are constrained, their rows. B u then needs no n × n matrix.
        is_diagonal_only = plain.only_selects and self.on_diagonal.size == positions.size
        self.diagonal_rows = rows if is_diagonal_only else None

        variances = plain.units[self.on_diagonal]
        self.can_shift = (
            plain.is_diagonal
            and self.on_diagonal.size == diagonal.size
            and self.is_equality[self.on_diagonal].all()
            and variances.min() >= SETTINGS.min_shifted_variance * variances.max()
        )
        least_image = self.bounds.prox(np.zeros(self.count))
        self.data_norm = dense.norm(plain.target) + dense.norm(least_image)
        self.allows_single = bool(
            self.packing.n >= SETTINGS.min_single_order
            and plain.units.size
            and plain.units.min() > SETTINGS.min_single_unit * self.data_norm
        )

    def argument(self, y: Array) -> Array:
        """target − Bᵀy, whose projection on the cone is the primal point."""
        if not self.plain.only_selects:
            return self.plain.target - self.plain.adjoint(y)
        argument = self.plain.target.copy()
        argument[self.plain.model.bounds.where] -= y
        return argument

    def evaluate(self, y: Array, in_double: bool, is_first: bool = False) -> DualPoint:
        """θ and its residual, by one eigendecomposition in single or double precision.

        Under a fixed diagonal, adding a constant to its multipliers keeps the eigenvectors. So θ is
        also minimised along that line, at the first point and whenever the data are well scaled.
        """
        spectrum = self._decompose(y, in_double)
        if self.can_shift and (is_first or self.allows_single) and spectrum.values.size:
            trace = ROOT2 * pick(self.bounds.lower, self.on_diagonal).sum()
            y = y.copy()
            y[self.on_diagonal] += spectrum.shift_to_trace(trace) / ROOT2
        positive = spectrum.prefers_positive or not self.allows_single
        image = self._image(y, spectrum.factor(positive), positive)
        return self.point_from_image(y, spectrum, image)

    def gradient_step(self, point: DualPoint) -> DualPoint:
        """The point after a proximal gradient step of length 1/‖B‖² or less, which cannot raise θ.

        ‖B‖² is 1 if B picks entries. Otherwise it is at most the number of its unit rows.
        """
        length = 1.0 if self.plain.only_selects else 1 / self.count
        shifted = point.y / length + point.image
        return self.evaluate(length * (shifted - self.bounds.prox(shifted)), in_double=True)

    def point_from_image(self, y: Array, spectrum: Spectrum, image: Array) -> DualPoint:
        """Complete y and `image` = B u with the value of θ, the residual and the active set."""
        shifted = y + image
        clipped = self.bounds.prox(shifted)
        residual = clipped - image
        quadratic = spectrum.half_squared_norm() / 2  # the matrix is √2 times too large
        value = quadratic + self.bounds.support(y)
        precision = SETTINGS.double_rounding if spectrum.is_double else SETTINGS.single_rounding
        rounding = precision * (abs(value) + quadratic)
        # Each eigenvalue errs by some roundings of the largest, which may be a negative one.
        positive_trace = float(np.maximum(spectrum.values, 0.0).sum())
        rounding += dense.CHOLESKY_ERROR * dense.largest(spectrum.values) * positive_trace
        error = dense.largest(residual / self.plain.units)
        active = np.where(self.is_equality, 1.0, np.sign(shifted - clipped))
        return DualPoint(y, spectrum, image, value, rounding, residual, error, active)

    def point_from_factor(self, y: Array, refinement: Refinement) -> DualPoint:
        """The point at y, with u taken from a refined factor in place of a new decomposition."""
        image = self._image(y, refinement.factor, refinement.positive)
        return self.point_from_image(y, refinement.spectrum, image)

    def model_point(self, point: DualPoint, parts: tuple[Array, Array] | None = None) -> Point:
        """The primal point and the multipliers, in the model's coordinates.

        `parts` are u and the cone's multiplier s. By default they come from the point's spectrum,
        which must then be in double precision.
        """
        u, s = parts or self._complementary_parts(point)
        return self.plain.point(u, s, point.y * (point.active != 0))

    def _complementary_parts(self, point: DualPoint) -> tuple[Array, Array]:
        """u = Π₊(Z) and the cone's multiplier s = u − Z, for Z = target − Bᵀy."""
        u = self.packing.from_matrix(dense.gram(point.spectrum.factor()))
        if self.plain.face is not None:
            return u, u - self.argument(point.y)
        return u, self.packing.from_matrix(dense.gram(point.spectrum.factor(positive=False)))

    def _decompose(self, y: Array, in_double: bool) -> Spectrum:
        """The eigendecomposition of target − Bᵀy."""
        rounded = np.asarray if in_double else dense.single
        upper = self.packing.to_matrix(rounded(self.argument(y)))
        return Spectrum(upper, self.plain.face, self.allows_single)

    def _image(self, y: Array, factor: Array, positive: bool) -> Array:
        """B u for u = Π₊(Z) and Z = target − Bᵀy.

        `factor` is that of Π₊(Z) if `positive`. Otherwise it is that of Π₊(−Z), which is u − Z.
        """
        if self.diagonal_rows is not None:
            image = dense.row_products(factor, factor)[self.diagonal_rows].astype(float) / ROOT2
            return image if positive else image + self.plain.apply(self.plain.target) - y
        part = self.packing.from_matrix(dense.gram(factor)).astype(float, copy=False)
        return self.plain.apply(part if positive else part + self.argument(y))
