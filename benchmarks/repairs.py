"""Large plain repairs in cvxnear alone: time and memory, warm starts, and NEWTON against PADM."""

import tracemalloc
from functools import partial

import cvxpy as cp
import families
import numpy as np
from measure import best_seconds, settle, stopwatch
from page import header, row

import cvxnear

REAL = ("derived_sp452", "derived_insteval1128", "bccd16")


def kkt_error(build, problem):
    """For a plain family: the largest violation, or move of a projected gradient step."""
    X = problem.variables()[0].value
    diagonal, *bounds = problem.constraints
    weights = np.ones(()) if build.H is None else build.H**2
    gradient = 2 * weights * (X - build.C) + np.diag(diagonal.dual_value)
    if bounds:
        gradient += bounds[0].dual_value - bounds[1].dual_value
    values, vectors = np.linalg.eigh(X - gradient / (2 * weights.mean()))
    factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
    violation = max(np.max(constraint.violation()) for constraint in problem.constraints)
    return max(np.abs(X - factor @ factor.T).max(), violation)


def peak_bytes(problem, solver):
    """The most that a solve has allocated at once. Tracing slows it, so this one is not timed."""
    tracemalloc.start()
    problem.solve(solver=solver, fallback=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def repair_row(name, builders, solver, patience):
    """The medians over the builders of the seconds and the units, and the worst KKT error."""
    C = builders[0].C
    doubles = peak_bytes(builders[0](), solver) / 8 / C.size
    times = []
    errors = []
    for build in builders:
        problem = build()
        if patience:
            settle()
        times.append(stopwatch(problem.solve, solver, fallback=False))
        assert problem.status == cp.OPTIMAL, f"{name} ended as {problem.status}"
        errors.append(kkt_error(build, problem))
    seconds = np.median(times)
    # A matrix with repeated eigenvalues is decomposed sooner, so the unit takes a random one.
    unit = best_seconds(partial(np.linalg.eigh, families.random(len(C), 0).C), patience)
    route = problem.solver_stats.extra_stats.route
    figures = f"{seconds:.2g}", f"{seconds / unit:.1f}", f"{doubles:.0f}", f"{max(errors):.0e}"
    return row(name, len(C), route, *figures)


def repairs(settings):
    """The time and memory of the plain families, and of the real matrices in --data."""
    n = 30 if settings.quick else 1000
    seeds = range(1 if settings.quick else 3)
    patience = 0 if settings.quick else 0.4
    yield header("Matrix", "n", "Route", "Seconds", "Units", "Peak (n² doubles)", "KKT error")
    for name, family in families.PLAIN.items():
        yield repair_row(name, [family(n, seed) for seed in seeds], "AUTO", patience)
    builders = [families.random(n, seed) for seed in seeds]
    yield repair_row("random, `solver=PADM`", builders, "PADM", patience)
    for name in REAL if settings.data else ():
        C = np.load(settings.data / f"{name}.npz")["C"]
        repeats = len(seeds) if len(C) < 2 * n else 1
        yield repair_row(name, [families.correlation(C)] * repeats, "AUTO", patience)


def warm_over_cold(build, rounds):
    """The median time of a warm solve over a cold one's, as the target changes by up to 1%."""
    rng = np.random.default_rng(1)
    target = cp.Parameter(build.C.shape, value=build.C)
    model = build()
    residual = model.variables()[0] - target
    if build.H is not None:
        residual = cp.multiply(build.H, residual)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(residual)), model.constraints)
    problem.solve(solver=cvxnear.AUTO)
    ratios = []
    for _ in range(rounds):
        change = families.symmetric(rng.uniform(-0.01, 0.01, target.shape))
        target.value = target.value * (1 + change)
        warm_seconds = stopwatch(problem.solve, cvxnear.AUTO, warm_start=True)
        cold_seconds = stopwatch(problem.solve, cvxnear.AUTO, warm_start=False)
        ratios.append(warm_seconds / cold_seconds)
    return np.median(ratios)


def warm(settings):
    """A re-solve after a small change of the target, against a cold one."""
    n = 30 if settings.quick else 1000
    rounds = 1 if settings.quick else 3
    yield header(f"n = {n}", *families.PLAIN)
    ratios = [warm_over_cold(family(n, 0), rounds) for family in families.PLAIN.values()]
    yield row("Warm time / cold time", *(f"{ratio:.2f}" for ratio in ratios))


def routing(settings):
    """Seconds of NEWTON and PADM, with a share of a random matrix's entries bounded to ±0.1."""
    n = 30 if settings.quick else 400
    rng = np.random.default_rng(0)
    C = families.random_matrix(n, rng)
    rows, columns = rng.permutation(np.triu_indices(n, 1), axis=1)
    yield header(f"Share, n = {n}", "NEWTON", "PADM", "AUTO picks")
    for share in (0.01, 0.1, 0.2, 0.5, 1.0):
        count = int(share * rows.size)
        bounded = rows[:count], columns[:count]
        build = families.correlation(C, extra=lambda X, at=bounded: [cp.abs(X[at]) <= 0.1])
        times = [
            np.median([stopwatch(build().solve, solver) for _ in range(3)])
            for solver in ("NEWTON", "PADM")
        ]
        yield row(f"{share:.0%}", *(f"{t:.2f}" for t in times), cvxnear.explain(build()).route)
