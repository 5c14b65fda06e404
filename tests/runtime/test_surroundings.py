"""Closed streams, threads and signal handlers."""

import io
import os
import sys

import cvxpy as cp
import numpy as np
import pytest

import cvxnear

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
from cvxnear.linalg.polyhedron import DualProjection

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


PANIC = """
import os, threading, clarabel, numpy as np, cvxpy as cp, cvxnear
from cvxnear.solve.policy import plan
from cvxnear.methods.general_solvers import Clarabel
from cvxnear.model import Options
from cvxnear.bridge.job import check_and_detect

def panicking(P, q, A, b, cones, settings, solver=clarabel.DefaultSolver):
    os.write(2, b"written meanwhile\\n")
    cone = clarabel.GenPowerConeT([0.1, 0.1], len(b) - 2)  # it asserts that these sum to 1
    return solver(P, q, A, b, [cone], settings)

def run():
    X = cp.Variable((4, 4), PSD=True)
    (model,) = check_and_detect(cp.Problem(cp.Minimize(cp.sum_squares(X + 1))), Options()).models
    try:
        Clarabel(plan(model, Options()).prepared, Options()).solve()
    except np.linalg.LinAlgError as error:
        print(error)
    os.write(2, b"written afterwards\\n")

clarabel.DefaultSolver = panicking
"""


def test_a_panic_of_clarabel_stays_off_standard_error():
    ran = run_python(PANIC + "run()")
    assert "Clarabel broke down: assertion failed" in ran.stdout
    assert ran.stderr.splitlines() == ["written meanwhile", "written afterwards"]


def test_standard_error_is_left_alone_beside_other_threads():
    ran = run_python(PANIC + "threading.Thread(target=run).start()")
    assert ran.stderr.startswith("written meanwhile") and "panicked" in ran.stderr
