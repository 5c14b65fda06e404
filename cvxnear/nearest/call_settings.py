"""What is the same for every matrix of a call, and the combinations that cannot be done."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cvxnear.model.options import COUNT, Options, require
from cvxnear.plugin.keywords import parse_options, rerouting
from cvxnear.plugin.solvers import require_solver

PRECISIONS = np.float32, np.float64  # those in which LAPACK has a Cholesky factorisation
MOST_DECIMALS = 22  # a higher power of ten is not exact in double precision


@dataclass(frozen=True)
class CallSettings:
    name: str  # of the matrix argument
    is_correlation: bool
    keep_diagonal: bool
    min_eig: float
    options: Options
    rank: int | None = None
    factors: int | None = None
    max_condition: float | None = None
    decimals: int | None = None
    dtype: DTypeLike | None = None
    is_shrinking: bool = False

    def __post_init__(self) -> None:
        if not (_is_number(self.min_eig) and 0 <= self.min_eig < math.inf):
            raise ValueError(f"min_eig={self.min_eig!r} is not valid: use a number, at least 0")
        if not isinstance(keep := self.keep_diagonal, bool | np.bool_):
            raise ValueError(f"keep_variances={keep!r} is not valid: use True or False")
        if (limit := self.max_condition) is not None and not (_is_number(limit) and limit > 1):
            raise ValueError(f"max_condition={limit!r} is not valid: use a number above 1")
        object.__setattr__(self, "min_eig", float(self.min_eig))
        object.__setattr__(
            self, "max_condition", float(limit) if limit and limit < math.inf else None
        )
        self._check_rounding()
        object.__setattr__(self, "dtype", None if self.dtype is None else np.dtype(self.dtype).name)
        if self.rank is not None:
            self._check_shape("rank", self.rank, ("AUTO", "PROCRUSTES"))
            self.refuse("rank", decimals=self.decimals, dtype=self.dtype)
        if self.factors is not None:
            self._check_shape("factors", self.factors, ("AUTO",))
            self.refuse("factors", rank=self.rank)
            if not self.keep_diagonal:
                raise ValueError("factors cannot be combined with keep_variances=False")

    def _check_rounding(self) -> None:
        count = self.decimals
        is_whole = _is_number(count) and isinstance(count, Integral)
        if count is not None and not (is_whole and 0 <= count <= MOST_DECIMALS):
            raise ValueError(
                f"decimals={count!r} is not valid: use a whole number from 0 to {MOST_DECIMALS}"
            )
        if self.dtype is not None and not _is_precision(self.dtype):
            raise ValueError(f"dtype={self.dtype!r} is not valid: use float32 or float64")

    def _check_shape(self, name: str, count: int, solvers: tuple[str, ...]) -> None:
        require(name, count, COUNT)
        if self.options.solver not in solvers:
            choices = " or ".join(solvers)
            raise ValueError(f"{self.options.solver} cannot limit the {name}: use {choices}")
        if self.options.verify:
            raise ValueError(
                f"verify=True checks convex problems, and a {name} limit is not convex"
            )
        self.refuse(name, max_condition=self.max_condition)

    def refuse(self, name: str, **others: object) -> None:
        """If the setting of that name is in use, none of the others may be."""
        for other, value in others.items():
            if getattr(self, name) is not None and value is not None:
                raise ValueError(f"{name}={getattr(self, name)} cannot be combined with {other}")

    @property
    def is_simple(self) -> bool:
        """Whether it asks for no more than the nearest matrix with a given diagonal and floor."""
        is_more = self.factors or self.max_condition or self.is_shrinking or self.is_rounding
        return self.keep_diagonal and not is_more

    @property
    def is_rounding(self) -> bool:
        return self.decimals is not None or self.dtype is not None


def read_options(solver: str, given: dict[str, Any]) -> Options:
    if argument := rerouting(given):
        raise ValueError(f"{argument} applies to a CVXPY problem, and not to a one-call function")
    return parse_options(require_solver(solver), given)


def _is_precision(dtype: DTypeLike) -> bool:
    try:
        return np.dtype(dtype) in PRECISIONS
    except TypeError:
        return False


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
