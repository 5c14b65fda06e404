"""The parts of a matrix, from a rough decomposition of a nearby one, against a new one."""

import numpy as np
import pytest

from cvxnear.linalg import dense
from cvxnear.psd.packing import Packing
from cvxnear.psd.refinement import Refinement
from cvxnear.psd.spectral import Spectrum

from support.matrices import hermitian, projected

N = 40


def with_values(values, is_complex=False):
    vectors = np.linalg.eigh(hermitian(N, 0, is_complex))[1]
    return (vectors * values) @ vectors.conj().T


def isometric(a):
    packing = Packing(N, np.iscomplexobj(a))
    return packing.pack(a) * np.sqrt(packing.multiplicity())


def parts(refinement, new):
    packing = refinement.packing
    return [
        packing.full(v / np.sqrt(packing.multiplicity())) for v in refinement.parts(isometric(new))
    ]


def refined(old, new, rounds):
    """The refinement, and its last measure."""
    packing = Packing(N, np.iscomplexobj(old))
    spectrum = Spectrum(packing.to_matrix(dense.single(isometric(old))), coarse=True)
    refinement = Refinement(packing, spectrum)
    for _ in range(rounds):
        refinement.measure(isometric(new))
        assert refinement.correct()
    return refinement, refinement.measure(isometric(new))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("negative", [0, 1, 10, 20, 30, 39, 40])
def test_parts_reach_double_precision(negative, is_complex):
    old = with_values(np.arange(N) - negative + 0.5, is_complex)
    new = old + 1e-3 * hermitian(N, 1, is_complex)
    X, S = parts(refined(old, new, 8)[0], new)
    np.testing.assert_allclose(X, projected(new), rtol=0, atol=1e-12)
    np.testing.assert_allclose(S, projected(-new), rtol=0, atol=1e-12)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("negative", [5, 35])
@pytest.mark.parametrize("rounds", [0, 1, 2])
def test_rough_parts_are_complementary_and_the_measure_bounds_their_error(
    rounds, negative, is_complex
):
    old = with_values(np.arange(N) - negative + 0.5, is_complex)
    new = old + 1e-2 * hermitian(N, 1, is_complex)
    refinement, measure = refined(old, new, rounds)
    X, S = parts(refinement, new)
    assert np.abs(X @ S).max() < 1e-11
    assert min(np.linalg.eigvalsh(X)[0], np.linalg.eigvalsh(S)[0]) > -1e-12
    assert measure / 20 < np.abs(X - S - new).max() <= measure


@pytest.mark.parametrize("sign", [1, -1])
def test_an_eigenvalue_that_leaves_the_larger_part_is_noticed(sign):
    """The factor is right for every column that it has, so its defect does not show it."""
    old, new = (
        sign * with_values(np.r_[1.0, 2.0, last, -np.ones(N - 3)]) for last in (-1e-5, 1e-5)
    )
    refinement, measure = refined(old, new, 3)
    assert measure < 1e-12
    assert refinement.parts(isometric(new)) is None


@pytest.mark.parametrize("sign", [1, -1])
def test_an_eigenvalue_that_leaves_the_smaller_part_is_noticed(sign):
    old, new = (
        sign * with_values(np.r_[1.0, 2.0, last, -np.ones(N - 3)]) for last in (1e-4, -1e-4)
    )
    refinement = refined(old, new, 0)[0]
    assert not refinement.correct()


def test_a_row_that_the_dual_does_not_touch():
    a = with_values(np.arange(N) - 30.5)
    a[0], a[:, 0], a[0, 0] = 0.0, 0.0, 1.0
    np.testing.assert_allclose(
        parts(refined(a, a, 3)[0], a), [projected(a), projected(-a)], rtol=0, atol=1e-12
    )
