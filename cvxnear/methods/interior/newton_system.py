"""Newton's equations (Q + Σ Aᵀ D A) Δx = −gradient, within the null space of the equalities.

Q is the objective's Hessian, and each group of terms has its map A and its Hessian D.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import is_scalar
from cvxnear.linalg.maps import LinearMap, Slice, regression_of
from cvxnear.linalg.subspace import NullSpace
from cvxnear.methods.interior.cone_hessians import cone_hessian, cone_hessian_seconds
from cvxnear.methods.interior.interior_settings import SETTINGS
from cvxnear.methods.interior.merged_cones import MergedCones
from cvxnear.methods.interior.term_groups import SecondOrderGroup, SemidefiniteGroup, TermGroup
from cvxnear.model import Model
from cvxnear.psd import Packing

MATRIX_COPIES = 6  # a system holds about this many copies of its largest matrices at once


class NewtonSystem:
    """A way to factorise and solve Newton's equations."""

    error = 0.0  # of the last solve, relative to the iterate
    has_lost_pivot = False  # the last factorisation met one that is mostly rounding error

    def __init__(self, model: Model, groups: Sequence[TermGroup], space: NullSpace) -> None:
        self.model = model
        self.space = space
        self.cones = [group for group in groups if isinstance(group, SemidefiniteGroup)]
        self.others = [group for group in groups if not isinstance(group, SemidefiniteGroup)]

    @staticmethod
    def costs(model: Model) -> tuple[float, float]:
        """The estimated seconds of one factorisation, and the bytes that it needs."""
        raise NotImplementedError

    def factorise(self) -> None:
        """Form and factorise the equations, once the groups have been linearised."""
        raise NotImplementedError

    def solve(self, gradient: Array) -> Array:
        """Return Δx, and set the groups' directions from it."""
        raise NotImplementedError


class PrimalSystem(NewtonSystem):
    """A dense Cholesky factor of Q + Σ Aᵀ D A, on the unknowns that the equalities leave free."""

    @staticmethod
    def costs(model: Model) -> tuple[float, float]:
        """The seconds to form and factorise a matrix over all the unknowns, and its bytes."""
        n = model.size
        seconds = cost.cholesky(n) + 4 * cost.PASS * n**2
        entries = MATRIX_COPIES * n**2 + 2 * n * sum(mapped.map.size for mapped in model.mapped)
        cone_groups = defaultdict[tuple[Packing, bool], list[LinearMap]](list)
        for term in model.terms:
            cone = term.function.cone
            is_variable = isinstance(term.map, Slice)
            if cone:
                cone_groups[cone.packing, is_variable].append(term.map)
                entries += MATRIX_COPIES * term.map.size**2
            elif not is_variable:
                seconds += cost.FLOP * term.map.size * n**2
        for (packing, _), maps in cone_groups.items():
            seconds += cone_hessian_seconds(maps, packing)
        return seconds, 8.0 * entries

    def __init__(self, model: Model, groups: Sequence[TermGroup], space: NullSpace) -> None:
        """Forms the objective's Hessian Q, which stays the same throughout."""
        super().__init__(model, groups, space)
        self.objective_hessian = np.diag(model.weight).T
        for square in model.squares:
            if regression := regression_of(square.map):
                self.objective_hessian += regression.normal(model.size)
            else:
                self.objective_hessian += square.map.written.normal(np.ones(square.map.size))
        self.cone_hessians = [
            group if isinstance(group, MergedCones) else cone_hessian(group) for group in self.cones
        ]
        self.normals: dict[TermGroup, Array] = {}  # AᵀA, where D's diagonal is a multiple of I

    def factorise(self) -> None:
        """Add up Q + Σ Aᵀ D A, reduce it to the free unknowns, and factorise it."""
        matrix = self.without_cones()
        for hessian in self.cone_hessians:
            hessian.add_to(matrix)
        matrix = self.space.reduce_hessian(matrix)
        self.factor = regularised_cholesky(matrix, matrix.diagonal())
        pivots = self.factor.diagonal() ** 2
        self.has_lost_pivot = bool((pivots < SETTINGS.lost_pivot * matrix.diagonal()).any())

    def without_cones(self) -> Array:
        """The upper triangle of Q + Σ Aᵀ D A over all groups but the semidefinite cones."""
        matrix = self.objective_hessian.copy(order="F")
        for group in self.others:
            self._add_hessian(matrix, group)
        return matrix

    def _add_hessian(self, matrix: Array, group: TermGroup) -> None:
        """Add Aᵀ D A to the matrix, for a group whose D is diagonal plus blocks of rank one."""
        diagonal, coefficients, vectors = group.hessian()
        if is_scalar(diagonal):
            if group not in self.normals:
                self.normals[group] = group.rows.normal(np.ones(group.size.size))
            matrix += diagonal * self.normals[group]
        else:
            group.rows.add_normal(matrix, np.maximum(diagonal, 0.0))
        if isinstance(group, SecondOrderGroup):  # whose diagonal is −coefficients / 2 at the heads
            matrix -= group.heads.normal(np.atleast_1d(coefficients) / 2)
        if vectors is not None:
            in_x = group.adjoint_by_cone(vectors)
            matrix += dense.times(in_x.T * coefficients, in_x)

    def solve(self, gradient: Array) -> Array:
        """The Newton direction Δx for that gradient. It also sets the groups' directions."""
        dx = self.space.expand(-dense.cholesky_solve(self.factor, self.space.reduce(gradient)))
        for group in (*self.cones, *self.others):
            group.set_direction(dx)
        return dx


def regularised_cholesky(upper: Array, sizes: Array) -> Array:
    """The Cholesky factor of an upper triangle plus ridge · diag(sizes), for the least ridge.

    `sizes` are those of the terms that each diagonal entry was summed from, and so measure its
    rounding error. An empty row gets a pivot as large as the largest.
    """
    if not sizes.min(initial=1.0) > 0:
        sizes = np.where(sizes > 0, sizes, sizes.max(initial=1.0) / SETTINGS.ridges[0])
    for ridge in SETTINGS.ridges:
        trial = np.array(upper, order="F")
        trial.T.reshape(-1)[:: len(trial) + 1] += ridge * sizes  # its diagonal
        factor = dense.cholesky(trial) if trial.size else trial
        if factor is not None:
            return factor
    raise np.linalg.LinAlgError("Newton's equations are singular")
