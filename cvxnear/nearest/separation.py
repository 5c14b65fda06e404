"""Split a request into groups of variables that nothing couples, and settle the valid groups.

If every entry between two groups is aimed at zero, or held there by its limits, the nearest matrix
is block diagonal. Each block is then the answer to its own request, in any units.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxnear.linalg import Array, dense
from cvxnear.nearest.formulation import Formulation
from cvxnear.nearest.input_matrix import NOISE_SPREAD
from cvxnear.nearest.magnitudes import bits, deviation_exponents, shifted

# A correlation below 2⁻¹⁰⁰ ≈ 1e-30 couples nothing: even its square root is lost in rounding.
NEGLIGIBLE = -100


class Separation(NamedTuple):
    groups: Array  # a number for each variable
    is_settled: Array  # for each variable: its group needs no repair
    # The target within its limits. It is the answer between groups, and within a settled group.
    clipped: Array


def separate(formulation: Formulation, gaps: Array | None) -> Separation:
    clipped = formulation.snapped(formulation.target)
    groups = _groups(formulation, clipped)
    counts = np.bincount(groups)
    is_settled = np.zeros(groups.size, bool)
    if not (formulation.rank or formulation.max_condition):
        variances, is_possible = _lone_variances(formulation, clipped)
        is_settled = (counts[groups] == 1) & is_possible
        np.fill_diagonal(clipped, np.where(is_settled, variances, clipped.diagonal()))
    if not (formulation.rank or formulation.factors):
        is_crossed = _crossed(formulation, clipped)
        is_open = is_crossed if gaps is None else is_crossed | gaps
        for group in np.flatnonzero(counts > 1):
            members = np.flatnonzero(groups == group)
            if not is_open[np.ix_(members, members)].any():
                is_settled[members] = _has_room(formulation, clipped, members)
    return Separation(groups, is_settled, clipped)


def _groups(formulation: Formulation, clipped: Array) -> Array:
    """A limit on the rank or the condition couples all variables; factors, all that have any."""
    if formulation.rank or formulation.max_condition:
        return np.zeros(len(clipped), int)
    deviations = bits(np.maximum(clipped.diagonal(), 0.0)) / 2
    links = bits(clipped) > deviations + deviations[:, None] + NEGLIGIBLE
    links |= _crossed(formulation, clipped)
    np.fill_diagonal(links, False)
    if formulation.factors:
        is_linked = links.any(axis=1)
        links = np.outer(is_linked, is_linked)
    return connected_components(sp.csr_array(links), directed=False)[1]


def _crossed(formulation: Formulation, clipped: Array) -> Array:
    """The entries that still miss a limit, because their limits contradict each other."""
    crossed = np.zeros(clipped.shape, bool)
    for restriction in formulation.restrictions:
        crossed |= formulation._replace(restrictions=[restriction]).snapped(clipped) != clipped
    return crossed


def _lone_variances(formulation: Formulation, clipped: Array) -> tuple[Array, Array]:
    """The nearest variance for each variable on its own, and whether its limits allow that one."""
    given = clipped.diagonal()
    variances = np.maximum(given, formulation.floor)
    is_possible = ~_crossed(formulation, np.diag(variances)).diagonal()
    if (given > 0).any():  # a kept variance such as 0.3 − 0.2 − 0.1 stands for zero
        typical = np.quantile(given[given > 0], 0.5, method="lower")
        is_dust = (given < 0) & (given >= -NOISE_SPREAD * dense.ROUNDING * typical)
        is_possible |= is_dust & (variances == 0)
    return variances, is_possible


def _has_room(formulation: Formulation, clipped: Array, members: Array) -> bool:
    """Whether that principal block meets the floor, and any limit on the condition."""
    block = clipped[np.ix_(members, members)]
    floors = np.broadcast_to(formulation.floor, len(clipped))[members]
    exponents = deviation_exponents(bits(block.diagonal()))
    if formulation.max_condition:
        exponents[:] = exponents.max()
    block = shifted(block, -exponents - exponents[:, None])
    floors = shifted(floors, -2 * exponents)
    is_finite = np.isfinite(block).all() and np.isfinite(floors).all()
    return bool(is_finite) and formulation._replace(floor=floors).has_room(block)
