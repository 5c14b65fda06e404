"""Project a slowly moving matrix on the PSD cone without decomposing it every time."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.dense import Array
from cvxnear.psd.packing import ROOT2, SMALL, Packing
from cvxnear.psd.perturbation import SmallDerivative, moved_factor, sampled_derivative
from cvxnear.psd.spectral import Spectrum

# Below this order a decomposition is cheaper than the bookkeeping that would avoid it.
SMALLEST_TRACKED = 14
# The relative error, in the Frobenius norm, of a projection in single precision.
SINGLE_ROUNDING = 1e-6
# Single precision is used while the tolerance is more than this many times its error.
SINGLE_MARGIN = 10
# Within this relative distance of the anchor, the linearisation's error is about quadratic.
NEAR_ANCHOR = 0.3
# An iteration can diverge on the linearisation, and its growing tolerances would then never bring
# a new anchor. So an anchor serves only this many calls, unless the iteration is converging.
MOST_LINEARISED = 15
# The iteration counts as converging while its tolerances shrink at this mean rate for each call.
CONVERGING_RATE = 0.9


class Projected(NamedTuple):
    """The result of a projection on the PSD cone, which may be approximate."""

    argument: Array
    image: Array  # Π₊(argument)
    is_exact: bool = True  # a projection in double precision, not an approximation
    has_jumped: bool = False  # it replaced a linearisation, so the map has changed slightly


class TrackedProjection:
    """Π₊ on isometric vectors, to a tolerance that each call sets.

    The last argument that was decomposed is the *anchor*. Near it,
    Π₊(v) ≈ Π₊(anchor) + Π₊′[v − anchor], for a quarter to a tenth of the cost of a decomposition.
    The error of that is modelled as κ‖v − anchor‖², and κ is measured afresh at each new anchor.
    The linearisation is firmly nonexpansive, as Π₊ is.
    """

    def __init__(self, packing: Packing, face: Array | None = None, is_floor: bool = True) -> None:
        """With `is_floor`, an exact image is formed as a Gram matrix, which polishing relies on.

        Otherwise it is formed from the smaller side of the spectrum, so that an argument inside the
        cone is returned without rounding.
        """
        self.packing = packing
        self.face = face
        self.is_floor = is_floor
        self.tracks_eigenvectors = packing.n >= SMALLEST_TRACKED
        self.anchor = self.image = np.zeros(0)
        self.spectrum: Spectrum | None = None  # of the anchor
        self.small_derivative: SmallDerivative | None = None
        self.curvature = 0.0  # κ
        self.rounding = 0.0  # the error of the anchor's image
        self.anchor_tolerance = 0.0  # of the call that set the anchor
        self.linearised = 0  # the number of linearised results since then

    def __call__(
        self, v: Array, tolerance: float = 0.0, is_final: bool = False, trace: float = 0.0
    ) -> Projected:
        """Π₊(v), with an error of about `tolerance` in the Euclidean norm.

        With `is_final` the image is a Gram matrix in double precision, as an answer needs it to be.
        If the answer's `trace` is known, a v far from the anchor is first shifted by the multiple
        of the identity that gives its image that trace.
        """
        if not self.tracks_eigenvectors:
            return Projected(*self._decompose(v, exact=True))
        distance = np.inf
        if self.spectrum:
            change = self.change(v)
            distance = dense.norm(change)
            if not is_final and self.can_linearise(distance, tolerance):
                return Projected(v, self.image + self.linearise(change), is_exact=False)
            can_move_factor = is_final and self.spectrum.is_double and self.face is None
            if can_move_factor and self._predicted_error(distance) < tolerance:
                factor = moved_factor(self.spectrum, self.packing.to_matrix(change))
                self.spectrum.free_cache()  # the judge comes next, at the peak of memory
                return Projected(v, self.packing.from_matrix(dense.gram(factor)), has_jumped=True)

        # v becomes the anchor. The old linearisation's error at v then gives the next κ.
        size = dense.norm(v)
        error_meter = self._error_meter(change) if 0 < distance < NEAR_ANCHOR * size else None
        exact = is_final or tolerance <= SINGLE_MARGIN * SINGLE_ROUNDING * size
        has_jumped = self.linearised > 0
        old_rounding = self.rounding
        old_image = self.image
        self.anchor = v  # which frees the old one before the decomposition
        is_far = distance > NEAR_ANCHOR * size
        self.anchor, self.image = self._decompose(v, exact, trace if is_far else 0.0)
        self.rounding = 0.0 if exact else SINGLE_ROUNDING * size
        self.anchor_tolerance = tolerance
        self.linearised = 0
        if error_meter is None:
            self.curvature = 1.0 / max(size, sys.float_info.min)
        else:
            error = error_meter(_single_difference(self.image, old_image))
            if error > 2 * max(old_rounding, self.rounding):
                self.curvature = error / distance**2
        return Projected(self.anchor, self.image, exact, has_jumped)

    def rebalance(self, factor: float) -> None:
        """Multiply the anchor's positive part by `factor`, and divide its negative part by it.

        A uniform change of ADMM's penalty does that to the iterates, and keeps the eigenvectors.
        """
        if self.tracks_eigenvectors and self.spectrum:
            self.spectrum.rebalance(factor)
            self.small_derivative = None
            self.anchor = self.anchor / factor + self.image * (factor - 1 / factor)
            self.image = factor * self.image
            self.rounding *= max(factor, 1 / factor)

    def change(self, v: Array) -> Array:
        """v − anchor, in single precision."""
        return _single_difference(v, self.anchor)

    def can_linearise(self, distance: float, tolerance: float) -> bool:
        """Whether the linearisation may stand in for Π₊ at this distance from the anchor."""
        is_converging = tolerance < self.anchor_tolerance * CONVERGING_RATE**self.linearised
        is_current = is_converging or self.linearised < MOST_LINEARISED
        return self._predicted_error(distance) < tolerance and is_current

    def linearise(self, change: Array) -> Array:
        """Π₊′[change] at the anchor. It counts as one use of the linearisation."""
        self.linearised += 1
        return self._derivative(change)

    def _derivative(self, change: Array) -> Array:
        """Π₊′[change] at the anchor, on isometric vectors in single precision."""
        assert self.spectrum is not None
        if self.packing.n <= SMALL:
            if self.small_derivative is None:
                self.small_derivative = SmallDerivative(self.packing, self.spectrum)
            result = self.small_derivative(change)
        else:
            upper = self.spectrum.side_derivative(self.packing.to_matrix(change))
            result = self.packing.from_matrix(upper)
        return result if self.spectrum.prefers_positive else np.subtract(change, result, out=result)

    def _predicted_error(self, distance: float) -> float:
        """The linearisation's modelled error at this distance from the anchor."""
        return self.curvature * distance**2 + self.rounding

    def _error_meter(self, change: Array) -> Callable[[Array], float]:
        """A function from the true change of the image to its distance from Π₊′[change].

        It stays valid once the anchor's eigenvectors are freed. On a large matrix it compares only
        the products with a sample of them.
        """
        assert self.spectrum is not None
        if self.packing.n <= SMALL:
            predicted = self._derivative(change)
            return lambda actual: dense.norm(actual - predicted)
        sketch = sampled_derivative(self.spectrum, self.packing.to_matrix(change))
        return lambda actual: sketch.distance(self.packing.to_matrix(actual)) / ROOT2

    def _decompose(self, v: Array, exact: bool, trace: float = 0.0) -> tuple[Array, Array]:
        """Store the spectrum of v, in double precision if `exact`, and return v and Π₊(v).

        With a positive `trace`, v is first shifted along the identity to give Π₊(v) that trace.
        """
        self.spectrum = self.small_derivative = None
        upper = self.packing.to_matrix(v if exact else dense.single(v))
        self.spectrum = Spectrum(upper, self.face, coarse=self.tracks_eigenvectors)
        if trace > 0 and self.face is None:
            v = v.copy()
            v[self.packing.diagonal] -= self.spectrum.shift_to_trace(ROOT2 * trace) / ROOT2
        positive = (exact and self.is_floor) or self.spectrum.prefers_positive
        part = self.packing.from_matrix(dense.gram(self.spectrum.factor(positive)))
        if positive:
            return v, part.astype(float, copy=False)
        return v, v + part  # Π₊(v) = v + Π₊(−v)


def _single_difference(a: Array, b: Array) -> Array:
    """a − b, rounded to single precision only after the subtraction."""
    return np.subtract(a, b, out=np.empty(a.size, np.float32))
