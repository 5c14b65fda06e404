"""TorchLayer, against differences and against solving each member by itself."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxnear

from support.matrices import hermitian, indefinite

torch = pytest.importorskip("torch")

N = 4
TIGHT = {"eps": 1e-11}
TARGETS = np.stack([indefinite(N, seed) for seed in range(3)])


def repair(**keywords):
    X = cp.Variable((N, N), PSD=True)
    target = cp.Parameter((N, N), name="target")
    view = cp.Parameter(name="view")
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1, X[0, 1] == view]
    )
    return cvxnear.layers.TorchLayer(problem, [target, view], [X], **keywords)


def leaf(values, **keywords):
    return torch.tensor(np.asarray(values), requires_grad=True, **keywords)


@pytest.mark.parametrize("views", [0.3, [0.3, -0.2, 0.6]])
def test_gradients_of_batched_and_shared_inputs(views):
    layer = repair(solver_args=TIGHT)
    assert torch.autograd.gradcheck(layer, (leaf(TARGETS), leaf(views)), eps=1e-5, fast_mode=True)


def test_each_member_is_its_own_solve():
    layer = repair()
    (batch,) = layer(leaf(TARGETS), leaf(0.3))
    (single,) = layer(leaf(TARGETS[1]), leaf(0.3))
    assert single.shape == (N, N) and torch.equal(batch[1], single)
    assert single[0, 1].item() == pytest.approx(0.3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize("device", ["cpu"] + ["cuda"] * torch.cuda.is_available())
def test_type_and_device_are_kept(dtype, device):
    targets = leaf(TARGETS, dtype=dtype, device=device)
    (X,) = repair()(targets, torch.tensor(0.25, dtype=dtype, device=device))
    X[:, 0, 2].sum().backward()
    assert (X.dtype, X.device) == (targets.grad.dtype, targets.device) == (dtype, X.device)
    assert targets.grad.any()


def test_complex_inputs_and_outputs():
    X = cp.Variable((N, N), hermitian=True)
    target = cp.Parameter((N, N), complex=True)
    trace = cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - target)), [X >> 0, cp.trace(X) == trace])
    layer = cvxnear.layers.TorchLayer(problem, [target, trace], [X], solver_args=TIGHT)
    inputs = leaf(hermitian(N, 1, is_complex=True)), leaf(3.0)
    assert torch.autograd.gradcheck(layer, inputs, eps=1e-5, fast_mode=True)


def test_the_problem_is_left_as_it_was_and_its_other_parameters_count():
    X = cp.Variable((N, N), PSD=True)
    target = cp.Parameter((N, N), value=TARGETS[0])
    threshold = cp.Parameter(nonneg=True, value=0.2)
    variance = cp.Parameter(value=1.0)
    cost = cp.sum(cp.huber(X - target, threshold)) + cp.sum_squares(X)
    problem = cp.Problem(cp.Minimize(cost), [cp.diag(X) == variance])
    layer = cvxnear.layers.TorchLayer(problem, [target, threshold], [X], solver_args=TIGHT)
    variance.value = 2.0
    inputs = leaf(TARGETS[1]), leaf(0.35)
    assert layer(*inputs)[0][0, 0].item() == pytest.approx(2)
    assert torch.autograd.gradcheck(layer, inputs, eps=1e-5, fast_mode=True)
    assert np.array_equal(target.value, TARGETS[0]) and threshold.value == 0.2
    assert X.value is None and problem.status is None and target.gradient is None


def test_a_second_call_does_not_disturb_the_first():
    layer = repair()
    alone, first = leaf(TARGETS[0]), leaf(TARGETS[0])
    layer(alone, leaf(0.3))[0][0, 2].backward()
    (X,) = layer(first, leaf(0.3))
    layer(leaf(TARGETS[1]), leaf(-0.5))
    X[0, 2].backward()
    assert torch.equal(first.grad, alone.grad)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))])
def test_a_layer_can_be_copied(clone):
    layer = repair()
    inputs = leaf(TARGETS), leaf(0.3)
    assert torch.equal(clone(layer)(*inputs)[0], layer(*inputs)[0])


def test_a_failed_member_raises():
    with pytest.raises(cp.SolverError, match=r"(?s)infeasible.*member 1"):
        repair()(leaf(TARGETS), leaf([0.3, 1.5, 0.3]))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((TARGETS,), "takes 2 tensors"),
        ((TARGETS[:, :3], 0.3), "target has shape"),
        ((TARGETS, [0.3, 0.3]), "different sizes"),
    ],
)
def test_wrong_inputs_are_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        repair()(*map(leaf, inputs))


def test_foreign_leaves_and_solvers_are_refused():
    problem = repair().problem
    with pytest.raises(ValueError, match="not one of the problem's parameters"):
        cvxnear.layers.TorchLayer(problem, [cp.Parameter()], problem.variables())
    with pytest.raises(ValueError, match="not one of cvxnear's"):
        repair(solver="SCS")
