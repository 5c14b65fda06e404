"""Newton's equations (H + Σ Aᵀ D A) Δx = −pull, within the equalities, in two forms."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.entries import is_scalar, spans
from cvxnear.linalg.maps import LinearMap, Slice, regression_of, row_lengths
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior import pullback
from cvxnear.methods.interior.bundle import Bundle
from cvxnear.methods.interior.equalities import Equalities
from cvxnear.methods.interior.response import Response
from cvxnear.methods.interior.sides import Semidefinites, Side
from cvxnear.model import Model
from cvxnear.psd import Packing

# Ridges, relative to the diagonal, that are tried in turn if rounding leaves no Cholesky factor.
RIDGES = 1e-15, 1e-13, 1e-10, 1e-7
# The form over the rows removes what its cancellations have lost in up to so many passes. It stops
# when the next relative change should be below REFINED, or one is above this share of the last.
REFINEMENTS, REFINED, STALLED = 16, 1e-9, 0.8
# Once the last change is larger than this, the stiff part of each cone is kept apart (see
# `response`), provided that this takes no longer than so many plain factorisations.
STIFF_ERROR, STIFF_WORTH = 1e-4, 20
SOLVE_DECOMPOSITIONS = 6  # of each cone: what its share of an iteration's solves amounts to
IMPLIED = 1e-12  # a row whose terms cancel to this share on a random move reads nothing
# A form holds about this many copies of its largest matrices at once.
COPIES = 6


class System:
    error = 0.0  # of the last solve, relative to the iterate

    def __init__(self, model: Model, sides: Sequence[Side], equalities: Equalities) -> None:
        self.model, self.equalities = model, equalities
        self.cones = [side for side in sides if isinstance(side, Semidefinites)]
        self.others = [side for side in sides if not isinstance(side, Semidefinites)]

    @staticmethod
    def costs(model: Model) -> tuple[float, float]:
        """The seconds of one factorisation, and the bytes that it needs."""
        raise NotImplementedError

    def factorise(self) -> None:
        """For sides that have been linearised."""
        raise NotImplementedError

    def solve(self, pull: Array) -> Array:
        """Δx, which the sides have followed."""
        raise NotImplementedError


def cheapest(model: Model) -> type[System]:
    return min(OverUnknowns, OverRows, key=lambda form: form.costs(model)[0])


class OverUnknowns(System):
    """The matrix itself, on the unknowns that the equalities leave free."""

    @staticmethod
    def costs(model: Model) -> tuple[float, float]:
        n = model.size
        seconds, entries = cost.cholesky(n) + 4 * cost.PASS * n**2, COPIES * n**2
        alike = defaultdict[tuple[Packing, bool], list[LinearMap]](list)
        for term in model.terms:
            rows, cone, is_whole = term.map.size, term.function.cone, isinstance(term.map, Slice)
            if cone:
                alike[cone.packing, is_whole].append(term.map)
            elif not is_whole:
                seconds += cost.FLOP * rows * n**2
            entries += COPIES * rows**2 * bool(cone)
        seconds += sum(pullback.cheapest(m, own)[0] for (own, _), m in alike.items())
        return seconds, 8.0 * (entries + 2 * n * sum(term.map.size for term in model.mapped))

    def __init__(self, model: Model, sides: Sequence[Side], equalities: Equalities) -> None:
        super().__init__(model, sides, equalities)
        self.hessian, self.normals = np.diag(model.weight).T, dict[Side, Array]()
        for square in model.squares:
            if regression := regression_of(square.map):
                self.hessian += regression.normal(model.size)
            else:
                self.hessian += square.map.written.normal(np.ones(square.map.size))
        self.pullbacks: dict[Side, pullback.Pullback] = {}
        for cones in (own for own in self.cones if not isinstance(own, Bundle)):
            maps = [member.term.map for member in cones.members]
            _, way = pullback.cheapest(maps, cones.barrier.packing)
            self.pullbacks[cones] = way(maps, cones.barrier)

    def factorise(self) -> None:
        matrix = self.hessian.copy(order="F")
        for cones in self.cones:
            if isinstance(cones, Bundle):
                matrix[cones.span, cones.span] += dense.gram(cones.scaled)
            else:
                self.pullbacks[cones].add(matrix)
        for side in self.others:
            self._add(matrix, side)
        matrix = self.equalities.reduce_hessian(matrix)
        self.factor = _factor(matrix, matrix.diagonal())

    def _add(self, matrix: Array, side: Side) -> None:
        diagonal, along, u = side.curvature()
        if is_scalar(diagonal) and side not in self.normals:
            self.normals[side] = side.rows.normal(np.ones(side.size.size))
        if is_scalar(diagonal):
            matrix += diagonal * self.normals[side]
        else:
            side.rows.add_normal(matrix, np.asarray(diagonal))
        if u is not None:
            pulled = side.adjoints(u)
            matrix += dense.times(pulled.T * along, pulled)

    def solve(self, pull: Array) -> Array:
        step = dense.cholesky_solve(self.factor, self.equalities.reduce(pull))
        move = self.equalities.expand(-step)
        for side in (*self.cones, *self.others):
            side.follow_unknowns(move)
        return move


class OverRows(System):
    """If all cones are floors, their D has a known inverse E, and the matrices can be eliminated.

    All else is rows R with a compliance C: D⁻¹ for a side, I for the objective's squares, and 0
    for equalities. Their forces solve (R E Rᵀ + C) η = R (v − E pull), where v is the move of the
    unknowns outside the matrices.
    """

    @staticmethod
    def costs(model: Model) -> tuple[float, float]:
        others = [term for term in model.mapped if not isinstance(term.map, Slice)]
        if len(others) + len(model.floors) < len(model.mapped):
            return math.inf, math.inf
        if sum(bool(term.function.cone) for term in model.terms) > len(model.floors):
            return math.inf, math.inf
        singles = _weighted(model).size + model.bounds.index.size
        lengths = np.append(np.ones(singles, int), row_lengths([term.map for term in others]))
        count, nonzeros = lengths.size, float(lengths.sum())
        loose = model.size - sum(floor.cone.packing.size for floor in model.floors)
        seconds = cost.cholesky(count) + cost.cholesky(loose) + cost.FLOP * count**2 * loose
        entries: float = count**2 + (count + loose) * loose
        for floor in model.floors:
            used = min(floor.cone.packing.size, nonzeros)
            seconds += Response.plan(floor.cone.packing, lengths)[0] + 4 * cost.PASS * count**2
            seconds += SOLVE_DECOMPOSITIONS * floor.cone.prox_seconds(0)
            entries += used * (used + count)
        return seconds, 8.0 * (COPIES * entries + 2 * nonzeros)

    def __init__(self, model: Model, sides: Sequence[Side], equalities: Equalities) -> None:
        super().__init__(model, sides, equalities)
        weighted = _weighted(model)
        parts = [side.rows for side in self.others] + [s.map.written for s in model.squares]
        parts.append(Matrix.picking(weighted, model.size).scaled(np.sqrt(model.weight[weighted])))
        self.loose = np.ones(model.size, bool)  # the unknowns outside the matrices
        for span in (span for cones in self.cones for span in cones.spans):
            self.loose[span] = False
        rigid = [Matrix.picking(model.bounds.index[model.bounds.fixed], model.size)]
        rigid.append(Matrix(equalities.rows))
        self.rows = Matrix.stacked(parts + [self._off_faces(rows) for rows in rigid])
        self.spans = spans([side.size.size for side in self.others])
        self.compliance = 1.0 * (np.arange(self.rows.size) < sum(part.size for part in parts))
        self.responses: list[Response] = []
        for cones in self.cones if self.rows.size else ():
            for k, span in enumerate(cones.spans):
                chosen = np.zeros(model.size, bool)
                chosen[span] = True
                self.responses.append(Response(cones.barrier, k, self.rows.columns(chosen)))
        self.outside = self.rows.columns(self.loose).array()
        self.stiff_seconds = 0.0  # that a cone may take to keep its stiff part apart

    def _off_faces(self, rows: Matrix) -> Matrix:
        """Without the equalities that the cones' faces imply. Their pivots would be rounding."""
        if all(member.face is None for cones in self.cones for member in cones.members):
            return rows
        rng, move = np.random.default_rng(0), 1.0 * self.loose
        for cones in self.cones:
            scaled = cones.barrier.yielding(rng.normal(size=cones.size.size) / cones.size)
            move += cones.map.adjoint(cones.barrier.unscaled(scaled))
        is_felt = rows.apply(move) ** 2 > IMPLIED**2 * rows.squared.apply(move**2)
        return rows.take(is_felt | (rows.squared.apply(1.0 * self.loose) > 0))

    def factorise(self) -> None:
        self.soft, self.is_exact = [side.curvature(inverse=True) for side in self.others], False
        matrix, sizes, stiff = self._of_cones()
        own = self.compliance.copy()
        self.cancelled = 0.0  # the relative error of a ball's compliance along u, a difference
        for (diagonal, along, u), at in zip(self.soft, self.spans, strict=True):
            own[at] = diagonal
            if u is not None:
                block, pushed = matrix[at, at], (u.T * along).T
                for ball, left, right in zip(spans([u.shape[1]] * len(u)), pushed, u, strict=True):
                    block[ball, ball] += np.multiply.outer(left, right)
                sizes[at] += (pushed * u).ravel()
                self.cancelled = max(self.cancelled, dense.CHOLESKY_ERROR * (u * u).sum(1).max())
        np.fill_diagonal(matrix, matrix.diagonal() + own)
        sizes += own
        if self.outside.size:  # adding a multiple of their own equations keeps the matrix definite
            lengths = (self.outside**2 / np.where(sizes > 0, sizes, np.inf)[:, None]).sum(axis=0)
            self.slack = 1 / np.where(lengths > 0, lengths, 1.0)
            matrix += dense.times(self.outside * self.slack, self.outside.T).T
        self.factor = _factor(matrix.T, np.maximum(sizes, matrix.diagonal()))
        for rows in stiff:
            self.factor = dense.with_rows(self.factor, rows)
        self.response = dense.cholesky_solve(self.factor, self.outside)
        outer = dense.times(self.outside.T, self.response)
        self.outer_factor = _factor(outer, outer.diagonal())

    def _of_cones(self) -> tuple[Array, Array, Iterator[Array]]:
        """R E Rᵀ, the sizes of the terms that its diagonal is the sum of, and what is apart."""
        total, sizes, stiff = None, np.zeros(self.rows.size), []
        for response in self.responses:
            if self.stiff_seconds:
                part, own, bands = response.apart(self.stiff_seconds)
                stiff.append(bands)
            else:
                part, own = response.whole()
            part, sizes = part if part.flags.c_contiguous else part.T, sizes + own
            total = part if total is None else np.add(total, part, out=total)
        return np.zeros((sizes.size, sizes.size)) if total is None else total, sizes, chain(*stiff)

    def _moves(self, forces: Array) -> Array:
        """C forces."""
        moves = self.compliance * forces
        for curvature, at in zip(self.soft, self.spans, strict=True):
            moves[at] = curvature.times(forces[at])
        return moves

    def solve(self, pull: Array) -> Array:
        scaled, forces, move, self.error = self._refined(pull)
        if self.error > STIFF_ERROR and not self.stiff_seconds:
            self.stiff_seconds = STIFF_WORTH * self.costs(self.model)[0]
            self.factorise()
            scaled, forces, move, self.error = self._refined(pull)
        self.error = max(self.error, self.cancelled)
        for cones, own in scaled.items():
            cones.barrier.follow_scaled(own)
        moves = self._moves(forces)  # R Δx, without the rounding that D would magnify
        for side, at in zip(self.others, self.spans, strict=True):
            side.follow(moves[at])
        return self.equalities.expand(move[self.equalities.free])

    def _refined(self, pull: Array) -> tuple[dict[Semidefinites, Array], Array, Array, float]:
        """The matrices' moves, the forces, Δx, and the last change relative to the iterate.

        The former stay between the factors: E would magnify their rounding by 1/μ².
        """
        scaled = {cones: 0 * cones.barrier.centre for cones in self.cones}
        forces, move, left, error = 0 * self.compliance, np.zeros(pull.size), pull, math.inf
        for refinement in range(1 + REFINEMENTS):
            before, last = dict(scaled), error
            self._yield_to(left, scaled, move)
            miss = self.rows.apply(move) - self._moves(forces)
            change = dense.cholesky_solve(self.factor, miss)
            if self.outside.size:
                pushed = left[self.loose] + dense.times(self.outside.T, change)
                moved = -dense.cholesky_solve(self.outer_factor, pushed)
                change += dense.times(self.response, moved)
                move[self.loose] += moved + self.slack * left[self.loose]
            forces += change
            self._yield_to(self.rows.adjoint(change), scaled, move)
            if self.is_exact:  # the last solve with this factor has needed no refinement
                return scaled, forces, move, 0.0
            if refinement:
                changes = ((scaled[own] - was) / own.barrier.means for own, was in before.items())
                error = max(map(dense.largest, changes), default=0.0)
                self.is_exact = refinement == 1 and error < REFINED
                if error**2 < REFINED * min(last, 1.0) or not error <= STALLED * last:
                    break
            left = pull + self.rows.adjoint(forces)
            for cones, own in scaled.items():
                left -= cones.map.adjoint(cones.barrier.force_of(own))
        return scaled, forces, move, error

    def _yield_to(self, force: Array, scaled: dict[Semidefinites, Array], move: Array) -> None:
        """Subtract E force from the moves."""
        move *= self.loose
        for cones in self.cones:
            scaled[cones] = scaled[cones] - cones.barrier.yielding(cones.map.apply(force))
            move += cones.map.adjoint(cones.barrier.unscaled(scaled[cones]))


def _weighted(model: Model) -> Array:
    """The unknowns that have a weight and can move."""
    is_weighted = model.weight > 0
    is_weighted[model.bounds.index[model.bounds.fixed]] = False
    return np.flatnonzero(is_weighted)


def _factor(matrix: Array, sizes: Array) -> Array:
    """Of the upper triangle, whose diagonal has been summed from terms of those sizes."""
    if not sizes.min(initial=1.0) > 0:
        sizes = np.where(sizes > 0, sizes, sizes.max(initial=1.0) / RIDGES[0])
    for ridge in RIDGES:
        trial = np.array(matrix, order="F")
        trial.T.reshape(-1)[:: len(trial) + 1] += ridge * sizes
        if (factor := dense.cholesky(trial) if trial.size else trial) is not None:
            return factor
    raise np.linalg.LinAlgError("Newton's equations are singular")
