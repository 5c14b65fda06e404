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
from cvxnear.linalg.portable import ENTRIES, Tensor, diagonals
from cvxnear.linalg.stack_iterations import solve_each
from cvxnear.model.stack import Repairs, Sensitivities
from cvxnear.psd.stack_spectrum import StackSpectrum
from cvxnear.solve.stack_solver import scales

ACCURACY = 1e-9  # of the linear solve; the gradient then has about seven digits, like the answer
MOST_STEPS = 2000  # of conjugate gradients; weights that span 10⁴ take a few hundred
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
    if repairs.is_plain:
        is_at_upper = None
        adjoint, of_limits, residuals = _on_diagonal(spectrum, gradients)
    else:
        is_held, is_at_upper = _active_limits(repairs, duals)
        adjoint, of_limits, residuals = _on_entries(spectrum, gradients, weights / least, is_held)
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
    shifted = (matrices - repairs.floor_matrices()) * roots - duals * dual_roots / beta
    del roots, dual_roots
    values, vectors = portable.decompositions(shifted)
    is_idle = xp.all(duals == 0, axis=ENTRIES)[:, None]
    return StackSpectrum(xp.where(is_idle, xp.ones_like(values), values), vectors)


def _on_diagonal(spectrum: StackSpectrum, gradients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, T and the solve's residuals, if only the diagonal is held and the weights are equal."""
    rhs = diagonals(spectrum.derivative(gradients)) + 0.0  # a copy
    preconditioner = 1 / (spectrum.jacobian_diagonal() + LEAST_CURVATURE)
    apply = spectrum.derivative_on_diagonal
    solution, residuals = solve_each(apply, rhs, preconditioner, ACCURACY, MOST_STEPS)
    gradients -= solution[:, None, :] * portable.identity(gradients)
    adjoint = spectrum.derivative(gradients)
    adjoint *= 1 - portable.identity(gradients)
    return adjoint, solution[:, None, :] * portable.identity(gradients), residuals


def _on_entries(
    spectrum: StackSpectrum, gradients: Tensor, ratios: Tensor, is_held: Tensor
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
    solution, residuals = solve_each(apply, rhs, preconditioner, ACCURACY, MOST_STEPS)
    del rhs
    gradients -= solution
    held = xp.astype(is_held, gradients.dtype)
    return spectrum.derivative(gradients) * (1 - held), solution * held, residuals
