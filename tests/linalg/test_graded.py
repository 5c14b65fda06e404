"""Projections that keep each entry's relative accuracy."""

import numpy as np
import pytest

from cvxnear.psd.spectral import Spectrum, face_basis

from support.planted import Planted


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("decades", [6, 16, 40])
@pytest.mark.parametrize("n", [8, 70])
def test_the_projection_of_a_graded_matrix(n, decades, is_complex):
    planted = next(own for seed in range(99) if not (own := Planted(seed, decades, n=n)).keep)
    order = planted.rng.permutation(n)
    phases = np.exp(1j * np.arange(n)) if is_complex else np.ones(n)
    turn = np.outer(phases, phases.conj())
    upper = np.asfortranarray(np.triu(planted.target[np.ix_(order, order)] * turn))
    factor = Spectrum(upper).factor()
    assert planted.error(factor @ factor.conj().T / turn, order) < 1e-9


def test_rows_of_zeros_need_no_refinement():
    matrix = np.zeros((60, 60), order="F")
    matrix[:3, :3] = [[1, 2, 0], [2, 1, 0], [0, 0, 1]]
    np.testing.assert_allclose(Spectrum(matrix).values[[0, -2, -1]], [-1, 1, 3])


def test_a_face_keeps_the_axes_that_it_does_not_touch():
    null = np.array([[0, 1, -1e-6, 0], [0, 2, -2e-6, 0]]).T
    face = face_basis(null)
    np.testing.assert_allclose(face.T @ face, np.eye(3), atol=1e-15)
    np.testing.assert_allclose(null.T @ face, 0, atol=1e-21)
    assert np.count_nonzero(face[[0, 3]]) == 2
