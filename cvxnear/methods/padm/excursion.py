"""The tuned iteration between two decompositions, where one large cone has the only copy.

It follows how far v and z are from the projection's anchor. Those distances need only single
precision, which halves the time of every pass over the entries.
"""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.padm.xstep import Projection
from cvxnear.model import Bounds
from cvxnear.psd.tracking import TrackedProjection


class Excursion:
    """`change` and `moved` are the last v and z, less those of the anchor."""

    change: Array
    moved: Array

    def __init__(self, projection: TrackedProjection, xstep: Projection) -> None:
        self.projection, self.anchor, self.image = projection, projection.anchor, projection.image
        gain, free, limits = xstep.entrywise(2 * self.image - self.anchor)
        with np.errstate(over="ignore"):  # what is so far away may as well be infinite
            self.gain, self.free = dense.single(gain), dense.single(free - self.image)
            ends = (end - self.image[limits.where] for end in (limits.lower, limits.upper))
            self.limits = Bounds(limits.index, *map(dense.single, ends))

    def residual(self, change: Array) -> Array:
        """Of the fixed-point iteration, at that distance from the anchor."""
        self.change, self.moved = change, self.projection.linearise(change)
        result = self.moved - change
        result += self.moved
        result *= self.gain
        result += self.free
        self.limits.clip(result)
        result -= self.moved
        return result
