"""Print the seconds to fill gaps at n = 500, for each pattern and each kind of known entries."""

import time

import numpy as np
from page import header, row

from cvxnear import nearest_correlation

KINDS = ("Valid", "A duplicate", "One conflict", "Noisy")


def patterns(n, rng):
    """Each pattern's description, and its mask of known entries."""

    def scattered(share):
        is_gap = np.triu(rng.random((n, n)) < share, 1)
        is_gap[:3, :3] = False
        return ~(is_gap | is_gap.T)

    def distances(groups):
        group = np.arange(n) * groups // n
        return np.abs(np.subtract.outer(group, group))

    yield "A band of 100", distances(n) <= 100
    yield "Two blocks that overlap", distances(3) <= 1
    yield "Four blocks in a ring", distances(4) != 2
    yield "About 20 gaps", scattered(40 / n**2)
    yield "30% at random", scattered(0.3)
    yield "90% at random", scattered(0.9)


def correlations(kind, n, rng):
    """Sample correlations of five factors, spoilt in the way that `kind` names."""
    loadings = rng.normal(size=(n, 5)) * [1, 0.5, 0.4, 0.3, 0.3] + [0.7, 0, 0, 0, 0]
    returns = rng.normal(size=(3 * n, 5)) @ loadings.T + 1.2 * rng.normal(size=(3 * n, n))
    if kind == "A duplicate":
        returns[:, 1] = returns[:, 0]
    C = np.corrcoef(returns.T)
    if kind == "One conflict":
        C[:3, :3] = [[1, 0.8, 0.8], [0.8, 1, 0], [0.8, 0, 1]]
    if kind == "Noisy":
        noise = np.triu(rng.normal(size=(n, n)), 1) * 1.5 / n**0.5
        C = np.clip(C + noise + noise.T, -1, 1)
    return C


def timed(C):
    """The processor's seconds, with a star if the maximum determinant was not reached."""
    started = time.process_time()
    report = nearest_correlation(C, full_output=True)
    seconds = time.process_time() - started
    is_unfinished = any("did not finish" in warning for warning in report.warnings)
    return f"{seconds:.2g}{'*' * is_unfinished}"


def main(n=500):
    matrices = [correlations(kind, n, np.random.default_rng(0)) for kind in KINDS]
    print(header("Known entries", *KINDS))
    for description, known in patterns(n, np.random.default_rng(0)):
        print(row(description, *(timed(np.where(known, C, np.nan)) for C in matrices)), flush=True)


if __name__ == "__main__":
    main()
