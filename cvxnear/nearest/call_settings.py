"""What is the same for every matrix of a call, and the combinations that cannot be done."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cvxnear.bridge.keywords import parse_options, rerouting
from cvxnear.bridge.solvers import require_solver
from cvxnear.model.options import COUNT, SCS_TOLERANCES, Options, require
from cvxnear.nearest.ranks import PEARSON, RANK_SCALES, RankScale

# The types in which LAPACK has a Cholesky factorisation. Only their precision counts.
PRECISIONS = np.float32, np.float64, np.complex64, np.complex128
MOST_DECIMALS = 22  # a higher power of ten is not exact in double precision


@dataclass(frozen=True)
class CallSettings:
    """The arguments of a call that apply to a matrix as a whole. They are checked on creation."""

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
    is_shrinking: bool = False  # the call is `shrink`
    kind: str = PEARSON
    trace: float | None = None
    keep_zeros: bool = False
    has_eps: bool = False  # the user has set the tolerance, whose default depends on the route

    def __post_init__(self) -> None:
        if not (_is_number(self.min_eig) and 0 <= self.min_eig < math.inf):
            raise ValueError(f"min_eig={self.min_eig!r} is not valid: use a number, at least 0")
        if not isinstance(self.keep_diagonal, bool | np.bool_):
            raise ValueError(
                f"keep_variances={self.keep_diagonal!r} is not valid: use True or False"
            )
        if not isinstance(self.keep_zeros, bool | np.bool_):
            raise ValueError(f"keep_zeros={self.keep_zeros!r} is not valid: use True or False")
        limit = self.max_condition
        if limit is not None and not (_is_number(limit) and limit > 1):
            raise ValueError(f"max_condition={limit!r} is not valid: use a number above 1")
        if not (isinstance(self.kind, str) and self.kind in (PEARSON, *RANK_SCALES)):
            raise ValueError(
                f"kind={self.kind!r} is not valid: use 'pearson', 'kendall' or 'spearman'"
            )
        if type(self.dtype).__module__ == "torch":
            vars(self).update(dtype=str(self.dtype).removeprefix("torch."))
        self._check_trace()
        self._check_rounding()
        # The class is frozen, so the plain forms of these values are stored past its guard.
        vars(self).update(
            min_eig=float(self.min_eig),
            max_condition=float(limit) if limit and limit < math.inf else None,
            dtype=None if self.dtype is None else np.zeros(0, self.dtype).real.dtype.name,
            trace=None if self.trace is None else float(self.trace),
        )
        if self.rank is not None:
            self._check_nonconvex_limit("rank", self.rank, ("AUTO", "PROCRUSTES"))
            self.refuse_together("rank", decimals=self.decimals, dtype=self.dtype)
        if self.factors is not None:
            self._check_nonconvex_limit("factors", self.factors, ("AUTO",))
            self.refuse_together("factors", rank=self.rank)
            if not self.keep_diagonal:
                raise ValueError("factors cannot be combined with keep_variances=False")

    def _check_trace(self) -> None:
        """Raise ValueError unless `trace` is None, or is positive and the variances may move."""
        if self.trace is None:
            return
        if not (_is_number(self.trace) and 0 < self.trace < math.inf):
            raise ValueError(f"trace={self.trace!r} is not valid: use a positive number")
        if self.keep_diagonal:
            raise ValueError("trace needs keep_variances=False: kept variances decide the trace")
        self.refuse_together("trace", rank=self.rank, factors=self.factors)

    def _check_rounding(self) -> None:
        """Raise ValueError unless `decimals` and `dtype` are valid, or None."""
        decimals = self.decimals
        is_integer = _is_number(decimals) and isinstance(decimals, Integral)
        if decimals is not None and not (is_integer and 0 <= decimals <= MOST_DECIMALS):
            raise ValueError(
                f"decimals={decimals!r} is not valid: use a whole number from 0 to {MOST_DECIMALS}"
            )
        if self.dtype is not None and not _is_single_or_double(self.dtype):
            raise ValueError(f"dtype={self.dtype!r} is not valid: use float32 or float64")

    def _check_nonconvex_limit(self, name: str, count: int, solvers: tuple[str, ...]) -> None:
        """Raise ValueError unless `rank` or `factors` is a count, and one of `solvers` is named.

        Neither goes with `verify` or `max_condition`.
        """
        require(name, count, COUNT)
        if self.options.solver not in solvers:
            choices = " or ".join(solvers)
            raise ValueError(f"{self.options.solver} cannot limit the {name}: use {choices}")
        if self.options.verify:
            raise ValueError(
                f"verify=True checks convex problems, and a {name} limit is not convex"
            )
        self.refuse_together(name, max_condition=self.max_condition)

    def refuse_together(self, name: str, **others: object) -> None:
        """Raise ValueError if the setting `name` is in use, and any of the others is not None."""
        setting = getattr(self, name)
        if setting is None:
            return
        for other, value in others.items():
            if value is not None:
                raise ValueError(f"{name}={setting} cannot be combined with {other}")

    def refuse_for_complex(self, **bounds: object) -> None:
        """Raise ValueError if a bound is given, or a setting that needs real numbers."""
        kind = self.kind if self.rank_scale else None
        needing_real = {**bounds, "kind": kind, "rank": self.rank, "factors": self.factors}
        for name, value in needing_real.items():
            if value is not None:
                raise ValueError(f"{name} cannot be used while {self.name} is complex")

    @property
    def rank_scale(self) -> RankScale | None:
        """The map from the user's rank correlations, or None if they are Pearson's."""
        return RANK_SCALES.get(self.kind)

    @property
    def is_rounding(self) -> bool:
        return self.decimals is not None or self.dtype is not None


def read_options(solver: str, keywords: dict[str, Any]) -> Options:
    """The solver's options from a call's further keywords, which are those of `Problem.solve`."""
    if keyword := rerouting(keywords):
        raise ValueError(f"{keyword} applies to a CVXPY problem, and not to a one-call function")
    return parse_options(require_solver(solver), keywords)


def has_tolerance(keywords: dict[str, Any]) -> bool:
    """Whether a call's further keywords set eps, by any of its names."""
    return not keywords.keys().isdisjoint(("eps", *SCS_TOLERANCES))


def _is_single_or_double(dtype: DTypeLike) -> bool:
    try:
        return np.dtype(dtype) in PRECISIONS
    except TypeError:
        return False


def _is_number(value: object) -> bool:
    """Whether it is a real number, other than True or False."""
    return isinstance(value, Real) and not isinstance(value, bool)
