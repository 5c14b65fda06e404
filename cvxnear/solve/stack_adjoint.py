"""The gradients of a loss of a stack's answers, by implicit differentiation in any array library.

In the scaled variables, with the weights E, an optimum has X − floor = Π₊(M) and S = β Π₊(−M), for
any β > 0. Let J = Π₊′ at M, and let A be the entries that a limit holds. For the gradient G of the
loss, the adjoint U = J[G/β − T] is zero on A, where

    (J + F) T = J[G/β],    F = 0 on A, and β / (E − β) elsewhere.

With β the least weight, that system is semidefinite and consistent, and conjugate gradients solve
it without a matrix. T is zero where E = β, so in a plain repair only its diagonal is unknown.
"""

from cvxnear.judge.sizes import TINY
from cvxnear.linalg import portable
from cvxnear.linalg.dense import ROUNDING
from cvxnear.linalg.portable import ENTRIES, Tensor, diagonals, outer
from cvxnear.linalg.stack_iterations import solve_each
from cvxnear.model.stack import Repairs, Sensitivities
from cvxnear.psd.stack_spectrum import StackSpectrum
from cvxnear.solve.stack_solver import scales

ACCURACY = 1e-9  # of the linear solve; the gradient then has about seven digits, like the answer
TIGHTEST = 1e-14  # rounding allows no more accurate solve
MOST_STEPS = 2000  # of conjugate gradients; weights that span 10⁴ take a few hundred
SINGULAR = (
    1e-7  # a block of correlations with a smaller eigenvalue is singular, to single precision
)
FACE_MULTIPLIER = 1e6  # the derivative leaves a face by its inverse, and the spectrum loses as much
LEAST_CURVATURE = 1e-13  # a smaller diagonal entry of J is rounding error


def differentiate_stack(
    repairs: Repairs, matrices: Tensor, duals: Tensor, gradients: Tensor
) -> Sensitivities:
    """Carry the symmetric `gradients` of the optimal `matrices` back to the repairs' data.

    They are overwritten. Arrays of order n are freed early, to stay within the memory of a solve.
    """
    xp = portable.namespace(matrices)
    weights = repairs.entry_weights
    if weights is None:
        weights = portable.full((1, 1, 1), 1.0, matrices)
    least = xp.min(weights, axis=ENTRIES, keepdims=True)
    repairs = repairs._replace(variances=portable.at_least(diagonals(matrices), TINY))
    spectrum = _spectrum(repairs, matrices, duals, least)
    gradients /= scales(repairs)[0] * least
    # A loss weighs small variables the more, so they would hide the residuals of large ones.
    sizes = repairs.variances * repairs.weights
    spread = xp.min(sizes, axis=1, keepdims=True) / xp.max(sizes, axis=1, keepdims=True)
    accuracy = portable.at_least(ACCURACY * xp.sqrt(spread), TIGHTEST)
    if repairs.is_plain:
        is_at_upper = None
        adjoint, of_limits, residuals = _on_diagonal(spectrum, gradients, accuracy)
    else:
        is_held, is_at_upper = _active_limits(repairs, duals)
        adjoint, of_limits, residuals = _on_entries(
            spectrum, gradients, weights / least, is_held, accuracy[:, :, None]
        )
    del spectrum
    roots = scales(repairs)[0]
    adjoint *= weights * roots
    of_limits *= least * roots
    return Sensitivities(adjoint, of_limits, is_at_upper, residuals)


def _active_limits(repairs: Repairs, duals: Tensor) -> tuple[Tensor, Tensor]:
    """Masks of the entries that a limit holds, and of those where it pushes downwards.

    A limit holds if the entry would cross it, were the limit's multiplier Y taken away.
    """
    # Stationarity is W ∘ (X − C) + Y = S, so X + Y / W = C + S / W.
    released = repairs.targets + duals / repairs.squared_weights()
    is_at_upper = released > repairs.upper
    return is_at_upper | (released < repairs.lower) | (repairs.lower == repairs.upper), is_at_upper


def _spectrum(repairs: Repairs, matrices: Tensor, duals: Tensor, beta: Tensor) -> StackSpectrum:
    """The spectrum of M = X − floor − S/β, in the scaled variables.

    Where S is zero, the cone plays no part and J is the identity, even if X is singular.
    """
    xp = portable.namespace(matrices)
    roots, dual_roots = scales(repairs)
    shifted = matrices - repairs.floor_matrices()
    duals = duals * dual_roots / beta
    del dual_roots
    if (on_face := _forced_null_space(repairs, shifted)) is not None:
        on_face /= roots
        largest = xp.max(xp.abs(on_face), axis=ENTRIES, keepdims=True)
        duals += FACE_MULTIPLIER * on_face / portable.at_least(largest, TINY)
    is_idle = xp.all(duals == 0, axis=ENTRIES)[:, None]
    shifted *= roots
    shifted -= duals
    del roots, duals
    values, vectors = portable.decompositions(shifted)
    return StackSpectrum(xp.where(is_idle, xp.ones_like(values), values), vectors)


def _forced_null_space(repairs: Repairs, slacks: Tensor) -> Tensor:
    """For each Z = X − floor, a P ⪰ 0 with Z P = 0 that lies on fixed entries. None if all are 0.

    A variance at the floor or a singular fixed block gives one. Any multiple of it may be added to
    S, and only a large one keeps the derivative on that face of the cone.
    """
    xp = portable.namespace(slacks)
    is_diagonal = portable.identity(slacks) == 1
    is_fixed = is_diagonal if repairs.is_plain else repairs.lower == repairs.upper
    is_empty = diagonals(is_fixed) & (diagonals(slacks) <= SINGULAR * repairs.variances)
    if not (xp.any(is_empty) or xp.any(is_fixed & ~is_diagonal)):
        return None
    units = outer(xp.sqrt(repairs.variances))
    free_diagonal = xp.astype(is_diagonal & ~is_fixed, slacks.dtype)
    blocks = xp.astype(is_fixed, slacks.dtype) * slacks / units + free_diagonal
    values, vectors = portable.decompositions(blocks)
    null = vectors * xp.astype(xp.abs(values) <= SINGULAR, values.dtype)[:, None, :]
    projectors = null @ portable.transposed(null)
    is_forced = xp.all(is_fixed | (xp.abs(projectors) <= SINGULAR), axis=ENTRIES, keepdims=True)
    return xp.astype(is_forced & is_fixed, slacks.dtype) * projectors / units


def _on_diagonal(
    spectrum: StackSpectrum, gradients: Tensor, accuracy: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """U, T and the solve's residuals, if only the diagonal is held and the weights are equal."""
    rhs = diagonals(spectrum.derivative(gradients)) + 0.0  # a copy
    preconditioner = 1 / (spectrum.jacobian_diagonal() + LEAST_CURVATURE)
    apply = spectrum.derivative_on_diagonal
    solution, residuals = solve_each(apply, rhs, preconditioner, accuracy, MOST_STEPS)
    gradients -= solution[:, None, :] * portable.identity(gradients)
    adjoint = spectrum.derivative(gradients)
    adjoint *= 1 - portable.identity(gradients)
    return adjoint, solution[:, None, :] * portable.identity(gradients), residuals


def _on_entries(
    spectrum: StackSpectrum, gradients: Tensor, ratios: Tensor, is_held: Tensor, accuracy: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """U, T on the entries that are held, and the solve's residuals. `ratios` is E/β."""
    xp = spectrum.xp
    is_soft = ~is_held & (ratios > 1)
    compliance = xp.astype(is_soft, ratios.dtype) / portable.at_least(ratios - 1, ROUNDING)  # F
    preconditioner = xp.astype(is_held | is_soft, ratios.dtype)
    preconditioner /= spectrum.jacobian_entries() + compliance + LEAST_CURVATURE

    def apply(changes: Tensor) -> Tensor:
        image = spectrum.derivative(changes)
        image += compliance * changes
        return image

    rhs = spectrum.derivative(gradients)
    solution, residuals = solve_each(apply, rhs, preconditioner, accuracy, MOST_STEPS)
    del rhs
    gradients -= solution
    held = xp.astype(is_held, gradients.dtype)
    return spectrum.derivative(gradients) * (1 - held), solution * held, residuals
