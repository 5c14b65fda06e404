"""Time a batch of nearest correlation problems: one worker, two workers, and a loop over SCS.

    python benchmarks/batch.py [--count 1000] [--n 100] [--sample 20] [--dask]

Workers are started and warmed up before the clock starts. Building the CVXPY problems is not timed,
for SCS or for solve_many. SCS solves the first `sample` problems, and its time is scaled up.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import cvxpy as cp
import families
import numpy as np
from page import header, row

import cvxnear

EPS = 1e-7


@contextmanager
def workers(count, dask):
    if not count:
        yield None
    elif dask:
        from distributed import Client, LocalCluster

        settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=count, **settings) as cluster, Client(cluster) as client:
            client.run(cvxnear.nearest_correlation, np.eye(2))
            yield client.get_executor()
    else:
        with ProcessPoolExecutor(count) as pool:
            yield pool


def time_stack(matrices, executor):
    started = time.perf_counter()
    answers = cvxnear.nearest_correlation(matrices, executor=executor, eps=EPS, progress=False)
    return time.perf_counter() - started, answers


def time_problems(matrices, solve):
    problems = [families.correlation(C)() for C in matrices]
    started = time.perf_counter()
    solve(problems)
    seconds = time.perf_counter() - started
    if any(problem.status != cp.OPTIMAL for problem in problems):
        raise RuntimeError("a problem was not solved")
    return seconds, [problem.variables()[0].value for problem in problems]


def time_solve_many(matrices, executor):
    options = {"executor": executor, "eps": EPS, "progress": False}
    return time_problems(matrices, lambda problems: cvxnear.solve_many(problems, **options))


def time_scs(matrices):
    return time_problems(matrices, lambda batch: [p.solve(solver=cp.SCS, eps=EPS) for p in batch])


def parse_arguments(arguments):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=1000, help="problems in the batch")
    parser.add_argument("--n", type=int, default=100, help="order of each matrix")
    parser.add_argument("--sample", type=int, default=20, help="problems that SCS solves")
    parser.add_argument("--family", choices=("random", "factor"), default="random")
    parser.add_argument(
        "--dask", action="store_true", help="use a LocalCluster, not a process pool"
    )
    return parser.parse_args(arguments)


def table(arguments):
    """The lines of the table, for these arguments of the command."""
    settings = parse_arguments(arguments)
    rng = np.random.default_rng(0)
    make = families.random_matrix if settings.family == "random" else families.factor_matrix
    matrices = np.array([make(settings.n, rng) for _ in range(settings.count)])
    sample = matrices[: settings.sample]
    sample_seconds, expected = time_scs(sample)
    scs_seconds = sample_seconds * len(matrices) / len(sample)
    title = f"{settings.count} {settings.family}, n = {settings.n}"
    yield header(title, "Workers", "Seconds", "Gain over SCS", "Largest gap to SCS")
    for name, run in (("A stack", time_stack), ("`solve_many`", time_solve_many)):
        for count in (0, 1, 2):
            with workers(count, settings.dask) as executor:
                run(matrices[:8], executor)
                seconds, answers = run(matrices, executor)
            gap = np.abs(np.subtract(answers[: len(sample)], expected)).max()
            figures = f"{seconds:.2f}", f"{scs_seconds / seconds:.0f}", f"{gap:.0e}"
            yield row(name, count or "none", *figures)


def batches(settings):
    """The section of the benchmark, on a process pool."""
    return table(["--count", "8", "--n", "10"] if settings.quick else [])


if __name__ == "__main__":
    for line in table(None):
        print(line, flush=True)
