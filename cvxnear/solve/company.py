"""Run INTERIOR once on several tiny models, whose calls of NumPy outweigh their work.

The judge still sees each model alone. One that it does not pass is solved alone afterwards.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxnear.judge.verdict import Judge
from cvxnear.linalg.entries import joined, spans, typical
from cvxnear.linalg.maps import LinearMap, Slice
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior import Interior
from cvxnear.model import Bounds, Model, Options, Point, Result, Square
from cvxnear.model.result import OPTIMAL
from cvxnear.reduce.presolve import Prepared
from cvxnear.reduce.scales import Scales
from cvxnear.solve.monitor import Monitor
from cvxnear.solve.polish import polish
from cvxnear.solve.routing import Plan
from cvxnear.solve.run import POLISH_SHARE

# With more unknowns or rows than this, the dense matrices cost more than the shared calls save.
MOST_UNKNOWNS, MOST_ROWS = 120, 2000
# The models share one μ, so their energies must be within this factor of each other.
ENERGY_SPREAD = 100.0
# A company breaks up after this many iterations, or this many looks by the judge.
MOST_ITERATIONS, MOST_LOOKS = 25, 2


def in_company(plans: Sequence[Plan], options: Options, started: float) -> list[Plan]:
    """The plans, with those settled whose optimum is found in this way."""
    found: dict[int, Result] = {}
    # A table of iterations, and a limit on them, refer to one model.
    for company in () if options.verbose or options.max_iters else _companies(plans):
        with suppress(np.linalg.LinAlgError):
            found |= _optima({k: plans[k].prepared for k in company}, options, started)
    return [own._replace(settled=found.get(k, own.settled)) for k, own in enumerate(plans)]


def _companies(plans: Sequence[Plan]) -> list[list[int]]:
    waiting = [k for k, own in enumerate(plans) if own.method is Interior and not own.settled]
    companies, rows, unknowns, ceiling = list[list[int]](), 0, 0, -np.inf
    for k in sorted(waiting, key=lambda k: plans[k].prepared.scales.energy):
        model, energy = plans[k].prepared.model, plans[k].prepared.scales.energy
        own = sum(mapped.map.size for mapped in model.mapped)
        rows, unknowns = rows + own, unknowns + model.size
        if unknowns > MOST_UNKNOWNS or rows > MOST_ROWS or energy > ceiling:
            companies.append([])
            rows, unknowns, ceiling = own, model.size, ENERGY_SPREAD * energy
        companies[-1].append(k)
    return [company for company in companies if len(company) > 1]


def _optima(members: dict[int, Prepared], options: Options, started: float) -> dict[int, Result]:
    monitor, eps = Monitor(Interior.name, options, MOST_ITERATIONS, started), options.eps
    method, looks = Interior(_side_by_side(list(members.values())), options), 0
    found: dict[int, Result] = {}
    while len(found) < len(members) and looks < MOST_LOOKS and not monitor.exhausted:
        primal, dual, is_stuck, _ = method.step(eps)
        monitor.record(primal, dual)
        if is_stuck:
            break
        if not max(primal, dual) <= eps:
            continue
        looks, points = looks + 1, _apart(method.point(), [p.model for p in members.values()])
        for (k, prepared), point in zip(members.items(), points, strict=True):
            if k not in found and (result := _ruling(prepared, point, eps)).status == OPTIMAL:
                found[k] = replace(result, history=monitor.history.copy())
    return found


def _ruling(prepared: Prepared, point: Point, eps: float) -> Result:
    return Judge(prepared.model, eps).point(polish(prepared, point, POLISH_SHARE * eps))


def _side_by_side(members: Sequence[Prepared]) -> Prepared:
    models, scales = [own.model for own in members], [own.scales for own in members]
    places = spans([model.size for model in models])
    pairs, width = list(zip(models, places, strict=True)), places[-1].stop
    squares = [(own, at) for model, at in pairs for own in model.squares]
    rows = [_placed(own.map.written, at, width).written for own, at in squares]
    offset = joined([own.offset for own, _ in squares])
    whole = Model(
        tuple(replace(b, start=b.start + at.start) for model, at in pairs for b in model.blocks),
        joined([model.weight for model in models]),
        joined([model.target for model in models]),
        joined([np.zeros(m.size) if m.linear is None else m.linear for m in models]),
        Bounds(
            np.concatenate([model.bounds.index + at.start for model, at in pairs]),
            joined([model.bounds.lower for model in models]),
            joined([model.bounds.upper for model in models]),
        ),
        (Square(Matrix.stacked(rows), offset, ""),) if squares else (),
        tuple(replace(t, map=_placed(t.map, at, width)) for m, at in pairs for t in m.terms),
    )
    unit, slope = joined([own.unit for own in scales]), joined([own.slope for own in scales])
    energy = typical(np.array([own.energy for own in scales]))
    return Prepared(whole, Scales(unit, slope, energy, sum((own.arguments for own in scales), ())))


def _placed(linear_map: LinearMap, at: slice, width: int) -> LinearMap:
    if isinstance(linear_map, Slice):
        span = slice(at.start + linear_map.span.start, at.start + linear_map.span.stop)
        return Slice(span, linear_map.sign, width)
    rows = np.zeros((linear_map.size, width))
    rows[:, at] = linear_map.written.array()
    return Matrix(rows)


def _apart(point: Point, models: Sequence[Model]) -> Iterator[Point]:
    counts = [(model.size, len(model.terms), len(model.floors)) for model in models]
    for unknowns, terms, floors in zip(*map(spans, zip(*counts, strict=True)), strict=True):
        yield Point(point.x[unknowns], point.multipliers[terms], point.projected[floors])
