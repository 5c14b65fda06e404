"""A CVXPY problem as a torch module."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import torch

from cvxnear.bridge.solvers import require_solver
from cvxnear.layers.array_layer import LayerCall, check_leaves
from cvxnear.linalg import Array


class TorchLayer(torch.nn.Module):
    """The optimal `variables` of a problem, as a differentiable function of its `parameters`.

    Call it with a tensor for each Parameter, of that Parameter's shape or with one leading axis
    for a batch. It returns a tuple with a tensor for each variable, on the inputs' device and in
    their precision. The solve itself is on the CPU, in double precision. Any other Parameter of
    the problem keeps its value, and the problem itself is never changed.

    `solver` is one of cvxnear's, and `solver_args` are the keywords of `Problem.solve`. A call may
    add its own. A solve that does not end as optimal raises `cvxpy.SolverError`.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        check_leaves(problem, parameters, variables)
        self.problem = problem
        self.leaves = list(parameters), list(variables)
        self.solver_args = {"solver": solver or "AUTO", "warm_start": False, **(solver_args or {})}
        require_solver(self.solver_args["solver"])

    def forward(
        self, *inputs: torch.Tensor, solver_args: Mapping[str, Any] | None = None
    ) -> tuple[torch.Tensor, ...]:
        """Solve the problem at these values of the Parameters."""
        tensors = [torch.as_tensor(given) for given in inputs]
        if len({tensor.device for tensor in tensors}) > 1:
            raise ValueError("The layer's tensors must be on one device.")
        options = self.solver_args | dict(solver_args or {})
        require_solver(options["solver"])
        options["requires_grad"] = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
        solve = functools.partial(LayerCall, self.problem, self.leaves, options=options)
        return _Solve.apply(solve, *(t.to_dense() if t.is_sparse else t for t in tensors))


class _Solve(torch.autograd.Function):
    """The layer's step in the graph."""

    @staticmethod
    def forward(
        ctx: Any, solve: Callable[[list[Array]], LayerCall], *inputs: torch.Tensor
    ) -> tuple[torch.Tensor, ...]:
        ctx.call = solve([_to_array(tensor) for tensor in inputs])
        ctx.dtypes = [tensor.dtype for tensor in inputs]
        ctx.device = inputs[0].device if inputs else None
        inexact = [t.dtype.to_real() for t in inputs if t.is_floating_point() or t.is_complex()]
        dtype = functools.reduce(torch.promote_types, inexact or [torch.get_default_dtype()])
        return tuple(_to_tensor(values, dtype, ctx.device) for values in ctx.call.values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *of_outputs: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        gradients = ctx.call.backward([_to_array(tensor) for tensor in of_outputs])
        of_inputs: list[torch.Tensor | None] = [None] * len(ctx.needs_input_grad)
        for k, (gradient, dtype) in enumerate(zip(gradients, ctx.dtypes, strict=True), start=1):
            if ctx.needs_input_grad[k]:
                gradient = gradient if dtype.is_complex else gradient.real
                of_inputs[k] = _to_tensor(gradient, dtype, ctx.device)
        return tuple(of_inputs)


def _to_array(tensor: torch.Tensor) -> Array:
    """A copy in double precision, on the CPU."""
    dtype = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.detach().cpu().to(dtype, copy=True).numpy(force=True)


def _to_tensor(array: Array, dtype: torch.dtype, device: torch.device | None) -> torch.Tensor:
    """The array in that type, or in the complex one of that precision if it is complex."""
    if array.dtype.kind == "c":
        dtype = torch.promote_types(dtype, torch.complex64)
    return torch.tensor(array, dtype=dtype, device=device)
