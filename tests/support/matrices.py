"""Test matrices. A seed is a number, or a generator to draw from."""

import families
import numpy as np

SMALL = np.array([[1.0, 0.9, -0.7], [0.9, 1.0, 0.3], [-0.7, 0.3, 1.0]])  # not PSD


def symmetric(n, low=-1.0, high=1.0, seed=0):
    return families.symmetric(np.random.default_rng(seed).uniform(low, high, (n, n)))


def indefinite(n, seed=0):
    """A unit diagonal and uniform entries in ±1: indefinite, except by chance at a small n."""
    return families.random_matrix(n, np.random.default_rng(seed))


def valid(n, seed=0):
    """A positive definite correlation matrix."""
    return families.factor_model(n, np.random.default_rng(seed))


def low_rank(n, rank, seed=0):
    """A correlation matrix of the given rank."""
    rows = np.random.default_rng(seed).normal(size=(n, rank))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows @ rows.T


def hermitian(n, seed, is_complex=False):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if is_complex else 0)
    return a + a.conj().T


def pairwise(n, seed=0):
    """Correlations of returns with a market factor, each from the days that its pair shares."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(size=(40, 1)) + rng.normal(size=(40, n))
    seen = rng.random((40, n)) > 0.25
    squares = (returns**2 * seen).T @ seen
    C = (returns * seen).T @ (returns * seen) / np.sqrt(squares * squares.T)
    np.fill_diagonal(C, 1.0)
    return (C + C.T) / 2


def projected(a):
    """On the semidefinite cone, by NumPy alone."""
    values, vectors = np.linalg.eigh(a)
    return vectors * np.maximum(values, 0) @ vectors.conj().T
