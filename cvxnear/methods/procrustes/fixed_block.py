"""Recognise a fixed diagonal and one fixed principal block in a plain model."""

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.methods.procrustes.layout import Layout, principal_block
from cvxnear.model.declined import Declined
from cvxnear.psd.packing import ROOT2, Packing
from cvxnear.reduce.faces import SINGULAR
from cvxnear.reduce.plain import Plain

# A fixed block with a unit diagonal is indefinite if an eigenvalue is below minus this times its
# order. Rounding the data could explain less, and the judge would not accept it as a proof.
INDEFINITE = 1e-10


def as_matrix(packing: Packing, isometric: Array) -> Array:
    """The full symmetric matrix that has this isometric form."""
    return packing.full(isometric / np.sqrt(packing.multiplicity()))


def as_isometric(packing: Packing, upper: Array) -> Array:
    """The isometric form of the symmetric matrix that has this upper triangle."""
    return ROOT2 * packing.from_matrix(upper)


def require_layout(plain: Plain) -> None:
    """Raises Declined unless the model has a fixed diagonal, and at most one fixed block."""
    packing = plain.packing
    bounds = plain.model.bounds
    name = plain.model.blocks[0].name
    if packing.is_complex:
        raise Declined(f"{name} is complex")
    if not plain.is_diagonal:
        raise Declined("the objective has a full two-sided weight")
    if plain.weight is not None and plain.pull[plain.weight == 0].any():
        raise Declined("the objective is linear in some entries")
    if rows := plain.model.rows:
        raise Declined(f"{plain.model.terms[rows.term].label} combines several entries of {name}")
    i, j = packing.coordinates(bounds.index)
    if not bounds.fixed.all():
        k = bounds.fixed.argmin()
        raise Declined(f"{name}[{i[k]}, {j[k]}] is bounded by an inequality")
    is_fixed = np.zeros((packing.n, packing.n), bool)
    is_fixed[i, j] = is_fixed[j, i] = True
    if not is_fixed.diagonal().all():
        k = is_fixed.diagonal().argmin()
        raise Declined(f"the diagonal entry {name}[{k}, {k}] is not fixed")
    members = _block_members(plain)
    gaps = members[np.argwhere(~is_fixed[np.ix_(members, members)])]
    if gaps.size:
        entry = f"{name}[{gaps[0, 0]}, {gaps[0, 1]}]"
        raise Declined(f"the fixed entries do not form one principal block: {entry} is free")


def lay_out(plain: Plain) -> Layout:
    """Split the target and the weights into fixed and free blocks, and factorise the fixed one.

    The model must pass `require_layout`.
    """
    target = as_matrix(plain.packing, plain.target)
    members = _block_members(plain)
    has_variance = target.diagonal() > SINGULAR * _diagonal_scales(plain)
    fixed = members[has_variance[members]]
    free = np.setdiff1d(np.flatnonzero(has_variance), members)

    deviations = np.sqrt(target.diagonal()[fixed])
    values, vectors = dense.eigh(target[np.ix_(fixed, fixed)] / np.outer(deviations, deviations))
    is_nonzero = values > SINGULAR * fixed.size
    roots = np.sqrt(values[is_nonzero])
    vectors = vectors[:, is_nonzero]

    h22 = None
    h21: Array | float = 1.0
    if plain.weight is not None:
        weights = plain.packing.full(plain.weight)
        h21 = weights[np.ix_(free, fixed)]
        h22 = principal_block(weights, free)
        np.fill_diagonal(h22, 0.0)
    return Layout(
        fixed,
        free,
        a11=deviations[:, None] * vectors * roots,
        a11_inverse=(vectors / roots).T / deviations,
        r21=target[np.ix_(free, fixed)],
        r22=principal_block(target, free),
        radii=np.sqrt(target.diagonal()[free]),
        h22=h22,
        h21=h21,
    )


def negative_direction(plain: Plain) -> Array | None:
    """A vector v on the fixed block R with vᵀRv < 0, which proves that no PSD matrix contains R.

    None if the block is semidefinite, to rounding.
    """
    members = _block_members(plain)
    if not members.size:
        return None
    deviations = np.sqrt(_diagonal_scales(plain)[members])
    block = as_matrix(plain.packing, plain.target)[np.ix_(members, members)]
    values, vectors = dense.eigh(block / np.outer(deviations, deviations))
    if values[0] >= -INDEFINITE * members.size:
        return None
    direction = np.zeros(plain.packing.n)
    direction[members] = vectors[:, 0] / deviations
    return direction


def _block_members(plain: Plain) -> Array:
    """The variables with a fixed entry off the diagonal."""
    i, j = plain.packing.coordinates(plain.model.bounds.index)
    return np.union1d(i[i != j], j[i != j])


def _diagonal_scales(plain: Plain) -> Array:
    """The scale of each diagonal entry of the plain form, positive even where the entry is zero."""
    return plain.scales.unit[plain.packing.diagonal] / plain.root**2
