"""The budget, the history, the iteration table and the progress bar, for any iteration."""

import math
import time
from typing import Self

from tqdm import tqdm

from cvxnear.model import Iteration, Options
from cvxnear.runtime.streams import progress_bar, show

# The least time limit that another solver is given. To SCS, zero would mean none.
MOMENT = 1e-3
# The table shows every iteration up to this one,
EVERY_LINE = 20
# every tenth up to this one, and then every hundredth.
EVERY_TENTH = 200


class Budget:
    """The user's limits on time and iterations, which all attempts at all parts draw on."""

    def __init__(
        self, options: Options, started: float | None = None, most_iterations: float = math.inf
    ) -> None:
        """`most_iterations` holds unless the user has set max_iters."""
        self.options = options
        self.started = time.perf_counter() if started is None else started
        self.most_iterations = options.max_iters or most_iterations
        self.iterations = 0

    @property
    def seconds_left(self) -> float:
        return (self.options.time_limit_secs or math.inf) - (time.perf_counter() - self.started)

    @property
    def has_iterations_left(self) -> bool:
        return self.iterations < self.most_iterations

    @property
    def is_late(self) -> bool:
        return self.seconds_left <= 0

    @property
    def exhausted(self) -> str:
        """The limit that has been reached, as the user would write it; else the empty string."""
        if not self.has_iterations_left:
            return f"max_iters={self.most_iterations}"
        if self.is_late:
            return f"time_limit_secs={self.options.time_limit_secs:g}"
        return ""


class Monitor:
    """Use as a context manager; call `record` after each iteration and stop when `exhausted`."""

    def __init__(self, name: str, options: Options, budget: Budget) -> None:
        self.name = name
        self.options = options
        self.budget = budget
        self.history: list[Iteration] = []
        self.bar: tqdm | None = None

    def __enter__(self) -> Self:
        """Print the head of the iteration table, or open the progress bar."""
        if self.options.verbose:
            show(f"cvxnear {self.name}, eps = {self.options.eps:g}")
            show(f"{'iter':>6} {'primal res':>11} {'dual res':>11} {'time (s)':>9}")
        else:
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            wanted = self.options.progress
            self.bar = progress_bar(wanted, total=1, desc=self.name, bar_format=layout)
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.close()
        if self.options.verbose and self.history and not self._is_in_table():
            self._print_last()

    def record(self, primal: float, dual: float) -> None:
        """Count an iteration with these residuals, and show it."""
        self.budget.iterations += 1
        self.history.append(Iteration(primal, dual, time.perf_counter() - self.budget.started))
        if self.options.verbose and self._is_in_table():
            self._print_last()
        if self.bar is not None:  # progress is the share of the digits that has been gained
            worst = min(max(primal, dual, self.options.eps), 1.0)
            gained = math.log(worst) / math.log(self.options.eps)
            self.bar.set_postfix_str(f"iteration {len(self.history)}, residual {worst:.0e}", False)
            self.bar.update(max(0.0, min(gained, 1.0) - self.bar.n))

    @property
    def exhausted(self) -> str:
        return self.budget.exhausted

    def _is_in_table(self) -> bool:
        """Whether the last iteration is one of those that the table shows."""
        count = len(self.history)
        stride = 10 if count <= EVERY_TENTH else 100
        return count <= EVERY_LINE or count % stride == 0

    def _print_last(self) -> None:
        primal, dual, seconds = self.history[-1]
        show(f"{len(self.history):6d} {primal:11.2e} {dual:11.2e} {seconds:9.3f}")
