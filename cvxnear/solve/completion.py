"""Fill the gaps of a matrix: move its known entries least, then maximise the determinant.

The known entries are first completed as they are. If that fails or breaks a limit, they are
repaired, and the gaps are moved to the maximum determinant among the repair's optima. Either way
the judge has the last word, on the least-squares model.

All solves share one `max_iters` and one time limit. A named solver runs the first completion and
the repair. From the first that it cannot take, AUTO runs the rest, or Declined is raised under
`fallback=False`.
"""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxnear.judge.verdict import Judge
from cvxnear.linalg import Array, dense
from cvxnear.methods.padm.tuned import TunedIteration
from cvxnear.model import Iteration, Model, Options, Point, Result
from cvxnear.model.declined import Declined
from cvxnear.model.gaps import FilledGaps, Filling, Gaps
from cvxnear.model.result import OPTIMAL, USER_LIMIT
from cvxnear.reduce.presolve import presolve
from cvxnear.solve import driver
from cvxnear.solve.centring import Centring
from cvxnear.solve.face import Face
from cvxnear.solve.monitor import Budget, Monitor
from cvxnear.solve.policy import AUTO
from cvxnear.solve.polish import POLISH_SHARE, polish
from cvxnear.solve.run import Run

# Where only singular completions exist, no method can finish the first one. It is given up after
# this many iterations.
MOST_COMPLETION_ITERATIONS = 1000
# For the same reason, it gets only this share of `max_iters`.
COMPLETION_SHARE = 0.5
# Two fills count as the same if no correlation differs by more.
SAME_CORRELATION = 1e-3


def solve_gaps(
    model: Model, options: Options, warm: driver.WarmStarts = (), spent_seconds: float = 0.0
) -> FilledGaps:
    """Solve a repair with entries of no weight, when `spent_seconds` of the time limit are gone.

    Raises what `driver.solve` does.
    """
    gaps = Gaps(model)
    if not gaps.is_free.any():  # limits fix them all
        (repaired,) = driver.solve([model], options, [warm], spent_seconds)
        return FilledGaps(Filling.COMPLETED, repaired)
    attempts = GapAttempts(gaps, options, spent_seconds)
    filling = Filling.COMPLETED
    result = attempts.complete()
    if result is None:
        result = attempts.repair(warm)
        if result.status == OPTIMAL:
            filling, result = attempts.centre(result)
    if filling is Filling.COMPLETED and result.status == OPTIMAL:
        result.unique = gaps.are_variances_determined or None
    return FilledGaps(filling, attempts.summary(result))


class GapAttempts:
    """Makes the solves one after another, and keeps count of the iterations and time they use."""

    def __init__(self, gaps: Gaps, options: Options, spent_seconds: float) -> None:
        self.gaps = gaps
        self.options = options  # its solver becomes AUTO once a named one has declined
        self.spent_before = spent_seconds
        self.started = time.perf_counter()
        self.history: list[Iteration] = []
        self.declined = ""  # why the named solver could not take the first completion
        # The known entries within their limits, and no value that counts in the gaps.
        self.given = gaps.repair.bounds.clip(gaps.repair.target.copy())

    def complete(self) -> Result | None:
        """The optimum, if the known entries have a definite completion that breaks no limit."""
        completed = self._maximise(self.gaps.unlimited(self.given))
        if completed.status != OPTIMAL:
            return None
        assert completed.x is not None
        result = self._without_repair(completed.x)
        return result and _under_name_of(completed, result)

    def repair(self, warm: driver.WarmStarts) -> Result:
        """Solve the least-squares model with the iterations that are left."""
        options = self.options
        if options.max_iters:
            options = replace(options, max_iters=max(options.max_iters - len(self.history), 1))
        return self._solve(self.gaps.repair, options, warm)

    def centre(self, repaired: Result) -> FilledGaps:
        """The repair's optimum of the largest determinant; or failing that, any of its optima."""
        budget = Budget(self.options, self.started - self.spent_before)
        budget.iterations = len(self.history)
        filled = FilledGaps(Filling.UNFINISHED, repaired)
        with (
            Monitor("GAPS", self.options, budget) as monitor,
            driver.threads([self.gaps.repair]),
            suppress(np.linalg.LinAlgError),
        ):
            filled = self._centred(repaired, monitor)
        self.history += monitor.history
        return filled

    def summary(self, last: Result) -> Result:
        """The last attempt's result, with the history and the time of all attempts."""
        return replace(
            last,
            history=self.history,
            seconds=time.perf_counter() - self.started,
            declined=self.declined or last.declined,
        )

    def _centred(self, repaired: Result, monitor: Monitor) -> FilledGaps:
        """Find the centre, and have the judge accept it as an optimum of the repair."""
        face = Face(self.gaps, repaired)
        centre = Centring(face, monitor).centre()
        if centre is None:
            return FilledGaps(Filling.COMPLETED, repaired)
        result = self._without_repair(centre.x) or self._settled(centre.x, repaired, monitor)
        if result is None:
            return FilledGaps(Filling.UNFINISHED, repaired)
        assert result.x is not None
        if dense.largest((result.x - centre.x) / face.units) <= SAME_CORRELATION:
            is_completed = centre.is_reached
        else:  # Where the face holds the gaps only weakly, they stray and come back to one optimum.
            is_completed = dense.largest((result.x - face.x) / face.units) <= SAME_CORRELATION
        filling = Filling.COMPLETED if is_completed else Filling.UNFINISHED
        return FilledGaps(filling, _under_name_of(repaired, result))

    def _without_repair(self, filled: Array) -> Result | None:
        """The result for the known entries as given, with the gaps of `filled`, if it is valid."""
        model = self.gaps.repair
        x = np.where(self.gaps.is_free, filled, self.given)
        for limit in self.gaps.eigenvalue_limits:  # which must hold exactly, and not only to eps
            if not limit.function.holds(limit.argument(x), limit.offset, np.abs(x)):
                return None
        point = Point(x, [np.zeros(term.map.size) for term in model.terms])
        result = Judge(model, self.options.eps).point(point)
        return result if result.status == OPTIMAL else None

    def _settled(self, centre: Array, repaired: Result, monitor: Monitor) -> Result | None:
        """The repair's optimum next to the centre. None if none is found.

        The centre's projection on the cone usually passes with the repair's multipliers. If not,
        PADM goes on from there. It also does where its last digits count: on a face that the
        constraints force, and for `verify`, which wants the multipliers exactly complementary.
        """
        eps = self.options.eps
        prepared = presolve(self.gaps.repair, eps)
        judge = Judge(prepared.model, eps)
        (floor,) = prepared.model.floors
        point = Point(centre, repaired.multipliers, (prepared.projected_argument(floor, centre),))
        result = judge.point(polish(prepared, point, POLISH_SHARE * eps))
        needs_digits = floor.cone.null is not None or self.options.verify
        if (needs_digits or result.status != OPTIMAL) and not monitor.exhausted:
            padm = TunedIteration(prepared, Options())
            padm.start_at(point)
            refined = Run(padm, prepared, judge, monitor).proceed(padm.horizon)
            result = refined if refined.status == OPTIMAL else result
        return prepared.reductions.invert(result) if result.status == OPTIMAL else None

    def _maximise(self, model: Model) -> Result:
        """Solve a determinant model. The status is USER_LIMIT if it cannot run, or breaks down."""
        budget = MOST_COMPLETION_ITERATIONS
        if self.options.max_iters:
            budget = min(budget, int(COMPLETION_SHARE * self.options.max_iters))
        if budget < 1:
            return Result(USER_LIMIT)
        try:
            # No general solver is called in: the repair is the fallback.
            return self._solve(model, replace(self.options, max_iters=budget, fallback=False))
        except np.linalg.LinAlgError:
            return Result(USER_LIMIT)
        except Declined as obstacle:
            if self.options.solver == AUTO:
                return Result(USER_LIMIT)
            if not self.options.fallback:
                raise
            self.declined = str(obstacle)
            self.options = self.options.automatic()
            return self._maximise(model)

    def _solve(self, model: Model, options: Options, warm: driver.WarmStarts = ()) -> Result:
        spent_seconds = self.spent_before + time.perf_counter() - self.started
        (result,) = driver.solve([model], options, [warm], spent_seconds)
        self.history += result.history
        return result


def _under_name_of(solved: Result, judged: Result) -> Result:
    """The judge's result, with the route and the warm start of the solve that led to it."""
    return replace(
        judged, route=solved.route, reason=solved.reason, declined=solved.declined, warm=solved.warm
    )
