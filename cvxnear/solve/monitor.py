"""Budgets, history, the iteration table and the progress bar, for any iteration."""

import math
import sys
import time
from typing import Any, Self

from tqdm import tqdm

from cvxnear.model import Iteration, Options
from cvxnear.runtime.streams import Forgiving, show

# Unless it was asked for, a bar appears only after this many seconds.
QUIET_SECONDS = 1.0
# The least time limit that another solver is given. To SCS, zero would mean none.
MOMENT = 1e-3
# The table has every line at first, then every tenth, and in a long solve every hundredth.
EVERY_LINE, EVERY_TENTH = 20, 200


def progress_bar(wanted: bool | None, **settings: Any) -> tqdm | None:
    """A bar if it is wanted or, by default, if standard error is a terminal."""
    stream = Forgiving(sys.stderr)
    settings |= {"file": stream, "dynamic_ncols": stream.isatty()}
    if wanted is None:
        return tqdm(delay=QUIET_SECONDS, leave=False, **settings) if stream.isatty() else None
    return tqdm(**settings) if wanted else None


class Monitor:
    """Use as a context manager; call `record` after each iteration and stop when `exhausted`."""

    def __init__(self, name: str, options: Options, budget: float, started: float | None = None):
        self.name, self.options = name, options
        self.budget = options.max_iters or budget
        self.started = time.perf_counter() if started is None else started
        self.history: list[Iteration] = []
        self.bar: tqdm | None = None

    def __enter__(self) -> Self:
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
        if self.options.verbose and self.history and not self._shown():
            self._print()

    def record(self, primal: float, dual: float) -> None:
        self.history.append(Iteration(primal, dual, time.perf_counter() - self.started))
        if self.options.verbose and self._shown():
            self._print()
        if self.bar is not None:  # progress is the share of the digits that has been gained
            worst = min(max(primal, dual, self.options.eps), 1.0)
            gained = math.log(worst) / math.log(self.options.eps)
            self.bar.set_postfix_str(f"iteration {len(self.history)}, residual {worst:.0e}", False)
            self.bar.update(max(0.0, min(gained, 1.0) - self.bar.n))

    @property
    def seconds_left(self) -> float:
        return (self.options.time_limit_secs or math.inf) - (time.perf_counter() - self.started)

    @property
    def exhausted(self) -> str:
        """The limit that has been reached, if any."""
        if len(self.history) >= self.budget:
            return f"max_iters={self.budget}"
        if self.seconds_left <= 0:
            return f"time_limit_secs={self.options.time_limit_secs:g}"
        return ""

    def _shown(self) -> bool:
        count = len(self.history)
        return count <= EVERY_LINE or count % (10 if count <= EVERY_TENTH else 100) == 0

    def _print(self) -> None:
        primal, dual, seconds = self.history[-1]
        show(f"{len(self.history):6d} {primal:11.2e} {dual:11.2e} {seconds:9.3f}")
