"""Split a request into groups of variables that nothing couples, and find those already valid.

If every entry between two groups has a target of zero, or is held at zero by its limits, the
nearest matrix is block diagonal. Each block is then the answer to its own request, in any units.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxnear.linalg import Array, dense
from cvxnear.nearest.formulation import Formulation
from cvxnear.nearest.input_matrix import NOISE_FACTOR
from cvxnear.nearest.magnitudes import deviation_exponents, log2_size, times_power_of_two

# A correlation below 2⁻¹⁰⁰ ≈ 1e-30 couples nothing: even its square root is lost in rounding.
NEGLIGIBLE_LOG2 = -100


class Separation(NamedTuple):
    """The uncoupled groups of a request's variables."""

    groups: Array  # for each variable, the number of its group
    is_valid: Array  # for each variable, whether its group needs no repair
    # The target, clipped to its limits. It is the answer between groups, and within a valid group.
    clipped: Array


def separate(formulation: Formulation, gaps: Array | None) -> Separation:
    """Find the uncoupled groups, and those for which the clipped target is already the answer."""
    clipped = formulation.clip(formulation.target)
    groups = _uncoupled_groups(formulation, clipped)
    group_sizes = np.bincount(groups)
    is_valid = np.zeros(groups.size, bool)
    if not formulation.couples_all:
        variances, is_allowed = _nearest_lone_variances(formulation, clipped)
        is_valid = (group_sizes[groups] == 1) & is_allowed
        np.fill_diagonal(clipped, np.where(is_valid, variances, clipped.diagonal()))
    if not (formulation.rank or formulation.factors or formulation.trace):
        needs_solve = _contradicted_entries(formulation, clipped)
        if gaps is not None:
            needs_solve |= gaps
        for group in np.flatnonzero(group_sizes > 1):
            members = np.flatnonzero(groups == group)
            if not needs_solve[np.ix_(members, members)].any():
                is_valid[members] = _is_valid_block(formulation, clipped, members)
    return Separation(groups, is_valid, clipped)


def _uncoupled_groups(formulation: Formulation, clipped: Array) -> Array:
    """Each variable's connected component, in the graph of the correlations that are not tiny.

    A limit on the rank, the condition or the trace couples all variables. Factors couple all that
    have a correlation.
    """
    if formulation.couples_all:
        return np.zeros(len(clipped), int)
    log2_deviations = log2_size(np.maximum(clipped.diagonal(), 0.0)) / 2
    links = log2_size(clipped) > log2_deviations + log2_deviations[:, None] + NEGLIGIBLE_LOG2
    links |= _contradicted_entries(formulation, clipped)
    np.fill_diagonal(links, False)
    if formulation.factors:
        is_linked = links.any(axis=1)
        links = np.outer(is_linked, is_linked)
    _, groups = connected_components(sp.csr_array(links), directed=False)
    return groups


def _contradicted_entries(formulation: Formulation, clipped: Array) -> Array:
    """A mask of the entries that miss a limit even when clipped, because their limits conflict."""
    is_missed = np.zeros(clipped.shape, bool)
    for constraint in formulation.constraints:
        is_missed |= formulation._replace(constraints=[constraint]).clip(clipped) != clipped
    return is_missed


def _nearest_lone_variances(formulation: Formulation, clipped: Array) -> tuple[Array, Array]:
    """Each variance raised to the floor, and whether the variable's limits allow that value."""
    diagonal = clipped.diagonal()
    variances = np.maximum(diagonal, formulation.floor)
    is_allowed = ~_contradicted_entries(formulation, np.diag(variances)).diagonal()
    if (diagonal > 0).any():  # a kept variance such as 0.3 − 0.2 − 0.1 stands for zero
        typical = np.quantile(diagonal[diagonal > 0], 0.5, method="lower")
        is_rounding_error = (diagonal < 0) & (diagonal >= -NOISE_FACTOR * dense.ROUNDING * typical)
        is_allowed |= is_rounding_error & (variances == 0)
    return variances, is_allowed


def _is_valid_block(formulation: Formulation, clipped: Array, members: Array) -> bool:
    """Whether the principal block of `members` meets the floor and any limit on the condition.

    It is tested with its variances scaled to about 1, so that nothing overflows.
    """
    block = clipped[np.ix_(members, members)]
    floors = np.broadcast_to(formulation.floor, len(clipped))[members]
    exponents = deviation_exponents(log2_size(block.diagonal()))
    if formulation.max_condition:  # only a common factor keeps the condition number
        exponents[:] = exponents.max()
    block = times_power_of_two(block, -exponents - exponents[:, None])
    floors = times_power_of_two(floors, -2 * exponents)
    if not (np.isfinite(block).all() and np.isfinite(floors).all()):
        return False
    return formulation._replace(floor=floors).meets_eigenvalue_limits(block)
