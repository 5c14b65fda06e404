"""Random data and small formulas that several fields use."""

import numpy as np


def cgauss(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def herm(A):
    return (A + A.conj().T) / 2


def distances(P):
    return np.linalg.norm(P[:, None] - P[None], axis=2)


def returns(n, T, rng, k=4):
    load = np.c_[0.6 + 0.2 * rng.normal(size=n), 0.3 * rng.normal(size=(n, k - 1))]
    return rng.normal(size=(T, k)) @ load.T + rng.uniform(0.4, 0.9, n) * rng.normal(size=(T, n))


def pairwise_cov(n, rng):
    R = returns(n, 2 * n, rng) * rng.uniform(0.005, 0.03, n)
    seen = rng.random(R.shape) > 0.35
    return (R * seen).T @ (R * seen) / np.maximum(seen.T.astype(float) @ seen, 1)


def stable(n, rng, radius=0.95):
    A = rng.normal(size=(n, n))
    return radius * A / np.abs(np.linalg.eigvals(A)).max()


def wishart(n, rng, k=None):
    F = rng.normal(size=(n, k or 2 * n))
    return F @ F.T / F.shape[1]


def noisy_squares(n, rng):
    noise = 0.1 * herm(rng.normal(size=(n, n))) * (1 - np.eye(n))
    return (distances(rng.normal(size=(n, 3))) + noise) ** 2


def correlations(n, rng, days):
    return np.corrcoef(returns(n, days, rng).T)
