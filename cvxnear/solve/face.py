"""What is known about the face of the cone on which all the optima of a repair lie."""

from functools import cached_property

import numpy as np

from cvxnear.judge.sizes import Sizes
from cvxnear.linalg import Array, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.model import Result
from cvxnear.model.gaps import Gaps
from cvxnear.reduce.faces import forced_directions

# In the units of a correlation. A larger multiplier would round away the digits of the matrix.
LARGEST_MULTIPLIER = 1e7
# An eigenvalue of the correlations counts as zero below this, which is ten times the usual eps.
SINGULAR = 1e-6
# An eigenvector of the multiplier is trusted if its eigenvalue is this many times the error.
TRUSTED = 1e4
# The test for a single optimum passes only if so many steps of conjugate gradients
PROBE_STEPS = 150
# leave this residual, which is also its chance of overlooking a free direction,
PROBE_RESIDUAL = 1e-4
# with a solution at most this many times the probe. The errors of S would give far more.
PROBE_GROWTH = 1e3


class Face:
    """The repair's multiplier S exposes it: every optimum has (X − floor) S = 0."""

    def __init__(self, gaps: Gaps, repaired: Result) -> None:
        assert repaired.x is not None
        self.gaps = gaps
        self.repaired = repaired
        self.x = repaired.x
        self.variances = Sizes(gaps.repair).of_unknowns(self.x)[gaps.packing.diagonal]
        self.units = gaps.packing.outer(np.sqrt(self.variances))

    @cached_property
    def multipliers(self) -> list[Array]:
        """For each limit on the eigenvalues, a large multiplier that holds a matrix on the face.

        A maximum determinant has such a one, which first-order steps would take very long to grow.
        A singular block that needed no repair has no part in S, so its null vectors are added.
        """
        lowered = self.gaps.eigenvalue_limits[0].argument(self.x).copy()
        lowered[self.gaps.packing.diagonal] -= SINGULAR * self.variances
        blocks = self.gaps.unlimited(lowered)
        (floor,) = blocks.floors
        null, _ = forced_directions(blocks.bounds, floor, self.variances)
        of_blocks = floor.cone.multiplier(dense.gram(null))
        of_blocks *= LARGEST_MULTIPLIER / (dense.largest(of_blocks * self.units) or 1.0)
        first, *others = self._magnified
        return [first + of_blocks, *others]

    def null_vectors(self, multiplier: Array) -> Array:
        """Orthonormal columns N, in the units of a correlation, that this multiplier exposes."""
        cone = self.gaps.repair.floors[0].cone
        values, vectors = dense.eigh(cone.dual_matrix(multiplier * self.units))
        return vectors[:, values > TRUSTED]

    def held_by_floor(self, null: Array) -> Array:
        """G = F N (NᵀF N)⁻¹ NᵀF, for the floor F and null vectors N, in the units of a correlation.

        Every optimum has X N = F N, so X − G vanishes on N, and its determinant on the face is that
        of X times a constant. So the centre for X − G ⪰ 0 is the answer, if it meets the floor.
        """
        assert self.gaps.floor is not None
        roots = np.sqrt(self.gaps.floor / self.variances)[:, None]
        factor = roots * np.linalg.qr(roots * null)[0]
        return dense.times(factor, dense.adjoint(factor))

    def holds_every_gap(self) -> bool:
        """Whether the optimum is clearly the only one, as it is after most large repairs.

        Optima differ by a Δ in the gaps with Δ N = 0, for the eigenvectors N of S. There is none if
        the quadratic form ‖Δ N‖² is definite, which shows in solving it for a random probe.
        """
        if self.gaps.floor is None:
            return False
        packing = self.gaps.packing
        null = self.null_vectors(self._magnified[0])
        free = np.flatnonzero(self.gaps.is_free)
        if null.size < free.size:  # fewer equations than gaps
            return False
        rows, columns = packing.coordinates(free)
        leverages = dense.row_products(null, null)
        diagonal = leverages[rows] + leverages[columns] + 1 / PROBE_GROWTH

        def form(move: Array) -> Array:
            packed = np.zeros(packing.size)
            packed[free] = move
            product = dense.hermitian_times(packing.unpack(packed), null)
            return packing.pack(dense.cross_gram(product, null))[free]

        probe = np.random.default_rng(0).normal(size=free.size)
        size = dense.norm(probe)
        reduction = PROBE_RESIDUAL / size / 2  # the true residual may exceed the one that CG tracks
        move = conjugate_gradients(form, probe, lambda r: r / diagonal, reduction, PROBE_STEPS)
        is_solved = dense.norm(form(move) - probe) <= PROBE_RESIDUAL
        return is_solved and dense.norm(move) <= PROBE_GROWTH * size

    @cached_property
    def _magnified(self) -> list[Array]:
        """The repair's multipliers of the cones, divided by their error.

        The error shows in the gaps that no bound holds, where their sum should be zero.
        """
        repaired = self.repaired
        multipliers = repaired.multipliers[: len(self.gaps.eigenvalue_limits)]
        sizes = np.abs(np.sum(multipliers, axis=0)) * self.units
        is_error = self.gaps.is_free.copy()
        is_error[self.gaps.repair.bounds.index[repaired.bound_multipliers.any(axis=0)]] = False
        error = sizes.max(where=is_error, initial=sizes.max() / LARGEST_MULTIPLIER)
        return [y / (error or 1.0) for y in multipliers]
