"""The dual function of a plain model without elementwise weights, and its derivatives.

    θ(y) = ½‖Π₊(target − Bᵀy)‖² + upperᵀy₊ − lowerᵀy₋,    u = Π₊(target − Bᵀy).

Matrices here are √2 times the true ones, as `Packing.to_matrix` makes them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.cg import LinearFunction, conjugate_gradients
from cvxnear.linalg.entries import pick
from cvxnear.methods.newton import bending
from cvxnear.methods.newton.corner import Corner
from cvxnear.model import Point
from cvxnear.psd.packing import ROOT2
from cvxnear.psd.refinement import Refinement
from cvxnear.psd.spectral import Spectrum
from cvxnear.reduce.plain import Plain

# Up to this many constraints, their Gram matrix is factorised as a preconditioner, with this ridge.
MOST_PRECONDITIONED, RIDGE = 2000, 1e-9
# Conjugate gradients take about this many steps: on single entries, on general rows, and at most.
STEPS_ON_ENTRIES, STEPS_ON_ROWS, CG_STEPS = 4, 12, 200
CALLS_IN_A_STEP = 40  # of NumPy
# The relative rounding error of θ, in double and in single precision.
DOUBLE_NOISE, SINGLE_NOISE = 1e-14, 1e-5
SMALLEST_COARSE = 48  # the order from which single precision saves more than converting costs
# Single precision cannot resolve a constraint whose scale is below this share of the whole.
LEAST_RESOLVED = 1e-6
# A shift of the whole diagonal suits variances down to this share of the largest, and no smaller.
LEAST_SHIFTED = 1e-2
# The bend of a curve is trusted for relative changes of a variance between these.
LOG_RANGE = -0.8, 4.0
FELT_BEND = 5e-3  # from a smaller error, a plain step is good enough for the last but one
# A diagonal entry of the Hessian, which is at most 1, is not inverted below this.
LEAST_SENSITIVITY = 1e-15


class Iterate(NamedTuple):
    y: Array
    spectrum: Spectrum  # of target − Bᵀy
    image: Array  # B u
    value: float  # θ(y)
    noise: float  # the rounding error of the value
    residual: Array  # of a projected gradient step: zero exactly at a solution
    error: float  # its largest entry, relative
    sides: Array  # +1 where that step finds the upper bound active, −1 the lower, 0 neither


class Dual:
    def __init__(self, plain: Plain) -> None:
        self.plain, self.packing, self.bounds = plain, plain.packing, plain.bounds
        self.equal = np.equal(self.bounds.lower, self.bounds.upper)
        index, diagonal = plain.model.bounds.index, self.packing.diagonal
        rows = np.searchsorted(diagonal, index) % diagonal.size
        self.on_diagonal = np.flatnonzero(diagonal[rows] == index)
        # If only diagonal entries are constrained, their rows: no product then needs n² passes.
        self.rows = rows if plain.only_selects and self.on_diagonal.size == index.size else None
        self.corner = Corner.of(self.packing, index) if plain.only_selects else None
        whole = self.on_diagonal.size == diagonal.size and self.equal[self.on_diagonal].all()
        variances = plain.units[self.on_diagonal]
        is_even = whole and variances.min() >= LEAST_SHIFTED * variances.max()
        self.can_shift = plain.is_diagonal and is_even
        self.size = dense.norm(plain.target) + dense.norm(self.bounds.prox(0.0 * self.equal))
        well_scaled = plain.units.size and plain.units.min() > LEAST_RESOLVED * self.size
        self.coarse = bool(self.packing.n >= SMALLEST_COARSE and well_scaled)

    def argument(self, y: Array) -> Array:
        if not self.plain.only_selects:
            return self.plain.target - self.plain.adjoint(y)
        argument = self.plain.target.copy()
        argument[self.plain.model.bounds.where] -= y
        return argument

    def evaluate(self, y: Array, exact: bool, first: bool = False) -> Iterate:
        """One decomposition. A shift of a fixed diagonal keeps the eigenvectors, so θ is minimised
        along it for free: at the start, and whenever the data are well scaled.
        """
        spectrum, diagonal = self._decompose(y, exact), self.on_diagonal
        if self.can_shift and (first or self.coarse) and spectrum.values.size:
            shift = spectrum.lower_to(ROOT2 * pick(self.bounds.lower, diagonal).sum())
            y = y.copy()
            y[diagonal] += shift / ROOT2
        positive = spectrum.prefers_positive or not self.coarse
        return self.iterate(y, spectrum, self._image(y, spectrum.factor(positive), positive))

    def gradient_step(self, now: Iterate) -> Iterate:
        """A step that cannot fail: B has orthonormal rows, or at least rows of unit norm."""
        length = 1.0 if self.plain.only_selects else 1 / self.equal.size
        moved = now.y / length + now.image
        return self.evaluate(length * (moved - self.bounds.prox(moved)), exact=True)

    def iterate(self, y: Array, spectrum: Spectrum, image: Array) -> Iterate:
        moved = y + image
        reached = self.bounds.prox(moved)
        residual, square = reached - image, spectrum.energy() / 2
        value = square + self.bounds.support(y)
        noise = (DOUBLE_NOISE if spectrum.exact else SINGLE_NOISE) * (abs(value) + square)
        # Each eigenvalue errs by some roundings of the largest, which may be a negative one.
        positive = float(np.maximum(spectrum.values, 0.0).sum())
        noise += dense.CHOLESKY_ERROR * dense.largest(spectrum.values) * positive
        error = dense.largest(residual / self.plain.units)
        sides = np.where(self.equal, 1.0, np.sign(moved - reached))
        return Iterate(y, spectrum, image, value, noise, residual, error, sides)

    def bent_excess(self, now: Iterate, damping: Array) -> Array | None:
        """If only diagonal entries are constrained, a right-hand side that allows for their bend.

        That saves a step or two from a rough start, many in mixed units, and vanishes near the
        solution. A large matrix works out each entry's true curve. Otherwise an entry of slope h is
        taken to be linear in its multiplier for the share h, and exponential for the rest.
        """
        if self.rows is None or self.plain.face is not None:
            return None
        wanted = now.image + now.residual
        is_bent = (now.image > 0) & (wanted > 0) & (now.sides != 0) & (now.residual != 0)
        slopes = np.maximum(now.spectrum.sensitivities[self.rows], LEAST_SENSITIVITY)
        is_large = self.coarse and cost.eigh(self.packing.n) > bending.SECONDS
        if is_large and now.error > FELT_BEND and (now.image * wanted > 0).all():
            changes = ROOT2 * now.image * np.clip(now.residual / now.image, *LOG_RANGE)
            tangents = bending.tangents(now.spectrum, self.rows, slopes + damping, changes)
            return -now.residual * np.divide(tangents, changes, np.ones(slopes.size), where=is_bent)
        logs = np.log(np.divide(wanted, now.image, np.ones(slopes.size), where=is_bent))
        bent = slopes * now.residual + (1 - slopes) * now.image * logs
        return -np.where(is_bent, bent, now.residual)

    def hessian(self, spectrum: Spectrum, d: Array) -> Array:
        """B Π₊′[Bᵀd]."""
        if corner := self.corner:
            diagonal, block = spectrum.derivative_within(
                corner.diagonal(d), corner.members, corner.block(d)
            )
            return corner.entries(diagonal, block)
        return self.response(spectrum, spectrum.working(self.plain.adjoint(d)))

    def response(self, spectrum: Spectrum, change: Array) -> Array:
        """B Π₊′[change]."""
        moved = self.packing.from_matrix(spectrum.derivative(self.packing.to_matrix(change)))
        return self.plain.apply(moved).astype(float, copy=False)

    def solve(
        self, spectrum: Spectrum, active: Array, damping: Array, b: Array, accuracy: float
    ) -> Array:
        """Solve (B Π₊′ Bᵀ + diag(damping)) d = b on the active rows; directly, if they are few."""
        if not spectrum.coarse and self.written:
            hessian = spectrum.jacobian(*self.written) * np.multiply.outer(active, active)
            factor = dense.cholesky(hessian + np.diag(np.where(active, damping, 1.0)))
            if factor is not None:
                return dense.cholesky_solve(factor, active * b)
        return conjugate_gradients(
            lambda d: active * self.hessian(spectrum, d) + damping * d,
            active * b,
            self._preconditioner(spectrum, active, damping),
            accuracy,
            CG_STEPS,
            self.plain.units,
        )

    @cached_property
    def written(self) -> tuple[Array, Array] | None:
        """The rows of B as matrices, and B Bᵀ, if a direct solve with them costs least."""
        m, n = self.equal.size, self.packing.n
        direct = m * n**2 * (cost.FLOP * (2 * n + m / 2) + 3 * cost.PASS) + cost.cholesky(m)
        step = CALLS_IN_A_STEP * cost.CALL + 4 * cost.FLOP * n**3
        steps = min(m, STEPS_ON_ENTRIES if self.plain.only_selects else STEPS_ON_ROWS)
        if direct * (cost.COMPLEX if self.packing.is_complex else 1.0) >= steps * step:
            return None
        rows = np.array([self.plain.adjoint(unit) for unit in np.eye(m)])
        return self.packing.stack(rows / np.sqrt(self.packing.multiplicity())), dense.gram(rows)

    def _preconditioner(self, spectrum: Spectrum, active: Array, damping: Array) -> LinearFunction:
        """The Hessian's diagonal; under full two-sided weights, B Bᵀ."""
        plain = self.plain
        if not plain.is_diagonal and 0 < active.size <= MOST_PRECONDITIONED:
            gram = plain.unit_gram * np.multiply.outer(active, active)
            factor = dense.cholesky(gram + np.diag(RIDGE + damping))
            if factor is not None:
                return lambda r: dense.cholesky_solve(factor, r)
        diagonal = np.ones(active.size)
        if self.rows is not None:
            diagonal = spectrum.sensitivities[self.rows]
        elif plain.is_diagonal:
            pairs = spectrum.pair_sensitivities()
            packed = self.packing.pack(pairs * (1 + 1j) if self.packing.is_complex else pairs)
            diagonal *= packed.mean()
            diagonal[: plain.model.bounds.index.size] = packed[plain.model.bounds.where]
        inverse = 1 / (np.maximum(diagonal, LEAST_SENSITIVITY) + damping)
        # On a face some axes of the block have no curvature, and y would run away along them.
        corner = self.corner if plain.face is None else None
        if not (corner and corner.is_full and active[corner.inside].all()):
            return lambda r: inverse * r
        axes, curvatures = spectrum.block_sensitivities(corner.members)
        curvatures = np.maximum(curvatures, LEAST_SENSITIVITY) + damping[corner.inside].mean()

        def precondition(r: Array) -> Array:
            block = corner.block(r) + np.diag(corner.diagonal(r)[corner.members])
            turned = dense.congruence(axes, block) / curvatures
            block = dense.congruence(dense.adjoint(axes), turned)
            diagonal = corner.diagonal(inverse * r)
            diagonal[corner.members] = block.diagonal().real
            return corner.entries(diagonal, block)

        return precondition

    def point(self, now: Iterate, parts: tuple[Array, Array] | None = None) -> Point:
        """The point at an exact iterate; or with these as u and s."""
        u, s = parts or self._parts(now)
        return self.plain.point(u, s, now.y * (now.sides != 0))

    def _parts(self, now: Iterate) -> tuple[Array, Array]:
        u = self.packing.from_matrix(dense.gram(now.spectrum.factor()))
        if self.plain.face is not None:
            return u, u - self.argument(now.y)
        return u, self.packing.from_matrix(dense.gram(now.spectrum.factor(positive=False)))

    def refined(self, y: Array, refinement: Refinement) -> Iterate:
        """The iterate that its factor gives, in place of a new decomposition."""
        image = self._image(y, refinement.factor, refinement.positive)
        return self.iterate(y, refinement.spectrum, image)

    def _decompose(self, y: Array, exact: bool) -> Spectrum:
        precision = np.asarray if exact else dense.single
        upper = self.packing.to_matrix(precision(self.argument(y)))
        return Spectrum(upper, self.plain.face, self.coarse)

    def _image(self, y: Array, factor: Array, positive: bool) -> Array:
        """B u, from the factor of either side of the spectrum."""
        if self.rows is not None:
            image = dense.row_products(factor, factor)[self.rows].astype(float) / ROOT2
            return image if positive else image + self.plain.apply(self.plain.target) - y
        u = self.packing.from_matrix(dense.gram(factor)).astype(float, copy=False)
        return self.plain.apply(u if positive else u + self.argument(y))
