"""Random states and channels, and simulated measurements of them."""

import functools
import itertools

import numpy as np

from .common import cgauss

PAULI = [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])]


SHOTS = 1000


def kron(parts):
    return functools.reduce(np.kron, parts)


def state(d, rng, mix=0.03):
    v = cgauss(rng, d)
    v /= np.linalg.norm(v)
    return (1 - mix) * np.outer(v, v.conj()) + mix * np.eye(d) / d


def paulis(q):
    return [kron(p) for p in itertools.product(PAULI, repeat=q)]


def settings(q):
    """For each Pauli setting, its 2^q projectors."""
    one = [[(PAULI[0] + s * P) / 2 for s in (1, -1)] for P in PAULI[1:]]
    return [[kron(p) for p in itertools.product(*b)] for b in itertools.product(one, repeat=q)]


def sampled(groups, truth, rng, shots=SHOTS):
    rows, freq = [], []
    for group in groups:
        p = np.clip([np.vdot(E, truth).real for E in group], 0, None)
        freq += list(rng.multinomial(shots, p / p.sum()) / shots)
        rows += [E.conj().ravel("F") for E in group]
    return np.array(rows), np.array(freq)


def projector(v):
    return np.outer(v, v.conj())
