"""A fork hangs neither the child nor a solve that another thread is running."""

import os

import pytest

from support.processes import run_python

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

PRELUDE = """
import faulthandler, os, signal, threading, time, traceback, cvxpy as cp, numpy as np, cvxnear
faulthandler.dump_traceback_later(200, exit=True)

def solve(n=4, **options):
    C = np.cos(np.outer(np.arange(n), np.arange(n)))
    X = cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [cp.diag(X) == 1, X <= 1.1])
    problem.solve("AUTO", fallback=False, **options)
    assert problem.status == "optimal"
    return problem

def in_a_child(work):
    if not (child := os.fork()):
        signal.alarm(60)  # ends a child that hangs
        try:
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

def hold(*contexts):
    "On another thread, for good."
    held = threading.Event()
    def keep():
        for context in contexts:
            context.__enter__()
        held.set()
        threading.Event().wait()
    threading.Thread(target=keep, daemon=True).start()
    held.wait()
"""


def test_a_child_solves_whatever_locks_another_thread_held():
    run_python(f"""{PRELUDE}
import functools, gc, tqdm
from cvxnear.runtime.interrupts import KEEP_CTRL_C

cached = [own for own in gc.get_objects() if type(own) is functools.cached_property]
ours = [own for own in cached if own.func.__module__.startswith("cvxnear")]
locks = [own.lock for own in ours if hasattr(own, "lock")]
hold(KEEP_CTRL_C.lock, tqdm.tqdm.get_lock().th_lock, *locks)

def work():
    with KEEP_CTRL_C:
        solve(40, progress=True)

in_a_child(work)
""")


def test_a_child_gets_ctrl_c_back_from_a_solver_on_another_thread():
    run_python(f"""{PRELUDE}
import ctypes, pytest
from cvxnear.runtime.interrupts import KEEP_CTRL_C

signal.signal(signal.SIGINT, signal.default_int_handler)
hold(KEEP_CTRL_C)
swap = ctypes.CDLL(None).signal
swap.argtypes = ctypes.c_int, ctypes.c_void_p
swap(signal.SIGINT, int(signal.SIG_IGN))  # as SCS installs a handler of its own

def work():
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)

in_a_child(work)
""")


def test_clarabel_runs_in_a_child_after_it_ran_in_the_parent():
    """At this order its factorisation would use a pool of threads, which the child lacks."""
    run_python(
        f"""{PRELUDE}
from cvxnear.solve.policy import plan
from cvxnear.methods.general_solvers import Clarabel
from cvxnear.model import Options
from cvxnear.bridge.job import check_and_detect

(model,) = check_and_detect(solve(25), Options()).models
work = Clarabel(plan(model, Options()).prepared, Options()).solve
work()
in_a_child(work)
""",
        env=os.environ | {"RAYON_NUM_THREADS": "2"},
    )


def test_a_fork_does_not_cut_off_a_threaded_product():
    """NumPy releases Python's lock around BLAS, so the fork can come in the middle of a call."""
    run_python(
        f"""{PRELUDE}
from threadpoolctl import threadpool_info
from cvxnear.runtime.dispatch import attempt

def counts():
    return [pool["num_threads"] for pool in threadpool_info()]

def multiply(A=np.ones((300, 300))):
    while not stop.is_set():
        assert (A @ A).min() == 300
    finished.set()

def has_its_threads():
    assert counts() == before

before, stop, finished = counts(), threading.Event(), threading.Event()
thread = threading.Thread(target=attempt, args=(multiply,))  # so that it is inside cvxnear
thread.start()
for _ in range(10):
    time.sleep(0.01)
    in_a_child(has_its_threads)
stop.set()
thread.join()
assert finished.is_set()
has_its_threads()
""",
        env=os.environ | {"OPENBLAS_NUM_THREADS": "2"},
    )
