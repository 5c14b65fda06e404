"""Time a batch of nearest correlation problems: one worker, two workers, and a loop over SCS.

    python benchmarks/batch.py [--count 1000] [--n 100] [--sample 20] [--dask]

Workers are started and warmed up before the clock starts. Building the CVXPY problems is not timed,
for SCS or for solve_many. SCS solves the first `sample` problems, and its time is scaled up.
"""

import argparse
import os
import platform
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import cvxpy as cp
import families
import numpy as np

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


def main(arguments=None):
    given, rng = parse_arguments(arguments), np.random.default_rng(0)
    make = families.random_matrix if given.family == "random" else families.factor_matrix
    matrices = np.array([make(given.n, rng) for _ in range(given.count)])
    sample = matrices[: given.sample]
    seconds, expected = time_scs(sample)
    scs = seconds * len(matrices) / len(sample)
    print(f"{given.count} {given.family} problems, n = {given.n}, eps = {EPS:g}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, {'Dask' if given.dask else 'processes'}")
    print(f"Loop over SCS: {scs:.1f} s, scaled from {seconds:.2f} s for {len(sample)} problems\n")
    print("| call | workers | seconds | against one worker | against SCS | largest gap to SCS |")
    print("|---|---|---|---|---|---|")
    for name, run in (("stack", time_stack), ("solve_many", time_solve_many)):
        times = {}
        for count in (1, 2, 0):
            with workers(count, given.dask) as executor:
                run(matrices[:8], executor)
                times[count], answers = run(matrices, executor)
            gap = np.abs(np.subtract(answers[: len(sample)], expected)).max()
            print(
                f"| {name} | {count or 'none'} | {times[count]:.2f} "
                f"| {times[1] / times[count]:.2f}× | {scs / times[count]:.1f}× | {gap:.0e} |"
            )


if __name__ == "__main__":
    main()
