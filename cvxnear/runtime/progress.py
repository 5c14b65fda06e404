"""Tell from a method's residuals whether it is getting anywhere."""

import math

# Each pause takes this much longer to be called than the last, up to a limit.
PATIENCE_GROWTH, MOST_PATIENCE = 1.2, 100
# A method is hopeless if it would need this many times the iterations that it has had.
LOOKAHEAD = 3
# Judging a point costs about as much as the iterations of one short pause.
PAUSES_PER_LOOK = 4
# An estimate within this factor of eps may well belong to a point that passes.
NEAR = 1000


class Progress:
    def __init__(self, patience: int) -> None:
        self.patience, self.waited, self.halved = float(patience), 0, math.inf
        self.least: list[float] = []  # the least residual up to each iteration
        self.pauses_seen = 0

    def pauses(self, residual: float) -> bool:
        """Note a residual, and say whether it has not halved in a while."""
        self.least.append(min([residual, *self.least[-1:]]))
        self.waited += 1
        if residual < self.halved / 2:
            self.halved, self.waited = residual, 0
        if self.waited < self.patience:
            return False
        self.waited, self.patience = 0, min(PATIENCE_GROWTH * self.patience, MOST_PATIENCE)
        self.pauses_seen += 1
        return True

    def earns_a_look(self, eps: float) -> bool:
        """Whether to judge the point at this pause: always near eps, else now and then."""
        return self.least[-1] <= NEAR * eps or self.pauses_seen % PAUSES_PER_LOOK == 0

    def is_hopeless(self, goal: float, horizon: float) -> bool:
        """Whether the pace of the second half of the run leaves the goal out of sight."""
        count = len(self.least)
        if count < horizon:
            return False
        now, before = max(self.least[-1], goal), self.least[count // 2]
        gained = math.log(max(before / now, 1.0))
        return 2 * LOOKAHEAD * gained <= math.log(now / goal)
