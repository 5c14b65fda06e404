"""A call on tensors: bring all arguments to one library and one layout, and answer in kind."""

import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any

import array_api_compat
import numpy as np

from cvxnear.linalg import portable
from cvxnear.linalg.dense import require_order
from cvxnear.linalg.portable import Tensor
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.request import EntryArguments
from cvxnear.nearest.single_call import call_on_matrix
from cvxnear.nearest.stack_call import StackCall
from cvxnear.nearest.stack_reading import bound_matrices
from cvxnear.nearest.stacks import ArrayStack
from cvxnear.nearest.tables import Table, read_aligned, read_table
from cvxnear.nearest.tensors.layer import Inputs, RepairLayer, flattened
from cvxnear.reporting.errors import BatchError


def _library(data: object) -> ModuleType | None:
    """Our module for the library of a tensor. None for a NumPy array, or anything else."""
    if data is None or portable.is_numpy(data):
        return None
    if array_api_compat.is_torch_array(data):
        name = "torch"
    elif "jax" in sys.modules and isinstance(data, sys.modules["jax"].Array):
        name = "jax"
    elif hasattr(data, "__array_namespace__") and hasattr(data, "__dlpack__"):
        name = "standard"
    else:
        return None
    return import_module(f"{__package__}.{name}_library")


def _needs_gradient(data: object) -> bool:
    library = _library(data)
    return library is not None and library.needs_gradient(data)


def _items(data: object, depth: int = 3) -> Iterator[object]:
    """What nested lists and dicts hold."""
    if depth and isinstance(data, Mapping | list | tuple):
        for item in data.values() if isinstance(data, Mapping) else data:
            if not isinstance(item, float):
                yield item
                yield from _items(item, depth - 1)


def has_tensors(data: object, arguments: EntryArguments, name: str) -> bool:
    """Whether the matrix is a tensor, or another argument is one that needs a gradient.

    Raises ValueError if such a tensor is inside a list or a dict, which would lose its gradient.
    """
    if "torch" in sys.modules or "jax" in sys.modules:
        for argument, value in {name: data, **arguments._asdict()}.items():
            if any(map(_needs_gradient, _items(value))):
                raise ValueError(
                    f"There is no gradient to tensors inside a {type(value).__name__}: "
                    f"pass {argument} as one tensor."
                )
        if any(map(_needs_gradient, arguments)):
            return True
    return _library(data) is not None


def call_on_tensors(
    data: Any,
    arguments: EntryArguments,
    settings: CallSettings,
    full_output: bool,
    executor: Executor | None,
) -> object:
    """The answers as a tensor like the matrix; or under `full_output`, reports in NumPy."""
    like = data if _library(data) else next(filter(_needs_gradient, arguments))
    library = _library(like)
    assert library is not None
    inputs, is_ambiguous = _read_inputs(data, arguments, settings.name, library, like)
    if settings.keep_zeros:
        for name in ("rank", "factors"):
            settings.refuse_together(name, keep_zeros=True)
        inputs = _with_zeros_fixed(inputs)
        settings = replace(settings, keep_zeros=False)
    is_single = inputs[0].ndim == 2
    if full_output:
        return _reports(inputs, settings, executor, is_single)
    xp = portable.namespace(like)
    dtype = inputs[0].dtype if data is like else library.to_real(like, like).dtype
    is_complex = portable.is_complex(inputs[0])
    if settings.dtype is not None or (is_complex and data is not like):
        least = np.complex64 if is_complex else np.float32
        dtype = getattr(xp, np.promote_types(settings.dtype or float, least).name)
    elif settings.decimals is not None and (bits := xp.finfo(dtype).bits) < 64:
        if bits < 32:
            raise ValueError(f"decimals needs dtype=np.float32, since {settings.name} is {dtype}")
        settings = replace(settings, dtype="float32")  # it must pass Cholesky as it is returned
    try:
        answers = library.apply(RepairLayer(settings, executor, is_single, is_ambiguous), inputs)
    except BatchError as error:
        error.results = xp.astype(library.to_real(error.results, like), dtype)
        raise
    return xp.astype(answers, dtype, copy=False)


def _read_inputs(
    data: Any, arguments: EntryArguments, name: str, library: ModuleType, like: Tensor
) -> tuple[Inputs, bool]:
    """All the arrays in the library of `like`, and whether the shape of the weights is ambiguous.

    Only that library's own operations touch its tensors, so that it can differentiate them.
    """
    table = None
    if data is not like and np.ndim(data) < 3:
        table = read_table(data, name)
        data = table.values
    values = library.to_real(data if data is like else np.asarray(data), like)
    shape = tuple(values.shape)
    if len(shape) < 2 or shape[-1] != shape[-2] or not shape[-1]:
        raise ValueError(f"{name} must have the shape (..., n, n), but it has {shape}")
    n = shape[-1]
    require_order(n)
    table = table or Table(np.broadcast_to(0.0, (n, n)))
    arrays = {name: values}
    is_ambiguous = False
    for argument, given in arguments._asdict().items():
        if given is not None:
            array = given if _library(given) is library else read_aligned(given, argument, table)
            array = library.to_real(array, like)
            arrays[argument] = _with_entry_axes(array, argument, n)
            if argument == "weights" and n > 1 and shape[-3:] == (n, n, n):
                is_ambiguous = tuple(array.shape) == shape[:-1]
    try:
        axes = len(np.broadcast_shapes(*(array.shape for array in arrays.values())))
    except ValueError:
        shapes = ", ".join(f"{key} has {tuple(array.shape[:-2])}" for key, array in arrays.items())
        raise ValueError(f"the leading axes do not broadcast: {shapes}") from None
    xp = portable.namespace(like)
    padded = {key: xp.reshape(a, (1,) * (axes - a.ndim) + a.shape) for key, a in arrays.items()}
    return tuple(padded.get(key) for key in (name, *arguments._fields)), is_ambiguous


def _with_entry_axes(array: Tensor, name: str, n: int) -> Tensor:
    """An argument whose last axes are (n, n), or (1, n) for vectors of weights."""
    xp = portable.namespace(array)
    shape = tuple(array.shape)
    if portable.is_complex(array) and name != "target":
        raise ValueError(f"{name} must be real")
    if name in ("lower", "upper") and shape[-2:] in ((), (1, 1)):
        return bound_matrices(array, n) if not shape or n > 1 else array
    if shape[-2:] == (n, n):
        return array
    if name == "weights" and shape[-2:] in ((1, n), (n, 1)):
        return xp.reshape(array, (*shape[:-2], 1, n))
    if name == "weights" and shape[-1:] == (n,):
        return array[..., None, :]
    others = {"weights": f" or (..., {n})", "lower": " or (..., 1, 1)", "upper": " or (..., 1, 1)"}
    raise ValueError(
        f"{name} must have the shape (..., {n}, {n}){others.get(name, '')}, but it has {shape}"
    )


def _with_zeros_fixed(inputs: Inputs) -> Inputs:
    """The inputs with the zeros off the diagonal fixed. As constants, they have no gradient."""
    values, *others = inputs
    arguments = EntryArguments(*others)
    xp = portable.namespace(values)
    is_zero = xp.where(xp.isnan(values), portable.transposed(values), values) == 0
    is_zero = is_zero & portable.transposed(is_zero) & (portable.identity(values) == 0)
    ones = xp.ones_like(xp.real(values))
    fixed = xp.where(is_zero, ones, 0 * ones if arguments.fixed is None else arguments.fixed)
    return xp.where(is_zero, xp.zeros_like(values), values), *arguments._replace(fixed=fixed)


def _reports(
    inputs: Inputs, settings: CallSettings, executor: Executor | None, is_single: bool
) -> object:
    """The report, or a flat list of them, from copies of the inputs on the host."""
    if any(map(_needs_gradient, inputs)):
        raise ValueError(
            "full_output=True gives reports in NumPy, which have no gradient and cannot be traced."
        )
    _, values, arguments = flattened(tuple(a if a is None else portable.on_host(a) for a in inputs))
    if is_single:
        return call_on_matrix(values[0], arguments.mapped(lambda a: a[0]), settings, True)
    each = arguments.mapped(lambda array: np.broadcast_to(array, (len(values), *array.shape[1:])))
    return StackCall(ArrayStack(values, settings.name), each, settings, True, executor).run()
