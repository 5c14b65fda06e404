"""The plain repair in cvxnear, SCS, Clarabel, statsmodels and R's nearPD, at equal accuracy."""

import shutil
import subprocess
import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import families
import numpy as np
from measure import deadline, in_child, settle, stopwatch, warm_up
from page import header, row

import cvxnear

ACCURACY = 1e-6  # of every entry; a peer's tolerance is tightened until it gives this
TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9)
LIMIT_FACTOR = 2  # this section has few runs, so each may take this many times --limit
PATIENCE = 0.5  # seconds of solving, after which a solve is not repeated
R_START_SECONDS = 3  # for R to start and load Matrix, which is not timed
NEAR_PD = """
a <- commandArgs(TRUE); n <- as.integer(a[2]); library(Matrix)
C <- matrix(readBin(a[1], "double", n * n), n); invisible(nearPD(C[1:3, 1:3], corr = TRUE))
start <- Sys.time(); X <- nearPD(C, corr = TRUE, conv.tol = as.double(a[3]), maxit = 10000)$mat
seconds <- as.double(Sys.time() - start, units = "secs")
writeBin(c(seconds, as.vector(as.matrix(X))), a[1])
"""
R_VERSIONS = """
blas <- basename(dirname(extSoftVersion()["BLAS"]))
cat(sprintf("R %s with Matrix %s on %s", getRversion(), packageVersion("Matrix"), blas))
"""


class Timing(NamedTuple):
    seconds: float  # the limit, if the run was stopped
    error: float | None  # the largest difference from the reference; None if it was stopped

    def __str__(self):
        if self.error is None:
            return f"> {self.seconds:g}"
        return f"{self.seconds:.3g} ({self.error:.0e})"


@cache
def r_versions():
    """The versions of R and of its Matrix package; empty if either is missing."""
    if not shutil.which("Rscript"):
        return ""
    return subprocess.run(["Rscript", "-e", R_VERSIONS], capture_output=True, text=True).stdout


def run_cvxpy(C, solver, eps, limit):
    """The median time of whole solves of fresh problems, and the answer."""
    options = {
        "AUTO": {"fallback": False},
        "SCS": {"eps": eps},
        "CLARABEL": dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), eps**2),
    }[solver]
    warnings.simplefilter("ignore")
    warm_up(solver)
    settle()
    times = []
    while len(times) < 25 and sum(times) < PATIENCE:
        problem = families.correlation(C)()
        with deadline(limit):
            times.append(stopwatch(problem.solve, solver, **options))
    return np.median(times), problem.variables()[0].value


def run_statsmodels(C, limit):
    from statsmodels.stats.correlation_tools import corr_nearest

    warnings.simplefilter("ignore")
    answers = []
    with deadline(limit):
        seconds = stopwatch(lambda: answers.append(corr_nearest(C)))
    return seconds, answers[0]


def run_near_pd(C, eps, limit):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "matrix"
        C.tofile(path)
        script = Path(folder) / "near.R"
        script.write_text(NEAR_PD)
        command = ["Rscript", script, path, str(len(C)), str(eps)]
        try:
            subprocess.run(command, check=True, timeout=limit + R_START_SECONDS)
        except subprocess.TimeoutExpired:
            return None
        output = np.fromfile(path)
    return output[0], output[1:].reshape(C.shape)


def reference(C):
    """A native answer at eps = 1e-10, accepted only if the independent KKT check passes at 1e-8."""
    problem = families.correlation(C)()
    problem.solve(solver=cvxnear.AUTO, eps=1e-10, fallback=False)
    verdict = cvxnear.verify(problem, against=None, tol=1e-8)
    if not verdict.ok:
        raise RuntimeError(f"the reference at n = {len(C)} failed:\n{verdict}")
    return problem.variables()[0].value


def time_to_accuracy(C, solver, expected, limit):
    """The loosest run that reaches ACCURACY. AUTO and statsmodels run only at their defaults."""
    for eps in TOLERANCES:
        if solver == "nearPD":
            result = run_near_pd(C, eps, limit)
        elif solver == "statsmodels":
            result = in_child(run_statsmodels, C, limit)
        else:
            result = in_child(run_cvxpy, C, solver, eps, limit)
        if result is None:
            return Timing(limit, None)
        seconds, X = result
        error = np.abs(X - expected).max()
        if error <= ACCURACY or solver in ("AUTO", "statsmodels"):
            break
    return Timing(seconds, error)


def peers(settings):
    """Seconds (error). A solver is not run where its last time, grown as n², passes the limit."""
    solvers = ["AUTO", "SCS", "CLARABEL", "statsmodels"] + (["nearPD"] if r_versions() else [])
    limit = LIMIT_FACTOR * settings.limit
    seconds_per_entry = dict.fromkeys(solvers, 0.0)
    yield header("random, n", *solvers)
    for n in (10,) if settings.quick else (30, 100, 500):
        C = families.random(n, 0).C
        expected = reference(C)
        cells = []
        for solver in solvers:
            # SCS's and nearPD's small times are mostly overhead, and predict nothing.
            if solver in ("CLARABEL", "statsmodels") and seconds_per_entry[solver] * n**2 > limit:
                cells.append("not run")
                continue
            timing = time_to_accuracy(C, solver, expected, limit)
            seconds_per_entry[solver] = timing.seconds / n**2
            cells.append(timing)
        yield row(n, *cells)
