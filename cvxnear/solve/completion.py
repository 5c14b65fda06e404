"""Fill the gaps of a matrix: with the maximum determinant if possible, and else by the repair.

The attempts, in order, are the determinant on the known entries alone; the same within the user's
limits, if the first answer breaks one; and the repair. They share one `max_iters` and one time
limit. A named solver runs each of them. From the first that it cannot take, AUTO runs the rest,
or Declined is raised under `fallback=False`.
"""

import time
from dataclasses import replace

import numpy as np

from cvxnear.model import Iteration, Model, Options, Result
from cvxnear.model.declined import Declined
from cvxnear.model.gaps import FilledGaps, Filling, GapModels
from cvxnear.model.result import INFEASIBLE, OPTIMAL, USER_LIMIT
from cvxnear.solve import driver
from cvxnear.solve.policy import AUTO

# Where only singular completions exist, no method can finish. A determinant model is given up
# after this many iterations.
MOST_COMPLETION_ITERATIONS = 1000
# For the same reason, the determinant models together get only this share of `max_iters`.
COMPLETION_SHARE = 0.5


def solve_gaps(
    models: GapModels, options: Options, warm: driver.WarmStarts = (), spent_seconds: float = 0.0
) -> FilledGaps:
    """Fill the gaps, when `spent_seconds` of the time limit are gone. `warm` is for the repair.

    Raises what `driver.solve` does.
    """
    attempts = GapAttempts(options, spent_seconds)
    filling = Filling.NO_COMPLETION
    if completion := models.completion:
        model = completion.unlimited
        result = attempts.complete(model)
        if result.status == OPTIMAL:
            assert result.x is not None
            if not completion.meets_limits(result.x, options.eps):
                model = completion.limited()
                result = attempts.complete(model)
        if result.status == OPTIMAL:
            return FilledGaps(Filling.COMPLETED, model, attempts.summary(result))
        if result.status != INFEASIBLE:
            filling = Filling.NONE_FOUND
    model = models.repair()
    return FilledGaps(filling, model, attempts.summary(attempts.repair(model, warm)))


class GapAttempts:
    """Solves models one after another, and keeps count of the iterations and time that they use."""

    def __init__(self, options: Options, spent_seconds: float) -> None:
        self.options = options  # its solver becomes AUTO once a named one has declined
        self.spent_before = spent_seconds
        self.started = time.perf_counter()
        self.history: list[Iteration] = []
        self.declined = ""  # why the named solver could not take a determinant model

    def complete(self, model: Model) -> Result:
        """Solve a determinant model. The status is USER_LIMIT if it cannot run, or breaks down."""
        budget = MOST_COMPLETION_ITERATIONS
        if self.options.max_iters:
            share = int(COMPLETION_SHARE * self.options.max_iters)
            budget = min(budget, share - len(self.history))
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
            return self.complete(model)

    def repair(self, model: Model, warm: driver.WarmStarts) -> Result:
        """Solve the least-squares model with the iterations that are left."""
        options = self.options
        if options.max_iters:
            options = replace(options, max_iters=max(options.max_iters - len(self.history), 1))
        return self._solve(model, options, warm)

    def summary(self, last: Result) -> Result:
        """The last attempt's result, with the history and the time of all attempts."""
        return replace(
            last,
            history=self.history,
            seconds=time.perf_counter() - self.started,
            declined=self.declined or last.declined,
        )

    def _solve(self, model: Model, options: Options, warm: driver.WarmStarts = ()) -> Result:
        spent_seconds = self.spent_before + time.perf_counter() - self.started
        (result,) = driver.solve([model], options, [warm], spent_seconds)
        self.history += result.history
        return result
