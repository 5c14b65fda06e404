"""A `RepairLayer` as a function that JAX can transform. It is imported only for JAX's arrays.

The number of iterations and of unfinished matrices depends on the data, so both passes run in
NumPy: at once if the arrays hold numbers, and as callbacks under `jit` or `vmap`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cvxnear.linalg.portable import Tensor
from cvxnear.nearest.tensors.layer import Inputs, RepairLayer


def needs_gradient(array: Tensor) -> bool:
    """Whether the array is traced. Any trace may be differentiated later."""
    return isinstance(array, jax.core.Tracer)


def to_real(array: Tensor, like: Tensor) -> Tensor:
    """A JAX or NumPy array, as floating numbers. JAX moves a new array to where it is needed."""
    array = jnp.asarray(array)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def apply(layer: RepairLayer, inputs: Inputs) -> Tensor:
    """The answers, in the widest precision that JAX has enabled."""
    return _solve(layer, inputs)[0]


def _forward(layer: RepairLayer, primals: tuple[Any, ...]) -> tuple[Tensor, tuple[Any, ...]]:
    """The answers, and what the backward pass needs. JAX calls this only to differentiate."""
    inputs = tuple(primal and primal.value for primal in primals)
    varied = [bool(primal and primal.perturbed) for primal in primals]
    matrices, duals = _solve(layer.differentiating(varied) if any(varied) else layer, inputs)
    return matrices, (inputs, matrices, duals)


def _backward(layer: RepairLayer, kept: tuple[Any, ...], gradient: Tensor) -> tuple[Inputs]:
    values, weights, _, lower, upper, _ = kept[0]
    like = values, weights, None, lower, upper, None
    return (_on_host(layer.backward, like, *kept, gradient),)


apply.defvjp(_forward, _backward, symbolic_zeros=True)


def _solve(layer: RepairLayer, inputs: Inputs) -> tuple[Tensor, Tensor]:
    shape = np.broadcast_shapes(*(array.shape for array in inputs if array is not None))
    widest = jnp.result_type(complex if jnp.iscomplexobj(inputs[0]) else float)
    like = jax.ShapeDtypeStruct(shape, widest)
    return _on_host(layer.forward, (like, like), inputs)


def _on_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """Call the function on NumPy copies. Its results have the shapes and types of `like`."""
    results = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), like)

    def in_numpy(*arrays: Any) -> Any:
        found = function(*jax.tree.map(_in_double_precision, arrays))
        return jax.tree.map(lambda array, result: array.astype(result.dtype), found, results)

    leaves = jax.tree.leaves(arguments)
    if any(map(needs_gradient, leaves)):
        return jax.pure_callback(in_numpy, results, *arguments, vmap_method="broadcast_all")
    found = in_numpy(*arguments)
    first = leaves[0]
    is_placed = isinstance(first, jax.Array) and first.committed and len(first.devices()) == 1
    return jax.device_put(found, first.device if is_placed else None)


def _in_double_precision(array: Tensor) -> np.ndarray:
    array = np.asarray(array)
    return array.astype(complex if array.dtype.kind == "c" else float, copy=False)
