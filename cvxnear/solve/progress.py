"""Tell from a method's residuals whether it is getting anywhere."""

import math
from bisect import bisect_right

# Each pause takes this much longer to be called than the last, up to a limit.
PATIENCE_GROWTH, MOST_PATIENCE = 1.2, 100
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

    def is_hopeless(self, goal: float, allowed: float | None = None) -> bool:
        """Whether the pace of the run's second half misses the goal in `allowed` iterations."""
        halfway = bisect_right(self.iterations, self.iterations[-1] // 2 + 1)
        if halfway in (0, len(self.least)):
            return False
        now = max(self.least[-1], goal)
        gained = math.log(max(self.least[halfway - 1] / now, 1.0))
        lookahead = LOOKAHEAD if allowed is None else allowed / self.iterations[-1]
        return 2 * lookahead * gained <= math.log(now / goal)


class Pauses:
    """Calls a pause whenever a residual has not halved in a while, at growing intervals."""

    def __init__(self, patience: int) -> None:
        self.patience, self.waited, self.halved, self.count = float(patience), 0, math.inf, 0

    def tick(self, residual: float) -> bool:
        """Count an iteration, and say whether it is time for a pause."""
        self.waited += 1
        if residual < self.halved / 2:
            self.halved, self.waited = residual, 0
        if self.waited < self.patience:
            return False
        self.waited, self.patience = 0, min(PATIENCE_GROWTH * self.patience, MOST_PATIENCE)
        self.count += 1
        return True
