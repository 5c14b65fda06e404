"""From the gradient of a stack's answers to those of its matrices, weights and bounds."""

import numpy as np

from cvxnear.linalg import portable
from cvxnear.linalg.portable import Tensor, transposed
from cvxnear.model.stack import Sensitivities
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.request import EntryArguments
from cvxnear.nearest.stack_reading import StackReading, has_entry_weights, read_stack
from cvxnear.reporting.notices import GradientWarning, warn_caller
from cvxnear.runtime.text import listing
from cvxnear.runtime.threads import threads_for
from cvxnear.solve.stack_adjoint import differentiate_stack

LARGEST_RESIDUAL = 1e-6  # relative, of the adjoint system; a larger one draws a warning
INEXACT_NOTE = (
    "The gradient is inexact for {}: its linear system kept a relative residual of {:.1g}. "
    "The weights or the variances may span too many orders of magnitude."
)


def refuse_gaps(values: Tensor, arguments: EntryArguments, settings: CallSettings) -> None:
    """Raise ValueError for complex matrices, and for entries that are filled and not fitted."""
    xp = portable.namespace(values)
    if portable.is_complex(values):
        raise ValueError(f"There is no gradient while {settings.name} is complex.")
    if xp.any(xp.isnan(values)):
        raise ValueError(f"There is no gradient while {settings.name} has missing entries (NaN).")
    if arguments.weights is None:
        return
    with np.errstate(all="ignore"):
        weights = read_stack(values, arguments, settings).repairs.squared_weights()
    if not xp.all((weights > 0) & xp.isfinite(weights)):
        raise ValueError(
            "There is no gradient unless the weights are positive and finite, for every entry "
            "that is not fixed. For a weight of 0, use a small one."
        )


def input_gradients(
    values: Tensor,
    arguments: EntryArguments,
    settings: CallSettings,
    matrices: Tensor,
    duals: Tensor,
    gradient: Tensor,
) -> tuple[Tensor, ...]:
    """The gradients of the matrices and of each argument, with a row for every matrix."""
    xp = portable.namespace(values)
    with np.errstate(all="ignore"), threads_for(values.shape[-1], 0, in_numpy=True):
        reading = read_stack(values, arguments, settings)
        found = differentiate_stack(reading.repairs, matrices, duals, portable.symmetric(gradient))
        _warn_if_inexact(found.residuals)
        of_arguments = EntryArguments(
            weights=_of_weights(arguments, reading, found, matrices),
            lower=_of_bound("lower", arguments, reading, found, settings),
            upper=_of_bound("upper", arguments, reading, found, settings),
        )
    # A fixed entry is held at its own value, except that a correlation's diagonal is held at 1.
    is_diagonal = portable.identity(values) == 1
    is_fixed = is_diagonal if reading.is_fixed is None else reading.is_fixed
    is_fixed = is_fixed & ~(is_diagonal & settings.is_correlation)
    of_values = portable.symmetric(xp.where(is_fixed, found.limits, found.targets))
    if scale := settings.rank_scale:
        of_values *= scale.derivative(reading.given)
    return of_values, *of_arguments


def _of_weights(
    arguments: EntryArguments, reading: StackReading, found: Sensitivities, matrices: Tensor
) -> Tensor:
    """The gradient of a matrix H or a vector w.

    Stationarity holds W ∘ (X − C), so raising Wᵢⱼ by a share δ is like moving Cᵢⱼ by δ (C − X)ᵢⱼ.
    """
    weights = arguments.weights
    if weights is None:
        return None
    xp = portable.namespace(weights)
    of_logs = portable.symmetric(found.targets) * (reading.repairs.targets - matrices)
    if not has_entry_weights(arguments):  # W = w wᵀ
        return 2 * xp.sum(of_logs, axis=1, keepdims=True) / weights
    # W = (H² + Hᵀ²) / 2, where a blank takes the value of its mirror image.
    copies = 1 + xp.astype(xp.isnan(transposed(weights)), weights.dtype)
    of_weights = 2 * copies * weights * of_logs / reading.squared_weights
    return xp.where(reading.is_fixed | xp.isnan(weights), xp.zeros_like(of_logs), of_weights)


def _of_bound(
    name: str,
    arguments: EntryArguments,
    reading: StackReading,
    found: Sensitivities,
    settings: CallSettings,
) -> Tensor:
    """The gradient of "lower" or "upper". The tighter triangle gets all, and equal ones half."""
    given = getattr(arguments, name)
    bound = getattr(reading, name)
    if given is None:
        return None
    xp = portable.namespace(given)
    on_its_side = found.is_at_upper if name == "upper" else ~found.is_at_upper
    holds = on_its_side & ~reading.is_fixed & (given == bound)
    copies = 2 - xp.astype(given == transposed(given), given.dtype)
    of_bound = copies * portable.symmetric(found.limits)
    if scale := settings.rank_scale:
        of_bound *= scale.derivative(bound)
    return xp.where(holds, of_bound, xp.zeros_like(of_bound))


def _warn_if_inexact(residuals: Tensor) -> None:
    if portable.namespace(residuals).any(residuals > LARGEST_RESIDUAL):
        residuals = portable.on_host(residuals)
        names = listing([f"matrix {k}" for k in np.flatnonzero(residuals > LARGEST_RESIDUAL)])
        warn_caller(INEXACT_NOTE.format(names, np.nanmax(residuals)), GradientWarning)
