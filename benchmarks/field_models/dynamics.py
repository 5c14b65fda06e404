"""Linear dynamics, control and structures."""

import cvxpy as cp
import numpy as np
import scipy.linalg as sl

from .common import stable, wishart
from .registry import BLIND, LESS_TUNED, TUNED, model


def springs(n, rng):
    k = rng.uniform(0.7, 1.3, n + 1)
    return np.diag(k[:-1] + k[1:]) - np.diag(k[1:-1], 1) - np.diag(k[1:-1], -1)


def noisy_gain(A, B, Q, rng):
    """The LQR gain for the state cost Q and a unit input cost, observed with noise."""
    R = np.eye(B.shape[1])
    P = sl.solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) + 0.02 * rng.normal(size=B.T.shape)


@model(3, 30, TUNED)
def stationary_covariance(n, rng):
    A, S = stable(n, rng), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(S - A @ S @ A.T - 1e-4 * wishart(n, rng), "fro")))


@model(3, 25, TUNED)
def online_lqr_projection(n, rng):
    M, W = (
        np.c_[stable(n, rng, 1.05), rng.normal(size=(n, n)) / n**0.5],
        np.diag(rng.uniform(0.05, 0.2, n)),
    )
    S = cp.Variable((2 * n, 2 * n), symmetric=True)
    cons = [S >> 0, cp.trace(S) <= 2 * n, S[:n, :n] == M @ S @ M.T + W]
    return cp.Problem(
        cp.Minimize(cp.norm(S - (wishart(2 * n, rng) - 0.3 * np.eye(2 * n)), "fro")), cons
    )


@model(4, 60, TUNED)
def nearest_monotone_matrix(n, rng):
    X, target = cp.Variable((n, n)), cp.Parameter((n, n), value=rng.random((n, n)))
    return cp.Problem(cp.Minimize(cp.norm(X - target, "fro")), [X + X.T >> 0])


@model(3, 20, LESS_TUNED)
def stable_dynamics(n, rng):
    """Least squares for a contraction."""
    X, A = rng.normal(size=(n, 10 * n)) * rng.uniform(0.3, 3, (n, 1)), cp.Variable((n, n))
    Y = stable(n, rng) @ X + 0.3 * rng.normal(size=X.shape)
    cone = cp.bmat([[np.eye(n), A], [A.T, np.eye(n)]]) >> 0
    return cp.Problem(cp.Minimize(cp.norm(A @ X - Y, "fro")), [cone])


@model(4, 16, LESS_TUNED)
def passive_output(n, rng):
    """The nearest output matrix that makes a system passive."""
    A, B = stable(n, rng) - 1.2 * np.eye(n), rng.normal(size=(n, 2))
    P, C = cp.Variable((n, n), PSD=True), cp.Variable((2, n))
    cone = cp.bmat([[A.T @ P + P @ A, P @ B - C.T], [B.T @ P - C, -0.2 * np.eye(2)]]) << 0
    return cp.Problem(cp.Minimize(cp.norm(C - rng.normal(size=(2, n)), "fro")), [cone])


@model(3, 12, LESS_TUNED)
def noise_covariances(n, rng):
    """Those of the state and of the sensors, from the outputs' autocovariances."""
    A, C, p = stable(n, rng, 0.8), rng.normal(size=(n // 2 + 1, n)), n // 2 + 1
    x, noise, outputs = np.zeros(n), rng.normal(size=(n, 2)), []
    for _ in range(2000):
        x = A @ x + noise @ rng.normal(size=2)
        outputs.append(C @ x + 0.3 * rng.normal(size=p))
    Y, P = np.array(outputs), cp.Variable((n, n), symmetric=True)
    Q, R = cp.Variable((n, n), PSD=True), cp.Variable((p, p), PSD=True)
    cost = cp.sum_squares(C @ P @ C.T + R - Y.T @ Y / len(Y))
    for k in range(1, 8):
        seen = Y[k:].T @ Y[:-k] / len(Y)
        cost += cp.sum_squares(C @ np.linalg.matrix_power(A, k) @ P @ C.T - seen)
    return cp.Problem(cp.Minimize(cost + 0.1 * cp.trace(Q)), [P == A @ P @ A.T + Q])


@model(6, 60, LESS_TUNED)
def stiffness_update(n, rng):
    """The nearest stiffness matrix that has the measured modes."""
    chain = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    values, modes = np.linalg.eigh(chain + 0.3 * wishart(n, rng, 3))
    K, k = cp.Variable((n, n), symmetric=True), n // 10 + 1
    cons = [K >> 0, K @ modes[:, :k] == modes[:, :k] * values[:k]]
    return cp.Problem(cp.Minimize(cp.norm(K - chain + 0.05 * np.eye(n), "fro")), cons)


@model(3, 14, LESS_TUNED)
def inverse_lqr(n, rng):
    m = n // 3 + 1
    A, B = stable(n, rng, 1.05), rng.normal(size=(n, m))
    K = noisy_gain(A, B, wishart(n, rng), rng)
    P, Q, R = (
        cp.Variable((n, n), PSD=True),
        cp.Variable((n, n), PSD=True),
        cp.Variable((m, m), PSD=True),
    )
    M = cp.vstack([Q + A.T @ P @ (A + B @ K) - P, R @ K + B.T @ P @ (A + B @ K)])
    return cp.Problem(cp.Minimize(cp.sum_squares(M)), [R >> np.eye(m)])


@model(3, 20, LESS_TUNED)
def dissipative_hamiltonian(n, rng):
    A = rng.normal(size=(n, n)) / n**0.5 - 0.5 * np.eye(n)
    Q = wishart(n, rng)
    J, R = cp.Variable((n, n)), cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(A - (J - R) @ Q, "fro")), [J == -J.T])


@model(4, 24, LESS_TUNED)
def covariance_completion_flow(n, rng):
    A = stable(n, rng) - 1.2 * np.eye(n)
    b = rng.normal(size=(n, 2))
    S = sl.solve_continuous_lyapunov(A, -b @ b.T - 0.05 * np.eye(n))
    E = np.abs(np.subtract.outer(range(n), range(n))) < 2
    X, Z = cp.Variable((n, n), PSD=True), cp.Variable((n, n), symmetric=True)
    return cp.Problem(
        cp.Minimize(-cp.log_det(X) + 2 * cp.normNuc(Z)),
        [A @ X + X @ A.T + Z == 0, cp.multiply(E, X) == E * S],
    )


@model(4, 40, LESS_TUNED)
def psd_procrustes(n, rng):
    X = rng.normal(size=(n, 2 * n)) * np.logspace(0, -2, n)[:, None]
    Y = wishart(n, rng, n // 2) @ X + 0.05 * rng.normal(size=X.shape)
    K = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(K @ X - Y, "fro")))


@model(4, 24, LESS_TUNED)
def mass_and_stiffness(n, rng):
    K0, M0 = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.diag(rng.uniform(1, 2, n))
    w, V = sl.eigh(K0 + 0.1 * wishart(n, rng, 2), M0)
    k = n // 6 + 1
    V = V[:, :k] + 0.005 * rng.normal(size=(n, k))
    K, M = cp.Variable((n, n), PSD=True), cp.Variable((n, n), PSD=True)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(K - K0) + cp.sum_squares(M - M0)),
        [M @ V @ np.diag(w[:k]) == K @ V],
    )


@model(3, 20, LESS_TUNED)
def contractive_sysid(n, rng):
    """Least-squares (A, B) from a trajectory, with stability imposed by a block LMI."""
    A0, B0, T = stable(n, rng, 0.97), rng.normal(size=(n, 2)), 10 * n
    U, X = rng.choice([-1.0, 1.0], (2, T)), np.zeros((n, T + 1))
    for t in range(T):
        X[:, t + 1] = A0 @ X[:, t] + B0 @ U[:, t] + 0.2 * rng.normal(size=n)
    A, B = cp.Variable((n, n)), cp.Variable((n, 2))
    lmi = cp.bmat([[0.99 * np.eye(n), A], [A.T, 0.99 * np.eye(n)]])
    return cp.Problem(cp.Minimize(cp.sum_squares(X[:, 1:] - A @ X[:, :-1] - B @ U) / T), [lmi >> 0])


@model(8, 20, LESS_TUNED)
def inverse_lqr_costs(n, rng):
    """Costs Q, R and value P that best explain a noisy observed gain, by Riccati residuals."""
    m = max(1, n // 4)
    A, B = stable(n, rng, 1.05), rng.normal(size=(n, m))
    K = np.round(noisy_gain(A, B, np.diag(rng.uniform(0.1, 3, n)), rng), 3)
    P, Q, R = (
        cp.Variable((n, n), PSD=True),
        cp.Variable((n, n), PSD=True),
        cp.Variable((m, m), PSD=True),
    )
    miss = cp.vstack([Q + A.T @ P @ (A + B @ K) - P, R @ K + B.T @ P @ (A + B @ K)])
    cost = cp.sum_squares(miss) + 0.1 * cp.sum_squares(Q - cp.diag(cp.diag(Q)))
    return cp.Problem(cp.Minimize(cost), [R >> np.eye(m), Q >> 0.1 * np.eye(n)])


@model(2, 10, LESS_TUNED)
def kalman_noise_autocovariance(n, rng):
    """Autocovariance least squares: process and sensor noise from innovations, Kronecker form."""
    p, lags, T = max(1, n // 2), 15, 3000
    A, C, G = (
        stable(n, rng, 0.9),
        rng.normal(size=(p, n)),
        0.1 * rng.normal(size=(n, max(1, n // 3))),
    )
    P = sl.solve_discrete_are(A.T, C.T, np.eye(n), np.eye(p))
    L = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(p))
    F, e, innovations, noise = A - L @ C, np.zeros(n), np.zeros((T, p)), rng.uniform(0.03, 0.3, p)
    for t in range(T):
        v = noise * rng.normal(size=p)
        innovations[t], e = C @ e + v, F @ e + G @ rng.normal(size=G.shape[1]) - L @ v
    b = np.vstack([innovations[k:].T @ innovations[: T - k] / (T - k) for k in range(lags)]).ravel(
        "F"
    )
    powers = [C @ np.linalg.matrix_power(F, k) for k in range(lags)]
    from_process = np.kron(C, np.vstack(powers)) @ np.linalg.inv(np.eye(n * n) - np.kron(F, F))
    from_sensors = from_process @ np.kron(L, L) + np.kron(
        np.eye(p), np.vstack([np.eye(p)] + [-power @ L for power in powers[:-1]])
    )
    Q, r = cp.Variable((n, n), symmetric=True), cp.Variable(p)
    fitted = from_process @ cp.vec(Q, order="F") + from_sensors @ cp.vec(cp.diag(r), order="F")
    return cp.Problem(
        cp.Minimize(cp.sum_squares(fitted - b) + 1e-3 * cp.trace(Q)), [Q >> 0, r >= 1e-6]
    )


@model(4, 24, LESS_TUNED)
def passivity_enforcement_kyp(n, rng):
    """The least Gramian-weighted change of C that makes a fitted two-port positive real."""
    A = sl.block_diag(
        *[w * np.array([[-0.1, 1], [-1, -0.1]]) for w in np.geomspace(0.5, 10, n // 2)]
    )
    n = len(A)
    B, D = rng.normal(size=(n, 2)), 0.1 * np.eye(2)
    C0 = B.T + 0.6 * rng.normal(size=(2, n))
    W = np.linalg.cholesky(sl.solve_continuous_lyapunov(A, -B @ B.T))
    P, dC = cp.Variable((n, n), symmetric=True), cp.Variable((2, n))
    kyp = cp.bmat([[A.T @ P + P @ A, P @ B - (C0 + dC).T], [B.T @ P - (C0 + dC), -D - D.T]])
    return cp.Problem(cp.Minimize(cp.norm(dC @ W, "fro")), [P >> 0, kyp << 0])


@model(4, 40, LESS_TUNED)
def stiffness_model_updating(n, rng):
    """The nearest banded PSD stiffness matrix that reproduces a few measured modes."""
    K0, M = 1e3 * springs(n, rng), np.diag(rng.uniform(1, 2, n))
    lam, Phi = sl.eigh(0.85 * K0 + 0.15e3 * springs(n, rng), M)
    k = max(2, n // 8)
    lam, Phi = lam[:k], np.round(Phi[:, :k] + 1e-3 * rng.normal(size=(n, k)), 4)
    K = cp.Variable((n, n), symmetric=True)
    cons = [K >> 0] + [K[i, j] == 0 for i in range(n) for j in range(i + 3, n)]
    cost = cp.sum_squares(K - K0) + 100 * cp.sum_squares(K @ Phi - M @ Phi @ np.diag(lam))
    return cp.Problem(cp.Minimize(cost), cons)


@model(4, 25, LESS_TUNED)
def covariance_steering(T, rng):
    """Steer a planar double integrator's covariance near a target; one Schur LMI per step."""
    A, B = np.kron([[1, 0.2], [0, 1]], np.eye(2)), np.kron([[0.02], [0.2]], np.eye(2))
    W = np.diag([1e-4, 1e-4, 4e-3, 4e-3])
    S = [cp.Variable((4, 4), symmetric=True) for _ in range(T + 1)]
    cons, effort = [S[0] == 0.3 * wishart(4, rng)], 0
    for t in range(T):
        U, Y = cp.Variable((2, 4)), cp.Variable((2, 2), symmetric=True)
        cons.append(cp.bmat([[S[t], U.T], [U, Y]]) >> 0)
        cons.append(S[t + 1] == A @ S[t] @ A.T + B @ U @ A.T + A @ U.T @ B.T + B @ Y @ B.T + W)
        effort += cp.trace(Y)
    target = np.diag([0.05, 0.01, 0.02, 0.02])
    return cp.Problem(cp.Minimize(0.1 * effort + 100 * cp.sum_squares(S[T] - target)), cons)


@model(3, 16, LESS_TUNED)
def terminal_cost_from_rollouts(n, rng):
    """A quadratic cost-to-go fitted to rollouts, and a common Lyapunov function of four perturbed
    plants.
    """
    A, Q = stable(n, rng, 0.8), np.diag(np.geomspace(0.1, 10, n))
    plants = [A + 0.02 * rng.normal(size=(n, n)) / n**0.5 for _ in range(4)]
    values, X = (
        [sl.solve_discrete_lyapunov(a.T, Q) for a in plants],
        rng.normal(size=(25 * n, n)) / n**0.5,
    )
    costs = np.array([x @ values[k % 4] @ x for k, x in enumerate(X)]) * (
        1 + 0.05 * rng.normal(size=len(X))
    )
    P = cp.Variable((n, n), symmetric=True)
    miss = cp.hstack([cp.quad_form(x, P) for x in X]) - costs
    cons = [P >> 1e-6 * np.eye(n)] + [a.T @ P @ a - P + Q << 0 for a in plants]
    return cp.Problem(cp.Minimize(cp.sum_squares(miss) / len(X)), cons)


@model(6, 30, LESS_TUNED)
def fir_with_gain_bound(n, rng):
    """An impulse response from filtered input and noisy output, its H-infinity norm bounded by an
    LMI.
    """
    h = 0.85 ** np.arange(n + 1) * np.cos(0.7 * np.arange(n + 1))
    h /= np.abs(np.fft.rfft(h, 1024)).max()
    u = np.convolve(rng.choice([-1.0, 1.0], 15 * n), [0.5, 0.35, 0.15], "same")
    U = sl.toeplitz(u, np.zeros(n + 1))
    y = np.round(1.05 * U @ h + 0.1 * rng.normal(size=len(u)), 3)
    A, B = np.eye(n, k=-1), np.eye(n, 1)
    P, C, D = cp.Variable((n, n), symmetric=True), cp.Variable((1, n)), cp.Variable((1, 1))
    lmi = cp.bmat(
        [
            [A.T @ P @ A - P, A.T @ P @ B, C.T],
            [B.T @ P @ A, B.T @ P @ B - 1, D.T],
            [C, D, -np.eye(1)],
        ]
    )
    return cp.Problem(
        cp.Minimize(cp.norm(U @ cp.hstack([D, C]).T - y[:, None], "fro")), [lmi << 0, P >> 0]
    )


@model(3, 20, LESS_TUNED)
def lagrangian_operator_inference(r, rng):
    """Reduced damping and stiffness, both symmetric and PSD, from snapshots with decaying modal
    amplitudes.
    """
    V, w = (
        np.linalg.qr(np.eye(r) + 0.1 * rng.normal(size=(r, r)))[0],
        np.linspace(1, 1 + r / 2, r)[:, None],
    )
    t = np.linspace(0, 30, 25 * r)
    s = -0.004 * w + 1j * w
    modes = np.exp(s * t + 2j * np.pi * rng.random((r, 1))) / w**1.5

    def noisy(Z):
        return V @ (Z + 0.05 * Z.std(1)[:, None] * rng.normal(size=Z.shape))

    q, dq, ddq = (noisy((s**k * modes).real) for k in range(3))
    C, K = cp.Variable((r, r), symmetric=True), cp.Variable((r, r), symmetric=True)
    cons = [C - 1e-8 * np.eye(r) >> 0, K - 1e-8 * np.eye(r) >> 0]
    return cp.Problem(cp.Minimize(cp.norm(ddq + C @ dq + K @ q, "fro")), cons)


@model(3, 30, LESS_TUNED)
def subspace_poles_in_region(n, rng):
    """Weighted subspace identification in Q = AP and P, the poles in a disc and a half plane."""
    A = 0.35 * np.eye(n) + stable(n, rng, 0.7)
    X = rng.normal(size=(n, 4 * n))
    estimate = (A @ X + 0.1 * rng.normal(size=X.shape)) @ np.linalg.pinv(X)
    P, Q = cp.Variable((n, n), symmetric=True), cp.Variable((n, n))
    cons = [cp.bmat([[0.9 * P, Q], [Q.T, 0.9 * P]]) >> 0, Q + Q.T >> 0, P >> 0.1 * np.eye(n)]
    return cp.Problem(cp.Minimize(cp.norm(estimate @ P - Q, "fro")), cons + [cp.trace(P) == n])


@model(3, 20, LESS_TUNED)
def mpc_weights_controller_matching(n, rng):
    """MPC weights nearest to a wish list for which a given linear gain is the optimal one."""
    m = max(1, n // 3)
    B, K = rng.normal(size=(n, m)) / n**0.5, rng.normal(size=(m, n)) / n**0.5
    A = stable(n, rng, 0.8) + B @ K
    Q, R = cp.Variable((n, n), symmetric=True), cp.Variable((m, m), symmetric=True)
    S, P = cp.Variable((m, n)), cp.Variable((n, n), symmetric=True)
    H = cp.bmat([[Q, S.T], [S, R]])
    cons = [
        (R + B.T @ P @ B) @ K == S + B.T @ P @ A,
        P == Q + A.T @ P @ A - K.T @ (S + B.T @ P @ A),
        H >> 1e-2 * np.eye(n + m),
        P >> 0,
    ]
    wish = np.diag(np.r_[rng.uniform(0.1, 5, n), np.full(m, 0.1)])
    return cp.Problem(cp.Minimize(cp.sum_squares(H - wish)), cons)


@model(4, 30, BLIND)
def stable_dmd(n, rng):
    """A linear model fitted to snapshots, kept contractive by a Schur-complement LMI."""
    truth, x = stable(n, rng, 0.98), [rng.normal(size=n)]
    for _ in range(8 * n):
        x.append(truth @ x[-1] + 0.1 * rng.normal(size=n))
    X, A = np.array(x).T, cp.Variable((n, n))
    lmi = cp.bmat([[0.99 * np.eye(n), A.T], [A, 0.99 * np.eye(n)]])
    return cp.Problem(cp.Minimize(cp.norm(X[:, 1:] - A @ X[:, :-1], "fro")), [lmi >> 0])


@model(6, 15, BLIND)
def inverse_lqr_kalman(n, rng):
    """Policy fitting with a Kalman constraint: the costs under which a noisy gain is nearest to
    optimal.
    """
    m = max(1, n // 3)
    A, B = stable(n, rng, 1.0), rng.normal(size=(n, m))
    S = sl.solve_discrete_are(A, B, wishart(n, rng), np.eye(m))
    K = -np.linalg.solve(np.eye(m) + B.T @ S @ B, B.T @ S @ A) + 0.2 * rng.normal(size=(m, n))
    P, Q, R = (
        cp.Variable((n, n), PSD=True),
        cp.Variable((n, n), PSD=True),
        cp.Variable((m, m), PSD=True),
    )
    miss = cp.vstack([Q + A.T @ P @ (A + B @ K) - P, R @ K + B.T @ P @ (A + B @ K)])
    return cp.Problem(cp.Minimize(cp.sum_squares(miss)), [R >> np.eye(m), Q >> 0.1 * np.eye(n)])


@model(4, 30, BLIND)
def stable_koopman_fit(n, rng):
    """A least-squares linear model with inputs, made a contraction by a Schur-complement LMI."""
    m, T = max(1, n // 6), 10 * n
    A0, B0, U, X = (
        stable(n, rng, 0.98),
        rng.normal(size=(n, m)),
        rng.normal(size=(m, T)),
        np.zeros((n, T + 1)),
    )
    for t in range(T):
        X[:, t + 1] = A0 @ X[:, t] + 0.3 * np.tanh(B0 @ U[:, t]) + 0.1 * rng.normal(size=n)
    A, B = cp.Variable((n, n)), cp.Variable((n, m))
    lmi = cp.bmat([[0.99 * np.eye(n), A.T], [A, 0.99 * np.eye(n)]])
    return cp.Problem(cp.Minimize(cp.norm(X[:, 1:] - A @ X[:, :-1] - B @ U, "fro")), [lmi >> 0])


@model(6, 15, BLIND)
def inverse_lqr_split_residuals(n, rng):
    """Cost matrices that best explain an observed feedback gain: the residual of the Riccati
    conditions.
    """
    m = max(1, n // 3)
    A, B = stable(n, rng, 1.0), rng.normal(size=(n, m))
    P0 = sl.solve_discrete_are(A, B, wishart(n, rng), np.eye(m))
    K = -np.linalg.solve(np.eye(m) + B.T @ P0 @ B, B.T @ P0 @ A) + 0.1 * rng.normal(size=(m, n))
    P, Q, R = (
        cp.Variable((n, n), PSD=True),
        cp.Variable((n, n), PSD=True),
        cp.Variable((m, m), PSD=True),
    )
    closed = A + B @ K
    cost = cp.sum_squares(Q + A.T @ P @ closed - P) + cp.sum_squares(R @ K + B.T @ P @ closed)
    return cp.Problem(cp.Minimize(cost), [Q >> np.eye(n), R >> np.eye(m)])
