"""Compare status, values and duals with an independent solver, using only CVXPY."""

import warnings

import cvxpy as cp
import numpy as np

TOL = 2e-5
IDLE = 1e-9  # a smaller dual counts as zero in the Lagrangian: as a weight, it stalls SCS 3.2
REFERENCES = (
    (cp.CLARABEL, {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}),
    (cp.SCS, {"eps": 1e-11, "max_iters": 100_000}),
    # CVXPY 1.6 can lose a quadratic objective in compiling it, but not its conic form.
    (cp.SCS, {"eps": 1e-11, "max_iters": 100_000, "use_quad_obj": False}),
)


def disagreement(build, solver, **options):
    """How `solver` differs from an independent solver on build(), or None if it does not.

    Clarabel's X can be off by the square root of its gap, so tight SCS has a say before a
    difference is reported.
    """
    problem = build()
    problem.solve(solver=solver, **options)
    return compare(build, problem)


def compare(build, problem):
    """`disagreement` for a problem from build() that has already been solved."""
    complaints = []
    for name, settings in REFERENCES:
        reference = build()
        if not solves(reference, name, settings):
            complaints.append(f"{name} gave no reference")
            continue
        complaint = difference(problem, reference, getattr(build, "unique", True))
        if complaint is None:
            return None
        complaints.append(f"against {name}, {complaint}")
    return "; ".join(complaints)


def solves(problem, solver, settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=solver, **settings)
        except (cp.SolverError, TypeError):  # CVXPY 1.6 fails on a quad_over_lin of variables
            return False
    return problem.status != cp.USER_LIMIT


def size(*arrays):
    """The largest magnitude among the arrays. NaN counts as infinite."""
    return max(np.nan_to_num(np.abs(a), nan=np.inf).max() for a in arrays)


def error(ours, theirs):
    return size(ours - theirs) / max(1, size(theirs))


def difference(problem, reference, unique):
    expected = reference.status.removesuffix("_inaccurate")
    if problem.status != expected:
        return f"the status is {problem.status}, not {expected}"
    if expected != cp.OPTIMAL:
        return None
    for mine, theirs in zip(problem.variables(), reference.variables(), strict=True):
        if np.shape(mine.value) != theirs.shape or mine.value is None:
            return f"a variable of shape {theirs.shape} has the value {mine.value}"
        if unique and (off := error(mine.value, theirs.value)) > TOL:
            return f"a variable of shape {mine.shape} is off by {off:.1e}"
        if (off := outside_attributes(mine)) > TOL:
            return f"a variable of shape {mine.shape} breaks its attributes by {off:.1e}"
    for value in (problem.value, problem.objective.value):
        if error(value, reference.value) > TOL:
            return f"the value is {value:.9g}, not {reference.value:.9g}"
    equal = True
    for k, (mine, theirs) in enumerate(
        zip(problem.constraints, reference.constraints, strict=True)
    ):
        if (off := size(mine.violation())) > TOL:
            return f"constraint {k} is violated by {off:.1e}"
        if theirs.dual_value is None:
            continue
        if mine.dual_value is None:
            return f"constraint {k} has no dual"
        for ours, expected in zip(dual_parts(mine), dual_parts(theirs), strict=True):
            if np.shape(ours) != np.shape(expected):
                return f"dual {k} has shape {np.shape(ours)}, not {np.shape(expected)}"
            equal &= error(ours, expected) <= TOL
    return None if equal else flaw_in_duals(problem)


def dual_parts(constraint):
    """The dual as a list: a cone such as SOC has one for each argument."""
    return [variable.value for variable in constraint.dual_variables]


def pairing(cone, args):
    """The inner product of a cone's duals with these arguments."""
    pairs = zip(dual_parts(cone), args, strict=True)
    return sum(cp.sum(cp.multiply(np.reshape(y, arg.shape), arg)) for y, arg in pairs)


def least_pairing(cone):
    """The least `pairing` over the cone and the unit cube. It is zero if the duals are valid."""
    members = [cp.Variable(arg.shape) for arg in cone.args]
    within = [cone.copy(members), *(cp.abs(z) <= 1 for z in members)]
    return cp.Problem(cp.Minimize(pairing(cone, members)), within).solve(cp.CLARABEL)


def outside_attributes(variable):
    x, has = variable.value, variable.attributes
    excess = [0.0]
    if has["PSD"] or has["NSD"] or has["symmetric"] or has["hermitian"]:
        excess.append(size(x - x.conj().swapaxes(-1, -2)))
    if has["PSD"] or has["NSD"]:
        excess.append(-np.linalg.eigvalsh(x if has["PSD"] else -x).min())
    if has["nonneg"]:
        excess.append(-np.min(x))
    if has["bounds"] is not None:
        excess += [np.max(has["bounds"][0] - x), np.max(x - has["bounds"][1])]
    return max(excess)


def flaw_in_duals(problem):
    """Why the duals fail to prove optimality, or None.

    They prove it if they lie in their cones, are complementary, and the answer minimises the
    Lagrangian, which is so exactly when a proximal step on the Lagrangian does not move it.
    """
    lagrangian = problem.objective.expr * (1 if isinstance(problem.objective, cp.Minimize) else -1)
    scale = max(1, size(0, *(part for c in problem.constraints for part in dual_parts(c))))
    for k, c in enumerate(problem.constraints):
        if len(c.dual_variables) > 1:
            if (lowest := least_pairing(c)) < -TOL * scale:
                return f"dual {k} is outside its cone by {-lowest:.1e}"
            if size(product := pairing(c, c.args).value) > TOL * scale:
                return f"dual {k} is not complementary: {product:.1e}"
            lagrangian = lagrangian - pairing(c, c.args)
            continue
        dual = np.reshape(c.dual_value, c.shape)
        if isinstance(c, cp.constraints.PSD):
            dual = (dual + dual.conj().swapaxes(-1, -2)) / 2
            lowest, dual = np.linalg.eigvalsh(dual).min(), -dual
        elif isinstance(c, cp.constraints.NonNeg):
            lowest, dual = dual.min(), -dual
        elif isinstance(c, cp.constraints.Inequality):
            lowest, dual = dual.min(), np.maximum(dual, 0)
        else:
            lowest = 0
        if not lowest >= -TOL * scale:
            return f"dual {k} is outside its cone by {-lowest:.1e}"
        term = cp.sum(cp.multiply(dual.conj() * float(size(dual) > IDLE * scale), c.expr))
        term = cp.real(term) if term.is_complex() else term
        # Not term.value, which CVXPY 1.6 cannot compute beside a sparse constant.
        product = np.sum(dual.conj() * np.asarray(c.expr.value)).real
        if size(product) > TOL * scale:
            return f"dual {k} is not complementary: {product:.1e}"
        lagrangian = lagrangian + term
    answer = [(v, v.value) for v in problem.variables()]
    step = cp.Problem(cp.Minimize(lagrangian + sum(cp.sum_squares(v - x) for v, x in answer)))
    moved = np.inf
    if solves(step, *REFERENCES[-1]) and step.status in cp.settings.SOLUTION_PRESENT:
        moved = max(error(v.value, x) for v, x in answer)
    for v, x in answer:
        v.save_value(x)
    return None if moved <= TOL else f"the duals leave the Lagrangian a step of {moved:.1e}"
