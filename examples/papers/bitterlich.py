"""The experiments of Bitterlich et al. (2019): TV deblurring and a kernel SVM, PAMA against AMA.

python examples/papers/bitterlich.py --out FOLDER    # tables, and pictures in FOLDER
python examples/papers/bitterlich.py --quick         # small sizes, in a few seconds
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from bitterlich_problems import Array, Deblurring, KernelMachine
from matplotlib.figure import Figure
from skimage.data import camera
from skimage.transform import resize
from sklearn.datasets import load_digits

VARIATIONS = {"anisotropic": (5e-5, False), "isotropic": (1e-4, True)}  # λ, and the kind of TV
METHODS = {"PAMA": True, "AMA": False}
WIDTHS = {0.2: 10.0, 0.25: 102.0}  # the kernel's σ, and the paper's τ for it
RMSE = 1e-3


class Trace(NamedTuple):
    seconds: Array  # CPU time at each iteration, without the measuring
    measures: Array  # a column for each quantity
    last: Array  # the multiplier at the end


def trace(
    solve: Callable[..., Any], measure: Callable[[Array, Array], Any], done: Callable[..., Any]
) -> Trace:
    """Record measure(x, p) after each iteration, until done(seconds, measures)."""
    seconds = [0.0]
    measures = []

    def record(x: Array, z: Array, p: Array) -> bool:
        nonlocal resumed
        seconds.append(seconds[-1] + time.process_time() - resumed)
        measures.append(measure(x, p))
        resumed = time.process_time()
        return done(seconds[-1], measures[-1])

    resumed = time.process_time()
    solution = solve(callback=record, max_iters=200_000, eps=1e-12)
    return Trace(np.array(seconds[1:]), np.array(measures), solution.p)


def table(header: str, rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n| {header} |\n" + "|---" * len(rows[0]) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def photograph(size: int) -> Array:
    return resize(camera() / 255, (size, size), anti_aliasing=True)


def digits(count: int) -> tuple[Array, Array, Array, Array]:
    """Threes and eights of unit length: `count` to train on, with labels, then the others."""
    images, classes = load_digits(return_X_y=True)
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(np.isin(classes, (3, 8))))
    samples = images[chosen] / np.linalg.norm(images[chosen], axis=1, keepdims=True)
    labels = np.where(classes[chosen] == 3, 1.0, -1.0)
    return samples[:count], labels[:count], samples[count:], labels[count:]


def check_optima(size: int, count: int) -> None:
    """Compare both methods, accelerated, with CVXPY; exit with an error if they differ."""
    errors = {}
    for name, (_, isotropic) in VARIATIONS.items():
        problem = Deblurring(photograph(size), 5e-3, isotropic)
        best = problem.reference()
        images = (problem.solve(p, 1.0, accelerate=True, eps=1e-6).p for p in METHODS.values())
        errors[f"{name} TV, {size} × {size}: value, relative"] = [
            abs(problem.value(x) / best - 1) for x in images
        ]
    machine = KernelMachine(*digits(count)[:2], width=0.2)
    exact = machine.reference()
    errors[f"SVM, {count} digits: largest entry of x"] = [
        np.abs(machine.solve(tau, accelerate=True).x - exact).max() for tau in (WIDTHS[0.2], 0.0)
    ]
    rows = [(name, *(f"{error:.0e}" for error in pair)) for name, pair in errors.items()]
    table("Difference from CVXPY | PAMA | AMA", rows)
    if not np.max(list(errors.values())) < 1e-4:
        raise SystemExit("an optimum differs from CVXPY's")


def restore(problem: Deblurring, proximal: bool, seconds: float) -> Trace:
    return trace(
        partial(problem.solve, proximal),
        lambda u, x: (problem.value(x), problem.isnr(x)),
        lambda spent, measures: spent >= seconds,
    )


def deblurring(size: int, seconds: float, out: Path | None) -> None:
    problems = {name: Deblurring(photograph(size), *kind) for name, kind in VARIATIONS.items()}
    runs = {
        (name, method): restore(problem, proximal, seconds)
        for name, problem in problems.items()
        for method, proximal in METHODS.items()
    }
    common = min(len(run.seconds) for run in runs.values())

    def cells(run: Trace, k: int) -> tuple[str, str]:
        return f"{run.measures[k, 0]:.5f}", f"{run.measures[k, 1]:.2f}"

    table(
        f"TV | Method | Iterations in {seconds:g} s | Objective | ISNR (dB) "
        f"| Objective at iteration {common} | ISNR there",
        [(*key, len(r.seconds), *cells(r, -1), *cells(r, common - 1)) for key, r in runs.items()],
    )
    if out:
        draw_curves(runs).savefig(out / "bitterlich_curves.png", dpi=100)
        restored = runs["isotropic", "PAMA"].last
        draw_images(problems["isotropic"], restored).savefig(out / "bitterlich_images.png", dpi=90)


def draw_curves(runs: dict[tuple[str, str], Trace]) -> Figure:
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    for (above, below), name in zip(figure.subplots(2, 2, sharex=True).T, VARIATIONS, strict=True):
        for method, style in zip(METHODS, ("-", "--"), strict=True):
            run = runs[name, method]
            above.loglog(run.seconds, run.measures[:, 0], style, label=method)
            below.semilogx(run.seconds, run.measures[:, 1], style)
        above.set(title=f"{name} TV, λ = {VARIATIONS[name][0]:g}", ylabel="objective")
        below.set(xlabel="CPU seconds", ylabel="ISNR (dB)")
        above.legend()
    return figure


def draw_images(problem: Deblurring, restored: Array) -> Figure:
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    images = {
        "original": problem.original,
        "blurred and noisy": problem.observed,
        "PAMA, isotropic TV": restored,
    }
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(image.reshape(problem.original.shape), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    return figure


def train(machine: KernelMachine, tests: Array, truth: Array, **settings: Any) -> list[str]:
    """When the test errors settled at those of the optimum, and when x came within RMSE of it."""
    exact = machine.reference()
    kernel = machine.kernel(tests)

    def measure(x: Array, p: Array) -> tuple[Any, float]:
        return np.sum(np.sign(kernel @ x) != truth), np.sqrt(np.mean((x - exact) ** 2))

    run = trace(partial(machine.solve, **settings), measure, lambda spent, now: now[1] <= RMSE)
    errors = measure(exact, exact)[0]
    settled = np.flatnonzero(np.append(True, run.measures[:, 0] != errors))[-1]
    end = len(run.seconds) - (run.measures[-1, 1] <= RMSE)
    reached = [
        f"{k + 1} ({run.seconds[k]:.2f} s)" if k < len(run.seconds) else "not reached"
        for k in (settled, end)
    ]
    return [f"{errors} of {truth.size}", *reached]


def classification(count: int) -> None:
    samples, labels, tests, truth = digits(count)
    rows = []
    for width, tau in WIDTHS.items():
        machine = KernelMachine(samples, labels, width)
        variants: dict[str, dict[str, Any]] = {
            f"PAMA, τ = {tau:g}": {"tau": tau},
            "AMA": {"tau": 0.0},
            "AMA, accelerated": {"tau": 0.0, "accelerate": True},
        }
        rows += [(width, name, *train(machine, tests, truth, **v)) for name, v in variants.items()]
    table(f"σ | Method | Test errors | Iterations to settle there | To RMSE ≤ {RMSE:g}", rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--out", type=Path, help="a folder for the pictures")
    settings = parser.parse_args(arguments)
    if settings.out:
        settings.out.mkdir(parents=True, exist_ok=True)
    check_optima(*((6, 20) if settings.quick else (16, 60)))
    deblurring(*((32, 0.05) if settings.quick else (256, 5.0)), settings.out)
    classification(16 if settings.quick else 200)


if __name__ == "__main__":
    main()
