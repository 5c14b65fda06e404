"""Every solver option, with its default and its valid range."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

COMMON = ("eps", "max_iters", "time_limit_secs", "fallback", "verify", "max_memory_gb", "progress")
SCS_TOLERANCES = ("eps_abs", "eps_rel")
# The other settings of SCS 3. Their values are left for SCS to check.
SCS_SETTINGS = (
    *("alpha", "rho_x", "scale", "normalize", "adaptive_scale", "adaptive_diag_scale"),
    *("acceleration_lookback", "acceleration_interval", "acceleration_type_1"),
    *("acceleration_regularization", "acceleration_relaxation", "eps_infeas"),
    *("write_data_filename", "log_csv_filename"),
    *("linear_solver", "use_indirect", "gpu", "cudss", "mkl", "apple_ldl", "dense"),
)
Validity = tuple[Callable[[Any], bool], str]  # a test of a value, and the valid ones in words
SCS_MOST_ITERS = 2**31 - 1  # some builds of SCS count in 32 bits


@dataclass(frozen=True)
class Options:
    """The options of one solve. They are checked on creation."""

    eps: float = 1e-7  # the largest entry of each KKT residual, relative to the data
    max_iters: int | None = None  # None: the method's own budget
    time_limit_secs: float | None = None  # None or, as in SCS, 0: no limit
    fallback: bool = True
    verify: bool = False
    max_memory_gb: float | None = None  # None: the machine's memory
    progress: bool | None = None  # None: a bar on long solves, when on a terminal
    verbose: bool = False
    beta: float | None = None  # PADM's penalty; None: adaptive
    r: float | None = None  # PADM's proximal parameters; either one selects the printed iteration
    s: float | None = None
    accelerate: bool | None = None  # None: on, except in the printed iteration
    step: float | None = None  # AMA's step c, in units of γ/‖A‖²; None: the method's default
    theta: float = 1.0  # AMA's dual relaxation
    solver: str = "AUTO"  # the method that was asked for
    scs_settings: tuple[tuple[str, object], ...] = ()  # (name, value), of SCS_SETTINGS

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not getattr(Options, name):  # a default needs no check
                require(name, value, RULES[name])

    @classmethod
    def parse(
        cls, given: Mapping[str, Any], solver: str, own: tuple[str, ...], skip: tuple[str, ...] = ()
    ) -> "Options":
        """Check what a user passed to `solver`, which adds the options `own` to the common ones.

        The names in `skip` are allowed too, and are the caller's to act on.
        """
        known = COMMON + own
        allowed = known + SCS_TOLERANCES + SCS_SETTINGS + skip
        for name in given:
            if name not in allowed:
                close = difflib.get_close_matches(name, allowed, 1)
                hint = f" (did you mean {close[0]!r}?)" if close else ""
                raise ValueError(
                    f"{solver} has no option {name!r}{hint}; "
                    f"its options are {', '.join(known)}, and the settings of SCS"
                )
        values = {name: given[name] for name in known if name in given}
        if tolerances := _scs_tolerances(given):
            values.setdefault("eps", min(tolerances))  # as in CVXPY, eps itself comes first
        count = values.get("max_iters")
        seconds = values.get("time_limit_secs")
        if _is_limit(count) and float(values["max_iters"]).is_integer():
            values["max_iters"] = int(values["max_iters"])
        if _is_limit(seconds) and seconds == math.inf:
            values["time_limit_secs"] = None
        settings = tuple((name, given[name]) for name in SCS_SETTINGS if name in given)
        return cls(**values, solver=solver, scs_settings=settings)

    def automatic(self) -> "Options":
        """These options with AUTO as the solver, and without those that select PADM's variant."""
        return replace(self, solver="AUTO", r=None, s=None, accelerate=None)

    def for_scs(self) -> dict[str, object]:
        """These options as the keywords of `scs.solve`, except for `verbose`."""
        settings = dict(self.scs_settings, eps_abs=float(self.eps), eps_rel=float(self.eps))
        if self.max_iters:
            settings["max_iters"] = min(int(self.max_iters), SCS_MOST_ITERS)
        if self.time_limit_secs:
            settings["time_limit_secs"] = float(self.time_limit_secs)
        if "use_indirect" in settings:  # the spelling of SCS 3.2, which CVXPY still takes
            method = "cpu_indirect" if settings.pop("use_indirect") else "qdldl"
            settings.setdefault("linear_solver", method)
        return settings


def require(name: str, value: object, rule: Validity) -> None:
    """Raise ValueError, naming the valid values, unless the option's value passes its rule."""
    valid, choices = rule
    if not valid(value):
        raise ValueError(f"option {name}={value!r} is not valid: use {choices}")


def _scs_tolerances(given: Mapping[str, Any]) -> list[float]:
    """The given eps_abs and eps_rel that can serve as eps. To SCS a tiny one is switched off."""
    tolerances = {name: given[name] for name in SCS_TOLERANCES if name in given}
    for name, value in tolerances.items():
        require(name, value, (_is_limit, "a number, at least 0"))
    return [float(value) for value in tolerances.values() if np.finfo(float).eps < value < 1]


def _between(low: float, high: float = math.inf, kind: type = Real) -> Callable[[Any], bool]:
    """The test for a number of that kind strictly between the two."""
    return lambda value: _is_a(kind, value) and low < value < high


def _is_a(kind: type, value: object) -> bool:
    return isinstance(value, kind) and not _is_flag(value)


def _is_flag(value: object) -> bool:
    return isinstance(value, bool | np.bool_)


def _is_limit(value: object) -> bool:
    """Whether it is a number that is not negative."""
    return isinstance(value, Real) and not _is_flag(value) and float(value) >= 0


FLAG = (_is_flag, "True or False")
COUNT = (_between(0, kind=Integral), "a whole number, at least 1")
PROXIMAL = (_between(-0.5), "a number above -0.5")
RULES: dict[str, Validity] = {
    "eps": (_between(0, 1), "a number between 0 and 1"),
    "max_iters": COUNT,
    "time_limit_secs": (_is_limit, "a positive number of seconds, or 0 for no limit"),
    "fallback": FLAG,
    "verify": FLAG,
    "max_memory_gb": (lambda value: _is_limit(value) and value > 0, "a positive number"),
    "progress": FLAG,
    "verbose": FLAG,
    "beta": (_between(0), "a positive number"),
    "r": PROXIMAL,
    "s": PROXIMAL,
    "accelerate": FLAG,
    "step": (_between(0, 2), "a number between 0 and 2"),
    "theta": (_between(0, (1 + 5**0.5) / 2), "a number between 0 and 1.618"),
    "solver": (lambda value: isinstance(value, str), "a solver's name"),
    "scs_settings": (lambda value: isinstance(value, tuple), "a tuple of (name, value) pairs"),
}
