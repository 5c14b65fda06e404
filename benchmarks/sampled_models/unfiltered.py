"""Public CVXPY programs, sampled without regard to what cvxnear is good at."""

import functools
import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg as sl
from field_models import registry
from field_models.common import returns, stable, wishart
from field_models.quantum_common import PAULI, kron

MODELS = {}
model = functools.partial(registry.model, into=MODELS)


def experiment(n, m, T, rng, noise):
    """Inputs, states and next states of a slightly unstable plant, restarted every ten steps."""
    A, B = stable(n, rng, 1.05), rng.normal(size=(n, m)) / m**0.5
    U, now, then = rng.normal(size=(m, T)), [], []
    for t in range(T):
        now.append(then[-1] if t % 10 else rng.normal(size=n))
        then.append(A @ now[-1] + B @ U[:, t] + noise * rng.normal(size=n))
    return U, np.array(now).T, np.array(then).T


@model(8, 30)
def group_counterfactual_map(d, rng):
    """The least bi-Lipschitz affine move that carries a group across a logistic classifier."""
    x, w = returns(d, 400, rng), rng.normal(size=d) / d**0.5
    x = x[x @ w < np.median(x @ w)]
    A, b = cp.Variable((d, d), PSD=True), cp.Variable(d)
    moved = x @ A + b
    cons = [moved @ w + 0.1 >= np.log(4), A >> np.eye(d) / 1.5, A << 1.5 * np.eye(d)]
    return cp.Problem(cp.Minimize(cp.sum_squares(moved - x)), cons)


@model(4, 10)
def data_driven_stabiliser(n, rng):
    """The least-norm combination of 100 samples that certifies a stabilising gain."""
    _, now, then = experiment(n, max(1, n // 3), 100, rng, 0)
    Q, P = cp.Variable((100, n)), cp.Variable((n, n), symmetric=True)
    step = then @ Q
    cons = [
        P >> 1e-6 * np.eye(n),
        now @ Q == P,
        cp.bmat([[P, step.T], [step, P]]) >> 1e-6 * np.eye(2 * n),
    ]
    return cp.Problem(cp.Minimize(cp.norm(Q, "fro")), cons)


@model(50, 3000)
def rotation_hull_registration(count, rng):
    """Rigid registration of matched points over the convex hull of SO(3)."""
    src = rng.uniform(-1, 1, (3, count)) * np.array([[1], [0.6], [0.3]])
    turn = sl.expm(np.cross(np.eye(3), rng.normal(size=3)))
    dst = turn @ src + rng.normal(size=(3, 1)) + 0.02 * rng.normal(size=src.shape)
    R, t = cp.Variable((3, 3)), cp.Variable(3)
    a, b, c = R[2][1] - R[1][2], R[0][2] - R[2][0], R[1][0] - R[0][1]
    u, v, w = R[0][1] + R[1][0], R[0][2] + R[2][0], R[1][2] + R[2][1]
    signs = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    e = [1 + i * R[0][0] + j * R[1][1] + k * R[2][2] for i, j, k in signs]
    hull = cp.bmat([[e[0], a, b, c], [a, e[1], u, v], [b, u, e[2], w], [c, v, w, e[3]]])
    return cp.Problem(
        cp.Minimize(cp.norm(R @ src + cp.vstack([t] * count).T - dst, p="fro")), [hull >> 0]
    )


@model(3, 4)
def quadratic_nonnegative_on_cube(d, rng):
    """A quadratic that nearly vanishes at given points, as PSD + nonnegative on each simplex."""
    pairs = list(itertools.combinations_with_replacement(range(d + 1), 2))
    p, at = cp.Variable(len(pairs)), {pair: k for k, pair in enumerate(pairs)}
    P = cp.bmat(
        [[p[at[min(i, j), max(i, j)]] / (1 + (i != j)) for j in range(d + 1)] for i in range(d + 1)]
    )
    mean = np.array(
        [1 if j == 0 else 0.5 if i == 0 else 1 / 3 if i == j else 0.25 for i, j in pairs]
    )
    cons = [mean @ p == 1, p[0] >= 0.01] + [p[at[i, i]] >= 0 for i in range(1, d + 1)]
    for order in itertools.permutations(range(d)):
        V = np.r_[np.ones((1, d + 1)), np.triu(np.ones((d, d + 1)), 1)[list(order)]]
        N = cp.Variable((d + 1, d + 1), symmetric=True)
        cons += [N >= 0, V.T @ P @ V - N >> 0]
    pts = np.c_[np.ones(len(pairs) + 2), np.clip(rng.uniform(-0.6, 1.6, (len(pairs) + 2, d)), 0, 1)]
    A = cp.Parameter(
        (len(pts), len(pairs)), value=np.array([pts[:, i] * pts[:, j] for i, j in pairs]).T
    )
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ p)), cons)


@model(2, 10)
def decoder_hinge_largest_norm(draws, rng):
    """A decoder's precision matrix: scalar hinges plus the largest squared column norm."""
    words, noise = (
        rng.uniform(-3, 3, (8, 2)),
        rng.normal(size=(draws, 2)) @ np.array([[0.5, 0.2], [0, 0.2]]),
    )
    gaps = np.array([a - b for a, b in itertools.combinations(words, 2)])
    S = cp.Variable((2, 2), PSD=True)
    hinges = [
        cp.maximum(0, 1 - (g / 2 + s * z) @ S @ g) for g in gaps for z in noise for s in (1, -1)
    ]
    return cp.Problem(
        cp.Minimize(cp.sum(hinges) + 5 * cp.max(cp.power(cp.norm(S @ gaps.T, axis=0), 2)))
    )


@model(40, 12000)
def rupture_second_moments(count, rng):
    """An earthquake's space-time moments from apparent durations, with Parameters for the data."""
    s = rng.normal(size=(count, 3))
    s = (s / np.linalg.norm(s, axis=1)[:, None] / rng.choice([3.4, 5.9], (count, 1)))[:, :2]
    rows = np.c_[np.ones(count), -2 * s, s[:, 0] ** 2, 2 * s[:, 0] * s[:, 1], s[:, 1] ** 2]
    seen = rows @ [0.25, 0.55, 0.1, 1.25, 0.22, 0.1] * np.exp(0.2 * rng.normal(size=count))
    G, b = cp.Parameter(rows.shape, value=rows), cp.Parameter(count, value=seen)
    X, top = cp.Variable((3, 3), PSD=True), cp.Parameter(nonneg=True, value=seen.max())
    moments = cp.hstack([X[i, j] for i in range(3) for j in range(i, 3)])
    return cp.Problem(cp.Minimize(cp.sum_squares(G @ moments - b)), [X[0, 0] <= 2 * top])


@model(5, 10)
def triplet_logistic_nuclear(p, rng):
    """A kernel metric from triplets, by logistic loss under a nuclear-norm limit."""
    pts, truth = rng.normal(size=(3, 50 * p, p)) / p**0.5, wishart(p, rng, 2) * p**0.5
    near, far = pts[0] - pts[1], pts[0] - pts[2]
    score = ((near @ truth) * near).sum(1) - ((far @ truth) * far).sum(1)
    y, K = np.sign(score + rng.logistic(size=len(score))), cp.Variable((p, p), PSD=True)
    gap = cp.sum(cp.multiply(K @ near.T, near.T), axis=0) - cp.sum(
        cp.multiply(K @ far.T, far.T), axis=0
    )
    cons = [cp.norm(K, p="nuc") <= np.trace(truth), cp.abs(gap) <= np.abs(score).max()]
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(y, gap))) / len(y)), cons)


@model(3, 40)
def implicit_lyapunov_least_gain(k, rng):
    """The least gain for k double integrators under an implicit Lyapunov identity."""
    A, B = np.kron([[0, 1], [0, 0]], np.eye(k)), np.kron([[0], [1]], np.eye(k))
    H, tiny = np.diag(np.repeat([1 + rng.uniform(0.3, 0.7), 1], k)), 1e-5 * np.eye(2 * k)
    X, Y = cp.Variable((2 * k, 2 * k), symmetric=True), cp.Variable((k, 2 * k))
    balance = A @ X + X @ A.T + B @ Y + Y.T @ B.T + H @ X + X @ H
    cons = [balance == 0, X >> tiny, X @ H + H @ X >> tiny, cp.trace(X) == 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(Y)), cons)


@model(30, 300)
def unit_diagonal_in_subspace(m, rng):
    """Primal recovery after a dual max-cut solve: a correlation matrix in a given subspace."""
    r = int(m**0.5)
    F = rng.normal(size=(m, r - 1))
    F = np.c_[F / np.linalg.norm(F, axis=1)[:, None], rng.normal(size=m)]
    V, Z = np.linalg.qr(F + 0.01 * rng.normal(size=F.shape))[0], cp.Variable((r, r), PSD=True)
    return cp.Problem(cp.Minimize(cp.square(cp.norm2(cp.diag(V @ Z @ V.T) - np.ones(m)))), [])


@model(3, 8)
def data_driven_lqr_regularised(n, rng):
    """Direct LQR from noisy samples, with a certainty-equivalence penalty."""
    m, T = max(1, n // 2), 8 * n
    U, now, then = experiment(n, m, T, rng, 0.01)
    away = np.eye(T) - np.linalg.pinv(np.r_[now, U]) @ np.r_[now, U]
    S, L, P = cp.Variable((m, m), PSD=True), cp.Variable((T, n)), cp.Variable((n, n), PSD=True)
    cons = [
        cp.bmat([[S, U @ L], [(U @ L).T, P]]) >> 0,
        cp.bmat([[P - np.eye(n), then @ L], [(then @ L).T, P]]) >> 0,
        now @ L == P,
    ]
    return cp.Problem(
        cp.Minimize(cp.trace(now @ L) + cp.trace(S) + 1e-4 * cp.sum_squares(away @ L)), cons
    )


@model(8, 24)
def private_running_means(n, rng):
    """The factorisation with the least mean squared error for private running means."""
    X, work = cp.Variable((n, n), PSD=True), np.tri(n) / np.arange(1, n + 1)[:, None]
    return cp.Problem(cp.Minimize(cp.matrix_frac(work.T, X)), [cp.diag(X) <= 1])


@model(4, 25)
def lyapunov_feasibility(n, rng):
    """Whether a discrete-time system has a Lyapunov matrix."""
    A, P = stable(n, rng, 0.9), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(0), [P >> np.eye(n), A.T @ P @ A - P << -np.eye(n)])


@model(12, 60)
def kmeans_relaxation(n, rng):
    """The Peng-Wei relaxation of k-means."""
    pts = 2 * rng.normal(size=(3, 5))[np.arange(n) % 3] + rng.normal(size=(n, 5))
    Z = cp.Variable((n, n), PSD=True)
    cons = [cp.trace(Z) == 3, cp.sum(Z, axis=1) == 1, cp.vec(Z, order="C") >= 0]
    return cp.Problem(cp.Maximize(cp.trace(pts @ pts.T @ Z)), cons)


@model(3, 10)
def inscribed_ellipsoid(d, rng):
    """The largest ellipsoid in a polytope."""
    faces, c, P = rng.normal(size=(8 * d, d)), cp.Variable(d), cp.Variable((d, d), PSD=True)
    cons = [
        a @ c + cp.norm(P.T @ a, 2) <= h
        for a, h in zip(faces, rng.uniform(1, 3, len(faces)), strict=True)
    ]
    return cp.Problem(cp.Maximize(cp.log_det(P)), cons)


@model(2, 4)
def joint_measurability(count, rng):
    """The sharpness up to which two-qubit Pauli observables have a joint measurement."""
    words = list(itertools.product(PAULI, repeat=2))[1:]
    seen, eta = [kron(words[k]) for k in rng.permutation(15)[:count]], cp.Variable()
    parts = {
        s: cp.Variable((4, 4), hermitian=True) for s in itertools.product((0, 1), repeat=count)
    }
    cons = [F >> 0 for F in parts.values()] + [sum(parts.values()) == np.eye(4)]
    cons += [
        sum(F for s, F in parts.items() if s[k]) == (np.eye(4) + eta * word) / 2
        for k, word in enumerate(seen)
    ]
    return cp.Problem(cp.Maximize(eta), cons)


@model(5, 40)
def worst_case_risk(n, rng):
    """A portfolio's largest variance over a box of covariances."""
    nominal = np.cov(returns(n, 250, rng).T)
    w = np.linalg.solve(nominal, np.ones(n))
    S, D = cp.Variable((n, n), PSD=True), cp.Variable((n, n), symmetric=True)
    return cp.Problem(
        cp.Maximize(cp.quad_form(w / w.sum(), S)),
        [nominal + D == S, cp.diag(D) == 0, cp.abs(D) <= 0.2],
    )


@model(4, 15)
def box_qp_shor_rlt(n, rng):
    """Shor's relaxation of a nonconvex box QP, with McCormick cuts entry by entry."""
    Y, Q, c = (
        cp.Variable((n + 1, n + 1), symmetric=True),
        rng.integers(-50, 51, (n, n)),
        rng.integers(-50, 51, n),
    )
    cons, cost = [Y >> 0, Y[0, 0] == 1], sum(float(c[i]) * Y[0, i + 1] for i in range(n))
    for i, j in itertools.combinations_with_replacement(range(1, n + 1), 2):
        a, b, ab = Y[0, i], Y[0, j], Y[i, j]
        cons += [ab >= 0, 1 - a - b + ab >= 0, a - ab >= 0, b - ab >= 0]
        cost = cost + float(Q[i - 1, j - 1]) * ab
    return cp.Problem(cp.Minimize(cost), cons)


@model(5, 20)
def robust_mean_variance(n, rng):
    """A portfolio that is robust to ellipsoids of means and covariances."""
    R = 0.04 * returns(n, 120, rng) + 0.008
    S, mean = np.cov(R.T), R.mean(0)
    white, w = sl.sqrtm(np.linalg.inv(S)).real, cp.Variable(n)
    W, Z = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), symmetric=True)
    cost = cp.trace(S @ (W + Z)) + 1e-6 * cp.norm(white @ (W + Z) @ white, "fro")
    cost += 0.1 * (cp.norm(sl.cholesky(S / 120) @ w, 2) - w @ mean)
    column = cp.reshape(w, (n, 1), order="F")
    cons = [
        cp.sum(w) == 1,
        w >= 0,
        Z >> 0,
        cp.bmat([[W, column], [column.T, np.ones((1, 1))]]) >> 0,
    ]
    return cp.Problem(cp.Minimize(cost), cons)
