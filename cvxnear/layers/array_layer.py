"""One call of a layer, on NumPy arrays: solve for each member of a batch, and differentiate."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.bridge.keywords import require_problem
from cvxnear.gradients.sensitivity import Sensitivity
from cvxnear.linalg import Array
from cvxnear.plugin.differentiation import sensitivity_of
from cvxnear.verification.arrays import value_of


def check_leaves(
    problem: cp.Problem, parameters: Sequence[cp.Parameter], variables: Sequence[cp.Variable]
) -> None:
    """Raise unless the layer's inputs and outputs are the problem's own, and no input is twice."""
    require_problem(problem, "TorchLayer")
    for name, given, own in (
        ("parameters", parameters, problem.parameters()),
        ("variables", variables, problem.variables()),
    ):
        if not isinstance(given, list | tuple):
            raise ValueError(f"{name} must be a list, not a {type(given).__name__}")
        for leaf in given:
            if not any(leaf is other for other in own):
                raise ValueError(f"{leaf} is not one of the problem's {name}")
    if len(set(map(id, parameters))) < len(parameters):
        raise ValueError("parameters lists a Parameter twice")


class LayerCall:
    """The variables' `values` at these `inputs`, each of which may have a leading batch axis.

    It solves a copy of the problem, so the user's keeps its values, and calls share nothing.
    """

    def __init__(
        self,
        problem: cp.Problem,
        leaves: tuple[Sequence[cp.Parameter], Sequence[cp.Variable]],
        inputs: Sequence[Array],
        options: Mapping[str, Any],
    ) -> None:
        objective, constraints, (self.parameters, self.variables) = copy.deepcopy(
            (problem.objective, problem.constraints, leaves)
        )
        problem = cp.Problem(objective, constraints)
        self.batch = _batch_shape(self.parameters, inputs)
        self.shapes = [array.shape for array in inputs]
        self.values = [
            np.zeros(self.batch + v.shape, complex if v.is_complex() else float)
            for v in self.variables
        ]
        self.sensitivities: list[Sensitivity] = []
        for index in np.ndindex(self.batch):
            try:
                self._solve(problem, inputs, index, options)
            except (ValueError, cp.SolverError) as error:
                if index:
                    error.add_note(f"This is member {index[0]} of the batch.")
                raise

    def _solve(
        self,
        problem: cp.Problem,
        inputs: Sequence[Array],
        index: tuple[int, ...],
        options: Mapping[str, Any],
    ) -> None:
        for parameter, array in zip(self.parameters, inputs, strict=True):
            _assign(parameter, array[index] if array.ndim > parameter.ndim else array)
        problem.solve(**options)
        if problem.status != cp.OPTIMAL:
            raise cp.SolverError(f"The layer's solve ended as {problem.status}.")
        for variable, values in zip(self.variables, self.values, strict=True):
            values[index] = value_of(variable)
        if sensitivity := sensitivity_of(problem):
            self.sensitivities.append(sensitivity)

    def backward(self, of_values: Sequence[Array]) -> list[Array]:
        """A loss's gradient in each input, from those in the `values`. The batch's add up."""
        pairs = zip(self.parameters, self.shapes, strict=True)
        totals = [np.zeros(shape, complex if p.is_complex() else float) for p, shape in pairs]
        for index, sensitivity in zip(np.ndindex(self.batch), self.sensitivities, strict=True):
            seeds: dict[int, Array] = {}
            for variable, gradient in zip(self.variables, of_values, strict=True):
                seeds[variable.id] = seeds.get(variable.id, 0.0) + gradient[index]
            if not all(np.isfinite(seed).all() for seed in seeds.values()):
                raise ValueError("The gradient that reached the layer has a NaN or an infinity.")
            gradients = sensitivity.backward(seeds)
            for parameter, total in zip(self.parameters, totals, strict=True):
                total[index if total.ndim > parameter.ndim else ()] += gradients[parameter.id]
        return totals


def _batch_shape(parameters: Sequence[cp.Parameter], inputs: Sequence[Array]) -> tuple[int, ...]:
    """(count,) if some inputs are batches, and otherwise (). Raises for any other shapes."""
    if len(inputs) != len(parameters):
        raise ValueError(f"The layer takes {len(parameters)} tensors, but got {len(inputs)}.")
    counts = set()
    for parameter, array in zip(parameters, inputs, strict=True):
        if array.shape != parameter.shape:
            if array.shape[1:] != parameter.shape or not array.ndim:
                raise ValueError(
                    f"The tensor for {parameter.name()} has shape {array.shape}. It must have "
                    f"{parameter.shape}, or that after one axis for the batch."
                )
            counts.add(len(array))
    if len(counts) > 1:
        raise ValueError(f"The batches have different sizes: {sorted(counts)}.")
    return tuple(counts)


def _assign(parameter: cp.Parameter, value: Array) -> None:
    """Set a Parameter. One with a sparsity pattern takes the entries in that pattern."""
    if parameter.attributes["sparsity"] and hasattr(type(parameter), "value_sparse"):
        pattern = parameter.sparse_idx
        parameter.value_sparse = sp.coo_array((value[pattern], pattern), parameter.shape)
    else:
        parameter.value = value
