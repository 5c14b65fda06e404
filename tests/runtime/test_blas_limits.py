"""BLAS has one thread while that is faster, and afterwards as many as before.

Each test has a process of its own, because the limit depends on which other threads there are.
"""

import pytest

from support.processes import run_python

PRELUDE = """
import threading, time, cvxpy as cp, numpy as np, cvxnear
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
from cvxnear.runtime.dispatch import run_tasks
from cvxnear.runtime.threads import threads_for

def counts():
    pools = (pool for pool in threadpool_info() if pool["user_api"] == "blas")
    return {pool["filepath"]: pool["num_threads"] for pool in pools}

def problem(callback):
    "CVXPY calls a CallbackParam whenever its value is read."
    X = cp.Variable((40, 40), PSD=True)
    C = cp.CallbackParam(lambda: (callback(), np.ones((40, 40)) - np.eye(40))[1], (40, 40))
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)))

setter = threading.Thread(target=threadpool_limits, args=(2, "blas"))  # a live one keeps control
setter.start()
setter.join()
before = counts()
single = dict.fromkeys(before, 1)
for_kernels = single | {path: before[path] for path in before if "numpy.libs" in path}
if for_kernels == before:
    raise SystemExit(77)
"""


def run(script):
    ran = run_python(f"{PRELUDE}{script}\nassert counts() == before", check=False)
    if ran.returncode == 77:
        pytest.skip("this BLAS has no thread pool for the process")
    assert not ran.returncode, ran.stderr


def test_the_limit_follows_the_size_of_the_model():
    run("""
for order, entries, expected in [
    (10, 100, before), (10, 1e5, for_kernels), (60, 0, for_kernels), (500, 1e9, before)
]:
    with threads_for(order, entries):
        assert counts() == expected, (order, entries)
""")


def test_a_small_model_is_read_on_one_thread_also_beside_a_progress_bar():
    run("""
import tqdm
tqdm.tqdm().close()
assert threading.active_count() == 2
seen = []
problem(lambda: seen.append(counts())).solve("AUTO", fallback=False)
assert for_kernels in seen
""")


def test_workers_use_one_thread():
    run("""
assert list(run_tasks([counts] * 9, 9, 1, None)) == [single] * 9
for kind in (ThreadPoolExecutor, ProcessPoolExecutor):
    with kind(3) as pool:
        for _ in range(2):  # the second time, the pool's threads are there already
            assert list(run_tasks([counts] * 9, 9, 1, pool)) == [single] * 9
            assert counts() == before
""")


def test_no_other_thread_can_see_the_limit():
    """In a `threadpool_limits` block it would take 1 for the original, and restore that last."""
    run("""
threading.Thread(target=threading.Event().wait, daemon=True).start()
seen = []
watched = problem(lambda: seen.append(counts()))
watched.solve("AUTO", fallback=False)
cvxnear.solve_many([watched], fallback=False)
with ThreadPoolExecutor(2) as pool:
    seen += run_tasks([counts] * 4, 4, 1, pool)
assert len(seen) > 4 and all(own == before for own in seen)
""")


def test_workers_that_overlap_restore_the_limit():
    """As the threads of one Dask worker do. The first one in is the first one out."""
    run("""
from cvxnear.runtime.threads import one_thread
first, second = one_thread(), one_thread()
first.__enter__()
second.__enter__()
first.__exit__(None, None, None)
second.__exit__(None, None, None)
""")
