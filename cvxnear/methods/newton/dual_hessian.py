"""The generalised Hessian B Π₊′ Bᵀ of the dual function, and linear solves with it."""

from functools import cached_property

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.cg import LinearFunction, conjugate_gradients
from cvxnear.methods.newton.corner import Corner
from cvxnear.methods.newton.dual import DualFunction
from cvxnear.methods.newton.newton_settings import SETTINGS
from cvxnear.psd.spectral import Spectrum


class DualHessian:
    """Products and solves with B Π₊′ Bᵀ, where Π₊′ is taken at the spectrum that a call passes."""

    def __init__(self, dual: DualFunction) -> None:
        self.plain = plain = dual.plain
        self.packing = dual.packing
        self.count = dual.count
        self.diagonal_rows = dual.diagonal_rows
        positions = plain.model.bounds.index
        self.corner = Corner.of(self.packing, positions) if plain.only_selects else None

    def times(self, spectrum: Spectrum, d: Array) -> Array:
        """B Π₊′[Bᵀd]."""
        corner = self.corner
        if corner is None:
            return self.image_derivative(spectrum, spectrum.to_working(self.plain.adjoint(d)))
        diagonal, block = spectrum.derivative_on_block(
            corner.diagonal(d), corner.members, corner.block(d)
        )
        return corner.entries(diagonal, block)

    def image_derivative(self, spectrum: Spectrum, change: Array) -> Array:
        """B Π₊′[change]: how B u responds to a change of the projection's argument."""
        derivative = self.packing.from_matrix(spectrum.derivative(self.packing.to_matrix(change)))
        return self.plain.apply(derivative).astype(float, copy=False)

    def solve(
        self, spectrum: Spectrum, is_active: Array, damping: Array, rhs: Array, accuracy: float
    ) -> Array:
        """Solve (B Π₊′ Bᵀ + diag(damping)) d = rhs on the active rows, with d = 0 on the others.

        It uses Cholesky's method if that is cheaper, and otherwise CG to a relative `accuracy`.
        """
        if not spectrum.coarse and self._dense_rows:
            hessian = spectrum.jacobian(*self._dense_rows) * np.multiply.outer(is_active, is_active)
            factor = dense.cholesky(hessian + np.diag(np.where(is_active, damping, 1.0)))
            if factor is not None:
                return dense.cholesky_solve(factor, is_active * rhs)
        return conjugate_gradients(
            lambda d: is_active * self.times(spectrum, d) + damping * d,
            is_active * rhs,
            self._preconditioner(spectrum, is_active, damping),
            accuracy,
            SETTINGS.max_cg_steps,
            self.plain.units,
        )

    @cached_property
    def _dense_rows(self) -> tuple[Array, Array] | None:
        """The rows of B as full matrices, and B Bᵀ, from which the Hessian can be formed.

        None if conjugate gradients are estimated to be faster than forming and factorising it.
        """
        m = self.count
        n = self.packing.n
        direct = m * n**2 * (cost.FLOP * (2 * n + m / 2) + 3 * cost.PASS) + cost.cholesky(m)
        if self.packing.is_complex:
            direct *= cost.COMPLEX
        cg_step = SETTINGS.calls_per_cg_step * cost.CALL + 4 * cost.FLOP * n**3
        cg_steps = SETTINGS.usual_cg_steps_on_rows
        if self.plain.only_selects:
            cg_steps = SETTINGS.usual_cg_steps_on_entries
        if direct >= min(m, cg_steps) * cg_step:
            return None
        rows = np.array([self.plain.adjoint(unit) for unit in np.eye(m)])
        return self.packing.stack(rows / np.sqrt(self.packing.multiplicity())), dense.gram(rows)

    def _preconditioner(
        self, spectrum: Spectrum, is_active: Array, damping: Array
    ) -> LinearFunction:
        """An approximate inverse of the damped Hessian.

        Under full two-sided weights it inverts B Bᵀ. Otherwise it inverts the Hessian's diagonal,
        except within a principal block whose entries are all active.
        """
        plain = self.plain
        if not plain.is_diagonal and 0 < self.count <= SETTINGS.max_preconditioned_rows:
            gram = plain.unit_gram * np.multiply.outer(is_active, is_active)
            factor = dense.cholesky(gram + np.diag(SETTINGS.preconditioner_ridge + damping))
            if factor is not None:
                return lambda r: dense.cholesky_solve(factor, r)
        inverse = 1 / (np.maximum(self._diagonal(spectrum), SETTINGS.min_curvature) + damping)
        # On a face some axes of the block have no curvature, and y would run away along them.
        corner = self.corner if plain.face is None else None
        if corner and corner.is_full and is_active[corner.is_inside].all():
            return _block_preconditioner(spectrum, corner, inverse, damping)
        return lambda r: inverse * r

    def _diagonal(self, spectrum: Spectrum) -> Array:
        """An estimate of the Hessian's diagonal. A general row gets the mean over all entries."""
        if self.diagonal_rows is not None:
            return spectrum.jacobian_diagonal[self.diagonal_rows]
        if not self.plain.is_diagonal:
            return np.ones(self.count)
        entrywise = spectrum.entrywise_jacobian()
        packed = self.packing.pack(entrywise * (1 + 1j) if self.packing.is_complex else entrywise)
        bounds = self.plain.model.bounds
        diagonal = np.full(self.count, packed.mean())
        diagonal[: bounds.index.size] = packed[bounds.where]
        return diagonal


def _block_preconditioner(
    spectrum: Spectrum, corner: Corner, inverse_diagonal: Array, damping: Array
) -> LinearFunction:
    """Multiplies by `inverse_diagonal` outside the corner's block. Inside it, divides by the
    Hessian's diagonal in the axes where that part of the Hessian is nearly diagonal.
    """
    axes, curvatures = spectrum.block_jacobian(corner.members)
    curvatures = np.maximum(curvatures, SETTINGS.min_curvature) + damping[corner.is_inside].mean()

    def precondition(r: Array) -> Array:
        block = corner.block(r) + np.diag(corner.diagonal(r)[corner.members])
        rotated = dense.congruence(axes, block) / curvatures
        block = dense.congruence(dense.adjoint(axes), rotated)
        diagonal = corner.diagonal(inverse_diagonal * r)
        diagonal[corner.members] = block.diagonal().real
        return corner.entries(diagonal, block)

    return precondition
