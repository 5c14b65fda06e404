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
# The relative error in the Frobenius norm of a projection in single precision. It is used while the
# tolerance is MARGIN times that.
SINGLE_NOISE, MARGIN = 1e-6, 10
# The linearisation's error is only measured within this relative distance of the anchor.
MEASURABLE = 0.3
# An iteration can diverge on the linearisation, and its tolerances would then never bring a new
# anchor. So an anchor serves this many calls, or more while they shrink at this mean rate.
MOST_LINEARISED, CONVERGING = 15, 0.9


class Projected(NamedTuple):
    argument: Array
    image: Array
    is_exact: bool = True  # a projection in double precision, not an approximation
    has_jumped: bool = False  # it replaced a linearisation, so the map has changed slightly


class TrackedProjection:
    """Π₊ on isometric vectors, to a tolerance that each call sets.

    The last decomposition is the *anchor*. Near it, Π₊(v) ≈ Π₊(anchor) + Π₊′[v − anchor], for about
    a tenth of a decomposition. The error of that is modelled as κ‖v − anchor‖², and κ is measured
    afresh at each new anchor. The linearisation is firmly nonexpansive, as Π₊ is.
    """

    def __init__(self, packing: Packing, face: Array | None = None, is_floor: bool = True) -> None:
        """A floor's exact image is a Gram matrix, which polishing relies on. Any other is formed
        from the smaller side, so that a distant cone leaves its argument exactly as it is.
        """
        self.packing, self.face, self.is_floor = packing, face, is_floor
        self.tracks = packing.n >= SMALLEST_TRACKED
        self.spectrum: Spectrum | None = None
        self.derivative: SmallDerivative | None = None
        self.anchor = self.image = np.zeros(0)
        self.curvature = self.noise = self.first_tolerance = 0.0
        self.linearised = 0  # the results since the anchor

    def __call__(
        self, v: Array, tolerance: float = 0.0, is_final: bool = False, trace: float = 0.0
    ) -> Projected:
        """Π₊(v), with an error of about `tolerance` in the Euclidean norm.

        A final one is a Gram matrix in double precision, as an answer needs it to be. If the
        answer's `trace` is known, a v far from the anchor moves along the identity to give it.
        """
        if not self.tracks:
            return Projected(*self._decompose(v, exact=True))
        miss, distance = None, np.inf
        if self.spectrum:
            distance = dense.norm(change := self.change(v))
            if not is_final and self.can_linearise(distance, tolerance):
                return Projected(v, self.image + self.linearise(change), is_exact=False)
            is_movable = is_final and self.spectrum.exact and self.face is None
            if is_movable and self._error(distance) < tolerance:
                factor = moved_factor(self.spectrum, self.packing.to_matrix(change))
                self.spectrum.trim()  # the judge comes next, at the peak of memory
                return Projected(v, self.packing.from_matrix(dense.gram(factor)), has_jumped=True)
        size, has_jumped = dense.norm(v), self.linearised > 0
        if 0 < distance < MEASURABLE * size:
            miss = self._miss(change)
        exact = is_final or tolerance <= MARGIN * SINGLE_NOISE * size
        noise_before, self.linearised = self.noise, 0
        image_before, self.anchor = self.image, v
        self.anchor, self.image = self._decompose(v, exact, trace * (distance > MEASURABLE * size))
        self.noise, self.first_tolerance = 0.0 if exact else SINGLE_NOISE * size, tolerance
        if miss is None:
            self.curvature = 1.0 / max(size, sys.float_info.min)
        else:
            error = miss(_difference(self.image, image_before))
            if error > 2 * max(noise_before, self.noise):
                self.curvature = error / distance**2
        return Projected(self.anchor, self.image, exact, has_jumped)

    def rebalance(self, factor: float) -> None:
        """Multiply the anchor's positive part by `factor`, and divide the rest by it.

        An even change of penalty does that to the iterates, and it keeps the eigenvectors.
        """
        if self.tracks and self.spectrum:
            self.spectrum.rebalance(factor)
            self.derivative = None
            self.anchor = self.anchor / factor + self.image * (factor - 1 / factor)
            self.image, self.noise = factor * self.image, max(factor, 1 / factor) * self.noise

    def change(self, v: Array) -> Array:
        """v − anchor, in single precision."""
        return _difference(v, self.anchor)

    def can_linearise(self, distance: float, tolerance: float) -> bool:
        converges = tolerance < self.first_tolerance * CONVERGING**self.linearised
        return self._error(distance) < tolerance and (
            converges or self.linearised < MOST_LINEARISED
        )

    def linearise(self, change: Array) -> Array:
        """How far the image moves with that change of the anchor."""
        assert self.spectrum is not None
        self.linearised += 1
        return self._derivative(change)

    def _derivative(self, change: Array) -> Array:
        assert self.spectrum is not None
        if self.packing.n <= SMALL:
            self.derivative = self.derivative or SmallDerivative(self.packing, self.spectrum)
            moved = self.derivative(change)
        else:
            upper = self.spectrum.side_derivative(self.packing.to_matrix(change))
            moved = self.packing.from_matrix(upper)
        return moved if self.spectrum.prefers_positive else np.subtract(change, moved, out=moved)

    def _error(self, distance: float) -> float:
        return self.curvature * distance**2 + self.noise

    def _miss(self, change: Array) -> Callable[[Array], float]:
        """How far a move of the image is from the linearisation's, for that change."""
        assert self.spectrum is not None
        if self.packing.n <= SMALL:
            predicted = self._derivative(change)
            return lambda moved: dense.norm(moved - predicted)
        sample = sampled_derivative(self.spectrum, self.packing.to_matrix(change))
        return lambda moved: sample.distance(self.packing.to_matrix(moved)) / ROOT2

    def _decompose(self, v: Array, exact: bool, trace: float = 0.0) -> tuple[Array, Array]:
        """The argument, and its image."""
        self.spectrum = self.derivative = None
        upper = self.packing.to_matrix(v if exact else dense.single(v))
        self.spectrum = Spectrum(upper, self.face, coarse=self.tracks)
        if trace > 0 and self.face is None:
            v = v.copy()
            v[self.packing.diagonal] -= self.spectrum.lower_to(ROOT2 * trace) / ROOT2
        positive = (exact and self.is_floor) or self.spectrum.prefers_positive
        part = self.packing.from_matrix(dense.gram(self.spectrum.factor(positive)))
        return v, part.astype(float, copy=False) if positive else v + part


def _difference(a: Array, b: Array) -> Array:
    return np.subtract(a, b, out=np.empty(a.size, np.float32))
