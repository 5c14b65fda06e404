"""A `RepairLayer` as a function of torch's autograd. It is imported only for torch's tensors."""

from typing import Any

import torch

from cvxnear.linalg.portable import Tensor
from cvxnear.nearest.tensors.layer import Inputs, RepairLayer

# Tensors here are solved in NumPy: on the CPU that is faster, and MPS has no double precision.
ON_HOST = ("cpu", "mps")


def needs_gradient(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


def to_real(array: Tensor, like: Tensor) -> Tensor:
    """A tensor or a NumPy array, as floating numbers on the device of `like`."""
    tensor = array if isinstance(array, torch.Tensor) else torch.tensor(array.copy())
    if like.device.type == "mps" and tensor.dtype == torch.float64:
        tensor = tensor.float()
    if not (tensor.is_floating_point() or tensor.is_complex()):
        tensor = tensor.to(torch.get_default_dtype())
    return tensor.to(like.device)


def apply(layer: RepairLayer, inputs: Inputs) -> Tensor:
    """The answers, as part of autograd's graph. `torch.compile` must not trace the iterations."""
    if torch.compiler.is_compiling():
        return torch.compiler.disable(_repair)(layer, *inputs)[0]
    return _repair(layer, *inputs)[0]


def _repair(layer: RepairLayer, *inputs: Tensor) -> tuple[Tensor, Tensor]:
    varied = [tensor is not None and needs_gradient(tensor) for tensor in inputs]
    return Repair.apply(layer.differentiating(varied) if any(varied) else layer, *inputs)


def _working(tensor: Tensor) -> Tensor:
    """The tensor in double precision, in the library that computes on its device."""
    if tensor is None:
        return None
    double = torch.complex128 if tensor.is_complex() else torch.float64
    if tensor.device.type in ON_HOST:
        return tensor.cpu().to(double).numpy(force=True)
    return tensor.detach().to(double)


def _batched(size: int, dims: tuple[int | None, ...], tensors: Inputs) -> Inputs:
    """Tensors under `torch.vmap`, each with the mapped axis first."""

    def batched(tensor: Tensor, dim: int | None) -> Tensor:
        return tensor.expand(size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)

    pairs = zip(tensors, dims, strict=True)
    return tuple(None if tensor is None else batched(tensor, dim) for tensor, dim in pairs)


class Repair(torch.autograd.Function):
    """The answers and the cones' multipliers, in double precision where the device has it."""

    @staticmethod
    def forward(layer: RepairLayer, *inputs: Tensor) -> tuple[Tensor, ...]:
        found = layer.forward(tuple(map(_working, inputs)))
        return tuple(to_real(torch.as_tensor(array), inputs[0]) for array in found)

    @staticmethod
    def setup_context(context: Any, arguments: tuple[Any, ...], outputs: Inputs) -> None:
        context.layer, *inputs = arguments
        context.mark_non_differentiable(outputs[1])
        context.set_materialize_grads(False)
        context.save_for_backward(*outputs, *inputs)

    @staticmethod
    def backward(context: Any, gradient: Tensor, _: None) -> Inputs:
        if gradient is None:
            return (None,) * len(context.needs_input_grad)
        return None, *RepairAdjoint.apply(context.layer, gradient, *context.saved_tensors)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], layer: RepairLayer, *inputs: Tensor) -> Any:
        return _repair(layer, *_batched(info.batch_size, dims[1:], inputs)), 0


class RepairAdjoint(torch.autograd.Function):
    """The backward pass. As a function of its own, it refuses a second derivative, not drops it."""

    @staticmethod
    def forward(layer: RepairLayer, *tensors: Tensor) -> Inputs:
        gradient, matrices, duals, *inputs = map(_working, tensors)
        found = layer.backward(tuple(inputs), matrices, duals, gradient)
        return tuple(
            None if array is None else torch.as_tensor(array).to(given.dtype).to(given.device)
            for array, given in zip(found, tensors[3:], strict=True)
        )

    @staticmethod
    def setup_context(context: Any, arguments: tuple[Any, ...], outputs: Inputs) -> None:
        """Nothing is kept, since there is no further backward pass."""

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> None:
        raise NotImplementedError("cvxnear has first derivatives only")

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], layer: RepairLayer, *tensors: Tensor) -> Any:
        found = RepairAdjoint.apply(layer, *_batched(info.batch_size, dims[1:], tensors))
        return found, tuple(None if tensor is None else 0 for tensor in found)
