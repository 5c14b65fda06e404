"""Each kernel against its definition."""

import cvxpy as cp
import numpy as np
import pytest

from cvxnear.linalg import batched, dense
from cvxnear.linalg.anderson import Anderson
from cvxnear.linalg.polyhedron import DualProjection
from cvxnear.psd.packing import Packing
from cvxnear.psd.perturbation import SmallDerivative, moved_factor, sampled_derivative
from cvxnear.psd.spectral import Spectrum
from cvxnear.psd.tracking import MOST_LINEARISED, TrackedProjection

from support.matrices import hermitian, projected


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("n", [1, 2, 6, 90])
def test_packing(n, is_complex):
    packing, a = Packing(n, is_complex), hermitian(n, 0, is_complex)
    packed = packing.pack(a)
    assert np.array_equal(packing.full(packed), a)
    assert packing.multiplicity() @ packed**2 == pytest.approx(np.linalg.norm(a) ** 2)
    i, j = packing.coordinates(np.arange(packing.size))
    assert np.array_equal(
        packed, np.where(np.arange(i.size) < packing.reals, a[i, j].real, a[i, j].imag)
    )
    d, off = np.arange(1.0, n + 1), packed / 2
    np.testing.assert_allclose(packing.outer(d), d[i] * d[j])
    sums = np.bincount(i, off) + np.bincount(j, off)
    np.testing.assert_allclose(packing.row_sums(packed), sums, atol=1e-12)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shift", [-3, 3])
def test_derivative_of_the_projection(shift, is_complex):
    a, change = hermitian(9, 0, is_complex) + shift * np.eye(9), 1e-6 * hermitian(9, 1, is_complex)
    spectrum = Spectrum(a.copy())
    expected = np.triu(projected(a + change) - projected(a))
    np.testing.assert_allclose(np.triu(spectrum.derivative(change)), expected, atol=1e-10)
    factor = moved_factor(spectrum, change)
    np.testing.assert_allclose(factor @ factor.conj().T, projected(a + change), atol=1e-10)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("positive", [1, 10, 40, 79])
def test_a_sample_measures_the_error_of_the_linearisation(positive, is_complex):
    a, change = hermitian(80, 0, is_complex), 0.05 * hermitian(80, 1, is_complex)
    a -= np.linalg.eigvalsh(a)[-positive - 1 :][:2].mean() * np.eye(80)
    slope = (projected(a + 1e-5 * change) - projected(a - 1e-5 * change)) / 2e-5
    moved = projected(a + change) - projected(a)
    found = sampled_derivative(Spectrum(np.asfortranarray(a)), change).distance(moved)
    assert found == pytest.approx(np.linalg.norm(moved - slope), rel=0.25)


def test_tracking_meets_its_tolerance_with_few_decompositions(monkeypatch):
    calls, original = [], dense.eigh
    monkeypatch.setattr(dense, "eigh", lambda a: calls.append(1) or original(a))
    packing = Packing(60)
    tracked, limit, start = TrackedProjection(packing), hermitian(60, 0), hermitian(60, 1)
    for k in range(30):
        a, tolerance = limit + 0.5**k * start, 10 * 0.5**k
        image = tracked(packing.from_matrix(a), tolerance).image
        assert np.linalg.norm(image - packing.from_matrix(projected(a))) < 3 * tolerance
    assert len(calls) <= 10


def awkward_matrices(n, is_complex):
    a, ones, labels = hermitian(n, 0, is_complex), np.ones((n, n)), np.arange(n) // 5
    glued = np.diag(np.abs(np.arange(n) % 5 - 2.0) - 1.5) + np.eye(n, k=1) + np.eye(n, k=-1)
    sizes, turn = np.logspace(-6, 6, n), np.linalg.eigh(a)[1]
    yield from (a, a + 5 * np.eye(n), a @ a, 0 * a, np.eye(n) - ones, a * np.outer(sizes, sizes))
    yield from (
        a * (labels == labels[:, None]),
        glued * np.where(labels == labels[:, None], 1, 1e-9),
    )
    yield from (np.diag(np.sign(labels - 0.5)), turn * np.sign(labels - 1.5) @ turn.conj().T)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_small_cone_is_linearised_as_a_large_one_is(sign, is_complex):
    packing = Packing(30, is_complex)
    change = hermitian(30, 1, is_complex)
    for a in awkward_matrices(30, is_complex):
        spectrum = Spectrum(sign * a.astype(complex if is_complex else float), coarse=True)
        expected = packing.from_matrix(spectrum.side_derivative(dense.single(change)))
        found = SmallDerivative(packing, spectrum)(dense.single(packing.from_matrix(change)))
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_loose_tolerance_does_not_keep_one_linearisation_for_ever():
    packing = Packing(60)
    tracked, far = TrackedProjection(packing), hermitian(60, 1)
    tracked(packing.from_matrix(hermitian(60, 0)), 1e9)
    images = [tracked(packing.from_matrix(far), 1e9).image for _ in range(MOST_LINEARISED + 1)]
    errors = np.abs(np.array(images) - packing.from_matrix(projected(far))).max(axis=1)
    assert errors[0] > 0.01 and errors[-1] < 1e-3


def test_a_linearisation_is_kept_while_the_tolerances_shrink(monkeypatch):
    packing, a = Packing(60), hermitian(60, 0)
    tracked = TrackedProjection(packing)
    tracked(packing.from_matrix(a), 1e6)
    monkeypatch.setattr(dense, "eigh", None)
    for k in range(1, 2 * MOST_LINEARISED):
        image = tracked(packing.from_matrix(1.001 * a), 1e6 * 0.7**k).image
        np.testing.assert_allclose(image, packing.from_matrix(projected(1.001 * a)), atol=1e-3)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("trace", [0.5, 5000.0])
def test_a_distant_argument_moves_along_the_identity_to_a_known_trace(trace, is_complex):
    packing, a = Packing(60, is_complex), hermitian(60, 0, is_complex)
    v = packing.from_matrix(a)
    found = TrackedProjection(packing)(v, trace=trace)
    assert np.array_equal(v, packing.from_matrix(a))
    shifted = a + np.sqrt(2) * (found.argument[0] - v[0]) * np.eye(60)
    np.testing.assert_allclose(found.argument, packing.from_matrix(shifted), atol=1e-10)
    np.testing.assert_allclose(found.image, packing.from_matrix(projected(shifted)), atol=1e-10)
    assert found.image[packing.diagonal].sum() == pytest.approx(trace)


def test_anderson_solves_a_slow_linear_iteration():
    rates, v, anderson = np.linspace(0.9, 0.999, 8), np.ones(8), Anderson(8, 8)
    for _ in range(60):
        v = anderson.next(v, (rates - 1) * v)
    assert np.abs(v).max() < 1e-8


@pytest.mark.parametrize(("growth", "is_kept"), [(3, True), (20, False)])
def test_anderson_is_guarded_across_a_change_of_the_map(growth, is_kept):
    rates, anderson = np.linspace(-0.5, -0.1, 8), Anderson(8, 3)
    first = anderson.next(np.ones(8), rates)
    second = anderson.next(first, rates * first)
    anderson.skip()
    third = anderson.next(second, growth * rates * first)
    assert np.array_equal(third, first + rates * first) != is_kept


@pytest.mark.parametrize("seed", range(5))
def test_polyhedral_projection_with_dependent_rows(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(6, 8))
    A, start = np.vstack([A, A[0] + A[1], -A[2]]), 3 * rng.normal(size=8)
    lower, upper = (
        np.array([0, 0, -1, -1, -np.inf, -1, 0, -1]),
        np.array([0, 0, 1, np.inf, 1, 1, 0, 1]),
    )
    x = cp.Variable(8)
    bounds = [A @ x >= np.maximum(lower, -1e3), A @ x <= np.minimum(upper, 1e3)]
    cp.Problem(cp.Minimize(cp.sum_squares(x - start)), bounds).solve(cp.SCS, eps=1e-10)
    y = DualProjection(A @ A.T, lower, upper)(A @ start)
    np.testing.assert_allclose(start - A.T @ y, x.value, atol=1e-7)


@pytest.mark.parametrize("n", [1, 2, 5, 6])
def test_a_definiteness_test_shifts_each_diagonal_entry(n):
    packing, diagonal = Packing(n), np.arange(1.0, n + 1)
    packed = packing.pack(np.diag(-diagonal))
    assert packing.is_definite(packed, diagonal + 0.1)
    assert not any(packing.is_definite(packed, diagonal + 0.1 - row) for row in np.eye(n))


@pytest.mark.parametrize("factor", [0.3, 4.0])
def test_a_rebalanced_anchor_is_as_good_as_a_new_one(factor):
    packing, a, change = Packing(60), hermitian(60, 0), 1e-4 * hermitian(60, 1)
    tracked = TrackedProjection(packing)
    tracked(packing.from_matrix(a))
    tracked.rebalance(factor)
    moved = factor * projected(a) - projected(-a) / factor + change
    found = tracked(packing.from_matrix(moved), 1.0)
    assert not found.is_exact
    assert np.abs(found.image - packing.from_matrix(projected(moved))).max() < 1e-7


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shift", [-1.0, 1.0])
def test_the_jacobian_of_the_projection_matches_differences(shift, is_complex):
    a, step = hermitian(7, 0, is_complex) + shift * np.eye(7), 1e-6
    matrices = np.array([hermitian(7, seed, is_complex) for seed in range(1, 5)])
    slopes = [(projected(a + step * m) - projected(a - step * m)) / (2 * step) for m in matrices]
    gram, wanted = (np.einsum("aij,bij->ab", matrices.conj(), b).real for b in (matrices, slopes))
    found = Spectrum(np.asfortranarray(a)).jacobian(matrices, gram)
    np.testing.assert_allclose(np.triu(found), np.triu(wanted), atol=1e-6)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("count", "n"), [(1, 1), (1, 4), (3, 4), (1, batched.UNTHREADED_PRODUCT + 1)]
)
def test_stacks_of_one_and_of_several(count, n, is_complex):
    a = np.array([hermitian(n, seed, is_complex) for seed in range(count)])
    definite, given = a @ a + np.eye(n), a.copy()
    factors, (values, vectors) = batched.lower_factors(definite), batched.decompositions(a)
    np.testing.assert_allclose(factors, np.linalg.cholesky(definite), atol=1e-10)
    rebuilt = batched.product(vectors, values[:, None] * np.eye(n), dense.adjoint(vectors))
    np.testing.assert_allclose(rebuilt, given, atol=1e-10)
    assert batched.least_eigenvalue(np.inf, definite, a) == pytest.approx(
        np.linalg.eigvalsh(given).min()
    )
    np.testing.assert_allclose(batched.solutions(definite, definite.sum(axis=2)), 1, atol=1e-9)
    np.testing.assert_array_equal(a, given)
    with pytest.raises(np.linalg.LinAlgError):
        batched.lower_factors(-definite)


def test_a_triangular_solve_reads_only_the_upper_triangle():
    a, b = hermitian(5, 0) + 9 * np.eye(5), hermitian(5, 1)[:, :2]
    np.testing.assert_allclose(np.triu(a) @ dense.triangular_solve(a, b), b, atol=1e-12)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(("count", "n"), [(1, 1), (1, 20), (4, 12), (3, 4), (40, 1), (40, 3)])
def test_least_eigenvalue_of_stacks(count, n, is_complex):
    """The shifts set some matrices so far apart that their discs rule them out."""
    shifts = np.random.default_rng(0).uniform(-5, 5, 2 * count)
    both = np.array([hermitian(n, k, is_complex) + s * np.eye(n) for k, s in enumerate(shifts)])
    found = batched.least_eigenvalue(np.inf, both[:count], both[count:])
    least = np.linalg.eigvalsh(both).min()
    assert found == pytest.approx(least, abs=batched.BISECTED)
    assert batched.least_eigenvalue(least - 1, both[:count], both[count:]) == least - 1
    assert batched.are_above(least - 1e-6, both) and not batched.are_above(least + 1e-6, both)


@pytest.mark.parametrize("n", [1, 4, dense.UNTHREADED, dense.UNTHREADED + 1])
@pytest.mark.parametrize("kind", [float, complex, np.complex64])
def test_small_and_large_decompositions_read_the_upper_triangle(n, kind):
    rng, values = np.random.default_rng(n), np.arange(1.0, n + 1)
    draws = rng.normal(size=(n, n)) + (kind is not float and 1j * rng.normal(size=(n, n)))
    basis = np.linalg.qr(draws)[0]
    matrix = ((basis * values) @ basis.conj().T).astype(kind)
    tolerance = 100 * n * np.finfo(kind).eps
    found, vectors = dense.eigh(np.asfortranarray(np.triu(matrix)))
    assert vectors.dtype == kind and vectors.flags.f_contiguous
    np.testing.assert_allclose((vectors * found) @ vectors.conj().T, matrix, atol=tolerance)
    np.testing.assert_allclose(dense.eigenvalues(np.triu(matrix)), values, atol=tolerance)
    if kind is float:
        inverse = dense.definite_inverse(np.triu(matrix))
        np.testing.assert_allclose(inverse, np.triu((basis / values) @ basis.T), atol=tolerance)
        with pytest.raises(np.linalg.LinAlgError):
            dense.definite_inverse(-matrix)
