"""The one-call functions on JAX arrays, at once and under its transformations."""

import numpy as np
import pytest

import cvxnear

from support.one_call import close
from support.stacks import CASES, N, direction, estimates, noise, slope, varied_arguments

jax = pytest.importorskip("jax")
jnp = jax.numpy
LOSS = np.random.default_rng(0).normal(size=(N, N))


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def loss_of(C, weights=None, upper=None, **call):
    return (cvxnear.nearest_correlation(C, weights, upper=upper, **call) * LOSS).sum()


@pytest.mark.parametrize("name", CASES)
def test_gradients_under_jit_match_differences(name):
    function, stack, call, units = case = CASES[name]
    given = call | {"matrices": stack}

    def total(varied):
        arguments = given | varied
        X = getattr(cvxnear, function)(jnp.asarray(arguments.pop("matrices")), **arguments)
        return (X * LOSS / units).sum()

    gradients = jax.jit(jax.grad(total))({key: given[key] for key in varied_arguments(call)})
    for key, gradient in gradients.items():
        along = np.sum(np.asarray(gradient) * direction(given[key], key))
        assert along == pytest.approx(slope(case, key, LOSS / units), rel=1e-4, abs=1e-4), key


def test_vmap_in_any_order_gives_the_gradients_of_a_stack():
    stack = jnp.asarray(estimates(0))
    weights = jnp.asarray(1.2 + noise(1))
    of_stack, of_weights = jax.grad(loss_of, (0, 1))(stack, weights, 0.5)
    each = jax.jit(jax.vmap(jax.grad(loss_of, (0, 1)), (0, None, None)))(stack, weights, 0.5)
    close(each[0], of_stack)
    close(each[1].sum(axis=0), of_weights)
    close(
        jax.grad(lambda C: jax.vmap(loss_of, (0, None, None))(C, weights, 0.5).sum())(stack),
        of_stack,
    )
    jacobian = jax.jacrev(cvxnear.nearest_correlation)(stack[0], weights, upper=0.5)
    close(jnp.tensordot(LOSS, jacobian), of_stack[0])


def test_vmap_over_a_bound_beside_a_numpy_matrix():
    (C,) = estimates(0, 1)
    levels = jnp.array([0.4, 0.5])
    X = jax.vmap(lambda level: cvxnear.nearest_correlation(C, upper=level))(levels)
    close(X[1], cvxnear.nearest_correlation(C, upper=0.5))


@pytest.mark.parametrize("is_double", [True, False])
@pytest.mark.parametrize("transform", [jax.jit, lambda function: function])
def test_single_precision_is_kept(is_double, transform):
    expected = jax.grad(loss_of)(jnp.asarray(estimates(0)), upper=0.555)
    jax.config.update("jax_enable_x64", is_double)
    C = jnp.asarray(estimates(0), jnp.float32)
    X = transform(cvxnear.nearest_correlation)(C)
    gradient = transform(jax.grad(loss_of))(C, upper=0.555)
    assert isinstance(X, jax.Array) and X.devices() == C.devices()
    assert X.dtype == gradient.dtype == jnp.float32
    close(gradient, expected, 1e-3)


@pytest.mark.filterwarnings("ignore::cvxnear.NearestWarning")
@pytest.mark.parametrize("call", [{"rank": 2}, {"factors": 2}, {"decimals": 3}], ids=str)
def test_what_has_no_gradient_still_runs_under_jit(call):
    C = jnp.asarray(estimates(0)[0])
    with pytest.raises(ValueError, match=f"no gradient with {next(iter(call))}="):
        jax.jit(jax.grad(lambda C: loss_of(C, **call)))(C)
    X = jax.jit(lambda C: cvxnear.nearest_correlation(C, **call))(C)
    close(X, cvxnear.nearest_correlation(estimates(0)[0], **call), 2e-3)


def test_errors_keep_their_message():
    C = 100 * jnp.asarray(estimates(0)[0])
    with pytest.raises(ValueError, match="percentages"):
        jax.grad(loss_of)(C)
    with pytest.raises(Exception, match="percentages"):
        jax.jit(loss_of)(C).block_until_ready()
    with pytest.raises(ValueError, match="full_output"):
        jax.jit(lambda C: cvxnear.nearest_correlation(C, full_output=True))(C)


def test_a_second_derivative_is_an_error():
    with pytest.raises(Exception, match="JVP|jvp"):
        jax.grad(lambda C: jax.grad(loss_of)(C).sum())(jnp.asarray(estimates(0)[0]))
