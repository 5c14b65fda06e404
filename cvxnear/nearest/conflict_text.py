"""A conflict in the analyst's own terms: labels, values, and limits that can be typed in."""

import math

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.conflicts import GROUPS_SHOWN, LIMITS_SHOWN, Diagnosis, Forcing, Group, Limit
from cvxnear.nearest.request import Request
from cvxnear.reporting.text import abridged, in_words

KEPT_VARIANCES = "the kept variances"
HEADINGS = {
    True: "The least relaxation, in the sum of squares, is:",
    False: "This relaxation is enough, although the search for the least one was cut short:",
}
SIGNS = {"fixed": "=", "lower": ">=", "upper": "<="}
ROLES = {"fixed": "fixed value", "lower": "lower bound", "upper": "upper bound"}
OUTWARDS = {"fixed": np.rint, "lower": np.floor, "upper": np.ceil}
# A relaxed bound is quoted to this many digits of its scale, rounded outwards. A fixed value cannot
# be rounded outwards, and needs enough digits to stay within the room that the relaxation leaves.
BOUND_DIGITS, FIXED_DIGITS = 4, 7
AMOUNT_DIGITS = 3  # an amount only has to show its size


def describe(diagnosis: Diagnosis, request: Request) -> str:
    conflicts = (_conflict(group, request) for group in diagnosis.groups)
    lines = abridged(conflicts, diagnosis.group_count, GROUPS_SHOWN, " such conflicts.")
    lines.append(HEADINGS[diagnosis.is_least])
    moves = (_move(limit, diagnosis.variances, request) for limit in diagnosis.leading)
    shown = abridged(moves, diagnosis.size, LIMITS_SHOWN, ": see this error's `amounts`")
    return "\n".join(lines + [f"  {line}" for line in shown])


def _conflict(group: Group, request: Request) -> str:
    if group.forcing is None:
        stated = (_stated(limit, request) for limit in group.leading)
        shown = in_words(abridged(stated, group.size, LIMITS_SHOWN))
        return f"{shown} cannot hold together{_premises(request)}."
    is_all = len(group.forcing.causes) + 1 == group.size
    return "For example: " * (not is_all) + _forcing(group.forcing, request)


def _forcing(forcing: Forcing, request: Request) -> str:
    (causes, odd, reach), name = forcing, _name(forcing.odd, request)
    but = f"but its {ROLES[odd.kind]} is {odd.value:g}."
    if len(causes) == 1 and causes[0][1:3] == odd[1:3]:
        return f"{name} has the {ROLES[causes[0].kind]} {causes[0].value:g}, {but}"
    digits = max(BOUND_DIGITS, _decade(reach) - _decade(reach - odd.value) + 2)
    verb, side = ("must", "least") if reach > odd.value else ("can", "most")
    limit = f"at {side} {_figure(reach, digits)}{_premises(request)}"
    if not causes:
        return f"{name} {verb} be {limit}, {but}"
    stated = in_words([_stated(cause, request) for cause in causes])
    return f"{stated} force{'s' * (len(causes) == 1)} {name} to {limit}, {but}"


def _premises(request: Request) -> str:
    """The settings that take part, beyond validity itself."""
    settings = request.settings
    used = {"min_eig": settings.min_eig, "max_condition": settings.max_condition}
    names = [f"{name}={value:g}" for name, value in used.items() if value]
    names += [KEPT_VARIANCES] * (settings.keep_diagonal and not settings.is_correlation)
    return f" with {in_words(names)}" if names else ""


def _move(limit: Limit, variances: Array, request: Request) -> str:
    deviations = np.sqrt(np.abs(variances[[limit.row, limit.column]]))
    scale = float(deviations.prod()) or abs(limit.change)
    digits = FIXED_DIGITS if limit.kind == "fixed" else BOUND_DIGITS
    step = 10.0 ** (math.floor(math.log10(2) + math.log10(scale)) - digits)
    value = OUTWARDS[limit.kind]((limit.value + limit.change) / step) * step + 0.0
    amount = _figure(abs(limit.change), AMOUNT_DIGITS)
    return f"{_stated(limit, request)} to {value:.12g} (by {amount})"


def _name(limit: Limit, request: Request) -> str:
    if isinstance(labels := request.labels, range):
        return request.entry(limit.row, limit.column)
    return f"{labels[limit.row]}/{labels[limit.column]}"


def _stated(limit: Limit, request: Request) -> str:
    return f"{_name(limit, request)} {SIGNS[limit.kind]} {limit.value:g}"


def _figure(value: float, digits: int) -> str:
    """Rounded to so many digits, but 15000 rather than 1.5e+04."""
    return f"{float(f'{value:.{digits}g}'):.12g}"


def _decade(value: float) -> int:
    return math.floor(math.log10(abs(value))) if value else 0
