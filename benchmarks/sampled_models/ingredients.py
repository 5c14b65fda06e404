"""Random data that several of the further models use."""

import functools
import itertools

import numpy as np


def gaussian_complex(rng, *shape):
    """Standard complex normal entries."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def wishart(n, rng, floor=0.1):
    """A random positive definite matrix with eigenvalues of order one."""
    root = rng.normal(size=(n, n))
    return root @ root.T / n + floor * np.eye(n)


def stable(n, rng, radius):
    """A random matrix with the given spectral radius."""
    A = rng.normal(size=(n, n))
    return radius * A / np.abs(np.linalg.eigvals(A)).max()


def connected_graph(n, rng, degree):
    """The adjacency matrix of a ring with random chords."""
    chords = np.triu(rng.random((n, n)) < (degree - 2) / n, 1)
    links = chords + np.roll(np.eye(n), 1, axis=1)
    return (links + links.T > 0).astype(float)


def isometry(rows, columns, rng):
    """A random complex matrix with orthonormal columns."""
    Q, R = np.linalg.qr(gaussian_complex(rng, rows, columns))
    return Q * np.sign(np.diag(R).real)


def noisy_pure_state(d, rng):
    """A random pure state with five percent of white noise."""
    ket = isometry(d, 1, rng)
    return 0.95 * ket @ ket.conj().T + 0.05 * np.eye(d) / d


def pauli_words(qubits):
    """All tensor products of Pauli matrices, the identity first."""
    letters = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    return [functools.reduce(np.kron, word) for word in itertools.product(letters, repeat=qubits)]


def steering(n, angle):
    """The response of a half-wavelength linear array."""
    return np.exp(1j * np.pi * (np.arange(n) - (n - 1) / 2) * np.sin(angle))
