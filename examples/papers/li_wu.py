"""The experiments of Li and Wu (2022): Example 1, then k-means on the selected features.

python examples/papers/li_wu.py                            # scikit-learn's digits
python examples/papers/li_wu.py --data FOLDER --out OUT    # Yale, ORL and COIL20
"""

import argparse
import sys
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from li_wu_baselines import Array, mffs_scores, printed_iterates, qr_scores, udfs_scores
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import normalized_mutual_info_score
from sklearn.metrics.cluster import contingency_matrix

from cvxnear.features import FeatureSelector

EXAMPLE_A = np.array(
    [
        [0.6882, 0.0113, 0.6763, 0.3245],
        [0.4984, 0.2828, 0.5696, 0.5210],
        [0.0990, 0.5896, 0.5517, 0.8649],
        [0.2878, 0.1720, 0.9674, 0.9941],
        [0.5381, 0.1701, 0.6284, 0.8385],
    ]
)
EXAMPLE_START = (
    np.array(
        [
            [0.3474, 0.4812, 0.9596],
            [0.7494, 0.2862, 0.4421],
            [0.9394, 0.5952, 0.9620],
            [0.6681, 0.3364, 0.6764],
        ]
    ),
    np.array(
        [
            [0.7061, 0.8338, 0.4641, 0.8316],
            [0.9577, 0.1552, 0.2987, 0.5391],
            [0.9399, 0.8304, 0.5233, 0.2598],
        ]
    ),
)
EXAMPLE_ANSWER = (
    np.array([[0, 0, 0.9478], [0.9764, 0, 0], [0, 1, 0], [0.0236, 0, 0.0522]]),
    np.array([[0.0005, 0.9781, 0.6839, 1.3647], [0, 0, 0, 0], [1.0662, 0.0966, 1.1570, 0.8467]]),
)
EXAMPLE_ITERATIONS = 500
MFFS_ITERATIONS = 1000  # as in the paper; it has no stopping rule

IMAGE_SETS = ("Yale", "ORL", "COIL20")
METHODS = ("FeatureSelector", "MaxVar", "MFFS", "UDFS", "Pivoted QR", "Random")
METRICS = ("ACC", "NMI")


@dataclass(frozen=True)
class Dataset:
    name: str
    A: Array
    labels: Array
    counts: Sequence[int]


@dataclass(frozen=True)
class Outcome:
    data: Dataset
    curves: dict[str, Array]  # for each method, counts × metrics
    all_features: Array
    converged: int


def objective(X: Array, Y: Array, rho: float) -> float:
    """F on Example 1. With rho = 0 it is the fit alone."""
    residual = EXAMPLE_A - EXAMPLE_A @ X @ Y
    overlap = X.T @ X - np.eye(3)
    return float(np.sum(residual**2) / 2 + rho / 4 * np.sum(overlap**2))


def gradient_value(X: Array, Y: Array, rho: float) -> tuple[float, float]:
    """The X and Y terms of the paper's measure of stationarity, GV, on Example 1."""
    R = EXAMPLE_A.T @ (EXAMPLE_A @ X @ Y - EXAMPLE_A)
    grad_X = R @ Y.T + rho * (X @ X.T @ X - X)
    grad_Y = X.T @ R
    return float(np.sum((grad_X * X) ** 2)), float(np.sum((grad_Y * Y) ** 2))


def example_row(update: str, rho: float, X: Array, Y: Array, history: Any) -> list[str]:
    rises = np.sum(np.diff(history) > 1e-12 * history[0])
    kept = np.sort(np.argsort(-np.linalg.norm(X, axis=1))[:3]) + 1
    figures = (history[-1], objective(X, Y, 0), sum(gradient_value(X, Y, rho)))
    cells = [f"{rho:g}", update, str(rises), *(f"{figure:.3g}" for figure in figures)]
    return [*cells, ", ".join(map(str, kept))]


def example_1() -> str:
    rows = []
    for rho in (1, 10, 100, 1000):
        path = list(
            islice(printed_iterates(EXAMPLE_A, *EXAMPLE_START, rho), EXAMPLE_ITERATIONS + 1)
        )
        rows.append(example_row("printed", rho, *path[-1], [objective(*at, rho) for at in path]))
        ours = FeatureSelector(3, rho=rho, init=EXAMPLE_START, tol=0, max_iter=EXAMPLE_ITERATIONS)
        ours.fit(EXAMPLE_A)
        rows.append(example_row("safeguarded", rho, ours.X_, ours.Y_, ours.objective_history_))
    return (
        f"Example 1, {EXAMPLE_ITERATIONS} iterations from the printed start\n\n"
        + table(["ρ", "Update", "Steps that raise F", "F", "Fit", "GV", "Features"], rows)
        + f"\n\nThe printed answer has fit {objective(*EXAMPLE_ANSWER, 0):.3f}, "
        + f"and GV at least {gradient_value(*EXAMPLE_ANSWER, 0)[1]:.3f} whatever ρ is."
    )


def accuracy(labels: Any, clusters: Any) -> float:
    """The share of samples labelled correctly under the best matching of clusters to classes."""
    counts = contingency_matrix(labels, clusters)
    return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / len(labels))


def cluster(data: Dataset, selections: Sequence[Any]) -> Array:
    """Mean ACC and NMI over one run of k-means on each selection of features."""
    results = []
    for seed, features in enumerate(selections):
        kmeans = KMeans(len(np.unique(data.labels)), n_init=1, random_state=seed)
        clusters = kmeans.fit_predict(data.A[:, features])
        nmi = normalized_mutual_info_score(data.labels, clusters, average_method="geometric")
        results.append((accuracy(data.labels, clusters), nmi))
    return np.mean(results, axis=0)


def compare(data: Dataset, max_iter: int, runs: int) -> Outcome:
    """Cluster on every method's selection of every size. Random draws afresh for each run."""
    A = data.A
    rng = np.random.default_rng(0)
    scores = {"MaxVar": A.var(axis=0), "UDFS": udfs_scores(A, len(np.unique(data.labels)))}
    scores["Pivoted QR"] = qr_scores(A)
    curves = defaultdict(list)
    converged = 0
    for p in data.counts:
        print(f"{data.name}: {p} features", file=sys.stderr)
        selector = FeatureSelector(p, max_iter=max_iter).fit(A)
        converged += selector.converged_
        scores["FeatureSelector"] = selector.scores_
        scores["MFFS"] = mffs_scores(A, p, min(max_iter, MFFS_ITERATIONS), rng)
        for method, score in scores.items():
            curves[method].append(cluster(data, [np.argsort(-score, kind="stable")[:p]] * runs))
        draws = [rng.permutation(A.shape[1])[:p] for _ in range(runs)]
        curves["Random"].append(cluster(data, draws))
    all_features = cluster(data, [slice(None)] * runs)
    return Outcome(
        data, {name: np.array(curves[name]) for name in METHODS}, all_features, converged
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def summary(outcomes: Sequence[Outcome], k: int) -> str:
    """Metric k, averaged over the numbers of features, as in the paper's Tables 2 and 3."""
    rows = []
    for outcome in outcomes:
        means = [outcome.curves[method][:, k].mean() for method in METHODS]
        rows.append([outcome.data.name, *(f"{x:.3f}" for x in [*means, outcome.all_features[k]])])
    return table([f"Mean {METRICS[k]}", *METHODS, "All features"], rows)


def convergence(outcomes: Sequence[Outcome], max_iter: int) -> str:
    tallies = (f"{o.data.name} {o.converged} of {len(o.data.counts)}" for o in outcomes)
    return f"FeatureSelector fits that converged in {max_iter} iterations: {', '.join(tallies)}."


def plot(outcomes: Sequence[Outcome]) -> Figure:
    figure = Figure(figsize=(max(4 * len(outcomes), 7), 6.5), layout="constrained")
    grid = figure.subplots(len(METRICS), len(outcomes), sharex="col", squeeze=False)
    for column, outcome in zip(grid.T, outcomes, strict=True):
        for k, axes in enumerate(column):
            for method, style in zip(METHODS, ("o-", "s-", "^-", "v-", "d-", "k--"), strict=True):
                axes.plot(outcome.data.counts, outcome.curves[method][:, k], style, label=method)
            level = np.full(len(outcome.data.counts), outcome.all_features[k])
            axes.plot(outcome.data.counts, level, ":", color="grey", label="All features")
            axes.set_ylabel(METRICS[k])
        column[0].set_title(outcome.data.name)
        column[-1].set(xlabel="Features selected", xticks=outcome.data.counts)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def load(folder: Path | None, quick: bool) -> list[Dataset]:
    if folder is None:
        A, labels = load_digits(return_X_y=True)
        return [Dataset("Digits", A, labels, range(5, 16 if quick else 51, 5))]
    datasets = []
    for name in IMAGE_SETS:
        with np.load(folder / f"{name}.npz") as file:
            counts = range(20, 41 if quick else 201, 20)
            datasets.append(Dataset(name, file["X"].astype(float), file["y"].ravel(), counts))
    return datasets


def parse_arguments() -> argparse.Namespace:
    files = [f"{name}.npz" for name in IMAGE_SETS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--data", type=Path, help=f"folder of {', '.join(files)}: X (samples × pixels) and y"
    )
    parser.add_argument("--out", type=Path, help="folder for li_wu.md and li_wu.png")
    parser.add_argument("--max-iter", type=int, default=5000, help="for each fit")
    parser.add_argument("--quick", action="store_true", help="fewer sizes, iterations and runs")
    args = parser.parse_args()
    if args.data and (missing := [file for file in files if not (args.data / file).is_file()]):
        parser.error(f"{args.data} has no {', '.join(missing)}")
    if args.max_iter < 1:
        parser.error("--max-iter must be positive")
    return args


def main() -> None:
    args = parse_arguments()
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    # Unconverged selections are tallied instead, and k-means warns when given blank pixels.
    warnings.simplefilter("ignore", ConvergenceWarning)
    max_iter, runs = (min(args.max_iter, 30), 2) if args.quick else (args.max_iter, 10)
    outcomes = [compare(data, max_iter, runs) for data in load(args.data, args.quick)]
    tables = [summary(outcomes, k) for k in range(len(METRICS))]
    report = "\n\n".join([example_1(), *tables, convergence(outcomes, max_iter)])
    print(report)
    if args.out:
        (args.out / "li_wu.md").write_text(report + "\n", encoding="utf-8")
        plot(outcomes).savefig(args.out / "li_wu.png", dpi=100)


if __name__ == "__main__":
    main()
