"""A further sample of public CVXPY programs: the half that was first run blind."""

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


@model(1, 4)
def tomography_real_embedding(qubits, rng):
    """Weighted least-squares state tomography, with plain real and imaginary parts."""
    d, shots = 2**qubits, 1000
    state = noisy_pure_state(d, rng)
    bases = [np.linalg.eigh(letter)[1] for letter in pauli_words(1)[1:]]
    rows, seen = [], []
    for setting in itertools.product(bases, repeat=qubits):
        kets = functools.reduce(np.kron, setting).T
        block = np.array([np.kron(ket, ket.conj()) for ket in kets])
        chances = (block @ state.ravel(order="F")).real
        rows.extend(block)
        seen.extend(rng.multinomial(shots, chances / chances.sum()) / shots)
    hedged = (shots * np.array(seen) + 0.5) / (shots + 0.5 * d)
    weights = 1 / np.sqrt(hedged * (1 - hedged))
    weights /= np.linalg.norm(weights)
    design = weights[:, None] * np.array(rows)
    real = cp.Variable((d, d))
    imag = cp.Variable((d, d))
    fitted = design.real @ cp.vec(real, order="F") - design.imag @ cp.vec(imag, order="F")
    constraints = [
        real == real.T,
        imag == -imag.T,
        cp.trace(real) == 1,
        cp.bmat([[real, -imag], [imag, real]]) >> 0,
    ]
    return cp.Problem(cp.Minimize(cp.norm(fitted - weights * seen, p=2)), constraints)


@model(2, 4)
def sampled_squares_on_unitaries(n, rng):
    """A lower bound for a quartic on the unitary group, by sums of squares matched on samples."""
    groups = {}
    cells = itertools.product(range(n), repeat=2)
    for (a, b), (c, d) in itertools.combinations_with_replacement(cells, 2):
        groups.setdefault((a, c, min(b, d), max(b, d)), []).append((a, b, c, d))
    samples = np.array([isometry(n, n, rng) for _ in range(2 * n**4)])
    columns = []
    for group in groups.values():
        monomials = [samples[:, a, b] * samples[:, c, d] for a, b, c, d in group]
        for i, j in itertools.combinations_with_replacement(range(len(group)), 2):
            columns.append((1 + (i != j)) * (monomials[i].conj() * monomials[j]).real)
    table = np.array(columns).T
    values = table @ rng.normal(size=len(columns))
    independent = scipy.linalg.orth(table, 1e-9).T
    entries = cp.Variable(len(columns))
    bound = cp.Variable()
    constraints, position = [], 0
    for group in groups.values():
        gram = [[None] * len(group) for _ in group]
        for i, j in itertools.combinations_with_replacement(range(len(group)), 2):
            gram[i][j] = gram[j][i] = entries[position]
            position += 1
        constraints.append(cp.bmat(gram) >> 0)
    shifted = independent @ values - bound * independent.sum(axis=1)
    constraints.append((independent @ table) @ entries == shifted)
    return cp.Problem(cp.Maximize(bound), constraints)


@model(1, 3)
def adaptive_fisher_information(uses, rng):
    """The quantum Fisher information of a damped phase gate under the best adaptive strategy."""
    loss = rng.uniform(0.1, 0.4)
    kraus = np.array([[[1, 0], [0, (1 - loss) ** 0.5]], [[0, loss**0.5], [0, 0]]])
    single = np.array([K.T.ravel() for K in kraus])
    single_slope = np.array([(K @ np.diag([-0.5j, 0.5j])).T.ravel() for K in kraus])
    vectors, slopes = single, single_slope
    for _ in range(uses - 1):
        slopes = np.kron(slopes, single) + np.kron(vectors, single_slope)
        vectors = np.kron(vectors, single)
    count = len(vectors)
    vectors = vectors.reshape(count, -1, 2).transpose(0, 2, 1).reshape(2 * count, -1)
    slopes = slopes.reshape(count, -1, 2).transpose(0, 2, 1).reshape(2 * count, -1)
    level = cp.Variable()
    constraints, top = [], level * np.eye(2)
    for step in range(1, uses):
        comb = cp.Variable((4**step, 4**step), hermitian=True)
        constraints.append(comb >> 0)
        constraints.append(cp.partial_trace(comb, (4**step // 2, 2), 1) == top)
        top = cp.kron(comb, np.eye(2))
    gauge = cp.Variable((count, count), hermitian=True)
    moved = slopes - 1j * cp.kron(gauge, np.eye(2)) @ vectors
    constraints.append(cp.bmat([[np.eye(2 * count), moved], [moved.H, top]]) >> 0)
    return cp.Problem(cp.Minimize(level), constraints)


@model(4, 30)
def reflecting_surface_phases(n, rng):
    """The relaxed choice of a reflecting surface's phases for the largest channel gain."""
    cascade = gaussian_complex(rng, n, 1) * gaussian_complex(rng, n, 4)
    paths = np.r_[cascade, 3 * gaussian_complex(rng, 1, 4)]
    R = paths @ paths.conj().T
    R[n, n] = 0
    R /= np.trace(R).real / (n + 1)
    V = cp.Variable((n + 1, n + 1), hermitian=True)
    return cp.Problem(cp.Maximize(cp.real(cp.trace(R @ V))), [V >> 0, cp.diag(V) == 1])


@model(2, 3)
def randomness_entropy_node(d, rng):
    """One quadrature node of an entropy bound for a prepare-and-measure random generator."""
    states = [noisy_pure_state(d, rng) for _ in range(d)]
    device = [K.conj().T @ K for K in isometry(d * d, d, rng).reshape(d, d, d)]
    node = 0.3
    effects = [cp.Variable((d, d), hermitian=True) for _ in range(d)]
    constraints = [sum(effects) == np.eye(d)]
    cost = 0
    for guess in range(d):
        firsts = [cp.Variable((d, d), complex=True) for _ in range(d)]
        seconds = [cp.Variable((d, d), complex=True) for _ in range(d)]
        for M, first, second in zip(effects, firsts, seconds, strict=True):
            constraints.append(cp.bmat([[M, first], [first, second]]) >> 0)
        for total in (sum(firsts), sum(seconds)):
            constraints.append(total == cp.trace(total) * np.eye(d) / d)
        mixture = 2 * firsts[guess] + (1 - node) * seconds[guess] + node * sum(seconds)
        cost += cp.real(cp.trace(states[-1] @ mixture))
    for M, truth in zip(effects, device, strict=True):
        for state in states:
            seen = np.trace(truth @ state).real
            chance = cp.real(cp.trace(M @ state))
            constraints += [chance >= seen - 1e-3, chance <= seen + 1e-3]
    return cp.Problem(cp.Minimize(0.2 / (node * np.log(2)) * cost), constraints)


@model(4, 60)
def spectral_transport(n, rng):
    """The coupling of two point clouds whose displacement moment has the least top eigenvalue."""
    start = rng.normal([2, 1], [1.5, 0.4], (n, 2))
    end = np.array([[-2, -2], [2, 3]])[np.arange(n) % 2] + 0.4 * rng.normal(size=(n, 2))
    dx, dy = (end[None] - start[:, None]).transpose(2, 0, 1)
    plan = cp.Variable((n, n), nonneg=True)
    xx, xy, yy = (cp.sum(cp.multiply(cost, plan)) for cost in (dx * dx, dx * dy, dy * dy))
    mass = np.full(n, 1 / n)
    constraints = [cp.sum(plan, axis=1) == mass, cp.sum(plan, axis=0) == mass]
    return cp.Problem(cp.Minimize(cp.lambda_max(cp.bmat([[xx, xy], [xy, yy]]))), constraints)


@model(3, 12)
def multifidelity_sample_allocation(n, rng):
    """Samples for each group of simulators, for the least variance of three outputs on a budget."""
    groups = [list(g) for k in range(1, 5) for g in itertools.combinations(range(n), k)]
    prices = np.logspace(0, -3, n)
    samples = cp.Variable(len(groups), nonneg=True)
    variance = cp.Variable()
    constraints = [
        np.array([prices[group].sum() for group in groups]) @ samples <= 1,
        np.array([float(0 in group) for group in groups]) @ samples >= 0.01,
    ]
    for _ in range(3):
        errors = rng.normal(size=(n, 2 * n)) * np.linspace(0.05, 0.4, n)[:, None] / n**0.5
        covariance = 1 + errors @ errors.T
        table = np.zeros((n, n, len(groups)))
        for k, group in enumerate(groups):
            cells = np.ix_(group, group)
            table[:, :, k][cells] = np.linalg.inv(covariance[cells])
        table = table.reshape(n * n, -1)
        scale = 1 / np.abs(table).sum(axis=0).mean()
        information = cp.reshape((scale * table) @ samples, (n, n), order="F")
        target = scale**0.5 * np.eye(n, 1)
        corner = cp.reshape(variance, (1, 1), order="F")
        constraints.append(cp.bmat([[information, target], [target.T, corner]]) >> 0)
    return cp.Problem(cp.Minimize(variance), constraints)


@model(3, 30)
def contracting_gain_feasibility(n, rng):
    """A feedback gain with a prescribed contraction, from a block that is not symmetric."""
    m = 1 + n // 2
    B = rng.normal(size=(n, m))
    A = 0.1 * stable(n, rng, 1) + B @ rng.normal(size=(m, n)) / n
    envelope = np.diag(rng.uniform(1, 150, n))
    Q = cp.Variable((n, n), PSD=True)
    R = cp.Variable((m, n))
    constraints = [
        cp.bmat([[0.236 * Q, A.T + R.T @ B.T], [A @ Q + B @ R, Q / 2]]) >> 0,
        Q >> 0.95 * np.eye(n),
        cp.trace(envelope @ Q) >= 1,
    ]
    return cp.Problem(cp.Minimize(0), constraints)


@model(2, 4)
def pole_residue_fit(n, rng):
    """Semidefinite residues of a matrix Green's function at given poles, in real arithmetic."""
    poles = np.linspace(-3, 3, 3 * n) + 0.1 * rng.normal(size=3 * n)
    frequencies = 1j * np.pi * (2 * np.arange(-50, 50) + 1) / 20
    kernel = 1 / (frequencies[:, None] - poles)
    truth = np.array([np.outer(v, v.conj()).ravel() for v in isometry(len(poles), n, rng)])
    seen = kernel @ truth + 1e-3 * gaussian_complex(rng, len(frequencies), n * n)
    reals = [cp.Variable((n, n), symmetric=True) for _ in poles]
    imags = [cp.Variable((n, n)) for _ in poles]
    constraints = [sum(reals) == np.eye(n), sum(imags) == np.zeros((n, n))]
    for A, B in zip(reals, imags, strict=True):
        constraints += [B + B.T == 0, cp.bmat([[A, -B], [B, A]]) >> 0]
    real_rows = cp.vstack([cp.reshape(A, (1, n * n), order="C") for A in reals])
    imag_rows = cp.vstack([cp.reshape(B, (1, n * n), order="C") for B in imags])
    real_miss = kernel.real @ real_rows - kernel.imag @ imag_rows - seen.real
    imag_miss = kernel.real @ imag_rows + kernel.imag @ real_rows - seen.imag
    cost = cp.sum_squares(real_miss) + cp.sum_squares(imag_miss)
    return cp.Problem(cp.Minimize(cost), constraints)


@model(2, 5)
def rapidly_ergodic_chain(side, rng):
    """A walk on a grid, not necessarily reversible, that approaches a given density fastest."""
    cells = list(np.ndindex(side, side))
    n = len(cells)
    density = rng.dirichlet(np.full(n, 4))
    root = np.sqrt(density)
    P = cp.Variable((n, n))
    constraints = [P >= 0, P @ np.ones(n) == np.ones(n), P.T @ density == density]
    for i, j in np.ndindex(n, n):
        if np.abs(np.subtract(cells[i], cells[j])).sum() > 1:
            constraints.append(P[i, j] == 0)
    deflated = np.diag(root) @ P @ np.diag(1 / root) - 2 * np.outer(root, root)
    return cp.Problem(cp.Minimize(cp.lambda_max(0.5 * (deflated + deflated.T))), constraints)


@model(4, 30)
def quadratic_form_split(n, rng):
    """A robust regression's Hessian split into three sparse semidefinite parts and a remainder."""
    m = 5
    features = rng.normal(size=(n, m)) / n**0.5
    D, F, G = 1.1 * np.eye(n), features, features.T @ features + 0.1 * np.eye(m)
    constraints, margin = [], 0
    for _ in range(3):
        pair = rng.choice(m, 2, replace=False)
        used = np.isin(np.arange(m), pair).astype(float)
        diagonal = cp.diag(cp.Variable(n))
        cross = cp.Variable((n, m))
        corner = cp.Variable((m, m))
        constraints += [
            cp.bmat([[diagonal, cross], [cross.T, corner]]) >> 0,
            cp.multiply(corner, 1 - np.outer(used, used)) == 0,
            cp.multiply(cross, np.tile(1 - used, (n, 1))) == 0,
        ]
        margin += cp.lambda_min(cp.bmat([[diagonal, cross], [cross.T, corner]]))
        D, F, G = D - diagonal, F - cross, G - corner
    constraints.append(cp.bmat([[D, F], [F.T, G]]) >> 0)
    return cp.Problem(cp.Maximize(margin), constraints)


@model(2, 10)
def enclosing_ellipsoid(d, rng):
    """The least ellipsoid around a cloud, with one explicit cone for each point."""
    points = rng.normal(size=(15 * d, d)) @ wishart(d, rng, 0.5) + rng.normal(size=d)
    X = cp.Variable((d, d), symmetric=True)
    shift = cp.Variable(d)
    constraints = [cp.SOC(cp.Constant(1), X @ point + shift) for point in points]
    return cp.Problem(cp.Minimize(-cp.log_det(X)), constraints)


@model(2, 10)
def rate_distortion_side_information(n, rng):
    """A weighted sum of Gaussian coding rates, with and without side information."""
    source = wishart(n, rng, 0.3)
    weight = scipy.linalg.block_diag(wishart(n // 2, rng, 0.2), np.zeros((n - n // 2,) * 2))
    sensors = rng.normal(size=(n // 2, n)) / rng.uniform(0.2, 1, (n // 2, 1))
    values, vectors = np.linalg.eigh(sensors.T @ sensors)
    B = vectors * np.sqrt(values.clip(0)) @ vectors.T
    error = cp.Variable((n, n), symmetric=True)
    informed = cp.Variable((n, n), symmetric=True)
    block = cp.bmat([[error - informed, error @ B.T], [B @ error, np.eye(n) + B @ error @ B.T]])
    constraints = [
        0.5 * (block + block.T) >> 0,
        source - error >> 0,
        cp.trace(weight @ error) <= 0.4 * np.trace(weight @ source),
    ]
    gain = 0.5 * cp.log_det(error) + 0.5 * cp.log_det(informed)
    return cp.Problem(cp.Maximize(gain), constraints)


@model(3, 8)
def sensing_and_communication_beams(n, rng):
    """Beams with the least Cramer-Rao bound on range and angle, under users' rate floors."""

    def pairing(constant, variable):
        return cp.real(cp.sum(cp.multiply(constant.T, variable)))

    angles = np.linspace(-0.8, 0.8, n // 2) + 0.05 * rng.normal(size=n // 2)
    offsets = np.linspace(-1, 1, n)
    total = cp.Variable((n, n), hermitian=True)
    beams = [cp.Variable((n, n), hermitian=True) for _ in angles]
    constraints = [total - sum(beams) >> 0, cp.real(cp.trace(total)) <= 1]
    cost = 0
    for angle, beam in zip(angles, beams, strict=True):
        a = steering(n, angle)
        channel = 25 * np.outer(a, a.conj())
        surplus = 4 / 3 * pairing(channel, beam) - pairing(channel, total) - 1
        constraints += [beam >> 0, surplus / (25 * n) >= 0]
        echo = np.outer(a, a.conj()) / n
        slopes = [1j * np.add.outer(offsets**k, offsets**k) * echo for k in (2, 1)]
        slopes += [echo, 1j * echo]
        fisher = [[pairing(G.conj().T @ H, total) for H in slopes] for G in slopes]
        U = cp.Variable((2, 2), symmetric=True)
        for i, j in np.ndindex(2, 2):
            fisher[i][j] -= U[i, j]
        block = cp.bmat(fisher)
        constraints += [(block + block.T) / 2 >> 0, U >> 0]
        cost += cp.matrix_frac(np.diag([1, 0.3]), U)
    return cp.Problem(cp.Minimize(cost), constraints)


@model(4, 14)
def alternating_current_dispatch(n, rng):
    """The relaxation of optimal power flow on a meshed grid, with costs in megawatts."""
    links = np.triu(connected_graph(n, rng, 3))
    series = links / (rng.uniform(0.01, 0.04, (n, n)) + 1j * rng.uniform(0.06, 0.2, (n, n)))
    series += series.T
    Y = np.diag(series.sum(axis=1) + 0.03j) - series
    placement = np.eye(n)[:, ::3]
    plants = placement.shape[1]
    load = rng.uniform(0.2, 0.7, n) * (1 - placement.sum(axis=1))
    W = cp.Variable((n, n), hermitian=True)
    active = cp.Variable(plants)
    reactive = cp.Variable(plants)
    constraints = [W >> 0, active >= 0.1, active <= 2.5, reactive >= -3, reactive <= 3]
    for bus in range(n):
        squared = cp.real(W[bus, bus])
        constraints += [cp.imag(W[bus, bus]) == 0, squared >= 0.9**2, squared <= 1.1**2]
        if bus % 3 == 0:
            constraints.append(squared == 1)
    injections = [cp.sum(cp.multiply(Y[bus].conj(), W[bus, :])) for bus in range(n)]
    constraints += [
        cp.hstack([cp.real(s) for s in injections]) == placement @ active - load,
        cp.hstack([cp.imag(s) for s in injections]) == placement @ reactive - 0.35 * load,
    ]
    cost = 0
    for plant in range(plants):
        megawatts = 100 * active[plant]
        cost += rng.uniform(0.08, 0.13) * cp.square(megawatts) + rng.uniform(1, 5) * megawatts + 300
    return cp.Problem(cp.Minimize(cost), constraints)


@model(2, 6)
def robust_invariant_ellipsoid(m, rng):
    """The largest invariant ellipsoid of a bounded vehicle with three sector nonlinearities."""
    n = 2 * m
    A = np.kron([[0, 1], [0, 0]], np.eye(m))
    A[m:] += 0.3 * rng.normal(size=(m, n)) / n**0.5
    B = np.r_[np.zeros((m, m)), np.eye(m) + 0.1 * rng.normal(size=(m, m))]
    E = rng.normal(size=(n, 9)) / 3
    C = rng.normal(size=(9, n)) / n**0.5
    D = 0.3 * np.eye(9, m)
    Q = cp.Variable((n, n), symmetric=True)
    Y = cp.Variable((m, n))
    multipliers = cp.Variable(3, pos=True)

    def blocks(gains):
        scaled = [gain**2 * multipliers[k] * np.eye(3) for k, gain in enumerate(gains)]
        zero = np.zeros((3, 3))
        return cp.bmat([[scaled[i] if i == j else zero for j in range(3)] for i in range(3)])

    inner, outer = blocks([0.25, 0.25, 0.1]), blocks([1, 1, 1])
    drift = A @ Q + B @ Y + Q @ A.T + Y.T @ B.T + 0.2 * Q
    output = C @ Q + D @ Y
    zero = np.zeros((9, 9))
    decay = [[drift, E @ inner.T, output.T], [inner @ E.T, -inner, zero], [output, zero, -outer]]
    constraints = [cp.bmat(decay) << 0, Q >> 1e-6 * np.eye(n)]
    constraints += [multipliers[k] >= 1e-4 for k in range(3)]
    rows = [pick[None] @ Y for pick in np.eye(m)] + [pick[None] @ Q for pick in np.eye(n)]
    for row in rows:
        limit = np.array([[rng.uniform(1, 5) ** 2]])
        constraints.append(cp.bmat([[limit, row], [row.T, Q]]) >> 0)
    return cp.Problem(cp.Maximize(cp.log_det(Q)), constraints)


@model(2, 10)
def least_resistance_weights(n, rng):
    """Weights of a two-sided network with equal degrees and the least effective resistance."""
    links = connected_graph(n, rng, 4) + np.eye(n)
    unit = np.eye(2 * n)
    incidence = np.array([unit[i] - unit[n + j] for i, j in np.argwhere(links)])
    weights = cp.Variable(len(incidence), nonneg=True)
    laplacian = incidence.T @ cp.diag(weights) @ incidence
    ones = np.ones((2 * n, 2 * n))
    connectivity = 2 * (1 - np.cos(np.pi / n))
    constraints = [laplacian + 4 * ones - connectivity * unit >> 0, cp.diag(laplacian) == 2]
    return cp.Problem(cp.Minimize(cp.tr_inv(laplacian + ones / (2 * n))), constraints)


@model(6, 20)
def range_gram_correction(n, rng):
    """A receiver's row of a Gram matrix, nudged for the least sum of five top eigenvalues."""
    places = rng.normal(size=(n + 1, 3))
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    distances[0, 1:] += 0.05 * rng.normal(size=n)
    distances[1:, 0] = distances[0, 1:]
    centring = np.eye(n + 1) - 1 / (n + 1)
    gram = -0.5 * centring @ distances**2 @ centring
    gram /= np.abs(gram).max()
    X = cp.Variable((n + 1, n + 1), symmetric=True)
    constraints = [X[1:, 1:] == gram[1:, 1:], X[0, 0] == 0]
    constraints += [cp.abs(X[0, k] - gram[0, k]) <= 0.01 for k in range(1, n + 1)]
    return cp.Problem(cp.Minimize(cp.lambda_sum_largest(X, 5)), constraints)


@model(4, 16)
def worst_case_sampling_error(n, rng):
    """The data covariance that is worst for estimating a mean from known random samples."""
    V = cp.Variable((n, n), PSD=True)
    target = np.full(n, 1 / n)
    appeal = rng.dirichlet(np.full(n, 2))
    error = 0
    for _ in range(2 * n):
        seen = np.sort(rng.choice(n, max(2, n // 4), replace=False, p=appeal))
        explained = cp.matrix_frac(V[seen, :] @ target, V[np.ix_(seen, seen)])
        error += cp.quad_form(target, V) - explained
    return cp.Problem(cp.Maximize(error / (2 * n)), [V[j, j] <= 1 for j in range(n)])


@model(2, 6)
def crowd_preference_metric(d, rng):
    """A shared metric and each user's ideal point from comparisons, by logistic loss."""
    users, count = d, 60 * d
    metric = wishart(d, rng)
    ideals = -2 * metric @ rng.normal(size=(d, users)) / d**0.5
    left, right = rng.normal(size=(2, count, d)) / d**0.5
    asked = np.eye(users)[rng.integers(0, users, count)]
    offsets = (left + right) @ metric + asked @ ideals.T
    answers = np.sign(4 * (offsets * (left - right)).sum(axis=1) + rng.logistic(size=count))
    M = cp.Variable((d, d), PSD=True)
    V = cp.Variable((d, users))
    scores = cp.sum(cp.multiply((left + right) @ M + asked @ V.T, left - right), axis=1)
    loss = cp.sum(cp.logistic(-4 * cp.multiply(answers, scores))) / count
    constraints = [cp.norm(M, "fro") <= np.linalg.norm(metric)]
    constraints += [cp.norm(V[:, k]) <= np.linalg.norm(ideals, axis=0).max() for k in range(users)]
    return cp.Problem(cp.Minimize(loss), constraints)


@model(2, 12)
def two_layer_refinement(n, rng):
    """The least total rate of a two-layer Gaussian code, with a cap on the first layer's rate."""
    source = wishart(n, rng, 0.3)
    coarse_weight, fine_weight = wishart(n, rng), wishart(n, rng)
    coarse = cp.Variable((n, n), PSD=True)
    fine = cp.Variable((n, n), PSD=True)
    constraints = [
        cp.log_det(coarse) >= np.linalg.slogdet(0.49 * source)[1],
        source - coarse >> 0,
        coarse - fine >> 0,
        cp.trace(coarse_weight @ coarse) <= 0.5 * np.trace(coarse_weight @ source),
        cp.trace(fine_weight @ fine) <= 0.25 * np.trace(fine_weight @ source),
    ]
    return cp.Problem(cp.Maximize(cp.log_det(fine)), constraints)


@model(2, 10)
def fair_rates_rank_penalty(n, rng):
    """A surface's phases for the best least rate, with a linearised nuclear-norm rank penalty."""
    phases = np.exp(2j * np.pi * rng.random(n + 1))
    leading = np.outer(phases, phases.conj()) / (n + 1)
    V = cp.Variable((n + 1, n + 1), hermitian=True)
    rate = cp.Variable()
    constraints = [V >> 0, cp.diag(V) == 1]
    for _ in range(4):
        channel = gaussian_complex(rng, n + 1, 4) / n**0.5
        received = cp.real(cp.trace(channel.conj().T @ V @ channel))
        constraints.append(cp.log(received + 0.1) - np.log(0.1) >= rate)
    excess = cp.real(cp.norm(V, "nuc") - cp.trace(leading @ V))
    return cp.Problem(cp.Minimize(0.05 * excess - rate), constraints)


@model(2, 20)
def third_order_newton_step(n, rng):
    """The local minimum of a cubic Taylor model."""
    raw = rng.normal(size=(n, n, n))
    third = sum(raw.transpose(order) for order in itertools.permutations(range(3))) / (6 * n)
    hessian = wishart(n, rng, 1)
    gradient = 0.3 * rng.normal(size=(n, 1))
    Y = cp.Variable((n, n), symmetric=True)
    step = cp.Variable((n, 1))
    link = cp.Variable((n, 1))
    corner = cp.Variable((1, 1))
    curvature = hessian + sum(third[i] * step[i] for i in range(n))
    constraints = [
        cp.bmat([[curvature, link], [link.T, corner]]) >> 0,
        cp.bmat([[Y, step], [step.T, np.ones((1, 1))]]) >> 0,
    ]
    for i in range(n):
        constraints.append(link[i] == cp.trace(third[i] @ Y) + hessian[i] @ step)
        constraints.append(hessian[i] @ step + cp.trace(third[i] @ Y) / 2 + gradient[i] == 0)
    cost = cp.trace(hessian @ Y) / 2 + gradient.T @ step + corner / 2
    return cp.Problem(cp.Minimize(cost), constraints)


@model(2, 8)
def poles_in_region(masses, rng):
    """Whether a damped structure's poles lie in a half-plane, a disc and a cone."""
    n = 2 * masses
    stiffness = wishart(masses, rng, 1)
    damping = 2 * scipy.linalg.sqrtm(stiffness).real + 0.2 * wishart(masses, rng)
    A = np.block([[np.zeros((masses, masses)), np.eye(masses)], [-stiffness, -damping]])
    radius = 1.1 * np.abs(np.linalg.eigvals(A)).max()
    sine, cosine = np.sin(np.pi / 4), np.cos(np.pi / 4)
    P = cp.Variable((n, n), symmetric=True)
    even, odd = A @ P + P @ A.T, A @ P - P @ A.T
    constraints = [
        P >> 1e-6 * np.eye(n),
        even << -1e-6 * np.eye(n),
        cp.bmat([[-radius * P, A @ P], [P @ A.T, -radius * P]]) << -1e-6 * np.eye(2 * n),
        cp.bmat([[sine * even, cosine * odd], [-cosine * odd, sine * even]])
        << -1e-6 * np.eye(2 * n),
    ]
    return cp.Problem(cp.Minimize(0), constraints)
