"""Newton-CG on the dual of a maximum-determinant completion (Dempster, 1972).

    minimise  ⟨Q, Z⟩ − log det Z  subject to  Z = C on the known entries

has Z = S⁻¹, where S minimises ⟨C, S − Q⟩ − log det S and equals Q at the gaps. Any definite S is a
start, whereas a definite Z would be hard to find. The Hessian Δ ↦ Z Δ Z is preconditioned by
Δ ↦ S Δ S, which inverts it apart from one direction for each gap. On a chordal pattern the
start is the answer. Matrices are full, with Z in units of its guessed variances.
"""

from collections.abc import Iterator

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.chordal import inverse_completion
from cvxnear.linalg.entries import spread
from cvxnear.methods.method import Method, Step
from cvxnear.model import Options, Point
from cvxnear.model.declined import Declined
from cvxnear.reduce.iteration_cost import least_seconds
from cvxnear.reduce.presolve import Prepared

# The relative accuracy of a linear solve is the root of the error, and no looser than this.
LOOSEST, CG_STEPS = 0.1, 250
USUAL_PADM, CALLS = 50, 10  # its iterations on such a model; the calls of NumPy in a product
ARMIJO, MOST_HALVINGS, MOST_DOUBLINGS = 1e-4, 30, 10
# Below this squared Newton decrement a full step is safe, and the value may be mostly rounding.
SAFE_DECREMENT = 0.05
# Products run in single precision while no entry of S is larger than this.
SINGLE_CONDITION = 1e2
INVERSE_ROUNDINGS = 100  # times the size of S: the most that inverting it adds to an entry of Z
# Beyond this size of S, Z is singular to rounding.
LARGEST_DUAL = 1e13


class Determinant(Method[None]):
    name = "NEWTON"
    budget, patience, horizon = 200, 2, 60

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        model = prepared.model
        if len(model.terms) > 1 or len(model.blocks) > 1 or not model.floors:
            raise Declined("there is more to the model than the log_det of one variable")
        if model.weight.any() or model.squares or not model.bounds.fixed.all():
            raise Declined("a log_det stands beside squares or inequalities")
        if model.floors[0].cone.packing.is_complex:
            raise Declined("a log_det has a complex argument")
        is_bounded = np.isin(model.floors[0].diagonal, model.bounds.index).all()
        if not is_bounded and dense.cholesky(cls(prepared, options).s.copy(order="F")) is None:
            raise Declined("neither fixed variances nor a linear term bound the determinant")
        return cls

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        self.model, self.floor = model, floor = prepared.model, prepared.model.floors[0]
        packing, self.unit = floor.cone.packing, prepared.scales.unit
        # From the packed S here to the model's multiplier.
        self.factors = -model.terms[0].function.barrier * packing.multiplicity() / self.unit
        known, values = np.zeros(model.size), np.zeros(model.size)
        known[model.bounds.index] = 1.0
        values[model.bounds.index] = floor.limits(model.bounds, model.bounds.index)[0]
        self.known, self.values = packing.full(known), packing.full(values / self.unit)
        linear = np.zeros(model.size) if model.linear is None else -floor.sign * model.linear
        self.s, self.z = self._start(packing.full(linear / self.factors)), np.zeros((0, 0))
        # Under AUTO, it gives way once it has spent what PADM usually needs.
        each = 8 * cost.FLOP * packing.n**3 + CALLS * cost.CALL
        patience = USUAL_PADM * least_seconds(model.terms) / each
        self.products_left = patience if options.solver == "AUTO" else np.inf

    def _start(self, linear: Array) -> Array:
        """If the variances are known, any value will do on the diagonal."""
        if not self.known.diagonal().all():
            return linear
        start = linear * (1 - self.known)
        exact = None if start.any() else inverse_completion(self.values, self.known > 0)
        if exact is not None and dense.cholesky(exact.copy(order="F")) is not None:
            return exact
        return start + np.diag(1 + np.abs(start).sum(axis=0))

    def step(self, goal: float) -> Step:
        before = self.s
        if self.z.size:
            self.s = self._moved(self._direction())
        inverse = dense.definite_inverse(self.s.copy(order="F"))
        is_stuck = (self.z.size and self.s is before) or self.products_left < 0
        self.z = dense.mirrored(inverse)
        self.miss = self.known * (self.z - self.values)
        self.error = dense.largest(self.miss)
        is_refuted = self.model.linear is None and _inner(self.values, self.s) < 0
        is_singular = self.s.diagonal().max() > LARGEST_DUAL
        return Step(self.error, 0.0, bool(is_stuck or is_refuted or is_singular or not self.error))

    def _direction(self) -> Array:
        kind = np.float32 if self.s.diagonal().max() < SINGLE_CONDITION else float
        s, z, known = (np.asarray(a, kind, order="F") for a in (self.s, self.z, self.known))

        def between(sides: Array, flat: Array) -> Array:
            self.products_left -= 1
            change = flat.reshape(sides.shape, order="F")
            half = known * dense.times(dense.times(sides, change), sides)
            return (half + half.T).ravel("K") / 2

        found = conjugate_gradients(
            lambda d: between(z, d),
            (self.miss / self.error).astype(kind).ravel(),
            lambda r: between(s, r),
            min(self.error**0.5, LOOSEST),
            CG_STEPS,
        )
        return self.error * found.reshape(s.shape).astype(float)

    def _moved(self, direction: Array) -> Array:
        """The step is halved until it lowers the value enough, or doubled while that falls."""
        decrement, length, now = _inner(direction, self.miss), 1.0, self._value(self.s)
        for _ in range(MOST_HALVINGS):
            value = self._value(self.s + length * direction)
            is_safe = decrement < SAFE_DECREMENT and value < np.inf
            if is_safe or value <= now - ARMIJO * length * decrement:
                break
            length /= 2
        else:
            return self.s
        for _ in range(MOST_DOUBLINGS if length == 1 and not is_safe else 0):
            if not (further := self._value(self.s + 2 * length * direction)) < value:
                break
            value, length = further, 2 * length
        return self.s + length * direction

    def _value(self, s: Array) -> float:
        if (factor := dense.cholesky(s.copy(order="F"))) is None:
            return np.inf
        return _inner(self.values, s) - 2 * np.log(factor.diagonal()).sum()

    def point(self) -> Point:
        floor, z, size = self.floor, self.z, self.s.diagonal().max()
        if size > SINGLE_CONDITION and 0 < self.error < INVERSE_ROUNDINGS * dense.ROUNDING * size:
            # Mending only the known entries would part them from the others, which erred with them.
            z = z - dense.times(dense.times(z, self._direction()), z)
        z = self.unit * floor.cone.packing.pack(np.where(self.known, self.values, z))
        x = floor.sign * (z - spread(floor.offset, z.size))
        return Point(x, self._multipliers(), (z,))

    def _multipliers(self) -> list[Array]:
        return [self.factors * self.floor.cone.packing.pack(self.s)]

    def proposals(self) -> Iterator[list[Array]]:
        yield self._multipliers()

    def state(self) -> None:
        """Few of its iterations are near the answer, so a warm start would save little."""


def _inner(a: Array, b: Array) -> float:
    """Of symmetric matrices, in whichever order they are stored."""
    return dense.dot(a.ravel("K"), b.ravel("K"))
