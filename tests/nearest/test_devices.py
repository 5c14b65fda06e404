"""Arrays on a device are solved and differentiated there, with nothing but the array API.

The devices are the mock ones of array-api-strict, which refuses to mix them.
"""

import subprocess
import sys

import numpy as np
import pytest

import cvxnear
from cvxnear.linalg import portable
from cvxnear.nearest.tensors import layer, standard_library

from support.one_call import close
from support.stacks import CASES, HELD, N, direction, estimates, noise, slope, varied_arguments

xp = pytest.importorskip("array_api_strict")
DEVICE = xp.Device("device1")


def on_device(array):
    return xp.asarray(array, device=DEVICE)


def arguments_on_device(call):
    return {name: on_device(a) if isinstance(a, np.ndarray) else a for name, a in call.items()}


def on_host(array):
    assert array.device == DEVICE
    return np.asarray(array.to_device(xp.Device("CPU_DEVICE")))


@pytest.fixture
def no_transfers(monkeypatch):
    """Only masks may be copied to the host."""

    def checked(array, copy=portable.on_host):
        assert array.dtype == xp.bool
        return copy(array)

    monkeypatch.setattr(portable, "on_host", checked)


@pytest.mark.parametrize("name", CASES)
def test_both_passes_stay_on_the_device(name, no_transfers, monkeypatch):
    function, stack, call, units = case = CASES[name]
    loss = np.random.default_rng(0).normal(size=stack.shape) / units
    gradients = []

    def both_passes(repair, inputs):
        answers = repair.forward(inputs)
        gradients.extend(repair.backward(inputs, *answers, on_device(loss)))
        return answers[0]

    monkeypatch.setattr(standard_library, "apply", both_passes)
    X = getattr(cvxnear, function)(on_device(stack), **arguments_on_device(call))
    close(on_host(X) / units, getattr(cvxnear, function)(stack, **call) / units)
    by_name = dict(zip(("matrices", "weights", "fixed", "lower", "upper"), gradients, strict=False))
    for argument in varied_arguments(call):
        value = (call | {"matrices": stack})[argument]
        found = on_host(by_name[argument])
        found = found.reshape(value.shape) if np.ndim(value) else found.sum()
        along = np.sum(found * direction(value, argument))
        assert along == pytest.approx(slope(case, argument, loss), rel=1e-4, abs=1e-4), argument


@pytest.mark.parametrize("call", [{}, {"weights": 1.2 + noise(0, n=70)}, {"decimals": 4}])
def test_a_large_matrix_stays_on_the_device(call, no_transfers):
    (C,) = estimates(0, 1, n=70)
    X = cvxnear.nearest_correlation(on_device(C), **call)
    close(on_host(X), cvxnear.nearest_correlation(C, **call), 1e-3 if "decimals" in call else 1e-5)


@pytest.mark.parametrize("grid", [{"decimals": 3}, {"dtype": np.float32}])
def test_rounding_on_the_device(grid, no_transfers):
    stack = xp.astype(on_device(estimates(1)), xp.float32)
    X = cvxnear.nearest_correlation(stack, upper=0.55, **grid)
    assert X.dtype == xp.float32
    np.linalg.cholesky(on_host(X))
    close(on_host(X), cvxnear.nearest_correlation(on_host(stack), upper=0.55), 5e-3)


def test_each_matrix_keeps_its_own_error_and_warning():
    stack = estimates(2, 6)
    stack[1, 0, 1] += 0.5
    stack[2, 4, 5] = stack[2, 5, 4] = np.nan
    stack[4, 0, 1] = stack[4, 1, 0] = 0.99
    with (
        pytest.warns(cvxnear.NearestWarning, match="matrix 2: Missing"),
        pytest.raises(cvxnear.BatchError) as caught,
    ):
        cvxnear.nearest_correlation(on_device(stack.reshape(2, 3, N, N)), fixed=HELD, upper=0.95)
    errors = caught.value.errors
    assert list(errors) == [1, 4] and "not symmetric" in str(errors[1])
    assert isinstance(errors[4], cvxnear.NearestError)
    results = on_host(caught.value.results)
    assert np.isnan(results[0, 1]).all()
    close(results[1, 2], cvxnear.nearest_correlation(stack[5], fixed=HELD, upper=0.95))


def test_a_failure_of_the_device_is_not_hidden(monkeypatch):
    def full(*arguments, **keywords):
        raise MemoryError

    monkeypatch.setattr(layer, "solve_chunk", full)
    with pytest.raises(MemoryError):
        cvxnear.nearest_correlation(on_device(estimates(0)))


def test_neither_torch_nor_jax_is_imported():
    script = (
        "import sys, cvxnear; cvxnear.nearest_correlation([[[1, 0.5], [0.5, 1]]], upper=0.4); "
        "assert not [name for name in sys.modules if name.endswith(('torch', 'jax', '_library'))]"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
