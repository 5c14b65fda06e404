"""A further sample of public CVXPY programs: the half that the methods were tuned on."""

import functools
import itertools

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.stats
from field_models import registry

from .ingredients import (
    connected_graph,
    gaussian_complex,
    isometry,
    noisy_pure_state,
    pauli_words,
    stable,
    steering,
    wishart,
)

MODELS = {}
model = functools.partial(registry.model, into=MODELS)


@model(5, 40)
def worst_case_covariance_portfolio(n, rng):
    """The long-only portfolio of least worst-case daily variance over a covariance ellipsoid."""
    days = 1000
    market = 0.007 * rng.normal(size=(days, 1)) * rng.uniform(0.5, 1.5, n)
    sectors = 0.003 * rng.normal(size=(days, 5))[:, np.arange(n) % 5]
    own = rng.normal(size=(days, n)) * rng.uniform(0.004, 0.011, n)
    covariance = np.cov((market + sectors + own).T)
    variances = np.diag(covariance)
    entry_variances = (1 + np.eye(n)) * np.outer(variances, variances) / days
    shape_root = np.diag(np.sqrt(entry_variances).ravel())
    radius = np.sqrt(scipy.stats.chi2.ppf(0.95, n**2))
    weights = cp.Variable(n)
    X = cp.Variable((n, n), symmetric=True)
    Y = cp.Variable((n, n), symmetric=True)
    scale = cp.Constant(1)
    budget = cp.Constant(1)
    column = cp.reshape(weights, (n, 1), order="F")
    corner = cp.reshape(budget, (1, 1), order="F")
    lifted = cp.hstack([cp.vstack([X, column.T]), cp.vstack([column, corner])])
    spread = cp.pnorm(shape_root @ (cp.vec(X, order="F") + cp.vec(Y, order="F")), 2)
    risk = radius * spread + cp.trace(covariance @ (X + Y))
    constraints = [
        lifted * scale >> 0,
        Y * scale >> 0,
        weights * scale >= np.zeros(n) * budget * scale,
        weights * scale <= np.ones(n) * budget * scale,
        cp.sum(weights) * scale == budget * scale,
    ]
    return cp.Problem(cp.Minimize(risk * scale), constraints)


@model(6, 40)
def max_cut_edge_by_edge(n, rng):
    """The max-cut relaxation of a weighted graph, summed edge by edge."""
    edges = np.argwhere(np.triu(connected_graph(n, rng, 8)))
    X = cp.Variable((n, n), PSD=True)
    cuts = [rng.uniform(0.1, 1) * (1 - X[i, j]) for i, j in edges]
    return cp.Problem(cp.Maximize(0.5 * cp.sum(cuts)), [cp.diag(X) == np.ones(n), X >> 0])


@model(4, 30)
def quadratically_constrained_shor(n, rng):
    """Shor's relaxation of a nonconvex program with quadratic constraints on the unit box."""
    Y = cp.Variable((n, n), PSD=True)
    x = cp.Variable((n, 1))
    constraints = [
        x >= np.zeros((n, 1)),
        x <= np.ones((n, 1)),
        cp.bmat([[np.eye(1), x.T], [x, Y]]) >> 0,
        cp.diag(Y) <= x[:, 0],
    ]
    inside = rng.random(n)
    for _ in range(max(2, n // 3)):
        A = rng.normal(size=(n, n))
        a = rng.normal(size=(n, 1))
        limit = inside @ A @ inside + inside @ a[:, 0] + 1
        constraints.append(cp.trace(A.T @ Y) + cp.trace(a.T @ x) <= limit)
    gain = cp.trace(rng.normal(size=(n, n)) @ Y) + cp.trace(rng.normal(size=(1, n)) @ x)
    return cp.Problem(cp.Maximize(gain), constraints)


@model(2, 6)
def measurement_distance(d, rng):
    """The diamond distance between two five-outcome quantum measurements."""
    first, second = (isometry(5 * d, d, rng).reshape(5, d, d) for _ in range(2))
    state = cp.Variable((d, d), hermitian=True)
    constraints = [state >> 0, cp.trace(state) == 1]
    gain = 0
    for E, F in zip(first, second, strict=True):
        X = cp.Variable((d, d), hermitian=True)
        constraints += [state - X >> 0, state + X >> 0]
        gain += cp.real(cp.trace((E.conj().T @ E - F.conj().T @ F).T @ X))
    return cp.Problem(cp.Maximize(gain), constraints)


@model(3, 16)
def radar_beampattern_match(n, rng):
    """A transmit covariance that matches a three-lobe beampattern, through real coordinates."""
    unit = np.eye(n)
    basis = [np.outer(row, row) for row in unit]
    for i, j in itertools.combinations(range(n), 2):
        cell = np.outer(unit[i], unit[j])
        basis += [cell + cell.T, 1j * (cell - cell.T)]
    to_matrix = np.array([B.ravel(order="F") for B in basis]).T
    angles = np.linspace(-90, 90, 181)
    lobes = np.array([-40, 0, 40]) + rng.uniform(-5, 5, 3)
    rows = []
    for angle in angles:
        a = steering(n, np.radians(angle))
        wanted = float(np.abs(angle - lobes).min() <= 10)
        rows.append(np.r_[wanted, -(np.kron(a, a.conj()) @ to_matrix).real])
    mismatch = np.array(rows).T @ np.array(rows) / len(angles) + 1e-9 * np.eye(n * n + 1)
    R = cp.Variable((n, n), hermitian=True)
    coordinates = cp.Variable(n * n + 1)
    constraints = [
        R >> 0,
        coordinates[0] >= 0,
        cp.vec(R, order="F") == to_matrix @ coordinates[1:],
        cp.diag(cp.real(R)) == 1,
    ]
    return cp.Problem(cp.Minimize(cp.quad_form(coordinates, mismatch)), constraints)


@model(3, 9)
def feeder_with_line_limits(n, rng):
    """An hour's cheapest supply of a radial feeder, with apparent-power limits on its lines."""
    lines = [(rng.integers(max(0, bus - 3), bus), bus) for bus in range(1, n)]
    admittances = 1 / (rng.uniform(0.01, 0.03, n - 1) + 1j * rng.uniform(0.02, 0.05, n - 1))
    load = np.r_[0, 4 * rng.dirichlet(np.full(n - 1, 5))]
    base = 10
    W = cp.Variable((n, n), hermitian=True)
    bought, reactive, local = (cp.Variable(nonneg=True) for _ in range(3))
    constraints = [W >> 0, cp.real(W[0, 0]) == 1, bought <= 6, reactive <= 4, local <= 1.5]
    Y = np.zeros((n, n), dtype=complex)
    for (a, b), y in zip(lines, admittances, strict=True):
        Y[np.ix_([a, b], [a, b])] += y * np.array([[1, -1], [-1, 1]])
        for near, far in ((a, b), (b, a)):
            flow = np.conj(y) * (W[near, near] - W[near, far])
            constraints.append(cp.norm(cp.hstack([cp.real(flow), cp.imag(flow)]), 2) <= 4 / base)
    for bus in range(n):
        injection = cp.sum(cp.multiply(Y[bus].conj(), W[bus, :]))
        supply = {0: bought, n - 1: local}.get(bus, 0)
        constraints += [
            cp.real(W[bus, bus]) >= 0.95**2,
            cp.real(W[bus, bus]) <= 1.05**2,
            cp.imag(W[bus, bus]) == 0,
            cp.real(injection) == (supply - load[bus]) / base,
            cp.imag(injection) == ((reactive if bus == 0 else 0) - 0.4 * load[bus]) / base,
        ]
    return cp.Problem(cp.Minimize(60 * bought + 70 * local), constraints)


@model(2, 3)
def diamond_norm_dual(d, rng):
    """The diamond norm of a difference of channels, with partial traces summed from slices."""
    first, second = (isometry(2 * d, d, rng).reshape(2, d * d) for _ in range(2))
    J = first.T @ first.conj() - second.T @ second.conj()
    sides = [cp.Variable((d * d, d * d), hermitian=True) for _ in range(2)]
    levels = [cp.Variable() for _ in range(2)]
    constraints = [cp.bmat([[sides[0], -J], [-J.conj().T, sides[1]]]) >> 0]
    for Y, level in zip(sides, levels, strict=True):
        reduced = sum(Y[k : k + d, k : k + d] for k in range(0, d * d, d))
        constraints += [Y >> 0, cp.lambda_max(reduced) <= level]
    return cp.Problem(cp.Minimize((levels[0] + levels[1]) / 2), constraints)


@model(2, 10)
def low_rank_reward(states, rng):
    """Time-varying rewards that explain a soft policy: the first pass of a trace heuristic."""
    horizon, actions, discount = states + 2, 3, 0.9
    moves = rng.dirichlet(np.full(states, 0.2), (actions, states))
    policy = rng.dirichlet(np.full(actions, 3), (horizon, states))
    width = states * actions
    reward = cp.Variable((horizon, width))
    value = cp.Variable((horizon, states))
    Y = cp.Variable((horizon, horizon), PSD=True)
    Z = cp.Variable((width, width), PSD=True)
    constraints = [cp.bmat([[Y, reward], [reward.T, Z]]) >> 0]
    for t, s, a in np.ndindex(policy.shape):
        explained = cp.log(policy[t, s, a]) + value[t, s]
        if t + 1 < horizon:
            explained -= discount * cp.sum(moves[a, s] @ value[t + 1, :])
        constraints.append(reward[t, s + a * states] == explained)
    cost = cp.trace(np.eye(horizon) @ Y) + cp.trace(np.eye(width) @ Z)
    return cp.Problem(cp.Minimize(cost), constraints)


@model(4, 16)
def switched_observer_certificate(n, rng):
    """A common Lyapunov matrix for an observer's error under every pattern of lost outputs."""
    change = np.eye(n) + 0.5 * rng.normal(size=(n, n)) / n**0.5
    back = np.linalg.inv(change)
    nominal = 0.7 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    inward, outward = (np.linalg.qr(rng.normal(size=(n, 3)))[0] for _ in range(2))
    P = cp.Variable((n, n), symmetric=True)
    constraints = [P >> 1e-6 * np.eye(n)]
    for lost in itertools.product((0, 1), repeat=3):
        M = change @ (nominal + 0.28 * inward @ np.diag(lost) @ outward.T) @ back
        constraints.append(M.T @ P @ M - P << -1e-6 * np.eye(n))
    return cp.Problem(cp.Minimize(0), constraints)


@model(1, 20)
def principal_stress_return(points, rng):
    """Trial stresses returned, in the energy norm, to bounds on their principal values."""
    stiffness = 2 * np.eye(4)
    stiffness[:3, :3] += 1.5
    compliance = np.linalg.inv(stiffness)
    tension = cp.Parameter(value=3.0)
    compression = cp.Parameter(value=30.0)
    energy, constraints = 0, []
    for trial in 20 * rng.normal(size=(points, 4)) + [10, 0, 0, 0]:
        stress = cp.Variable(4)
        shear = stress[3] / 2**0.5
        tensor = cp.bmat([[stress[0], shear, 0], [shear, stress[1], 0], [0, 0, stress[2]]])
        constraints += [cp.lambda_max(tensor) <= tension, cp.lambda_min(tensor) >= -compression]
        energy += 0.5 * cp.quad_form(stress - trial, compliance)
    return cp.Problem(cp.Minimize(energy), constraints)


@model(4, 20)
def randomised_gossip(n, rng):
    """The chances of pairwise exchanges that average a sensor network fastest."""
    links = connected_graph(n, rng, 6)
    unit = np.eye(n)
    P = cp.Variable((n, n), nonneg=True)
    total = np.zeros((n, n))
    for i, j in np.ndindex(n, n):
        gap = unit[i] - unit[j]
        total = total + P[i, j] * (unit - links[i, j] * np.outer(gap, gap) / 2)
    mean_step = total / n
    constraints = [cp.sum(P[i]) == 1 for i in range(n)]
    constraints.append(mean_step == total / n)
    return cp.Problem(cp.Minimize(cp.lambda_max(mean_step - np.ones((n, n)) / n)), constraints)


@model(2, 8)
def lyapunov_barrier_alignment(degree, rng):
    """The least multiplier that aligns a polynomial Lyapunov gradient with a barrier's."""
    powers = np.array([p for p in np.ndindex(degree + 1, degree + 1) if sum(p) <= degree])
    n = len(powers)
    point = rng.uniform(0.5, 1, 2)
    monomials = np.prod(point**powers, axis=1)
    jacobian = monomials[:, None] * powers / point
    null = scipy.linalg.null_space(jacobian.T)
    current = wishart(n, rng)
    top = np.linalg.eigvalsh(current)[-1]
    barrier = 0.8 * current + 0.2 * top * np.eye(n) + 0.01 * wishart(n, rng)
    multiplier = cp.Variable()
    slack = cp.Variable(n - 2)
    P = cp.Variable((n, n), symmetric=True)
    constraints = [
        (multiplier * barrier - P) @ monomials - null @ slack == 0,
        P >> current,
        cp.lambda_max(P) <= top,
    ]
    return cp.Problem(cp.Minimize(multiplier), constraints)


@model(1, 7)
def inertial_identification(links, rng):
    """A robot's link inertias and frictions, kept physical and near a prior by a log-det term."""
    upper = np.triu_indices(4)
    place = np.zeros((4, 4), dtype=int)
    place[upper] = place.T[upper] = np.arange(10)
    lengths = np.diag([0.15, 0.1, 0.1, 1])
    inertias = [lengths @ wishart(4, rng, 0.5) @ lengths for _ in range(links)]
    truth = np.r_[np.concatenate([J[upper] for J in inertias]), rng.random(4 * links)]
    rows = 200 * links
    mixing = rng.normal(size=(11 * links, len(truth))) / len(truth) ** 0.5
    regressor = rng.normal(size=(rows, 11 * links)) @ mixing
    torques = regressor @ truth + 0.05 * rng.normal(size=rows)
    Q, R = np.linalg.qr(regressor)
    rigid = cp.Variable(10 * links)
    friction = cp.Variable(4 * links)
    cost = cp.sum_squares(R @ cp.hstack([rigid, friction]) - Q.T @ torques) / rows
    constraints = [friction[k] >= 0 for k in range(4 * links)]
    for link, inertia in enumerate(inertias):
        J = cp.bmat([[rigid[10 * link + k] for k in row] for row in place])
        prior = inertia + 0.2 * lengths @ wishart(4, rng) @ lengths
        constraints.append(J >> 1e-6 * np.eye(4))
        cost += 1e-3 * (cp.trace(np.linalg.inv(prior) @ J) - cp.log_det(J))
        for k in range(4 * link, 4 * link + 3):
            cost += 1e-3 * cp.square(friction[k] - friction[k + 1])
    return cp.Problem(cp.Minimize(cost), constraints)


@model(3, 20)
def sensor_selection_least_eigenvalue(n, rng):
    """The relaxed choice of a fifth of the sensors for the largest least information."""
    count = 5 * n
    sensors = rng.normal(size=(count, 2, n)) / n**0.5
    chosen = cp.Variable((count, 1))
    terms = [chosen[k] * (H.T @ H) for k, H in enumerate(sensors)]
    information = 0.1 * wishart(n, rng) + cp.sum(terms)
    constraints = [chosen >= 0, chosen <= 1, cp.sum(chosen) <= n]
    return cp.Problem(cp.Maximize(cp.lambda_min(information)), constraints)


@model(3, 15)
def average_variance_design(p, rng):
    """Bounded weights on candidate experiments for the least total variance, by matrix_frac."""
    candidates = rng.normal(size=(12 * p, p)) @ wishart(p, rng, 0.5)
    weights = cp.Variable(len(candidates), nonneg=True)
    information = 1e-6 * np.eye(p) + candidates.T @ cp.diag(weights) @ candidates
    constraints = [cp.sum(weights) == 2.0 * p, weights <= 1]
    return cp.Problem(cp.Minimize(cp.matrix_frac(np.eye(p), information)), constraints)


@model(3, 8)
def bayesian_trace_inverse_design(p, rng):
    """Shares of sampling times for the least posterior variance of decay amplitudes, by tr_inv."""
    times = np.linspace(0, 5, 12 * p)
    rates = rng.uniform(0.1, 1, p)
    slopes = np.exp(-np.outer(times, rates)) * np.cos(np.outer(times, np.arange(p)))
    shares = cp.Variable(len(times), nonneg=True)
    moment = cp.sum([shares[k] * np.outer(row, row) for k, row in enumerate(slopes)])
    return cp.Problem(cp.Minimize(cp.tr_inv(0.1 * np.eye(p) + moment)), [cp.sum(shares) == 1])


@model(2, 10)
def sensing_covariance_least_error(n, rng):
    """The probing covariance with the least estimation error under a power limit, by tr_inv."""
    root = gaussian_complex(rng, n, 2 * n)
    prior_precision = np.linalg.inv(root @ root.conj().T / (2 * n))
    R = cp.Variable((n, n), hermitian=True)
    error = cp.tr_inv(cp.real(R / 0.5 + prior_precision))
    return cp.Problem(cp.Minimize(error), [R >> 0, cp.real(cp.trace(R)) <= n / 4])


@model(2, 3)
def wasserstein_robust_controller(horizon, rng):
    """Causal closed-loop maps with the least worst cost near ten sampled disturbances."""
    n, m = 3, 2
    width = n * horizon
    delay = np.eye(horizon, k=-1)
    A = np.kron(delay, stable(n, rng, 0.9))
    B = np.kron(delay, rng.normal(size=(n, m)))
    to_state = cp.Variable((width, width))
    to_input = cp.Variable((m * horizon, width))
    response = cp.vstack([to_state, to_input])
    Q = cp.Variable((width, width), PSD=True)
    price = cp.Variable(nonneg=True)
    losses = cp.Variable(10)
    constraints = [price >= 0, (np.eye(width) - A) @ to_state - B @ to_input == np.eye(width)]
    for i, j in itertools.combinations(range(horizon), 2):
        constraints.append(to_state[i * n : i * n + n, j * n : j * n + n] == 0)
        constraints.append(to_input[i * m : i * m + m, j * n : j * n + n] == 0)
    for k, noise in enumerate(rng.normal(size=(10, width, 1))):
        top = cp.hstack([price * np.eye(width) - Q, price * noise])
        bottom = cp.hstack([price * noise.T, losses[k] + price * noise.T @ noise])
        energy = cp.bmat([[Q, response.T], [response, np.eye((n + m) * horizon)]])
        constraints += [losses[k] >= 0, cp.vstack([top, bottom]) >> 0, energy >> 0]
    return cp.Problem(cp.Minimize(0.01 * price + cp.norm(losses, 1)), constraints)


@model(6, 50)
def correlation_clustering(n, rng):
    """The relaxation of clustering by signed pairwise affinities."""
    labels = rng.integers(0, 6, n)
    affinity = np.where(labels[:, None] == labels, 0.5, -0.5) + rng.normal(size=(n, n))
    W = scipy.sparse.coo_matrix(np.triu(affinity, 1))
    X = cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(W @ X)), [cp.diag(X) == np.ones(n), X >= 0])


@model(3, 20)
def sparse_precision_two_penalties(n, rng):
    """A sparse inverse covariance with entrywise and Frobenius penalties as Parameters."""
    factor = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.15)
    covariance = np.linalg.inv(factor @ factor.T + 0.05 * np.eye(n))
    sample = np.cov(np.linalg.cholesky(covariance) @ rng.normal(size=(n, 1000)))
    S = cp.Variable((n, n), PSD=True)
    sparsity = cp.Parameter(nonneg=True, value=0.1)
    shrinkage = cp.Parameter(nonneg=True, value=0.1)
    penalty = sparsity * cp.sum(cp.abs(S)) + shrinkage * cp.norm(S, "fro")
    return cp.Problem(cp.Minimize(-cp.log_det(S) + cp.trace(S @ sample) + penalty))


@model(2, 8)
def quadratic_action_value(n, rng):
    """The largest quadratic action value that obeys sampled Bellman inequalities."""
    m = max(1, n // 4)
    d = n + m
    count = 10 * d * d
    dynamics = np.c_[stable(n, rng, 0.9), rng.normal(size=(n, m)) / n**0.5]
    now = rng.uniform(-1, 1, (count, d))
    then = np.c_[now @ dynamics.T, rng.uniform(-1, 1, (count, m))]
    decrease = now[:, :, None] * now[:, None] - 0.95 * then[:, :, None] * then[:, None]
    Q = cp.Variable((d, d), PSD=True)
    flat = cp.reshape(Q, (d * d,), order="C")
    bellman = decrease.reshape(count, -1) @ flat <= (now**2).sum(axis=1)
    return cp.Problem(cp.Maximize(np.eye(d).ravel() @ flat), [bellman])


@model(1, 4)
def likelihood_tomography(qubits, rng):
    """The most likely quantum state given Pauli outcome frequencies held in a Parameter."""
    d, shots = 2**qubits, 500
    truth = noisy_pure_state(d, rng)
    words = pauli_words(qubits)[1:]
    effects = np.array([(np.eye(d) + s * word).T.ravel() / 2 for s in (1, -1) for word in words])
    ups = rng.binomial(shots, (effects[: len(words)] @ truth.ravel()).real) / shots
    seen = cp.Parameter(len(effects), nonneg=True, value=np.r_[ups, 1 - ups])
    state = cp.Variable((d, d), hermitian=True)
    chances = cp.real(effects @ cp.vec(state, order="C"))
    surprise = -cp.sum(cp.multiply(seen, cp.log(chances + 1e-9)))
    return cp.Problem(cp.Minimize(surprise), [state >> 0, cp.real(cp.trace(state)) == 1])


@model(4, 16)
def disturbance_rejecting_observer(n, rng):
    """An observer gain with the least quadratic error bound under a disturbance."""
    p = n // 2
    A = stable(n, rng, 1) - 1.1 * np.eye(n)
    C = rng.normal(size=(p, n)) / n**0.5
    entry = rng.normal(size=(n, 1))
    watched = np.eye(p, n)
    P = cp.Variable((n, n), PSD=True)
    Z = cp.Variable((p, p), PSD=True)
    Y = cp.Variable((n, p))
    bound = cp.Variable()
    drift = A.T @ P + P @ A - Y @ C - C.T @ Y.T + np.eye(n)
    constraints = [
        cp.bmat([[drift, P @ entry], [entry.T @ P, -np.ones((1, 1))]]) << 0,
        cp.bmat([[P, watched.T], [watched, Z]]) >> 0,
        cp.trace(Z) <= bound,
        bound >= 0,
    ]
    return cp.Problem(cp.Minimize(bound), constraints)


@model(5, 32)
def fastest_mixing_chain(n, rng):
    """The symmetric walk on a graph that mixes fastest, with its pattern set by a mask."""
    allowed = connected_graph(n, rng, 8) + np.eye(n)
    uniform = np.ones((n, n)) / n
    P = cp.Variable((n, n), symmetric=True)
    modulus = cp.Variable()
    constraints = [
        P >= 0,
        P @ np.ones(n) == np.ones(n),
        cp.multiply(P, 1 - allowed) == np.zeros((n, n)),
        P - uniform >> -modulus * np.eye(n),
        P - uniform << modulus * np.eye(n),
    ]
    return cp.Problem(cp.Minimize(modulus), constraints)
