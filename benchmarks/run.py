"""The benchmark. Run it with nothing else on the cores; it prints Markdown tables.

python benchmarks/run.py [SECTION ...] [--out FOLDER] [--data FOLDER] [--limit SECONDS]
"""

import argparse
import os
import platform
import time
import warnings
from importlib.metadata import version
from pathlib import Path

import batch
import cvxpy as cp
import families
import numpy as np
from consumers import consumers
from everyday_calls import everyday
from field_race import blind, field, growth, siblings
from measure import Case, eigh_seconds, has_r, in_child, profile, race, settle, stopwatch
from specialists import specialists
from tables import header, row

import cvxnear

REAL = ("derived_sp452", "derived_insteval1128", "bccd16")
# Clarabel's memory grows as n⁴: about 7 GB at this order, and 22 GB at 200.
LARGEST_FOR_CLARABEL = 150


def in_units(cases, solver):
    """The median time in units, each timed next to its solve, and the worst error."""
    runs = [(in_child(profile, case, solver), eigh_seconds(case.n)) for case in cases]
    ratio = np.median([run.seconds / unit for run, unit in runs])
    return f"{ratio:.1f} ({max(run.error for run, _ in runs):.0e})"


def units(given):
    """Units of one eigh, median over seeds (largest KKT error)."""
    n, seeds = (60, 1) if given.quick else (1000, 5)
    header(f"n = {n}", *families.PLAIN)
    for solver in ("AUTO", "PADM"):
        row(
            solver,
            *(in_units([Case(f, n, s) for s in range(seeds)], solver) for f in families.PLAIN),
        )


def real(given):
    """AUTO on the real matrices in --data: units, median of three runs (KKT error)."""
    header("Matrix", "n", "AUTO")
    for path in (given.data / f"{name}.npz" for name in REAL if given.data):
        n = len(np.load(path)["C"])
        row(path.stem, n, in_units([Case(str(path), n)] * 3, "AUTO"))


def peers(given):
    """Seconds (error). A peer is not run where its last time shows it would pass the limit."""
    solvers = ["AUTO", "SCS", "CLARABEL", "statsmodels", *["nearPD"] * has_r()]
    header("Family", "n", *solvers)
    curves = {}
    for family in ["random"] if given.quick else families.PLAIN:
        for n in (10,) if given.quick else (10, 30, 100, 200, 500, 1000):
            cells = [
                _peer(Case(family, n), s, curves.setdefault((family, s), []), given)
                for s in solvers
            ]
            row(family, n, *cells)
    if given.out:
        plot(curves, given.out / "performance.png")


def _peer(case, solver, curve, given):
    if solver in ("statsmodels", "nearPD") and case.family not in ("random", "factor"):
        return ""
    if curve:
        n, last = curve[-1]
        if last.error is None or last.seconds * (case.n / n) ** 2 > given.limit:
            return "not run"
    if solver == "CLARABEL" and case.n > LARGEST_FOR_CLARABEL:
        return "memory"
    curve.append((case.n, race(case, solver, given.limit)))
    return curve[-1][1]


def plot(curves, path):
    from matplotlib.figure import Figure

    names = list(dict.fromkeys(family for family, _ in curves))
    figure = Figure(figsize=(3.2 * len(names), 3.6), layout="constrained")
    axes = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
    for (family, solver), curve in curves.items():
        points = [(n, timing.seconds) for n, timing in curve if timing.error is not None]
        label = "cvxnear AUTO" if solver == "AUTO" else solver
        axis = axes[names.index(family)]
        axis.loglog(
            *np.reshape(points, (-1, 2)).T, "o-", label=label, lw=2.5 if solver == "AUTO" else 1
        )
        axis.set(title=family, xlabel="n")
        axis.grid(True, alpha=0.3)
    axes[0].set_ylabel("seconds")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def _against_scs(names, given):
    n = 10 if given.quick else 300
    header(f"n = {n}", "Route", "AUTO", "SCS", "Ratio")
    for name in names:
        case = Case(name, n)
        ours, scs = race(case, "AUTO", given.limit), race(case, "SCS", given.limit)
        ratio = f"{'> ' * (scs.error is None)}{scs.seconds / ours.seconds:.0f}×"
        row(name, cvxnear.explain(case.builder()()).route, ours, scs, ratio)


def hard(given):
    """Hard cases: seconds (error)."""
    _against_scs(["wide_weights"] if given.quick else families.HARD, given)


def embedded(given):
    """Larger models: seconds (error)."""
    _against_scs(["operator"] if given.quick else families.EMBEDDED, given)


def small(given):
    """n = 10: median milliseconds, the solvers taking turns, each at its default accuracy."""
    solvers = ("AUTO", "SCS", "CLARABEL")
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    header("Family", *solvers, "Ratio", "Inputs already valid")
    for name, family in families.PLAIN.items():
        times, valid = [], []
        for seed in range(3 if given.quick else 200):
            problems = {solver: family(10, seed)() for solver in solvers}
            times.append(
                [stopwatch(lambda s=s, p=p: p.solve(solver=s)) for s, p in problems.items()]
            )
            assert problems["AUTO"].status == cp.OPTIMAL
            valid.append(problems["AUTO"].solver_stats.num_iters == 0)
        ours, *others = 1e3 * np.median(times, axis=0)
        cells = (f"{t:.1f}" for t in (ours, *others))
        row(name, *cells, f"{min(others) / ours:.1f}×", f"{np.mean(valid):.0%}")


def small_hard(given):
    """SCS's time over AUTO's on small hard and larger models, both at eps = 1e-7."""
    sizes, seeds = ((10,), 1) if given.quick else ((10, 20, 40), 7)
    header("Family", *(f"n = {n}" for n in sizes))

    def ratio(build):
        ours, theirs = build(), build()
        seconds = stopwatch(lambda: ours.solve(solver=cvxnear.AUTO))
        return stopwatch(lambda: theirs.solve(solver=cp.SCS, eps=1e-7)) / seconds

    for name, family in (families.HARD | families.EMBEDDED).items():
        medians = (np.median([ratio(family(n, seed)) for seed in range(seeds)]) for n in sizes)
        row(name, *(f"{median:.1f}" for median in medians))


def warm(given):
    """A re-solve after each entry of the target changes by 1% at random, against a cold one."""
    n, rng = 60 if given.quick else 1000, np.random.default_rng(1)
    header(f"n = {n}", "Cold (s)", "Warm (s)", "Warm / cold")
    for name, family in families.PLAIN.items():
        build = family(n, 0)
        target, model = cp.Parameter((n, n), value=build.C), build()
        residual = model.variables()[0] - target
        residual = residual if build.H is None else cp.multiply(build.H, residual)
        problem, times = cp.Problem(cp.Minimize(cp.sum_squares(residual)), model.constraints), []
        problem.solve(solver=cvxnear.AUTO)
        for warm_start in (True, False) * (1 if given.quick else 5):
            if warm_start:
                target.value = target.value * (
                    1 + families.symmetric(rng.uniform(-0.01, 0.01, (n, n)))
                )
            settle()
            times.append(
                stopwatch(lambda p=problem, w=warm_start: p.solve(solver="AUTO", warm_start=w))
            )
        hot, cold = np.median(np.reshape(times, (-1, 2)), axis=0)
        row(name, f"{cold:.2f}", f"{hot:.2f}", f"{hot / cold:.2f}")


def routing(given):
    """Seconds of NEWTON and PADM, with a share of a random matrix's entries bounded to ±0.1."""
    n, rng = 30 if given.quick else 400, np.random.default_rng(0)
    C, (i, j) = families.random_matrix(n, rng), rng.permutation(np.triu_indices(n, 1), axis=1)
    header(f"Share, n = {n}", "NEWTON", "PADM", "AUTO picks")
    for share in (0.01, 0.05, 0.1, 0.2, 0.5, 1.0):
        chosen = i[: int(share * i.size)], j[: int(share * i.size)]
        build = families.correlation(C, extra=lambda X, at=chosen: [cp.abs(X[at]) <= 0.1])
        times = [
            [stopwatch(lambda s=s, b=build: b().solve(solver=s)) for s in ("NEWTON", "PADM")]
            for _ in range(3)
        ]
        row(
            f"{share:.0%}",
            *(f"{t:.2f}" for t in np.median(times, axis=0)),
            cvxnear.explain(build()).route,
        )


def detection(given):
    """Reading scalar constraints that were built in a loop, by `explain`."""
    n = 320
    C, (i, j) = families.random_matrix(n, np.random.default_rng(0)), np.triu_indices(n, 1)
    header("Constraints", "Seconds", "µs each")
    for count in (50,) if given.quick else (5_000, 15_000, 50_000):
        pairs = list(zip(i[:count].tolist(), j[:count].tolist(), strict=True))
        problem = families.correlation(C, extra=lambda X, p=pairs: [X[at] <= 0.5 for at in p])()
        seconds = stopwatch(lambda p=problem: cvxnear.explain(p))
        row(count, f"{seconds:.2f}", f"{1e6 * seconds / count:.0f}")


def scale(given):
    """One run each: time, the solve's peak allocation, and the whole process's peak."""
    header(
        "Family",
        "Solver",
        "n",
        "Seconds",
        "Units",
        "Peak (n² doubles)",
        "Process (GB)",
        "KKT error",
    )
    runs = [(family, "AUTO") for family in given.families] + [("random", "PADM")]
    for n in (60,) if given.quick else given.sizes:
        unit = in_child(eigh_seconds, n)
        for family, solver in runs if n <= 2000 else runs[:-1]:
            run = in_child(profile, Case(family, n), solver, True)
            figures = f"{run.seconds:.3g}", f"{run.seconds / unit:.1f}", f"{run.doubles:.1f}"
            row(family, solver, n, *figures, f"{run.process_gb:.2f}", f"{run.error:.0e}")


def batches(given):
    """Many small problems; `batch.py` has more options."""
    batch.main(["--count", "8", "--n", "10"] if given.quick else [])


SECTIONS = families.by_name(
    units, real, everyday, field, siblings, blind, growth, specialists, peers, hard, embedded,
    small, small_hard, warm, routing, detection, scale, batches, consumers,
)  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--out", type=Path, help="a folder for the plot")
    parser.add_argument("--data", type=Path, help=f"a folder with {', '.join(REAL)} as .npz")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each run of a peer")
    parser.add_argument("--sizes", type=int, nargs="+", default=[500, 1000, 2000, 5000])
    parser.add_argument("--families", nargs="+", choices=families.PLAIN, default=families.PLAIN)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "cvxpy", "scs", "clarabel")
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores; {libraries}; limit {given.limit:g} s")
    for name in given.sections or SECTIONS:
        print(f"\n## {name}\n\n{SECTIONS[name].__doc__}\n", flush=True)
        started = time.perf_counter()
        SECTIONS[name](given)
        print(f"\n({time.perf_counter() - started:.0f} s)")


if __name__ == "__main__":
    main()
