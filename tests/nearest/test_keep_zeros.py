"""`keep_zeros=True`, against the dense solve with the zeros fixed, and against closed forms."""

import pickle
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cvxnear
from cvxnear import NearestError, NearestWarning, nearest_correlation, nearest_covariance, shrink
from cvxnear.methods.supernodal.dual_factor import DualFactor
from cvxnear.solve import sparse_policy

from support import patterns
from support.patterns import band, families, grid, in_mixed_units, shuffled

PATTERNS = {
    "band": lambda: band(70),
    "shuffled band": lambda: shuffled(band(110)),
    "grid": lambda: grid(64),
    "scattered": lambda: patterns.scattered(70),
    "tree": lambda: patterns.tree(100),
    "arrow": lambda: patterns.arrow(60),
    "families": lambda: families([1, 2, 3, 3, 4, 5, 5, 9, 55]),
    "whole families": lambda: families([3, 4, 4, 50], unrelated=0),
}


def assert_valid(X, C, variances=1.0, floor=0.0):
    """Exactly symmetric, with the diagonal and the zeros, and semidefinite in its own units."""
    X, C = X.toarray(), C.toarray()
    assert np.array_equal(X, X.T)
    assert (X.diagonal() == variances).all()
    assert not (X - np.diag(X.diagonal()))[C == 0].any()
    deviations = np.sqrt(np.where(X.diagonal() > 0, X.diagonal(), 1.0))
    slack = (X - floor * np.eye(len(X))) / np.outer(deviations, deviations)
    assert np.linalg.eigvalsh(slack)[0] >= -1e-14


def dense_report(function, C, **arguments):
    C = C.toarray()
    return function(C, fixed=C == 0, full_output=True, fallback=False, **arguments)


def assert_brackets(report, least, eps=1e-3):
    """The true least distance lies between the report's bound and its distance."""
    assert report.status == "optimal"
    assert report.least_distance <= least * (1 + 1e-6)
    assert least * (1 - 1e-6) <= report.distance <= report.least_distance * (1 + eps) + 1e-10


@pytest.mark.parametrize("name", PATTERNS)
def test_the_distance_and_its_bound_enclose_the_dense_solve(name):
    C = PATTERNS[name]()
    report = nearest_correlation(C, keep_zeros=True, full_output=True)
    assert_valid(report.matrix, C)
    np.linalg.cholesky(report.matrix.toarray())
    assert report.distance == pytest.approx(sp.linalg.norm(report.matrix - C), rel=1e-12)
    assert_brackets(report, dense_report(nearest_correlation, C).distance)


@pytest.mark.parametrize("name", ["band", "tree", "families"])
def test_a_small_eps_gives_the_entries_of_the_dense_solve(name):
    C = PATTERNS[name]()
    arguments = {"weights": np.random.default_rng(0).uniform(0.3, 3, C.shape[0]), "min_eig": 0.05}
    report = nearest_correlation(C, keep_zeros=True, eps=1e-8, full_output=True, **arguments)
    dense = dense_report(nearest_correlation, C, eps=1e-9, **arguments)
    assert_valid(report.matrix, C, floor=0.05)
    assert_brackets(report, dense.distance, 1e-6)
    # The feasible set is convex, so ‖X − X*‖² ≤ distance² − least², in the weighted norm.
    roots = np.sqrt(arguments["weights"])
    error = np.linalg.norm((report.matrix - dense.matrix) * np.outer(roots, roots))
    assert error <= (report.distance**2 - report.least_distance**2) ** 0.5 + 1e-5


@pytest.mark.parametrize("name", ["band", "families"])
def test_covariances_in_mixed_units(name):
    C = PATTERNS[name]()
    S = in_mixed_units(C, 2)
    report = nearest_covariance(S, keep_zeros=True, full_output=True)
    assert_valid(report.matrix, S, S.diagonal())
    assert_brackets(report, dense_report(nearest_covariance, S).distance)
    S = in_mixed_units(C, 60)
    report = nearest_covariance(S, 1 / S.diagonal(), keep_zeros=True, full_output=True)
    assert_valid(report.matrix, S, S.diagonal())
    assert_brackets(report, dense_report(nearest_correlation, C).distance)


def cut_off_kernel(deviations):
    """A covariance of 60 sites on a line, cut off after six neighbours."""
    sites = np.sort(np.random.default_rng(0).uniform(0, 10, 60))
    is_near = np.abs(np.subtract.outer(range(60), range(60))) <= 6
    return (
        np.exp(-(np.subtract.outer(sites, sites) ** 2) / 2) * is_near * np.outer(*[deviations] * 2)
    )


def test_small_variances_are_repaired_as_accurately_as_large_ones():
    S = cut_off_kernel(deviations := np.logspace(0, 2, 60))
    report = nearest_covariance(sp.csr_array(S), keep_zeros=True, full_output=True)
    error = report.matrix - nearest_covariance(S, fixed=S == 0)
    assert report.route == "SUPERNODAL" and not report.warnings
    assert np.abs(error / np.outer(deviations, deviations)).max() < 0.07  # they move by up to 0.7


def test_light_variables_that_have_not_settled_are_named(monkeypatch):
    monkeypatch.setattr(sparse_policy, "LIGHT_FACTOR", 1)
    monkeypatch.setattr(sparse_policy, "LARGEST_RETRIED", 0)
    with pytest.warns(NearestWarning, match="lightest variables did not settle"):
        nearest_covariance(sp.csr_array(cut_off_kernel(np.logspace(0, 2, 60))), keep_zeros=True)


@pytest.mark.parametrize("seed", [*range(12), 230])
def test_a_random_request_gives_a_valid_matrix_and_a_true_distance(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 130)
    is_edge = np.triu(rng.random((n, n)) < rng.choice([0.01, 0.03, 0.3]), 1)
    values = (rng.choice([0.3, 1]) * rng.uniform(-1, 1, is_edge.sum())).round(rng.integers(1, 4))
    S = in_mixed_units(patterns.from_pairs(n, *is_edge.nonzero(), values), rng.uniform(0, 3), seed)
    weights = rng.uniform(0.1, 10, n)
    floor = rng.choice([0, 0.5, 1]) * S.diagonal().min()
    report = nearest_covariance(S, weights, min_eig=floor, keep_zeros=True, full_output=True)
    assert_valid(report.matrix, S, S.diagonal(), floor)
    change = (report.matrix - S).toarray() * np.sqrt(np.outer(weights, weights))
    assert report.distance == pytest.approx(np.linalg.norm(change), rel=1e-9)
    assert report.least_distance <= report.distance <= 1.001 * report.least_distance


def test_a_large_star_has_a_closed_form_and_no_square_array():
    n = 6000
    spokes = np.random.default_rng(0).uniform(-0.1, 0.1, n - 1)
    C = patterns.from_pairs(n, np.zeros(n - 1, int), np.arange(1, n), spokes)
    tracemalloc.start()
    report = nearest_correlation(C, keep_zeros=True, full_output=True)
    str(report)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n**2  # bytes: less than a mask would take
    assert_brackets(report, 2**0.5 * (np.linalg.norm(spokes) - 1))


def test_the_factor_widens_for_a_dense_family_in_a_sparse_component():
    family = families([70], unrelated=0) * 2 - sp.eye_array(70)
    chain = patterns.from_pairs(2500, np.arange(69, 2499), np.arange(70, 2500), np.full(2430, 0.1))
    C = sp.block_diag([family.minimum(1), sp.eye_array(2430)]) + chain - sp.eye_array(2500)
    report = nearest_correlation(C, keep_zeros=True, full_output=True, max_iters=500)
    assert report.distance <= 1.001 * report.least_distance


@pytest.mark.parametrize("limit", [{"max_iters": 1}, {"max_iters": 13}, {"time_limit_secs": 1e-9}])
def test_a_solve_that_is_cut_short_leaves_a_valid_matrix_and_a_true_bound(limit):
    C = sp.csr_array(sp.block_diag([PATTERNS["families"](), band(60)]))
    with pytest.raises(NearestError, match=f"reached {next(iter(limit))}.*is valid") as caught:
        nearest_correlation(C, keep_zeros=True, min_eig=0.1, **limit)
    report = caught.value.report
    assert report.status == "user_limit"
    assert_valid(report.matrix, C, floor=0.1)
    least = dense_report(nearest_correlation, C, min_eig=0.1).distance
    assert report.least_distance <= least <= report.distance


def test_valid_components_keep_every_digit():
    valid = in_mixed_units(band(80) * 0.1 + 0.9 * sp.eye_array(80), 3)
    twins = np.full((2, 2), 4.0)
    report = nearest_covariance(sp.block_diag([valid, twins]), keep_zeros=True, full_output=True)
    assert (report.route, report.distance) == ("UNCHANGED", 0)
    X = nearest_covariance(sp.block_diag([valid, band(60)], "csr"), keep_zeros=True)
    assert np.array_equal(X.toarray()[:80, :80], valid.toarray())
    assert (nearest_correlation(sp.eye_array(3), keep_zeros=True).toarray() == np.eye(3)).all()


def test_a_variance_on_the_floor_empties_its_row_and_one_below_is_infeasible():
    S = sp.csr_array([[4.0, 1, 0], [1, 1, 0.5], [0, 0.5, 9]])
    report = nearest_covariance(S, min_eig=1, keep_zeros=True, full_output=True)
    assert (report.matrix.toarray() == np.diag([4, 1, 9])).all()
    assert report.distance == pytest.approx(2.5**0.5)
    with pytest.raises(NearestError, match="variance of 1 is below 2"):
        nearest_covariance(S, min_eig=2, keep_zeros=True)


def with_stored_zeros(C):
    full = sp.coo_array(np.ones(C.shape))
    full.data = C.toarray().ravel()
    return full


def with_duplicates(C):
    C = sp.coo_array(C)
    return sp.coo_array((np.tile(C.data / 2, 2), (np.tile(C.row, 2), np.tile(C.col, 2))), C.shape)


@pytest.mark.parametrize(
    "stored",
    [
        *(sp.csr_matrix, sp.csc_array, sp.lil_array, sp.dok_array, sp.dia_array, sp.bsr_array),
        *(sp.triu, sp.tril, with_stored_zeros, with_duplicates),
        lambda C: sp.triu(C, 1),
    ],
)
def test_any_storage_gives_the_same_answer_in_its_own_class(stored):
    C = band(60)
    given = stored(C)
    before = given.copy()
    X = nearest_correlation(given, keep_zeros=True)
    assert type(X) is type(given)
    assert given.nnz == before.nnz and (given != before).nnz == 0
    assert np.array_equal(X.toarray(), nearest_correlation(C, keep_zeros=True).toarray())


def test_a_triangle_that_was_reordered_is_mirrored():
    X = nearest_correlation(shuffled(sp.triu(band(60), format="csr")), keep_zeros=True)
    assert (nearest_correlation(shuffled(band(60)), keep_zeros=True) != X).nnz == 0


@pytest.mark.parametrize(
    ("value", "message"),
    [(0.5, r"C\[7, 400\]"), (np.inf, "infinite"), (-999, "code for missing"), (np.nan, None)],
)
def test_one_bad_entry_of_a_large_matrix_is_named(value, message):
    C = sp.lil_array(band(500))
    C[7, 400] = value
    if value != 0.5:
        C[400, 7] = value
    with pytest.raises(ValueError, match=message or r"C\[7, 400\] is missing"):
        nearest_correlation(C, keep_zeros=True)


def test_a_diagonal_that_is_not_one_draws_the_usual_warning():
    with pytest.warns(NearestWarning, match="diagonal of C is not 1"):
        X = nearest_correlation(band(200) / 2, keep_zeros=True)
    assert (X.diagonal() == 1).all()


@pytest.mark.parametrize(
    "argument",
    [
        *({"fixed": [(0, 1)]}, {"lower": 0}, {"upper": 0.5}, {"weights": np.ones((9, 9))}),
        *({"rank": 2}, {"factors": 2}, {"max_condition": 9}, {"decimals": 3}, {"dtype": "f"}),
        *({"verify": True}, {"solver": "PADM"}, {"keep_variances": False}, {"weights": [0] * 9}),
    ],
)
def test_what_a_sparse_matrix_does_not_take_is_refused_by_name(argument):
    (name,) = argument
    with pytest.raises(ValueError, match=f"{name}.*keep_zeros|keep_zeros.*{name}"):
        nearest_covariance(band(9), keep_zeros=True, **argument)


def test_rank_correlations_are_converted():
    tau = band(60)
    report = nearest_correlation(tau, kind="kendall", keep_zeros=True, full_output=True)
    assert_brackets(report, dense_report(nearest_correlation, tau, kind="kendall").distance)
    assert np.allclose(np.sin(np.pi / 2 * report.ranks.toarray()), report.matrix.toarray())


@pytest.mark.parametrize("n", [12, 60])
def test_a_frame_keeps_its_zeros_and_labels(n):
    names = [f"v{k}" for k in range(n)]
    frame = pd.DataFrame(band(n).toarray(), names, names)
    weights = pd.Series(np.linspace(1, 3, n), names)
    report = nearest_correlation(frame, weights[::-1], keep_zeros=True, full_output=True)
    assert list(report.matrix.columns) == names
    assert_valid(sp.csr_array(report.matrix.to_numpy()), band(n))
    dense = dense_report(nearest_correlation, band(n), weights=weights.to_numpy())
    assert report.distance == pytest.approx(dense.distance, rel=1e-3)
    assert "v0" in report.changes().index and "distance" in str(report)


def test_dense_input_takes_the_other_arguments_too():
    C = band(55).toarray()
    held = np.zeros(C.shape, bool)
    held[5, 6] = True
    X = nearest_correlation(C, fixed=[(5, 6)], upper=0.8, keep_zeros=True)
    assert np.array_equal(X, nearest_correlation(C, fixed=held | (C == 0), upper=0.8))


def test_a_gap_in_dense_input_is_filled_and_is_no_zero():
    C = [[1, 0.5, np.nan, 0], [0.5, 1, 0.5, 0], [np.nan, 0.5, 1, 0], [0, 0, 0, 1]]
    with pytest.warns(NearestWarning, match="filled"):
        X = nearest_correlation(C, keep_zeros=True, verify=True)
    assert X[0, 2] == pytest.approx(0.25) and not X[3, :3].any()


def test_each_matrix_of_a_stack_keeps_its_own_zeros():
    matrices = [shuffled(band(10, 2, seed), seed) for seed in range(4)]
    expected = [dense_report(nearest_correlation, C).matrix for C in matrices]
    stack = nearest_correlation(np.array([C.toarray() for C in matrices]), keep_zeros=True)
    listed = nearest_correlation(matrices, keep_zeros=True, eps=1e-11)
    for C, X, Y, Z in zip(matrices, stack, listed, expected, strict=True):
        assert not X[C.toarray() == 0].any()
        np.testing.assert_allclose([X, Y.toarray()], [Z, Z], atol=1e-5)
    with pytest.raises(cvxnear.BatchError) as caught:
        nearest_correlation([matrices[0], sp.eye_array(2, 3)], keep_zeros=True)
    assert list(caught.value.errors) == [1] and sp.issparse(caught.value.results[0])


@pytest.mark.parametrize("name", ["grid", "families"])
@pytest.mark.parametrize("has_target", [False, True])
def test_shrinking_agrees_with_the_dense_step(name, has_target):
    S = in_mixed_units(PATTERNS[name](), 2)
    deviations = np.sqrt(S.diagonal())
    target = np.outer(deviations, deviations) * (0.01 + np.eye(S.shape[0])) if has_target else None
    report = shrink(S, target, min_eig=0.1, full_output=True, keep_zeros=True)
    dense = shrink(S.toarray(), target, min_eig=0.1, full_output=True, keep_zeros=True)
    assert report.alpha == pytest.approx(dense.alpha, abs=2e-9)
    assert report.distance == pytest.approx(dense.distance)
    assert_valid(report.matrix, S, report.matrix.diagonal(), 0.1)
    np.testing.assert_allclose(report.matrix.toarray(), dense.matrix, rtol=1e-7)


def test_shrinking_at_its_ends():
    assert shrink(band(9) / 99 + sp.eye_array(9), keep_zeros=True, full_output=True).alpha == 0
    with pytest.warns(NearestWarning, match="variance is 0"):
        X = shrink(sp.csr_array([[0, 1], [1, 4]]), keep_zeros=True)
    assert X.toarray().tolist() == [[0, 0], [0, 4]]
    with pytest.raises(NearestError, match="eigenvalue below 2"):
        shrink(band(9), min_eig=2, keep_zeros=True)


def test_the_report_prints_lists_and_pickles():
    C = band(60)
    report = pickle.loads(pickle.dumps(nearest_correlation(C, keep_zeros=True, full_output=True)))
    assert "% above the least" in str(report) and "largest changes" in str(report)
    changes = report.changes()
    assert len(changes) == sp.triu(C, 1).nnz
    assert changes.loc[(3, 4), "change"] == report.matrix[3, 4] - C[3, 4]


def test_fill_that_would_not_fit_is_refused_before_any_step(monkeypatch):
    monkeypatch.delattr(DualFactor, "step")
    rows, columns = np.random.default_rng(0).integers(2000, size=(2, 12_000))
    tangled = patterns.from_pairs(2000, rows, (rows + 1 + columns % 1999) % 2000, rows * 0 + 0.4)
    C = sp.block_diag([band(2500, 1), tangled])
    with pytest.raises(MemoryError, match=r"order 2,000 .* fills in .* about 0\.0\d+ GB"):
        nearest_correlation(C, keep_zeros=True, max_memory_gb=0.012)


def test_an_executor_gives_the_same_answer():
    distributed = pytest.importorskip("distributed")
    C = families([3] * 20 + [4, 50, 60])
    expected = nearest_correlation(C, keep_zeros=True).toarray()
    local = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with ThreadPoolExecutor(2) as pool, distributed.Client(**local) as client:
        for executor in (pool, client):
            X = nearest_correlation(C, keep_zeros=True, executor=executor)
            np.testing.assert_allclose(X.toarray(), expected, atol=1e-6)


def test_progress_is_shown_and_an_interrupt_passes_through(capsys, monkeypatch):
    nearest_correlation(band(60), keep_zeros=True, progress=True)
    assert "SUPERNODAL 100%" in capsys.readouterr().err

    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(DualFactor, "step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        nearest_correlation(families([3, 50, 60]), keep_zeros=True)


def test_a_large_sparse_matrix_that_becomes_dense_draws_a_warning():
    with pytest.warns(NearestWarning, match="1,000,000 entries. With keep_zeros=True"):
        shrink(sp.eye_array(1000))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        shrink(sp.eye_array(50))
    with pytest.raises(MemoryError, match="keep_zeros=True"):
        nearest_correlation(sp.eye_array(40_000))
