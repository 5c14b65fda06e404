"""Replace each term that has no barrier by its epigraph: helper unknowns, limits and cones."""

import math
from dataclasses import replace

import numpy as np

from cvxnear.linalg import Array, cost
from cvxnear.linalg.entries import Entries, spread
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior.sides import kind_of
from cvxnear.model import Block, Model, Point, Term
from cvxnear.model.functions import Function, Interval, Semidefinite
from cvxnear.model.functions.epigraph import Kind, Membership
from cvxnear.psd import Packing
from cvxnear.reduce.presolve import Prepared


def can_lift(model: Model, seconds: float) -> bool:
    """Whether an iteration could then take less than that. Second-order cones have no barrier."""
    terms = [term for term in model.terms if kind_of(term) is None]
    order = max([0, *(max(min(t.map.size, model.size), t.function.dense_block()) for t in terms)])
    return cost.cholesky(order) < seconds and not any(term.function.is_round for term in terms)


def lift(prepared: Prepared) -> "Lifted":
    """It is only kept if there is something to lift, since it would keep a large model alive."""
    is_needed = any(kind_of(term) is None for term in prepared.model.terms)
    return prepared.form(Lifted) if is_needed else Lifted(prepared)


class Lifted:
    """`prepared` has the helpers after x, and the terms that stay before the new ones."""

    def __init__(self, original: Prepared) -> None:
        self.original = self.prepared = original
        model, scales = original.model, original.scales
        self.kept = [k for k, term in enumerate(model.terms) if kind_of(term)]
        self.sources: list[tuple[int, Entries]] = []  # a term, and a new one's rows on it
        if len(self.kept) == len(model.terms):
            return
        lifted = {k: term for k, term in enumerate(model.terms) if k not in self.kept}
        sizes = {k: term.function.pooled(scales.arguments[k]) for k, term in lifted.items()}
        forms = {k: term.function.epigraph(sizes[k]) for k, term in lifted.items()}
        costs = np.concatenate([form.cost for form in forms.values()])
        self.width, start = model.size + costs.size, model.size
        terms = [replace(model.terms[k], map=self._widened(model.terms[k].map)) for k in self.kept]
        for k, form in forms.items():
            terms += [self._term(k, own, sizes[k][0], start) for own in form.memberships]
            start += form.cost.size
        self.prepared = self._extended(costs, terms)

    def _term(self, k: int, membership: Membership, size: float, first_helper: int) -> Term:
        """For a membership in the epigraph of term k, whose argument is in units of `size`."""
        term, length = self.original.model.terms[k], membership.rows.shape[0]
        function, factors = _function(membership.kind, length)
        rows, columns, values = Matrix(membership.rows).entries().scale(factors)
        assert rows is not None
        own, helpers = columns < term.map.size, columns >= term.map.size
        of_argument = Entries(rows[own], columns[own], values[own] / size)
        through = term.map.written.entries().take(columns[own]).scale(of_argument.values)
        direct = Entries(
            rows[helpers], columns[helpers] - term.map.size + first_helper, values[helpers]
        )
        offset = of_argument.apply(spread(term.offset, term.map.size), length)
        self.sources.append((k, of_argument))
        matrix = Matrix.of([through.move(rows[own]), direct], length, self.width)
        return Term(matrix, factors * membership.constant + offset, function, term.label)

    def _widened(self, linear_map: LinearMap) -> LinearMap:
        if isinstance(linear_map, Slice):
            return replace(linear_map, width=self.width)
        return Matrix.of([linear_map.written.entries()], linear_map.size, self.width)

    def _extended(self, costs: Array, terms: list[Term]) -> Prepared:
        """An epigraph's helpers and rows are of size 1."""
        model, scales, zeros = self.original.model, self.original.scales, np.zeros(costs.size)
        whole = replace(
            model,
            blocks=(*model.blocks, Block("helpers", costs.shape, model.size)),
            weight=np.append(model.weight, zeros),
            target=np.append(model.target, zeros),
            linear=np.append(np.zeros(model.size) if model.linear is None else model.linear, costs),
            squares=tuple(replace(s, map=self._widened(s.map)) for s in model.squares),
            terms=tuple(terms),
        )
        arguments = [scales.arguments[k] for k in self.kept]
        arguments += [np.ones(term.map.size) for term in terms[len(self.kept) :]]
        unit, slope = (
            np.append(scales.unit, zeros + 1),
            np.append(scales.slope, zeros + scales.energy),
        )
        return Prepared(whole, replace(scales, unit=unit, slope=slope, arguments=tuple(arguments)))

    def multipliers(self, ys: list[Array]) -> list[Array]:
        """Those of the original terms."""
        found = dict(zip(self.kept, ys, strict=False))
        for (k, rows), y in zip(self.sources, ys[len(self.kept) :], strict=True):
            size = self.original.model.terms[k].map.size
            found[k] = found.get(k, 0.0) + rows.transpose_apply(y, size)
        return [found[k] for k in range(len(found))]

    def point(self, x: Array, multipliers: list[Array], slacks: dict[int, Array]) -> Point:
        """`slacks` are those of the cones, by their new numbers."""
        model = self.original.model
        x, own = x[: model.size], {k: slacks.get(j) for j, k in enumerate(self.kept)}
        found = ((floor, own.get(floor.term)) for floor in model.floors)
        projected = (self.original.within(floor, x) if z is None else z for floor, z in found)
        return Point(x, multipliers, tuple(projected))


def _function(kind: Kind, length: int) -> tuple[Function, Array]:
    """For a membership, with the factors that put its rows in that function's form."""
    if kind == Kind.NONNEGATIVE:
        return Interval(0.0, np.inf), np.ones(length)
    assert kind == Kind.SEMIDEFINITE
    packing = Packing(math.isqrt(2 * length))
    return Semidefinite(packing), packing.multiplicity() ** -0.5
