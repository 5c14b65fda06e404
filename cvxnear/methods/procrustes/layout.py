"""Recognise Knol and ten Berge's problem in a plain model, and put it in their order."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxnear.judge.certificates import MARGIN
from cvxnear.linalg import Array, dense
from cvxnear.model.declined import Declined
from cvxnear.psd.packing import ROOT2, Packing
from cvxnear.reduce.faces import SINGULAR
from cvxnear.reduce.plain import Plain

EDGE = 1e-12  # a row this near to its radius has reached it
FEW_WEIGHTS = 0.1  # up to this share of the entries, a sparse product beats a dense one


class Seen(NamedTuple):
    weights: sp.csr_array
    targets: Array
    places: Array  # in the upper triangle of a matrix that is stored by columns


@dataclass(frozen=True)
class Layout:
    """minimise ½ Σ H ∘ (G − R)²  subject to  G ⪰ 0,  G₁₁ = R₁₁,  diag G₂₂ = diag R₂₂.

    G = AAᵀ with A = [A₁₁ 0; A₂₁ A₂₂]. Only the free rows A₂ = [A₂₁ A₂₂] move; A₂₂ is their *tail*.
    Variables without variance have zero rows in A, and are left out.
    """

    block: Array  # the variables of R₁₁
    free: Array  # those of R₂₂
    root: Array  # A₁₁, with as many columns as R₁₁ has rank
    inverse: Array  # a left inverse of A₁₁
    cross: Array  # R₂₁
    target: Array  # R₂₂
    radii: Array  # the lengths of the free rows
    weights: Array | None  # H₂₂ with a zero diagonal; None if all of H is 1
    cross_weights: Array | float  # H₂₁
    is_ball: bool = False  # the rows may be shorter than their radii, and diag R₂₂ does not count

    @classmethod
    def of_balls(cls, target: Array, radii: Array, weights: Array | None) -> "Layout":
        """For a target with a zero diagonal."""
        free, empty = np.arange(radii.size), np.zeros((0, 0))
        return cls(free[:0], free, empty, empty, target[:, :0], target, radii, weights, 1.0, True)

    def weighted(self, matrix: Array) -> Array:
        return matrix if self.weights is None else self.weights * matrix

    @cached_property
    def size(self) -> float:
        """That of the objective's terms."""
        return float(self.weighted(self.target**2).sum())

    @cached_property
    def seen(self) -> Seen | None:
        """The entries with a weight, if they are few enough to be worth picking out."""
        if self.weights is None or np.count_nonzero(self.weights) > FEW_WEIGHTS * self.weights.size:
            return None
        i, j = np.nonzero(self.weights)
        places = np.minimum(i, j) + len(self.weights) * np.maximum(i, j)
        return Seen(sp.csr_array(self.weights), self.target[i, j], places)

    @cached_property
    def neighbours(self) -> tuple[Array, Array]:
        """For each free row, Σ weight · ‖a‖² over the other rows, and how many carry most of it."""
        lengths = dense.row_products(self.root, self.root)
        across = np.broadcast_to(self.cross_weights * lengths, self.cross.shape)
        terms = np.hstack([across, self.weighted(np.ones(self.target.shape)) * self.radii**2])
        totals = terms.sum(axis=1)
        counts = totals**2 / (dense.row_products(terms, terms) + dense.NEAR_ZERO)
        return totals, np.maximum(counts, 1.0)

    @property
    def head(self) -> int:
        """The number of columns before the tail."""
        return self.root.shape[1]

    def on_spheres(self, rows: Array) -> Array:
        """Or within the balls."""
        lengths = dense.row_norms(rows)
        factors = self.radii / np.where(lengths > 0, lengths, 1.0)
        return rows * (np.minimum(factors, 1.0) if self.is_ball else factors)[:, None]

    def at_edge(self, rows: Array) -> Array:
        return dense.row_products(rows, rows) > (1 - EDGE) * self.radii**2

    def moments(self, rows: Array) -> Array:
        """AᵀA."""
        moments = dense.times(rows.T, rows)
        moments[: self.head, : self.head] += dense.times(self.root.T, self.root)
        return moments

    def factor(self, rows: Array, n: int) -> Array:
        """A, in the model's order."""
        factor = np.zeros((n, rows.shape[1]))
        factor[self.block, : self.head], factor[self.free] = self.root, rows
        return factor


def as_matrix(packing: Packing, isometric: Array) -> Array:
    return packing.full(isometric / np.sqrt(packing.multiplicity()))


def as_isometric(packing: Packing, upper: Array) -> Array:
    return ROOT2 * packing.from_matrix(upper)


def require_layout(plain: Plain) -> None:
    """Raises Declined unless the model has a fixed diagonal, and at most one fixed block."""
    packing, bounds, name = plain.packing, plain.model.bounds, plain.model.blocks[0].name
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
    fixed = np.zeros((packing.n, packing.n), bool)
    fixed[i, j] = fixed[j, i] = True
    if not fixed.diagonal().all():
        k = fixed.diagonal().argmin()
        raise Declined(f"the diagonal entry {name}[{k}, {k}] is not fixed")
    members = _members(plain)
    gaps = members[np.argwhere(~fixed[np.ix_(members, members)])]
    if gaps.size:
        entry = f"{name}[{gaps[0, 0]}, {gaps[0, 1]}]"
        raise Declined(f"the fixed entries do not form one principal block: {entry} is free")


def lay_out(plain: Plain) -> Layout:
    """The layout of a model that passes `require_layout`."""
    target, members = as_matrix(plain.packing, plain.target), _members(plain)
    varies = target.diagonal() > SINGULAR * _variances(plain)
    block, free = members[varies[members]], np.setdiff1d(np.flatnonzero(varies), members)
    deviations = np.sqrt(target.diagonal()[block])
    values, vectors = dense.eigh(target[np.ix_(block, block)] / np.outer(deviations, deviations))
    kept = values > SINGULAR * block.size
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    weights, across = None, 1.0
    if plain.weight is not None:
        whole = plain.packing.full(plain.weight)
        weights, across = square_part(whole, free), whole[np.ix_(free, block)]
        np.fill_diagonal(weights, 0.0)
    return Layout(
        block,
        free,
        root=deviations[:, None] * vectors * roots,
        inverse=(vectors / roots).T / deviations,
        cross=target[np.ix_(free, block)],
        target=square_part(target, free),
        radii=np.sqrt(target.diagonal()[free]),
        weights=weights,
        cross_weights=across,
    )


def square_part(matrix: Array, members: Array) -> Array:
    """Of a symmetric matrix, stored by rows. It may be the matrix itself."""
    matrix = matrix.T if matrix.flags.f_contiguous else matrix
    return matrix if members.size == len(matrix) else matrix[np.ix_(members, members)]


def contradiction(plain: Plain) -> Array | None:
    """A vector v on the fixed block with vᵀRv < 0, which no PSD matrix can match."""
    members = _members(plain)
    if not members.size:
        return None
    deviations = np.sqrt(_variances(plain)[members])
    block = as_matrix(plain.packing, plain.target)[np.ix_(members, members)]
    values, vectors = dense.eigh(block / np.outer(deviations, deviations))
    if values[0] >= -MARGIN * members.size:
        return None
    direction = np.zeros(plain.packing.n)
    direction[members] = vectors[:, 0] / deviations
    return direction


def _members(plain: Plain) -> Array:
    """The variables with a fixed entry off the diagonal."""
    i, j = plain.packing.coordinates(plain.model.bounds.index)
    return np.union1d(i[i != j], j[i != j])


def _variances(plain: Plain) -> Array:
    """The scale of each diagonal entry, positive even where the entry is zero."""
    return plain.scales.unit[plain.packing.diagonal] / plain.root**2
