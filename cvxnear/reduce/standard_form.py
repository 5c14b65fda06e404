"""Separate a model's equalities from its inequalities, and eliminate the equalities."""

from dataclasses import dataclass, replace

import numpy as np

from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spread
from cvxnear.linalg.matrix import Matrix
from cvxnear.linalg.subspace import NullSpace
from cvxnear.model import Bounds, Point, Term
from cvxnear.model.functions import Interval
from cvxnear.reduce.implied_faces import face_equations
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.reduction import Reduction


@dataclass(kw_only=True)
class StandardForm(Prepared):
    """A model whose terms hold no equality, over x = start + a move within `space`.

    Its only bounds are fixed entries. An answer has a multiplier for each term, and then one for
    the rows of `space`.
    """

    space: NullSpace
    start: Array
    loose: Bounds  # those that do not fix their entry; if there are any, they are the last term

    def on_bounds(self, x: Array, multipliers: list[Array]) -> Array:
        """x, with each entry put on its bound if it is nearer to it than its multiplier to zero."""
        loose = self.loose
        if not loose.index.size:
            return x
        y = multipliers[len(self.model.terms) - 1]
        values = x[loose.index]
        limits = loose.interval.active_limits(y)
        distances = np.abs(values - limits) / np.maximum(
            self.scales.unit[loose.index], dense.largest(values)
        )
        is_held = distances < np.abs(y) / self.scales.slope[loose.index]
        result = x.copy()
        result[loose.index] = np.where(is_held, limits, values)
        return result


class EliminateEqualities(Reduction[Prepared, Point]):
    """Gathers the rows with equal limits, and Z N = 0 for each cone on a face, in a null space.

    The bounds that do not fix their entry become one more term, so that all inequalities are terms.
    """

    def apply(self, prepared: Prepared, /) -> StandardForm:
        """The standard form, which starts near the objective's target and meets the equalities."""
        self.model = model = prepared.model
        scales = prepared.scales
        # By the number of a term: which rows it keeps, and its equalities on its own argument.
        self.kept_rows: dict[int, Array | slice] = {}
        self.equations: dict[int, Matrix] = {}
        terms = []
        rows = [np.zeros((0, model.size))]
        values = [np.zeros(0)]
        for k, term in enumerate(model.terms):
            limits = term.function.interval
            cone = term.function.cone
            if limits:
                lower, upper = limits.ends(term.map.size)
                is_equal = lower == upper
                self.equations[k] = Matrix.picking(np.flatnonzero(is_equal), term.map.size)
                rows.append(term.map.written.take(is_equal).array())
                values.append((lower - term.offset)[is_equal])
                if (lower < upper).any():
                    self.kept_rows[k] = lower < upper
                    terms.append(_inequalities(term, lower, upper))
                continue
            if cone and cone.null is not None:
                self.equations[k] = Matrix(face_equations(cone.packing, cone.null))
                rows.append(term.map.written.adjoint(self.equations[k].array().T).T)
                values.append(self.equations[k].apply(np.zeros(term.map.size) - term.offset))
            self.kept_rows[k] = slice(None)
            terms.append(term)
        sizes = [scales.arguments[k][kept] for k, kept in self.kept_rows.items()]

        fixed = model.bounds.subset(model.bounds.fixed)
        loose = model.bounds.subset(~model.bounds.fixed)
        if loose.index.size:
            terms.append(Term(Matrix.picking(loose.index, model.size), 0.0, loose.interval, ""))
            sizes.append(scales.unit[loose.index])
        space = NullSpace(np.vstack(rows), np.concatenate(values), fixed.index, scales.unit)
        return StandardForm(
            replace(model, terms=tuple(terms), bounds=fixed),
            replace(scales, arguments=tuple(sizes)),
            space=space,
            loose=loose,
            start=space.make_feasible(model.bounds.clip(model.target.copy())),
        )

    def invert(self, point: Point, /) -> Point:
        """Hand the multipliers of the inequalities and of the equalities back to their terms."""
        if not point.multipliers:  # a ray
            return point
        multipliers = [np.zeros(term.map.size) for term in self.model.terms]
        for (k, kept), y in zip(self.kept_rows.items(), point.multipliers, strict=False):
            multipliers[k][kept] = y
        remaining = point.multipliers[-1]
        for k, equations in self.equations.items():
            multipliers[k] += equations.adjoint(remaining[: equations.size])
            remaining = remaining[equations.size :]
        return point._replace(multipliers=multipliers)


def _inequalities(term: Term, lower: Array, upper: Array) -> Term:
    """The constraint lower ≤ A x + b ≤ upper, without the rows whose limits are equal."""
    is_kept = lower < upper
    return Term(
        term.map.written.take(is_kept),
        spread(term.offset, is_kept.size)[is_kept],
        Interval(lower[is_kept], upper[is_kept]),
        term.label,
    )
