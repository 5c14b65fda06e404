"""The one-call functions on torch tensors: answers, gradients and refusals."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cvxnear
from cvxnear.linalg import portable

from support.one_call import close
from support.stacks import CASES, HELD, OFF, N, direction, estimates, noise, slope, varied_arguments

torch = pytest.importorskip("torch")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
LOSS = np.random.default_rng(0).normal(size=(N, N))


@pytest.fixture(params=["numpy", "torch", pytest.param("cuda", marks=needs_cuda)])
def device(request, monkeypatch):
    """Each way to compute. "torch" runs the code for a GPU on the CPU."""
    if request.param != "numpy":
        monkeypatch.setattr("cvxnear.nearest.tensors.torch_library.ON_HOST", ())

        def only_masks(array, copy=portable.on_host):
            assert array.dtype == torch.bool
            return copy(array)

        monkeypatch.setattr(portable, "on_host", only_masks)
    return "cuda" if request.param == "cuda" else "cpu"


def leaf(array, **how):
    return torch.tensor(array, **{"dtype": torch.float64, "requires_grad": True} | how)


def loss_of(C, **call):
    return (cvxnear.nearest_correlation(C, **call) * torch.tensor(LOSS)).sum()


@pytest.mark.parametrize("name", CASES)
def test_gradients_match_differences(name, device):
    function, stack, call, units = case = CASES[name]
    loss = np.random.default_rng(1).normal(size=stack.shape) / units
    given = call | {"matrices": stack}
    leaves = {key: leaf(given[key], device=device) for key in varied_arguments(call)}
    tensors = given | leaves
    X = getattr(cvxnear, function)(tensors.pop("matrices"), **tensors)
    assert X.device.type == device
    X.backward(torch.tensor(loss, device=device))
    for key, tensor in leaves.items():
        along = np.sum(tensor.grad.cpu().numpy() * direction(given[key], key))
        assert along == pytest.approx(slope(case, key, loss), rel=1e-4, abs=1e-4), key


@pytest.mark.parametrize("call", [{}, {"weights": 1.2 + noise(0, n=70), "upper": 0.6}])
def test_a_matrix_above_the_order_of_stacks(call, device):
    (C,) = estimates(0, 1, n=70)
    loss, change = noise(1, n=70), 1e-6 * noise(2, n=70)
    given = leaf(C, device=device)
    cvxnear.nearest_correlation(given, **call).backward(torch.tensor(loss, device=device))
    above, below = (cvxnear.nearest_correlation(C + s * change, **call, eps=1e-11) for s in (1, -1))
    expected = np.sum(loss * (above - below)) / 2
    assert np.sum(given.grad.cpu().numpy() * change) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("level", [0.0, 0.5, -0.5])
def test_repeated_eigenvalues(level):
    def repaired(C):
        return cvxnear.nearest_correlation((C + C.T) / 2, eps=1e-11)

    assert torch.autograd.gradcheck(repaired, leaf(np.eye(4) + level * OFF[:4, :4]), atol=1e-4)


def test_degenerate_answers_have_finite_gradients(device):
    signs = np.sign(LOSS[0])
    stack = leaf(np.array([np.outer(signs, signs), 2 * np.eye(N) - 1, np.eye(N)]), device=device)
    for call in ({}, {"upper": 0.0}, {"lower": 0.3, "upper": 0.3}):
        X = cvxnear.nearest_correlation(stack, **call)
        (gradient,) = torch.autograd.grad((X * torch.tensor(LOSS, device=device)).sum(), stack)
        assert gradient.abs().max() < 10


def test_one_triangle_of_the_weights_or_the_bounds():
    C = torch.tensor(estimates(0, 1, n=4)[0] - 0.7 * OFF[:4, :4]).clip(-1, 1)
    blanks = torch.tensor(np.tril(np.full((4, 4), np.nan), -1))

    def repaired(weights, lower):
        return cvxnear.nearest_correlation(C, weights + blanks, lower=lower + blanks, eps=1e-11)

    arguments = leaf(1.2 + noise(1, n=4)), leaf(-0.3 + 0.1 * noise(2, n=4))
    assert torch.autograd.gradcheck(repaired, arguments, atol=1e-4)


def test_leading_axes_broadcast():
    C = torch.tensor(estimates(0, 2)).reshape(2, 1, N, N)
    weights = leaf(1.5 + noise(1)[:3])
    upper = leaf([[[[0.5]]], [[[0.6]]]])
    X = cvxnear.nearest_correlation(C, weights, upper=upper)
    X[1, 2].backward(torch.tensor(LOSS))
    alone = leaf(weights[2].tolist()), leaf(0.6)
    loss_of(C[1, 0], weights=alone[0], upper=alone[1]).backward()
    assert X.shape == (2, 3, N, N) and not weights.grad[:2].any() and upper.grad[0] == 0
    close(weights.grad[2], alone[0].grad)
    close(upper.grad[1], alone[1].grad)


@pytest.mark.parametrize("dtype", ["float32", "float16", "bfloat16"])
def test_the_type_is_kept(dtype, device):
    given = leaf(estimates(0), dtype=getattr(torch, dtype), device=device)
    X = cvxnear.nearest_correlation(given)
    X.sum().backward()
    assert X.dtype == given.grad.dtype == given.dtype
    close(X.detach().double().cpu(), cvxnear.nearest_correlation(estimates(0)), 0.01)


def test_integers_complex_numbers_and_empty_stacks():
    X = cvxnear.nearest_correlation(torch.tensor([[1, 1, 0], [1, 1, 1], [0, 1, 1]]))
    assert X.dtype == torch.float32 and X[0, 1] == pytest.approx(0.7607, abs=1e-4)
    coherence = np.array([[1, 0.9j, -0.7], [-0.9j, 1, -0.3j], [-0.7, 0.3j, 1]])
    for call in ({}, {"fixed": [(0, 1)]}):
        X = cvxnear.nearest_correlation(torch.tensor(coherence), **call)
        close(X.numpy(), cvxnear.nearest_correlation(coherence, **call))
    empty = leaf(np.zeros((0, 3, 3)))
    cvxnear.nearest_correlation(empty).sum().backward()
    assert empty.grad.shape == (0, 3, 3)


@pytest.mark.parametrize("grid", [{"decimals": 3}, {"dtype": torch.float32}])
def test_rounded_answers_pass_cholesky_in_their_own_type(grid, device):
    X = cvxnear.nearest_correlation(torch.tensor(estimates(1, 20), device=device).float(), **grid)
    assert X.dtype == torch.linalg.cholesky(X).dtype == torch.float32


def test_a_rounded_type_has_the_gradient_of_the_optimum():
    exact, rounded = leaf(estimates(0)), leaf(estimates(0))
    loss_of(exact, upper=0.555).backward()
    loss_of(rounded, upper=0.555, dtype=np.float32).backward()
    close(rounded.grad, exact.grad, 1e-3)


def test_gradients_to_the_weights_of_a_table():
    pd = pytest.importorskip("pandas")
    (C,) = estimates(0, 1)
    table = pd.DataFrame(C, list("abcdefgh"), list("abcdefgh"))
    weights = leaf(1.2 + noise(1)), leaf(1.2 + noise(1))
    loss_of(table, weights=weights[0], fixed=[("a", "b"), ("c", "d")]).backward()
    loss_of(torch.tensor(C), weights=weights[1], fixed=torch.tensor(HELD)).backward()
    close(weights[0].grad, weights[1].grad)


def test_the_transforms_of_torch_func():
    stack = leaf(estimates(0))
    loss_of(stack, upper=0.5).backward()
    each = torch.vmap(torch.func.grad(lambda C: loss_of(C, upper=0.5)))(stack.detach())
    close(each, stack.grad)
    (outside,) = torch.autograd.grad(
        torch.vmap(lambda C: loss_of(C, upper=0.5))(stack).sum(), stack
    )
    close(outside, stack.grad)
    jacobian = torch.func.jacrev(lambda C: cvxnear.nearest_correlation(C, upper=0.5))(stack[0])
    close(torch.tensordot(torch.tensor(LOSS), jacobian).detach(), stack.grad[0])


@pytest.mark.filterwarnings("ignore::cvxnear.NearestWarning")
@pytest.mark.parametrize(
    "call", [{"rank": 2}, {"factors": 2}, {"decimals": 3}, {"max_condition": 30}], ids=str
)
def test_what_has_no_gradient_is_refused_only_if_one_is_needed(call):
    C = leaf(estimates(0)[0])
    with pytest.raises(ValueError, match=f"no gradient with {next(iter(call))}="):
        cvxnear.nearest_correlation(C, **call)
    with torch.no_grad():
        X = cvxnear.nearest_correlation(C, **call)
    close(X, cvxnear.nearest_correlation(estimates(0)[0], **call), 2e-3)


REFUSED = {
    "trace=": lambda C: cvxnear.nearest_covariance(C, keep_variances=False, trace=1),
    "full_output": lambda C: cvxnear.nearest_correlation(C, full_output=True),
    "shrink": cvxnear.shrink,
    "complex": lambda C: cvxnear.nearest_correlation(C + 0j),
    "missing": lambda C: cvxnear.nearest_correlation(C.masked_fill(torch.tensor(HELD), np.nan)),
    "weights are positive": lambda C: cvxnear.nearest_correlation(C, 1.0 - (HELD | HELD.T)),
    "fixed": lambda C: cvxnear.nearest_correlation(C, fixed=leaf(1.0 * HELD)),
    "min_eig=": lambda C: cvxnear.nearest_correlation(C, min_eig=leaf(0.1)),
    "pass upper as one": lambda C: cvxnear.nearest_correlation(C, upper={(0, 1): leaf(0.1)}),
    "pass C as one": lambda C: cvxnear.nearest_correlation([C, C]),
    "C must have the shape": lambda C: cvxnear.nearest_correlation(C[1:]),
    "upper must have the shape": lambda C: cvxnear.nearest_correlation(C, upper=C[0]),
    "do not broadcast": lambda C: cvxnear.nearest_correlation(C.expand(2, N, N), C[:3]),
    "ambiguous": lambda C: cvxnear.nearest_correlation(C.expand(N, N, N), 3 + torch.tensor(LOSS)),
    "not symmetric": lambda C: cvxnear.nearest_correlation(C + 0.5 * torch.tensor(HELD)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_their_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message](leaf(estimates(0)[0]))


def test_a_second_derivative_is_an_error():
    C = leaf(estimates(0))
    (gradient,) = torch.autograd.grad(loss_of(C), C, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        (gradient.square().sum() + C.sum()).backward()


def test_shrinking_reports_and_failures_without_gradients():
    stack = torch.tensor(estimates(0))
    close(cvxnear.shrink(stack, torch.eye(N)), cvxnear.shrink(estimates(0)))
    reports = cvxnear.nearest_correlation(stack, upper=torch.tensor(0.5), full_output=True)
    close(reports[1].matrix, cvxnear.nearest_correlation(stack[1], upper=0.5))
    assert cvxnear.nearest_correlation(stack[0], verify=True, full_output=True).verification
    stack[1] *= 100
    with pytest.raises(cvxnear.BatchError, match=r"matrix 1: .*percentages") as caught:
        cvxnear.nearest_correlation(stack.float())
    assert caught.value.results.dtype == torch.float32


@pytest.mark.parametrize("call", [{}, {"weights": 1.2 + noise(0, n=200)}])
def test_the_backward_pass_takes_no_more_memory_than_the_solve(call):
    C = leaf(noise(1, n=200) + np.eye(200))
    loss_of(leaf(np.eye(N))).backward()  # imports take memory too
    tracemalloc.start()
    try:
        X = cvxnear.nearest_correlation(C, **call)
        _, of_solve = tracemalloc.get_traced_memory()
        tracemalloc.reset_peak()
        X.square().sum().backward()
        _, of_backward = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert of_backward <= of_solve


def test_an_executor_gives_the_same_gradients():
    alone, pooled = leaf(estimates(0, 30)), leaf(estimates(0, 30))
    loss_of(alone, upper=0.555).backward()
    with ThreadPoolExecutor(2) as executor:
        loss_of(pooled, upper=0.555, executor=executor).backward()
    close(pooled.grad, alone.grad)


def test_the_inputs_are_not_changed(device):
    arrays = estimates(0), 1.2 + noise(1), np.full((N, N), 0.5), np.tile(LOSS, (5, 1, 1))
    C, H, upper, gradient = tensors = [leaf(array, device=device) for array in arrays]
    cvxnear.nearest_correlation(C, H, upper=upper).backward(gradient)
    for tensor, array in zip(tensors, arrays, strict=True):
        assert (tensor.numpy(force=True) == array).all()


def test_zeros_are_kept_and_have_no_gradient(device):
    is_zero = abs(noise(3, 5)) > 0.7
    stack = np.where(is_zero, 0.0, estimates(0) + 1e-3 * OFF)
    kept, fixed = leaf(stack, device=device), leaf(stack, device=device)
    X = cvxnear.nearest_correlation(kept, keep_zeros=True)
    X.square().sum().backward()
    cvxnear.nearest_correlation(fixed, fixed=is_zero).square().sum().backward()
    close(X.numpy(force=True), cvxnear.nearest_correlation(stack, keep_zeros=True))
    assert not X.numpy(force=True)[is_zero].any()
    close(kept.grad.cpu(), np.where(is_zero, 0.0, fixed.grad.cpu()))


def test_a_variance_of_zero_forces_its_covariances_to_stay_zero():
    (S,) = estimates(0, 1)
    S[0] = S[:, 0] = 0.0
    given = leaf(S)
    cvxnear.nearest_covariance(given).backward(torch.tensor(LOSS))
    rest = leaf(S[1:, 1:])
    cvxnear.nearest_covariance(rest).backward(torch.tensor(LOSS[1:, 1:]))
    close(given.grad[0, 1:], 0)
    close(given.grad[1:, 1:], rest.grad)


def test_a_correlation_fixed_at_one_ties_two_rows_together():
    C = leaf([[1, 1, 0.3], [1, 1, 0.3], [0.3, 0.3, 1]])
    cvxnear.nearest_correlation(C, fixed=[(0, 1)])[0, 2].backward()
    close(C.grad[:2, 2], 0.25)  # X₀₂ = X₁₂ is the mean of four entries


@pytest.mark.filterwarnings("ignore:Dynamo")
def test_a_compiled_function_has_the_same_gradient():
    eager, compiled = leaf(estimates(0)), leaf(estimates(0))
    loss_of(eager).backward()
    torch.compile(loss_of, backend="eager")(compiled).backward()
    close(compiled.grad, eager.grad)


@pytest.mark.parametrize("seed", range(4))
def test_each_entry_has_its_gradient_in_its_own_units(seed):
    units = np.outer(*[np.random.default_rng(seed).permutation(np.logspace(0, 5, N))] * 2)
    S = (1.2 * noise(seed) + np.eye(N)) * units
    given = leaf(S)
    cvxnear.nearest_covariance(given).backward(torch.tensor(LOSS / units))
    change = 1e-5 * (noise(9) + np.eye(N)) * units
    above, below = (cvxnear.nearest_covariance(S + s * change, eps=1e-10) for s in (1, -1))
    expected = np.sum(LOSS / units * (above - below)) / 2
    assert np.sum(given.grad.numpy() * change) == pytest.approx(expected, rel=1e-4)
