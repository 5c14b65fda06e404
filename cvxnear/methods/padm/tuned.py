"""The tuned iteration, for any model: the whole objective on one block, a copy for each term.

With z = A x + b split off for each term, and everything scaled by the root of its penalty, the
alternating direction method is a fixed-point iteration in v = z + y:

    z = prox_g(v),    x = argmin f(x) + ½‖A x + b − (2z − v)‖²,    v ← v + (A x + b − z).

Anderson acceleration extrapolates v, the penalties follow the measured curvature of their terms,
and cones are projected on only as accurately as the current residual warrants.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxnear.kernels import dense
from cvxnear.kernels.anderson import Anderson, default_memory
from cvxnear.kernels.dense import Array
from cvxnear.methods.base import Method
from cvxnear.methods.padm import penalty
from cvxnear.methods.padm.channels import Channel, ConeChannel, IntervalChannel
from cvxnear.methods.padm.xstep import XStep
from cvxnear.model.functions import Cone, Interval
from cvxnear.model.options import Options
from cvxnear.model.problem import Floor, Term
from cvxnear.model.result import Point
from cvxnear.model.weights import per_variable
from cvxnear.prepare.presolve import Prepared


class TunedIteration(Method):
    name = "PADM"

    def __init__(self, problem: Prepared, options: Options, warm: Any = None) -> None:
        self.model, self.scales = problem.model, problem.scales
        self.xstep = XStep(self.model, self.scales.energy)
        self.floors = {id(self.model.terms[floor.term]): floor for floor in self.model.floors}
        self.channels = [self._channel(term) for term in self.xstep.terms]
        ends = np.cumsum([0] + [channel.scale.size for channel in self.channels])
        self.spans = [slice(*pair) for pair in zip(ends[:-1], ends[1:], strict=True)]
        memory = 0 if options.accelerate is False else default_memory(ends[-1])
        self.anderson = Anderson(ends[-1], memory)
        self.schedule = penalty.Schedule() if options.beta is None else None
        sizes = [channel.scale.size for channel in self.channels]
        if isinstance(warm, Point):
            arguments = [term.argument(warm.x) for term in self.xstep.terms]
            multipliers, tunings = self._multipliers_at(warm), [1.0] * len(sizes)
        elif warm is not None and [z.size for z in warm[0]] == sizes:
            arguments, multipliers, tunings = warm
        else:
            start = self.model.bounds.clip(self.model.target.copy())
            arguments = [term.argument(start) for term in self.xstep.terms]
            multipliers, tunings = [0.0] * len(sizes), [1.0] * len(sizes)
        self._restart(arguments, multipliers, [options.beta or tuning for tuning in tunings])
        self.residual_norm = np.inf
        self.divergences = 0
        self.earlier_x = self.xstep.x

    def _multipliers_at(self, point: Point) -> list[Any]:
        """Those of the channels. Copied bounds take up what is left of the gradient."""
        pairs = list(zip(self.model.terms, point.multipliers, strict=True))
        left = sum((term.map.adjoint(y) for term, y in pairs), self.model.gradient(point.x))
        given = {id(term): y for term, y in pairs}
        return [given[id(t)] if id(t) in given else -t.map.apply(left) for t in self.xstep.terms]

    def _channel(self, term: Term) -> Channel:
        scales, floor = self.scales, self.floors.get(id(term))
        own = [s for t, s in zip(self.model.terms, scales.arguments, strict=True) if t is term]
        scale = own[0] if own else term.map.apply(scales.unit)
        if floor is not None:
            return ConeChannel(term, scale, self._stiffness(floor))
        if isinstance(term.function, Cone):
            stiffness = 1 / scale[term.function.packing.diagonal]
            return ConeChannel(term, scale, stiffness)
        if isinstance(term.function, Interval):
            reach = np.sqrt(term.map.squared.apply(scales.unit**2))
            if not own:  # copied bounds must hold back a steep cost, such as a slack's
                steepness = term.map.apply(scales.slope * scales.unit) / scales.energy
                reach /= np.sqrt(np.maximum(steepness / 100, 1.0))
            return IntervalChannel(term, np.where(reach > 0, reach, scale), scales.energy)
        return Channel(term, scale, scales.energy)

    def _stiffness(self, floor: Floor) -> Array:
        """Per-variable penalties halfway, in logarithms, between the weights' and the units'."""
        packing, unit = floor.cone.packing, self.scales.unit[floor.diagonal]
        weights = self.scales.curvature[floor.span] / packing.multiplicity()
        if not weights.any():
            return 1 / unit
        w = per_variable(packing, weights, weights > 0)
        return w * np.sqrt((w * unit).max() / (w * unit * self.scales.energy))

    def _restart(self, arguments: list[Array], multipliers: list[Any], tunings: list[Any]) -> None:
        """Set the penalties, and express the given z and y in them."""
        for channel, tuning in zip(self.channels, tunings, strict=True):
            channel.tune(tuning)
        pairs = zip(self.channels, arguments, multipliers, strict=True)
        self.next = _join([c.root * z + y / (self.scales.energy * c.root) for c, z, y in pairs])
        self.xstep.prepare(self.channels)
        self.anderson.reset()
        self.reference: tuple[Array, Array] | None = None
        weights = [self._residual_weights(channel) for channel in self.channels]
        self.weights = [dense.single(_join([pair[k] for pair in weights])) for k in (0, 1)]

    def _residual_weights(self, channel: Channel) -> tuple[Array, Array]:
        """The factors from the fixed-point residual to the relative KKT residuals."""
        root, floor = channel.root, self.floors.get(id(channel.term))
        if floor is None:
            return 1 / (root * channel.scale), np.where(channel.equal, 0.0, root * channel.scale)
        dual = np.zeros(self.model.size)
        dual[floor.span] = self.scales.curvature[floor.span] / root + self.scales.energy * root
        dual /= self.scales.slope
        dual[self.xstep.fixed.index] = 0.0
        scale = np.full(self.model.size, channel.scale[0])
        scale[self.model.bounds.where] = self.scales.unit[self.model.bounds.where]
        return 1 / (root * scale[floor.span]), dual[floor.span]

    def step(self, goal: float) -> tuple[float, float]:
        if self.schedule and self.reference and self.schedule.due():
            self.schedule.reviewed(self._review(*self.reference))
        self.v = self.next
        # Linearised projections can make a feasible model diverge, so they stop if that recurs.
        self._evaluate(self.residual_norm if self.divergences < 2 else 0.0)
        estimates = self._estimates()
        if max(estimates) <= goal and not all(channel.exact for channel in self.channels):
            self._evaluate(0.0)
            estimates = self._estimates()
        if any(channel.jumped for channel in self.channels):
            self.anderson.skip()
        self.next = self.anderson.next(self.v, self.residual)
        self.reference = self.reference or (self.v, self.z)
        return estimates

    def _evaluate(self, tolerance: float) -> None:
        """z, x and the residual at v."""
        pairs = list(zip(self.channels, self.spans, strict=True))
        self.z = _join([channel.prox(self.v[span], tolerance) for channel, span in pairs])
        reflected = self.z - self.v
        reflected += self.z
        attraction = None
        for channel, span in pairs:
            reflected[span] *= channel.root
            part = channel.term.map.adjoint(reflected[span])
            attraction = part if attraction is None else attraction + part
        x = self.xstep.solve(np.zeros(self.model.size) if attraction is None else attraction)
        self.residual = _join([c.root * c.term.argument(x) for c in self.channels])
        self.residual -= self.z
        self.residual_norm = dense.norm(self.residual)

    def _estimates(self) -> tuple[float, float]:
        residual = dense.single(self.residual)
        primal, dual = (dense.largest(residual * weights) for weights in self.weights)
        if self.xstep.rows is not None and self.model.rows is not None:
            z = self.xstep.rows.argument(self.xstep.x)
            misses = (z - self.xstep.rows.function.prox(z, None)) / self.scales.arguments[
                self.model.rows
            ]
            primal = max(primal, dense.largest(misses))
        return primal, dual

    def _review(self, earlier_v: Array, earlier_z: Array) -> bool:
        primal_move = self.z - earlier_z
        dual_move = self.v - earlier_v - primal_move
        self.reference = self.v, self.z
        diverging = dense.norm(dual_move) > penalty.DIVERGING * dense.norm(primal_move)
        if diverging and self.divergences < penalty.MOST_DIVERGENCES:
            # The multipliers may be running along a certificate, whose direction depends on the
            # penalties' proportions. Keep those, so that the direction can settle.
            self.divergences += 1
            tunings = [channel.tuning * penalty.LARGEST_STEP for channel in self.channels]
        else:
            pairs = zip(self.channels, self.spans, strict=True)
            tunings = self._tethered([c.review(primal_move[at], dual_move[at]) for c, at in pairs])
        changes = zip(self.channels, tunings, strict=True)
        if not any(penalty.is_worthwhile(tuning / c.tuning) for c, tuning in changes):
            return False
        arguments, multipliers = self._pairs(self.z + self.residual, self.v - self.z)
        self._restart(arguments, multipliers, tunings)
        return True

    def _tethered(self, wanted: list[Any]) -> list[Any]:
        """Keep the other channels near the matrices' own cones. One that cannot adapt follows.

        A copy that rests on its bounds never moves, and one inside them has no multiplier, so alone
        their penalties would run away until rounding swamps the multipliers.
        """
        pairs = list(zip(self.channels, wanted, strict=True))
        logs = [np.log(tuning).mean() for c, tuning in pairs if id(c.term) in self.floors]
        centre = float(np.exp(np.mean(logs))) if logs else 1.0
        low, high = min(centre, 1.0) / penalty.TETHER, max(centre, 1.0) * penalty.TETHER
        return [
            t if id(c.term) in self.floors else np.clip(t, low, high) if c.adapts else centre
            for c, t in pairs
        ]

    def _pairs(self, z: Array, y: Array) -> tuple[list[Array], list[Array]]:
        """Each channel's argument and multiplier, in the model's units."""
        pairs = list(zip(self.channels, self.spans, strict=True))
        arguments = [z[span] / c.root for c, span in pairs]
        return arguments, [y[span] * c.root * self.scales.energy for c, span in pairs]

    def _in_model_order(self, values: list[Array], for_rows: Array) -> list[Array]:
        if self.xstep.rows is not None and self.model.rows is not None:
            values.insert(self.model.rows, for_rows)
        return values[: len(self.model.terms)]

    def point(self) -> Point:
        if not all(channel.exact for channel in self.channels):
            self._evaluate(0.0)
        x, y, rows = self.xstep.x, self.xstep.row_multipliers, self.xstep.rows
        # Any multiplier suits an equality, so it gets the one that the x-step has balanced.
        equal = _join([np.broadcast_to(c.equal, c.scale.shape) for c in self.channels])
        scaled = self.v - self.z
        if equal.any():
            scaled += equal * self.residual
        arguments, multipliers = self._pairs(self.z, scaled)
        z = y
        if rows is not None and isinstance(rows.function, Interval):
            z = rows.function.attained(rows.argument(x), y)
        return Point(x, self._in_model_order(arguments, z), self._in_model_order(multipliers, y))

    def proposals(self) -> Iterator[list[Array]]:
        rows = self.xstep.row_multipliers
        growth = self._pairs(self.z, self.residual)[1]
        if self.xstep.rows is None:
            yield self._in_model_order(growth, rows)
        else:  # one more plain step shows how the multipliers of the rows grow with the others
            yield self._in_model_order([0 * y for y in growth], rows)
            self.v = self.v + self.residual
            self._evaluate(0.0)
            growth = self._pairs(self.z, self.residual)[1]
            yield self._in_model_order(growth, self.xstep.row_multipliers - rows)
        yield self._in_model_order(
            self._pairs(self.z, self.v - self.z)[1], self.xstep.row_multipliers
        )

    def rays(self) -> Iterator[Array]:
        yield self.xstep.x - self.earlier_x
        self.earlier_x = self.xstep.x

    def state(self) -> Any:
        tunings = [channel.tuning for channel in self.channels]
        return type(self).__name__, (*self._pairs(self.z, self.v - self.z), tunings)


def _join(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.zeros(0), *parts])
