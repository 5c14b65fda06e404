"""Time one solver on one model, in a process of its own, and measure the error of its answer."""

import multiprocessing
import resource
import shutil
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import families
import numpy as np

import cvxnear

# A peer's tolerance is tightened along this ladder until no entry is wrong by more than ACCURACY.
ACCURACY, LADDER = 1e-6, (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
NATIVE = ("AUTO", "PADM", "NEWTON")
NEAR_PD = """
a <- commandArgs(TRUE); n <- as.integer(a[2]); library(Matrix)
C <- matrix(readBin(a[1], "double", n * n), n); invisible(nearPD(C[1:3, 1:3], corr = TRUE))
start <- Sys.time(); X <- nearPD(C, corr = TRUE, conv.tol = as.double(a[3]), maxit = 10000)$mat
seconds <- as.double(Sys.time() - start, units = "secs")
writeBin(c(seconds, as.vector(as.matrix(X))), a[1])
"""


class Case(NamedTuple):
    family: str  # a name in `families`, or the path of an .npz file with a matrix C
    n: int
    seed: int = 0

    def builder(self):
        if self.family.endswith(".npz"):
            return families.correlation(np.load(self.family)["C"])
        return families.ALL[self.family](self.n, self.seed)


def in_child(function, *arguments, limit=None):
    """function(*arguments) in a fresh process; None if it runs past `limit` seconds.

    A Pool would not do: to stop its worker just as that answers can hang the parent.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["cvxnear"])
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_send_result, args=(theirs, function, arguments))
    child.start()
    theirs.close()
    try:
        result = ours.recv() if ours.poll(limit) else None
    finally:
        child.kill()
        child.join()
        ours.close()
    if isinstance(result, Exception):
        raise result
    return result


def _send_result(pipe, function, arguments):
    try:
        pipe.send(function(*arguments))
    except subprocess.TimeoutExpired:
        pipe.send(None)
    except Exception as error:
        pipe.send(error)


def stopwatch(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def settle():
    """BLAS threads spin for a moment after a call, and would slow the next library's."""
    time.sleep(0.2)


def eigh_seconds(n):
    """The unit: one numpy.linalg.eigh of a random symmetric matrix."""
    matrix = families.random_matrix(n, np.random.default_rng(0))
    settle()
    return np.median(
        [stopwatch(lambda: np.linalg.eigh(matrix)) for _ in range(5 if n < 3000 else 1)]
    )


def answer(problem):
    return np.concatenate([np.ravel(variable.value) for variable in problem.variables()])


def kkt_error(build, problem):
    """For a plain family: the largest violation, or move of a projected gradient step."""
    X, (diagonal, *bounds) = problem.variables()[0].value, problem.constraints
    weights = np.ones(()) if build.H is None else build.H**2
    gradient = 2 * weights * (X - build.C) + np.diag(diagonal.dual_value)
    if bounds:
        gradient += bounds[0].dual_value - bounds[1].dual_value
    values, vectors = np.linalg.eigh(X - gradient / (2 * weights.mean()))
    vectors = vectors[:, values > 0] * np.sqrt(values[values > 0])
    violation = max(np.max(c.violation()) for c in problem.constraints)
    return max(np.abs(X - vectors @ vectors.T).max(), violation)


class Profile(NamedTuple):
    seconds: float
    error: float
    doubles: float  # the solve's peak allocation, in n² doubles; NaN unless traced
    process_gb: float


def profile(case, solver, trace=False):
    """One native solve of a plain family."""
    families.random(60, 0)().solve(solver=solver)
    build = case.builder()
    problem = build()
    settle()
    if trace:
        tracemalloc.start()
    seconds = stopwatch(lambda: problem.solve(solver=solver, fallback=False))
    peak = tracemalloc.get_traced_memory()[1] if trace else np.nan
    tracemalloc.stop()
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    assert problem.status == cp.OPTIMAL
    return Profile(seconds, kkt_error(build, problem), peak / 8 / build.C.size, process)


def run_cvxpy(case, solver, eps):
    """The median time of whole solves of fresh problems, and the answer."""
    options = {"eps": eps} if solver == "SCS" else {}
    if solver == "CLARABEL":
        options = {"tol_gap_abs": eps**2, "tol_gap_rel": eps**2, "tol_feas": eps**2}
    elif solver in NATIVE:
        options = {"fallback": False}
    warnings.simplefilter("ignore")
    families.random(5, 0)().solve(solver=solver)
    build, times = case.builder(), []
    settle()
    while len(times) < 25 and sum(times) < 1:
        problem = build()
        times.append(stopwatch(lambda: problem.solve(solver=solver, **options)))  # noqa: B023
    return np.median(times), answer(problem)


def run_statsmodels(case, solver, eps):
    from statsmodels.stats.correlation_tools import corr_nearest

    warnings.simplefilter("ignore")
    C, found = case.builder().C, []
    return stopwatch(lambda: found.append(corr_nearest(C))), found[0].ravel()


def run_near_pd(case, eps, limit):
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "matrix", Path(folder) / "near.R"
        case.builder().C.tofile(path)
        script.write_text(NEAR_PD)
        try:
            subprocess.run(
                ["Rscript", script, path, str(case.n), str(eps)], check=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            return None
        result = np.fromfile(path)
    return result[0], result[1:]


@cache
def has_r():
    check = ["Rscript", "-e", "library(Matrix)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


@cache
def reference(case):
    """A native answer at eps = 1e-10, accepted only if the independent KKT check passes at 1e-8."""
    problem = case.builder()()
    problem.solve(solver=cvxnear.AUTO, eps=1e-10, fallback=False)
    verdict = cvxnear.verify(problem, against=None, tol=1e-8)
    if not verdict.ok:
        raise RuntimeError(f"the reference for {case} failed:\n{verdict}")
    return answer(problem)


class Timing(NamedTuple):
    seconds: float  # the limit, if the run was stopped
    error: float | None  # the largest difference from the reference; None if it was stopped

    def __str__(self):
        if self.error is None:
            return f"> {self.seconds:g}"
        return f"{self.seconds:.3g} ({self.error:.0e})"


def race(case, solver, limit):
    """The time of the loosest run that reaches ACCURACY. cvxnear runs once, at its default."""
    expected = reference(case)
    for eps in LADDER[: 1 if solver in (*NATIVE, "statsmodels") else None]:
        if solver == "nearPD":
            result = run_near_pd(case, eps, limit)
        else:
            run = run_statsmodels if solver == "statsmodels" else run_cvxpy
            result = in_child(run, case, solver, eps, limit=limit + 3)  # building is not timed
        if result is None:
            return Timing(limit, None)
        timing = Timing(result[0], np.abs(result[1] - expected).max())
        if timing.error <= ACCURACY:
            break
    return timing
