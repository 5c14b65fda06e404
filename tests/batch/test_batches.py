"""Stacks and solve_many: in this process, on threads, on processes and on a Dask cluster."""

import multiprocessing
import os
import pickle
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import cvxpy as cp
import numpy as np
import pytest

import cvxnear
from cvxnear import BatchError, NearestError, nearest_correlation, solve_many
from cvxnear.nearest import stack_call, vectorised
from cvxnear.runtime import dispatch

from support.matrices import indefinite
from support.one_call import close, reference
from support.problems import Opaque

STACK = np.array([indefinite(5, seed) for seed in range(30)])


@pytest.fixture(scope="module")
def answers():
    return np.array([reference(C) for C in STACK])


@pytest.fixture(params=["none", "threads", "processes"])
def executor(request):
    if request.param == "none":
        yield None
        return
    with (ThreadPoolExecutor if request.param == "threads" else ProcessPoolExecutor)(2) as pool:
        yield pool


def model(C, extra=lambda X: [], X=None):
    X = cp.Variable(C.shape, PSD=True) if X is None else X
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1, *extra(X)])


def value(problem):
    return problem.variables()[0].value


class Inline(Executor):
    """Sends each call through pickle, and runs it when its result is asked for."""

    _max_workers = 2

    def __init__(self, before=lambda: None):
        self.before, self.waiting, self.most, self.sent = before, 0, 0, []

    def submit(self, function, *arguments):
        self.sent.append(message := pickle.dumps((function, arguments)))
        self.waiting += 1
        self.most = max(self.most, self.waiting)
        future = Future()
        future.result = partial(self.run, message)
        return future

    def run(self, message):
        self.waiting -= 1
        self.before()
        function, arguments = pickle.loads(message)
        return pickle.loads(pickle.dumps(function(*arguments)))


def test_a_stack_loses_only_its_bad_matrices(executor, answers):
    stack, lower = STACK.copy(), np.full(STACK.shape, np.nan)
    stack[7, 0, 1] += 1
    lower[20] = 2
    with pytest.raises(BatchError, match="2 of 30 failed") as caught:
        nearest_correlation(stack, lower=lower, executor=executor)
    error = pickle.loads(pickle.dumps(caught.value))
    assert {k: type(e) for k, e in error.errors.items()} == {7: ValueError, 20: NearestError}
    expected = answers.copy()
    expected[[7, 20]] = np.nan
    close(error.results, expected)


def test_lists_reports_and_empty_stacks(answers):
    reports = nearest_correlation([STACK[0].tolist(), np.eye(2)], full_output=True)
    close(reports[0].matrix, answers[0])
    close(reports[1].matrix, np.eye(2))
    assert nearest_correlation(np.zeros((0, 3, 3))).shape == (0, 3, 3)
    assert solve_many([]) == []
    with pytest.raises(ValueError, match="weights has 2 matrices, but C has 30"):
        nearest_correlation(STACK, np.ones((2, 5, 5)))


def test_notes_reach_the_caller_once(executor):
    stack = STACK[:4].copy()
    stack[1:3, 0, 1] = stack[1:3, 1, 0] = np.nan
    with pytest.warns(cvxnear.NearestWarning, match="matrix 1, matrix 2: Missing") as caught:
        nearest_correlation(stack, executor=executor)
    assert [w.category for w in caught].count(cvxnear.NearestWarning) == 1


def test_solve_many_fills_in_each_problem(executor):
    def build():
        return [
            model(STACK[0]),
            model(STACK[1], lambda X: [X[0, 1] >= 0.7]),
            model(STACK[2], lambda X: [Opaque(X[0, 1]) <= -0.5]),
            model(STACK[3], lambda X: [X[0, 1] >= 2]),
        ]

    problems, others = build(), build()
    with pytest.warns(cvxnear.FallbackWarning):
        reports = solve_many(iter(problems), executor=executor, eps=1e-9)
    assert [report.route == cp.SCS for report in reports] == [False, False, True, False]
    for problem, other, report in zip(problems, others, reports, strict=True):
        other.solve(solver=cp.SCS, eps=1e-9)
        assert problem.status == other.status and problem.solver_stats.extra_stats is report
        close(problem.value, other.value)
        if problem.status == cp.OPTIMAL:
            close(value(problem), value(other))
            for ours, theirs in zip(problem.constraints, other.constraints, strict=True):
                close(ours.dual_value, theirs.dual_value)


def test_solve_many_loses_only_its_bad_problems(executor, answers):
    problems = [model(C) for C in STACK[:6]]
    problems[1] = model(np.full((5, 5), np.nan))
    problems[2] = model(cp.Parameter((5, 5)))
    problems[4] = model(STACK[4], lambda X: [cp.norm(X[0]) <= 1.2])
    with pytest.raises(BatchError, match="problem 1: ValueError") as caught:
        solve_many(problems, cvxnear.NEWTON, executor, fallback=False)
    kinds = {k: type(error) for k, error in caught.value.errors.items()}
    assert kinds == {1: ValueError, 2: cp.error.ParameterError, 4: cp.SolverError}
    for k in (0, 3, 5):
        assert caught.value.results[k].status == cp.OPTIMAL
        close(value(problems[k]), answers[k])


def test_a_shared_variable_ends_with_the_last_value(executor, answers):
    X = cp.Variable((5, 5), PSD=True)
    problems = [model(C, X=X) for C in STACK[:8]]
    solve_many(problems, executor=executor)
    close(X.value, answers[7])
    for problem, C, answer in zip(problems, STACK, answers, strict=False):
        close(problem.value, ((answer - C) ** 2).sum())
        close(problem.solution.primal_vars[X.id], answer)


def test_waiting_does_not_count_against_the_time_limit(monkeypatch):
    clock, waits = time.perf_counter, []
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1000 * len(waits))
    problems = [
        model(STACK[0]),
        model(STACK[1], lambda X: [Opaque(X[0, 1]) <= -0.5]),
        model(STACK[2]),
    ]
    with pytest.warns(cvxnear.FallbackWarning):
        reports = solve_many(
            problems, executor=Inline(lambda: waits.append(1)), time_limit_secs=500
        )
    assert all(report.status == cp.OPTIMAL and report.seconds < 500 for report in reports)


def test_work_in_flight_is_bounded_and_plain():
    for call in (partial(nearest_correlation, STACK), partial(solve_many, map(model, STACK))):
        pool = Inline()
        call(executor=pool)
        assert pool.most <= 6 < len(pool.sent) < len(STACK)
        assert not any(b"cvxpy" in message for message in pool.sent)


def test_an_executor_that_shuts_down_loses_no_finished_result(answers):
    class Closing(ThreadPoolExecutor):
        def submit(self, *call):
            future = super().submit(*call)
            self.shutdown()
            return future

    with pytest.raises(BatchError, match="shutdown") as caught:
        nearest_correlation(STACK[:3], executor=Closing(1))
    assert list(caught.value.errors) == [1, 2]
    close(caught.value.results[0], answers[0])


def test_progress_is_silent_unless_asked_for(capsys):
    nearest_correlation(STACK[:3])
    assert capsys.readouterr().err == ""
    solve_many(map(model, STACK[:3]), progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_matrix_that_kills_its_process(monkeypatch, answers):
    def solve(request, full_output, solve=stack_call.solve_present):
        is_fatal = np.array_equal(request.values, STACK[9])
        return os._exit(1) if is_fatal else solve(request, full_output)

    def solve_stack(repairs, options, solve=vectorised.solve_stack):
        is_fatal = (repairs.targets == STACK[9]).all(axis=(1, 2)).any()
        return os._exit(1) if is_fatal else solve(repairs, options)

    monkeypatch.setattr(stack_call, "solve_present", solve)
    monkeypatch.setattr(vectorised, "solve_stack", solve_stack)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(BatchError, match="again on a new executor") as caught:
        nearest_correlation(STACK, executor=pool)
    errors, results = caught.value.errors, caught.value.results
    assert list(errors) == list(range(9, 30))
    assert all(isinstance(error, BrokenProcessPool) for error in errors.values())
    close(results[:9], answers[:9])
    assert np.isnan(results[9:]).all()


class Sabotaged(Executor):
    """The worker that takes the fourth submission dies, once."""

    def __init__(self, inner, marker):
        self.inner, self.marker, self.count = inner, marker, 0

    def submit(self, function, *arguments):
        self.count += 1
        marker, doomed = self.marker, self.count == 4

        def call(*arguments):
            if doomed and not marker.exists():
                marker.touch()
                os._exit(1)
            return function(*arguments)

        return self.inner.submit(call, *arguments)


def test_dask_cluster_with_a_worker_that_dies(answers, tmp_path):
    """The scheduler is set to give lost work up at once, so the batch has to send it again."""
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=str(tmp_path),
        scheduler_kwargs={"allowed_failures": 0, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        problems = [model(C) for C in STACK]
        solve_many(problems, executor=client.get_executor())
        close([value(problem) for problem in problems], answers)
        executor = Sabotaged(client.get_executor(), tmp_path / "died")
        close(nearest_correlation(STACK, executor=executor), answers)
        assert executor.marker.exists()


def test_a_broken_pool_keeps_what_had_finished():
    tasks = [partial(abs, -1), partial(abs, -2), partial(os._exit, 1), *[partial(abs, -3)] * 4]
    with ProcessPoolExecutor(1) as pool:
        results = list(dispatch.run_tasks(tasks, len(tasks), 1, pool))
    assert results[:2] == [1, 2]
    assert [type(result) for result in results[2:]] == [BrokenProcessPool] * 5
