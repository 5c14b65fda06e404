"""Closed streams, threads and signal handlers."""

import io
import os
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import cvxnear
from cvxnear.runtime.threads import threads_for

from support.matrices import indefinite
from support.problems import native
from support.processes import run_python


class BrokenPipe:
    def write(self, text):
        raise BrokenPipeError


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [closed(), None, BrokenPipe()], ids=["closed", "none", "broken"])
@pytest.mark.parametrize("given", [{}, {"progress": True}, {"verbose": True}], ids=str)
def test_unusable_streams(stream, given, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(sys, "stdout", stream)
    assert cvxnear.solve_many([native()], **given)[0].status == cp.OPTIMAL
    assert np.linalg.eigvalsh(cvxnear.nearest_correlation(indefinite(4), **given))[0] > -1e-9


def test_a_warning_to_a_closed_stream_in_a_thread_that_outlives_the_main_one():
    ran = run_python("""
import sys, threading, cvxpy as cp, numpy as np, cvxnear

def work():
    threading.main_thread().join()
    assert np.allclose(cvxnear.nearest_correlation(np.array([[[1, 2], [2, 1]]] * 2)), 1)
    sys.stderr.close()
    x = cp.Variable()
    assert cvxnear.solve_many([cp.Problem(cp.Minimize(cp.exp(x) - x))])[0].route == "SCS"
    print("done")

threading.Thread(target=work).start()
""")
    assert ran.stdout.endswith("done\n"), ran.stderr


@pytest.mark.skipif(os.name != "posix", reason="the handlers are POSIX's")
def test_ctrl_c_works_after_solves_that_overlap():
    """Two solves are made to overlap, and to leave another handler behind, as the race does."""
    ran = run_python("""
import ctypes, signal, threading, cvxpy as cp, numpy as np, osqp, scs, cvxnear
from cvxnear.kernels.polyhedron import DualProjection

swap = ctypes.CDLL(None).signal
swap.argtypes, swap.restype = (ctypes.c_int, ctypes.c_void_p), ctypes.c_void_p
signal.signal(signal.SIGINT, signal.default_int_handler)
both, swapped = threading.Barrier(2, timeout=20), []

def overlapping(solve):
    def stand_in(*arguments, **keywords):
        result = solve(*arguments, **keywords)
        both.wait()
        swapped.append(swap(signal.SIGINT, int(signal.SIG_IGN)))
        return result
    return stand_in

def project():
    DualProjection(np.eye(2), np.zeros(2), np.ones(2))(np.array([2.0, -1.0]))

def fall_back():
    x = cp.Variable()
    cp.Problem(cp.Minimize(cp.exp(x) - x)).solve(solver="AUTO")

osqp.OSQP.solve, scs.solve = overlapping(osqp.OSQP.solve), overlapping(scs.solve)
for work in (project, fall_back):
    threads = [threading.Thread(target=work) for _ in range(2)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    try:
        signal.raise_signal(signal.SIGINT)
        raise SystemExit(f"Ctrl-C was lost after {work.__name__}")
    except KeyboardInterrupt:
        pass
assert len(swapped) == 4
print("done")
""")
    assert ran.stdout.endswith("done\n"), ran.stderr


@pytest.mark.parametrize("others", [0, 1])
@pytest.mark.parametrize(
    ("order", "entries", "is_limited"),
    [(10, 100, False), (10, 1e5, True), (60, 0, True), (500, 1e9, False)],
)
def test_blas_has_one_thread_only_meanwhile(order, entries, is_limited, others, monkeypatch):
    def counts():
        pools = (pool for pool in threadpool_info() if pool["user_api"] == "blas")
        return {pool["filepath"]: pool["num_threads"] for pool in pools}

    monkeypatch.setattr("threading.active_count", lambda: 1 + others)
    before = counts()
    with threads_for(order, entries):
        for path, count in counts().items():
            is_spared = not others and "numpy" in "".join(Path(path).parts[-3:-1])
            assert count == (1 if is_limited and not is_spared else before[path])
    assert counts() == before


def test_a_small_model_is_read_on_one_thread():
    """CVXPY calls a CallbackParam when its value is read."""
    seen = []

    def target():
        pools = (pool for pool in threadpool_info() if "scipy.libs" in pool["filepath"])
        seen.extend(pool["num_threads"] for pool in pools)
        return indefinite(40)

    X, C = cp.Variable((40, 40), PSD=True), cp.CallbackParam(target, (40, 40))
    with threadpool_limits(2):
        cp.Problem(cp.Minimize(cp.sum_squares(X - C))).solve("AUTO", fallback=False)
    if not seen:
        pytest.skip("SciPy has no BLAS of its own here")
    assert 1 in seen
