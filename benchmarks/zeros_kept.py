"""Time and memory of `keep_zeros=True` at n and 10 n, each in a fresh process."""

import resource
import sys
import time
from functools import partial

import numpy as np
import scipy.sparse as sp
from measure import in_child
from page import header, row
from scipy.spatial import KDTree

import cvxnear

BYTES_IN_MAXRSS = 1 if sys.platform == "darwin" else 1024


def banded(diagonals):
    upper = sp.diags_array(diagonals, offsets=range(1, len(diagonals) + 1))
    return sp.csr_array(upper + upper.T + sp.eye_array(upper.shape[0]))


def band(n, width=10):
    """A slowly decaying correlation with noise, cut off beyond a window."""
    rng = np.random.default_rng(0)
    return banded([0.9**k + rng.uniform(-0.1, 0.1, n - k) for k in range(1, width + 1)])


def markers(file, n, width=100):
    """Correlations between real genetic markers, cut off beyond a window."""
    G = np.load(file)["G"][:, :n].astype(float)
    G = (G - G.mean(0)) / G.std(0) / np.sqrt(len(G))
    return banded([np.einsum("ij,ij->j", G[:, k:], G[:, :-k]) for k in range(1, width + 1)])


def sites(n, radius=1.8):
    """A correlation between random sites in the plane, cut off at a radius."""
    points = np.random.default_rng(0).uniform(0, n**0.5, (n, 2))
    i, j = KDTree(points).query_pairs(radius, output_type="ndarray").T
    upper = sp.coo_array(
        (np.exp(-np.linalg.norm(points[i] - points[j], axis=1) / 3), (i, j)), (n, n)
    )
    return sp.csr_array(upper + upper.T + sp.eye_array(n))


def kinship(n):
    """Families of 2 to 9 in shuffled order, in which a fifth of the pairs are unrelated."""
    rng = np.random.default_rng(0)
    blocks = []
    for order in np.tile(range(2, 10), n // 44):
        upper = np.triu(
            rng.uniform(0.05, 1, (order, order)) * (rng.random((order, order)) > 0.2), 1
        )
        blocks.append(upper + upper.T + np.eye(order))
    C = sp.csr_array(sp.block_diag(blocks))
    C.eliminate_zeros()
    shuffle = rng.permutation(C.shape[0])
    return C[shuffle][:, shuffle]


def measured(build, n):
    """The cells of one row."""
    C = build(n)
    started = time.perf_counter()
    report = cvxnear.nearest_correlation(C, keep_zeros=True, full_output=True, progress=False)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * BYTES_IN_MAXRSS / 1e9
    excess = report.distance / report.least_distance - 1 if report.distance else 0.0
    sizes = f"{C.shape[0]:,}", f"{C.nnz:,}"
    return *sizes, f"{seconds:.1f}", f"{peak:.2f}", report.iterations or "", f"{excess:.0e}"


def sparse(settings):
    """The section of the benchmark."""
    cases = {
        "Families of 2 to 9": (kinship, 22_000),
        "Band of width 10": (band, 10_000),
        "Sites in the plane": (sites, 2_000),
    }
    file = settings.data and settings.data.parent / "genotypes" / "chr22.npz"
    if file and file.exists() and not settings.quick:
        cases["Real band of width 100"] = partial(markers, file), 1_590
    yield header("Pattern", "n", "Nonzeros", "Seconds", "Peak (GB)", "Steps", "Above the least")
    for name, (build, n) in cases.items():
        for order in (100,) if settings.quick else (n, 10 * n):
            yield row(name, *in_child(measured, build, order))
