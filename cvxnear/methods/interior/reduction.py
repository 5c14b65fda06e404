"""Split a model into equalities, and members that have an interior within them."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array, dense
from cvxnear.linalg.dense import adjoint
from cvxnear.linalg.entries import spread
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior.equalities import Equalities
from cvxnear.methods.interior.sides import Member
from cvxnear.model import Term
from cvxnear.model.functions import Interval
from cvxnear.psd import Packing
from cvxnear.psd.spectral import face_basis
from cvxnear.reduce.presolve import Prepared

# A matrix at a random point is singular if its singular values span more than this.
SINGULAR = 1e-11


class Reduction:
    """`x` meets the equalities. Those are the rows with equal limits, and Z N = 0 on a face."""

    def __init__(self, prepared: Prepared) -> None:
        self.model, scales = model, _ = prepared.model, prepared.scales
        self.loose: dict[int, Array] = {}  # which rows of an interval are inequalities
        self.equations: dict[int, Matrix] = {}  # a term's equalities, in terms of its argument
        members, rows, values = [], [np.zeros((0, model.size))], [np.zeros(0)]
        for k, (term, size) in enumerate(zip(model.terms, scales.arguments, strict=True)):
            member, wanted = Member(k, term, size), np.zeros(size.size)
            if limits := term.function.interval:
                wanted, upper = limits.ends(size.size)
                self.loose[k], member = wanted < upper, _inequalities(member, wanted, upper)
                self.equations[k] = Matrix.picking(np.flatnonzero(wanted == upper), size.size)
                rows.append(term.map.written.take(wanted == upper).array())
            elif (cone := term.function.cone) and cone.null is not None:
                self.equations[k] = Matrix(_products(cone.packing, cone.null))
                rows.append(term.map.written.adjoint(self.equations[k].array().T).T)
            if k in self.equations:
                values.append(self.equations[k].apply(np.nan_to_num(wanted) - term.offset))
            members += [member] if member.size.size else []
        if (bounds := model.bounds.subset(~model.bounds.fixed)).index.size:
            term = Term(Matrix.picking(bounds.index, model.size), 0.0, bounds.interval, "")
            members.append(Member(len(model.terms), term, scales.unit[bounds.index]))
        movable = np.delete(np.arange(model.size), model.bounds.index[model.bounds.fixed])
        self.equalities = Equalities(np.vstack(rows), np.concatenate(values), movable, scales.unit)
        self.x = self.equalities.restore(model.bounds.clip(model.target.copy()))
        free = self.equalities.free
        moves = np.random.default_rng(0).uniform(-1, 1, (2, free.size)) * scales.unit[free]
        points = [self.x + self.equalities.expand(move) for move in moves]
        self.members = [_on_face(member, points) for member in members]

    def multipliers(self, found: dict[int, Array], gradient: Array) -> list[Array]:
        """Of the terms, from those of the members and the gradient that those leave."""
        left, ys = self.equalities.multipliers(gradient), []
        for k, term in enumerate(self.model.terms):
            ys.append(y := np.zeros(term.map.size))
            y[self.loose.get(k, slice(None))] = found.get(k, 0.0)
            if equations := self.equations.get(k):
                y += equations.adjoint(left[: equations.size])
                left = left[equations.size :]
        return ys


def _inequalities(member: Member, lower: Array, upper: Array) -> Member:
    term, kept = member.term, lower < upper
    offset, function = spread(term.offset, kept.size)[kept], Interval(lower[kept], upper[kept])
    term = replace(term, map=term.map.written.take(kept), offset=offset, function=function)
    return Member(member.number, term, member.size[kept])


def _products(packing: Packing, null: Array) -> Array:
    """The rows that give the real numbers in Z N from the packed Z."""
    halves = np.eye(packing.n)[:, None, None, :] * null.T[:, :, None] / 2
    halves = np.concatenate([halves, 1j * halves]) if packing.is_complex else halves
    rows = packing.pack_stack(halves + adjoint(halves)) * packing.multiplicity()
    return rows.reshape(-1, packing.size)


def _on_face(member: Member, points: list[Array]) -> Member:
    """Leave out the directions in which a cone's matrix vanishes wherever the equalities hold."""
    if not (cone := member.term.function.cone) or member.term.function.barrier:
        return member
    roots = np.sqrt(cone.condensed(member.size))
    if cone.null is not None:
        return member._replace(face=face_basis(roots[:, None] * cone.null))
    matrices = cone.packing.stack(np.array([member.term.argument(x) / member.size for x in points]))
    tall = matrices.reshape(-1, cone.packing.n)
    gram = dense.gram(tall.T)
    if dense.cholesky(gram - SINGULAR * gram.trace() * np.eye(len(gram))) is not None:
        return member  # its singular values span far less, and need not be found
    _, values, vectors = scipy.linalg.svd(tall, full_matrices=False, check_finite=False)
    kept = values > SINGULAR * values[0]
    return member._replace(face=adjoint(vectors[kept])) if 0 < kept.sum() < kept.size else member
