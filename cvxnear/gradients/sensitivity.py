"""Products with the Jacobian of a solved problem's variables in its Parameters.

The Parameters enter through the Lagrangian's `sites`. Forwards, a change of them changes the
Lagrangian's gradient and shifts the constraints, and the linearised model responds. Backwards, the
model responds to the loss's gradient, and the Lagrangian is differentiated along that response.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import cvxpy as cp
import numpy as np

from cvxnear.derivatives import Linearised
from cvxnear.detect.attributes import free_pattern
from cvxnear.detect.detection import Detection
from cvxnear.expressions.trees import distinct_variables
from cvxnear.gradients.answers import probed_answer
from cvxnear.gradients.literal_model import LiteralModel
from cvxnear.gradients.mixed_tape import ById, MixedTape
from cvxnear.gradients.probes import Probed
from cvxnear.linalg import Array
from cvxnear.model import Options, Result
from cvxnear.reporting.notices import GradientWarning, warn_caller
from cvxnear.runtime.memory import memory_limit
from cvxnear.solve import driver
from cvxnear.verification.arrays import hermitian

NOT_UNIQUE = "the answer is not unique"
NO_SLOPE = "a function of the Parameters has no finite slope here, and counts as constant"


class Sensitivity:
    """The derivative at one optimal solve. Later changes to the problem do not reach it."""

    def __init__(self, detection: Detection, results: Sequence[Result], options: Options) -> None:
        self.max_memory_gb = options.max_memory_gb
        self.parameters = detection.problem.parameters()
        self.variables = detection.problem.variables()
        self.is_not_unique = any(result.unique is False for result in results)
        epigraphs = detection.substitutions
        probed = Probed(detection.substituted, [epigraph.least for epigraph in epigraphs])
        answer = probed_answer(probed, detection, results, options)
        self.literal = LiteralModel(answer, distinct_variables(probed.problem))
        del answer
        self.sites = probed.sites
        values = self.literal.values(self.literal.point.x)
        self.lagrangian = MixedTape([site.expression for site in self.sites], values)
        # A variable t that only bounds f(X) from above has been replaced by f(X).
        self.epigraph_ids = [epigraph.variable.id for epigraph in epigraphs]
        least = [probed.rewritten.get(id(e.least), e.least) for e in epigraphs]
        self.epigraphs = MixedTape(least, values, seals=not probed.is_squared)

    def backward(self, of_variables: ById) -> dict[int, Array]:
        """The gradient of a loss in each Parameter, from those in the variables, all by id."""
        with self._limits():
            seeds = [of_variables.get(t) for t in self.epigraph_ids]
            direct = self.epigraphs.variations((), seeds, {}, to_variables=False)
            through = self.epigraphs.variations((), seeds, {}, to_variables=True)
            gradient = self.literal.gradient(_summed(of_variables, through))
            response = self._linearised().response(gradient)
            del gradient
            tangents = self.lagrangian.tangents(self.literal.values(response.x), of_variables=True)
            seeds_moves = self._seeds(response.multipliers, None)
            caveat = response.caveat
            del response
            found = self.lagrangian.variations(self._seeds(), seeds_moves, tangents, False)
            del tangents
        self._warn(caveat)
        gradients = _summed(found, direct)
        return {p.id: _within_attributes(p, gradients.get(p.id)) for p in self.parameters}

    def forward(self, of_parameters: ById) -> dict[int, Array]:
        """The change of each variable, for these changes of the Parameters, all by id."""
        of_parameters = {
            p.id: _within_attributes(p, of_parameters[p.id])
            for p in self.parameters
            if p.id in of_parameters
        }
        with self._limits():
            tangents = self.lagrangian.tangents(of_parameters, of_variables=False)
            gradients = self.lagrangian.variations(self._seeds(), (), tangents, to_variables=True)
            shifts = {
                site.constraint: site.sign * tangents[root]
                for site, root in zip(self.sites, self.lagrangian.roots, strict=True)
                if site.constraint is not None and root in tangents
            }
            del tangents
            changes = self.literal.gradient(gradients), self.literal.shifts(shifts)
            del gradients, shifts
            response = self._linearised().response(*changes)
            moves = self.literal.values(response.x)
            for leaves, of_variables in (moves.copy(), True), (of_parameters, False):
                tangents = self.epigraphs.tangents(leaves, of_variables)
                for t, root in zip(self.epigraph_ids, self.epigraphs.roots, strict=True):
                    moves[t] = moves.get(t, 0.0) + tangents.get(root, np.zeros(()))
        self._warn(response.caveat)
        return {v.id: np.reshape(moves[v.id], v.shape) for v in self.variables}

    def _linearised(self) -> Linearised:
        return Linearised(self.literal.model, self.literal.point, self.literal.eps)

    def _seeds(
        self, ys: Sequence[Array] | None = None, of_objective: float | None = 1.0
    ) -> list[Array | None]:
        """The weight of each site in the Lagrangian, for these multipliers or the optimal ones."""
        numbers = [site.constraint for site in self.sites if site.constraint is not None]
        duals = iter(
            self.literal.duals(numbers, self.literal.point.multipliers if ys is None else ys)
        )
        weights = [of_objective if site.constraint is None else next(duals) for site in self.sites]
        pairs = zip(self.sites, weights, strict=True)
        return [
            None if weight is None else site.sign * np.asarray(weight) for site, weight in pairs
        ]

    @contextmanager
    def _limits(self) -> Iterator[None]:
        with driver.threads([self.literal.model]), memory_limit(self.max_memory_gb):
            yield

    def _warn(self, caveat: str) -> None:
        if self.is_not_unique:
            caveat = NOT_UNIQUE
        elif self.lagrangian.lacks_slope or self.epigraphs.lacks_slope:
            caveat = NO_SLOPE
        if caveat:
            warn_caller(f"The gradient is a least-squares one: {caveat}.", GradientWarning)


def _summed(first: Mapping[int, Array], second: Mapping[int, Array]) -> dict[int, Array]:
    return {**first, **{k: first.get(k, 0.0) + value for k, value in second.items()}}


def _within_attributes(parameter: cp.Parameter, array: Array | None) -> Array:
    """The projection of a gradient or a change on the values that the Parameter can take."""
    if array is None:
        array = np.zeros(parameter.shape)
    attributes = parameter.attributes
    array = array.astype(complex, copy=False) if parameter.is_complex() else array.real
    if attributes["imag"]:
        array = 1j * array.imag
    if any(attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian")):
        is_only_symmetric = attributes["symmetric"] and parameter.is_complex()
        array = (array + array.swapaxes(-1, -2)) / 2 if is_only_symmetric else hermitian(array)
    for name in ("diag", "sparsity"):
        if attributes[name]:
            array = array * free_pattern(parameter, name)
    return array
