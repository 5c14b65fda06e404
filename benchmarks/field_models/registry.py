"""The registry of models, which records how much cvxnear was tuned on each."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

TUNED = "Tuned on"  # spelt as public CVXPY code spells it; the methods were tuned on it
LESS_TUNED = "Less tuned on"  # another spelling, which had a smaller part in tuning
BLIND = "Blind"  # written without running cvxnear; few of these have led to a change in it


@dataclass(frozen=True, eq=False)
class FieldModel:
    """Call it with a size and a seed to build a fresh problem."""

    build: Callable[[int, np.random.Generator], cp.Problem]
    sizes: dict[str, int]  # the numbers that "small" and "usual" stand for
    tuning: str = TUNED  # TUNED, LESS_TUNED or BLIND

    @property
    def field(self):
        """The name of the file that it is in."""
        return self.build.__module__.rpartition(".")[2]

    def __call__(self, size="small", seed=0):
        return self.build(self.sizes.get(size, size), np.random.default_rng(seed))


MODELS: dict[str, FieldModel] = {}


def model(small, usual, tuning=TUNED, into=MODELS):
    """Register a function build(n, rng) under its name, with its small and its usual n."""

    def register(build):
        if build.__name__ in into:
            raise ValueError(f"two models are named {build.__name__}")
        into[build.__name__] = FieldModel(build, {"small": small, "usual": usual}, tuning)
        return build

    return register
