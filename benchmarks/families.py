"""The benchmark's models. Each function takes (n, seed) and returns a builder of fresh problems."""

import cvxpy as cp
import numpy as np


def symmetric(upper):
    return np.triu(upper) + np.triu(upper, 1).T


def random_matrix(n, rng):
    C = symmetric(rng.uniform(-1, 1, (n, n)))
    np.fill_diagonal(C, 1)
    return C


def factor_model(n, rng):
    """The correlation matrix of ten standard normal factors plus unit noise."""
    loadings = rng.normal(size=(n, 10))
    covariance = loadings @ loadings.T + np.eye(n)
    deviations = np.sqrt(covariance.diagonal())
    return symmetric(covariance / np.outer(deviations, deviations))


def factor_matrix(n, rng):
    C = 0.9 * factor_model(n, rng) + 0.1 * random_matrix(n, rng)
    np.fill_diagonal(C, 1)
    return C


def correlation(C, H=None, extra=lambda X: [], penalty=None):
    def build():
        X = cp.Variable(C.shape, PSD=True)
        fit = cp.sum_squares(X - C if H is None else cp.multiply(H, X - C))
        objective = fit if penalty is None else fit + penalty(X)
        return cp.Problem(cp.Minimize(objective), [cp.diag(X) == 1, *extra(X)])

    build.C = C
    build.H = H
    return build


def random(n, seed):
    return correlation(random_matrix(n, np.random.default_rng(seed)))


def factor(n, seed):
    return correlation(factor_matrix(n, np.random.default_rng(seed)))


def box(n, seed):
    limit = 0.1 + 0.9 * np.eye(n)
    C = random_matrix(n, np.random.default_rng(seed))
    return correlation(C, extra=lambda X: [limit >= X, X >= -0.1])


def weighted(n, seed):
    rng = np.random.default_rng(seed)
    C = factor_matrix(n, rng)
    H = rng.uniform(0.1, 10, (n, n))
    return correlation(C, (H + H.T) / 2)


def wide_weights(n, seed):
    """H log-uniform over four decades."""
    rng = np.random.default_rng(seed)
    return correlation(factor_matrix(n, rng), symmetric(10 ** rng.uniform(-2, 2, (n, n))))


def zero_weights(n, seed):
    """30% of the weights are zero."""
    rng = np.random.default_rng(seed)
    return correlation(factor_matrix(n, rng), symmetric(1.0 * (rng.random((n, n)) > 0.3)))


def fixed_block(n, seed):
    """Half of the variables keep a valid block, under an eigenvalue floor of 0.01."""
    rng = np.random.default_rng(seed)
    k = n // 2
    valid = factor_model(n, rng)
    C = 0.9 * valid + 0.1 * random_matrix(n, rng)
    C[:k, :k] = valid[:k, :k]
    return correlation(C, extra=lambda X: [X[:k, :k] == C[:k, :k], X >> 0.01 * np.eye(n)])


def scattered(n, seed):
    """10,000 equalities, lower and upper bounds at random entries, around a valid matrix."""
    rng = np.random.default_rng(seed)
    C = random_matrix(n, rng)
    valid = 0.5 * factor_model(n, rng)
    i, j = np.triu_indices(n, 1)
    chosen = rng.permutation(i.size)[: min(10_000, i.size // 4)]
    equal, low, high = ((i[part], j[part]) for part in np.array_split(chosen, 3))
    return correlation(
        C,
        extra=lambda X: [
            X[equal] == valid[equal],
            X[low] >= valid[low] - 0.05,
            X[high] <= valid[high] + 0.05,
        ],
    )


def portfolios(n, seed):
    """200 dense portfolios, each with a variance cap of 0.8 to 1.1 times its current variance."""
    rng = np.random.default_rng(seed)
    C = factor_matrix(n, rng)
    P = rng.normal(size=(200, n)) / np.sqrt(n)
    caps = np.einsum("ki,ki->k", P @ C, P) * rng.uniform(0.8, 1.1, 200)
    return correlation(C, extra=lambda X: [w @ X @ w <= c for w, c in zip(P, caps, strict=True)])


def several_matrices(n, seed):
    """Three dates, tied by squared differences and one equality."""
    rng = np.random.default_rng(seed)
    targets = [factor_matrix(n, rng) for _ in range(3)]

    def build():
        Xs = [cp.Variable((n, n), PSD=True) for _ in targets]
        fit = sum(cp.sum_squares(X - C) for X, C in zip(Xs, targets, strict=True))
        smooth = cp.sum_squares(Xs[0] - Xs[1]) + cp.sum_squares(Xs[1] - Xs[2])
        ties = [cp.diag(X) == 1 for X in Xs] + [Xs[0][0, 1] == Xs[2][0, 1]]
        return cp.Problem(cp.Minimize(fit + 0.5 * smooth), ties)

    return build


def soft_views(n, seed):
    """Slacks with a linear cost on views about a tenth of one row."""
    C = factor_matrix(n, np.random.default_rng(seed))
    k = max(n // 10, 1)

    def build():
        X = cp.Variable((n, n), PSD=True)
        slack = cp.Variable(k, nonneg=True)
        objective = cp.sum_squares(X - C) + 5 * cp.sum(slack)
        return cp.Problem(cp.Minimize(objective), [cp.diag(X) == 1, X[0, 1 : k + 1] >= 0.7 - slack])

    return build


def plus_diagonal(n, seed):
    """Low rank plus diagonal, by a trace penalty."""
    C = factor_matrix(n, np.random.default_rng(seed))

    def build():
        X = cp.Variable((n, n), PSD=True)
        d = cp.Variable(n, nonneg=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(X + cp.diag(d) - C) + 2 * cp.trace(X)))

    return build


def sparse_penalty(n, seed):
    C = factor_matrix(n, np.random.default_rng(seed))
    return correlation(C, penalty=lambda X: 0.1 * cp.sum(cp.abs(X)))


def huber(n, seed):
    C = factor_matrix(n, np.random.default_rng(seed))
    return correlation(C, np.full((n, n), 0.1), penalty=lambda X: cp.sum(cp.huber(X - C, 0.05)))


def nuclear(n, seed):
    """A low-rank correction: the nuclear norm of X − C."""
    C = factor_matrix(n, np.random.default_rng(seed))
    return correlation(C, penalty=lambda X: 0.5 * cp.normNuc(X - C))


def ceiling(n, seed):
    C = factor_matrix(n, np.random.default_rng(seed))
    return correlation(C, extra=lambda X: [cp.lambda_max(X) <= max(n / 20, 1.5)])


def ball(n, seed):
    """Stay within a Frobenius distance of a second matrix."""
    rng = np.random.default_rng(seed)
    C = factor_matrix(n, rng)
    other = factor_model(n, rng)
    radius = 0.5 * np.linalg.norm(C - other)
    return correlation(C, extra=lambda X: [cp.norm(X - other, "fro") <= radius])


def operator(n, seed):
    """Fit M X to M C, for a dense M with a tenth more rows than columns."""
    rng = np.random.default_rng(seed)
    C = factor_matrix(n, rng)
    M = rng.normal(size=(n + n // 10, n)) / np.sqrt(n)
    B = M @ C

    def build():
        X = cp.Variable((n, n), PSD=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(M @ X - B)), [cp.diag(X) == 1])

    return build


def hermitian(n, seed):
    """The nearest density matrix to a noisy one of rank 5."""
    rng = np.random.default_rng(seed)
    states, noise = (rng.normal(size=(n, k)) + 1j * rng.normal(size=(n, k)) for k in (5, n))
    C = (
        states @ states.conj().T / np.linalg.norm(states) ** 2
        + (noise + noise.conj().T) / n**1.5 / 10
    )

    def build():
        X = cp.Variable((n, n), hermitian=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0, cp.trace(X) == 1])

    return build


def by_name(*functions):
    return {function.__name__: function for function in functions}


PLAIN = by_name(random, factor, box, weighted)
HARD = by_name(wide_weights, zero_weights, fixed_block, scattered, portfolios)
EMBEDDED = by_name(
    several_matrices, soft_views, plus_diagonal, sparse_penalty, huber, nuclear, ceiling, ball,
    operator, hermitian,
)  # fmt: skip
ALL = PLAIN | HARD | EMBEDDED
