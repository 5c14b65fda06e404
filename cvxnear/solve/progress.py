"""Tell from a method's residuals whether it is getting anywhere."""

import math
from bisect import bisect_right

# Each wait for a pause is this many times the last,
PATIENCE_GROWTH = 1.2
# up to this many iterations.
LONGEST_WAIT = 100
# A method is hopeless if it would need this many times the iterations that it has had.
LOOKAHEAD = 3


class Progress:
    """The least value so far of a residual that is seen at some of the iterations."""

    def __init__(self) -> None:
        self.iterations: list[int] = []
        self.least: list[float] = []

    def record(self, iteration: int, residual: float) -> None:
        self.iterations.append(iteration)
        self.least.append(min([residual, *self.least[-1:]]))

    def is_hopeless(self, goal: float, most: float = math.inf) -> bool:
        """Whether, at the linear rate of the run's second half, the goal is too far away.

        That is more than LOOKAHEAD runs like this one, or than `most` iterations.
        """
        halfway = bisect_right(self.iterations, self.iterations[-1] // 2 + 1)
        if halfway in (0, len(self.least)):
            return False
        now = max(self.least[-1], goal)
        gained = math.log(max(self.least[halfway - 1] / now, 1.0))
        runs = min(LOOKAHEAD, most / self.iterations[-1])
        return 2 * runs * gained <= math.log(now / goal)


class Pauses:
    """Calls a pause whenever a residual has not halved in a while, at growing intervals."""

    def __init__(self, patience: int) -> None:
        self.patience = float(patience)
        self.waited = 0  # iterations since the last halving or pause
        self.last_halved = math.inf  # the residual at the last halving
        self.count = 0

    def tick(self, residual: float) -> bool:
        """Count an iteration, and say whether it is time for a pause."""
        self.waited += 1
        if residual < self.last_halved / 2:
            self.last_halved = residual
            self.waited = 0
        if self.waited < self.patience:
            return False
        self.waited = 0
        self.patience = min(PATIENCE_GROWTH * self.patience, LONGEST_WAIT)
        self.count += 1
        return True
