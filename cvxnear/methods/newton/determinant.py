"""Newton-CG on the dual of a maximum-determinant completion."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.chordal import inverse_completion
from cvxnear.linalg.entries import spread
from cvxnear.methods.method import Method, Step
from cvxnear.model import Options, Point
from cvxnear.model.declined import Declined
from cvxnear.reduce.iteration_cost import admm_iteration_seconds
from cvxnear.reduce.presolve import Prepared


@dataclass(frozen=True)
class DeterminantSettings:
    """The constants of `Determinant`. The largest entry of S = Z⁻¹ stands for Z's condition."""

    loosest_solve: float = 0.1  # relative; a solve goes to √error, for superlinear convergence
    max_cg_steps: int = 250  # an unfinished solve still gives a descent direction
    armijo: float = 1e-4  # the value must fall by this share of the prediction; the usual value
    max_halvings: int = 30  # a step that is still refused is no descent direction
    max_doublings: int = 10  # far from the answer, a full step on log det at most doubles S
    safe_decrement: float = 0.05  # below this squared Newton decrement a full step is safe
    max_single_condition: float = 1e2  # beyond it, products in single precision lose the step
    inverse_roundings: int = 100  # times the condition: the most that inverting S adds to Z
    max_condition: float = 1e13  # beyond it, Z is singular to rounding
    usual_padm_iterations: int = 50  # on such a model; `BriefDeterminant` spends no more
    calls_per_product: int = 10  # of NumPy, to estimate what it has spent


SETTINGS = DeterminantSettings()


class Determinant(Method[None]):
    """Newton-CG on the dual of

        minimise  ⟨Q, Z⟩ − log det Z  subject to  Z = C on the known entries.

    Scaling: matrices are full, with Z in units of its guessed variances.
    Stopping: the judge is called once Z matches every known entry to the goal.
    Reference: Dempster (1972).

    Z = S⁻¹, where S minimises ⟨C, S − Q⟩ − log det S and equals Q at the gaps. Any definite S is a
    start, whereas a definite Z would be hard to find. The Hessian Δ ↦ Z Δ Z is preconditioned by
    Δ ↦ S Δ S, which inverts it apart from one direction for each gap. On a chordal pattern the
    start is the answer.
    """

    name = "NEWTON"
    budget = 200
    patience = 2
    horizon = 60
    gives_way = False  # whether it stops once it has spent what PADM usually needs

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        """Raises Declined unless the model is one real log_det, a linear term and fixed entries."""
        model = prepared.model
        if len(model.terms) > 1 or len(model.blocks) > 1 or not model.floors:
            raise Declined("there is more to the model than the log_det of one variable")
        if model.weight.any() or model.squares or not model.bounds.fixed.all():
            raise Declined("a log_det stands beside squares or inequalities")
        if model.floors[0].cone.packing.is_complex:
            raise Declined("a log_det has a complex argument")
        has_fixed_diagonal = np.isin(model.floors[0].diagonal, model.bounds.index).all()
        if not has_fixed_diagonal and _cholesky(cls(prepared, options).s) is None:
            raise Declined("neither fixed variances nor a linear term bound the determinant")
        return cls

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        self.model = model = prepared.model
        self.floor = floor = model.floors[0]
        self.unit = prepared.scales.unit
        packing = floor.cone.packing
        # The factors from the packed S here to the model's multiplier.
        self.to_multiplier = -model.terms[0].function.barrier * packing.multiplicity() / self.unit

        known = np.zeros(model.size)
        known[model.bounds.index] = 1.0
        self.known = packing.full(known)  # 1 at the known entries, and 0 at the gaps
        values = np.zeros(model.size)
        values[model.bounds.index] = floor.bounds_on_slack(model.bounds, model.bounds.index)[0]
        self.c = packing.full(values / self.unit)

        linear = np.zeros(model.size) if model.linear is None else -floor.sign * model.linear
        self.s = self._first_dual(packing.full(linear / self.to_multiplier))
        self.z = np.zeros((0, 0))  # until the first step

        self.products_left = np.inf
        if self.gives_way:
            product_seconds = 8 * cost.FLOP * packing.n**3 + SETTINGS.calls_per_product * cost.CALL
            padm_seconds = SETTINGS.usual_padm_iterations * admm_iteration_seconds(model.terms)
            self.products_left = padm_seconds / product_seconds

    def _first_dual(self, q: Array) -> Array:
        """A starting S, which equals the linear term Q at the gaps.

        If the variances are known, S is free on the diagonal and can be made diagonally dominant.
        If Q is also zero at the gaps and the pattern is chordal, S is the closed-form answer.
        """
        if not self.known.diagonal().all():
            return q
        at_gaps = q * (1 - self.known)
        answer = None if at_gaps.any() else inverse_completion(self.c, self.known > 0)
        if answer is not None and _cholesky(answer) is not None:
            return answer
        return at_gaps + np.diag(1 + np.abs(at_gaps).sum(axis=0))

    def step(self, goal: float) -> Step:
        """Take a damped Newton step on S, except at the first call, and form Z = S⁻¹."""
        has_failed = False
        if self.z.size:
            direction = self._newton_direction()
            length = self._step_length(direction)
            has_failed = length == 0
            if not has_failed:
                self.s = self.s + length * direction
        self.z = dense.mirrored(dense.definite_inverse(self.s.copy(order="F")))
        self.residual = self.known * (self.z - self.c)
        self.error = dense.largest(self.residual)
        # An S ≻ 0 that is zero at the gaps, with ⟨C, S⟩ < 0, proves that no completion exists.
        is_infeasible = self.model.linear is None and _inner(self.c, self.s) < 0
        is_singular = self.s.diagonal().max() > SETTINGS.max_condition
        is_spent = self.products_left < 0
        is_stuck = has_failed or is_spent or is_infeasible or is_singular or not self.error
        return Step(self.error, 0.0, bool(is_stuck))

    def _newton_direction(self) -> Array:
        """The Δ, zero at the gaps, with Z Δ Z = Z − C on the known entries, by CG."""
        is_well_conditioned = self.s.diagonal().max() < SETTINGS.max_single_condition
        precision = np.float32 if is_well_conditioned else float
        s, z, known = (np.asarray(a, precision, order="F") for a in (self.s, self.z, self.known))

        def congruence(outer: Array, flat: Array) -> Array:
            """The known entries of outer · Δ · outer, with Δ and the result as flat vectors."""
            self.products_left -= 1
            change = flat.reshape(outer.shape, order="F")
            product = known * dense.times(dense.times(outer, change), outer)
            return (product + product.T).ravel("K") / 2

        solution = conjugate_gradients(
            lambda d: congruence(z, d),
            (self.residual / self.error).astype(precision).ravel(),
            lambda r: congruence(s, r),
            min(self.error**0.5, SETTINGS.loosest_solve),
            SETTINGS.max_cg_steps,
        )
        return self.error * solution.reshape(s.shape).astype(float)

    def _step_length(self, direction: Array) -> float:
        """Halve the step until it meets Armijo's rule, or double a full one while the value falls.

        Near the answer the value is mostly rounding, and any step that keeps S definite is taken.
        Returns zero if the search fails.
        """
        decrement = _inner(direction, self.residual)
        start_value = self._dual_value(self.s)
        length = 1.0
        for _ in range(SETTINGS.max_halvings):
            value = self._dual_value(self.s + length * direction)
            if decrement < SETTINGS.safe_decrement and value < np.inf:
                return length
            if value <= start_value - SETTINGS.armijo * length * decrement:
                break
            length /= 2
        else:
            return 0.0
        if length < 1:
            return length
        for _ in range(SETTINGS.max_doublings):
            doubled_value = self._dual_value(self.s + 2 * length * direction)
            if not doubled_value < value:
                break
            value = doubled_value
            length *= 2
        return length

    def _dual_value(self, s: Array) -> float:
        """⟨C, S⟩ − log det S, or infinity if S is not positive definite."""
        factor = _cholesky(s)
        if factor is None:
            return np.inf
        return _inner(self.c, s) - 2 * np.log(factor.diagonal()).sum()

    def point(self) -> Point:
        """Z with its known entries set exactly, and its multiplier, in the model's units."""
        z = self.z
        condition = self.s.diagonal().max()
        rounding = SETTINGS.inverse_roundings * dense.ROUNDING * condition
        if condition > SETTINGS.max_single_condition and 0 < self.error < rounding:
            # The gaps share the known entries' rounding error, so a Newton step corrects them all.
            z = z - dense.times(dense.times(z, self._newton_direction()), z)
        packed = self.unit * self.floor.cone.packing.pack(np.where(self.known, self.c, z))
        x = self.floor.sign * (packed - spread(self.floor.offset, packed.size))
        return Point(x, self._multipliers(), (packed,))

    def _multipliers(self) -> list[Array]:
        """S, packed and scaled as the multiplier of the model's one term."""
        return [self.to_multiplier * self.floor.cone.packing.pack(self.s)]

    def proposals(self) -> Iterator[list[Array]]:
        """S as a candidate certificate: it diverges along one if no completion exists."""
        yield self._multipliers()

    def state(self) -> None:
        """There is no warm start: few iterations are near the answer, so it would save little."""


class BriefDeterminant(Determinant):
    """The same method on a limited budget, for a policy that has PADM to follow it."""

    gives_way = True


def _cholesky(matrix: Array) -> Array | None:
    """The Cholesky factor of a copy of the matrix, or None if it is not positive definite."""
    return dense.cholesky(matrix.copy(order="F"))


def _inner(a: Array, b: Array) -> float:
    """The trace inner product of two symmetric matrices, in whichever order they are stored."""
    return dense.dot(a.ravel("K"), b.ravel("K"))
