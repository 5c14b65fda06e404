"""A `RepairLayer` on any other arrays of the API standard, which have no gradients."""

from cvxnear.linalg import portable
from cvxnear.linalg.portable import Tensor
from cvxnear.nearest.tensors.layer import Inputs, RepairLayer


def needs_gradient(array: Tensor) -> bool:
    return False


def to_real(array: Tensor, like: Tensor) -> Tensor:
    """An array of the same library or of NumPy, as floating numbers on the device of `like`."""
    xp = portable.namespace(like)
    array = portable.beside(array, like)
    is_floating = xp.isdtype(array.dtype, ("real floating", "complex floating"))
    return array if is_floating else xp.astype(array, xp.float64)


def apply(layer: RepairLayer, inputs: Inputs) -> Tensor:
    """The answers, in double precision."""
    xp = portable.namespace(inputs[0])
    return layer.forward(
        tuple(
            array if array is None else xp.astype(array, xp.result_type(array.dtype, xp.float64))
            for array in inputs
        )
    )[0]
