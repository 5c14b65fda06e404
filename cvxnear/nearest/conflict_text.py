"""A conflict in the analyst's terms: labels, values, and relaxed limits that can be typed in."""

import math

import numpy as np

from cvxnear.linalg import Array
from cvxnear.nearest.diagnosis import (
    GROUPS_SHOWN,
    LIMITS_SHOWN,
    ConflictGroup,
    Diagnosis,
    Implication,
    MovedLimit,
)
from cvxnear.nearest.request import Request
from cvxnear.runtime.text import abridged, in_words

KEPT_VARIANCES = "the kept variances"
LEAST_HEADING = "The least relaxation, in the sum of squares, is:"
ENOUGH_HEADING = "This relaxation is enough, although the search for the least one was cut short:"
RELATIONS = {"fixed": "=", "lower": ">=", "upper": "<="}
NOUNS = {"fixed": "fixed value", "lower": "lower bound", "upper": "upper bound"}
# A relaxed bound is rounded outwards, so that it is still enough as it is printed.
ROUND_OUTWARDS = {"fixed": np.rint, "lower": np.floor, "upper": np.ceil}
BOUND_DIGITS = 4  # of a relaxed bound, relative to the entry's two standard deviations
# A fixed value cannot be rounded outwards, and must stay within the relaxation's small margin.
FIXED_DIGITS = 7
AMOUNT_DIGITS = 3  # an amount only has to show its size


def describe_conflicts(diagnosis: Diagnosis, request: Request) -> str:
    """A sentence for each of the worst conflicts, then a line for each limit that moves most."""
    sentences = (_group_sentence(group, request) for group in diagnosis.groups)
    lines = abridged(sentences, diagnosis.group_count, GROUPS_SHOWN, " such conflicts.")
    lines.append(LEAST_HEADING if diagnosis.is_least else ENOUGH_HEADING)
    moves = (_move_text(limit, diagnosis.variances, request) for limit in diagnosis.worst)
    shown = abridged(moves, diagnosis.size, LIMITS_SHOWN, ": see this error's `amounts`")
    return "\n".join(lines + [f"  {line}" for line in shown])


def _group_sentence(group: ConflictGroup, request: Request) -> str:
    """The group's example if it has one, and else a list of its limits."""
    if group.example is None:
        limits = (_limit_text(limit, request) for limit in group.worst)
        shown = in_words(abridged(limits, group.size, LIMITS_SHOWN))
        return f"{shown} cannot hold together{_settings_clause(request)}."
    sentence = _implication_sentence(group.example, request)
    covers_group = len(group.example.causes) + 1 == group.size
    return sentence if covers_group else f"For example: {sentence}"


def _implication_sentence(implication: Implication, request: Request) -> str:
    """Such as "a/b = 0.9 and b/c = 0.9 force a/c to at least 0.62, but its upper bound is 0."."""
    causes, blamed, attainable = implication
    name = _entry_name(blamed, request)
    but = f"but its {NOUNS[blamed.kind]} is {blamed.value:g}."
    if len(causes) == 1 and causes[0].entry == blamed.entry:
        return f"{name} has the {NOUNS[causes[0].kind]} {causes[0].value:g}, {but}"
    # There must be enough digits to tell the attainable value from the limit.
    digits = max(BOUND_DIGITS, _exponent(attainable) - _exponent(attainable - blamed.value) + 2)
    is_above = attainable > blamed.value
    side = "at least" if is_above else "at most"
    implied = f"{side} {_number_text(attainable, digits)}{_settings_clause(request)}"
    if not causes:
        verb = "must be" if is_above else "can be"
        return f"{name} {verb} {implied}, {but}"
    subject = in_words([_limit_text(cause, request) for cause in causes])
    verb = "forces" if len(causes) == 1 else "force"
    return f"{subject} {verb} {name} to {implied}, {but}"


def _settings_clause(request: Request) -> str:
    """Such as " with min_eig=0.1": the settings that take part in any conflict. It may be empty."""
    settings = request.settings
    limits = {
        "min_eig": settings.min_eig,
        "max_condition": settings.max_condition,
        "trace": settings.trace,
    }
    names = [f"{name}={value:g}" for name, value in limits.items() if value]
    if settings.keep_diagonal and not settings.is_correlation:
        names.append(KEPT_VARIANCES)
    return f" with {in_words(names)}" if names else ""


def _move_text(limit: MovedLimit, variances: Array, request: Request) -> str:
    """Such as "a/c <= 0 to 0.62 (by 0.62)": a limit, its relaxed value, and the difference."""
    deviations = np.sqrt(np.abs(variances[[limit.row, limit.column]]))
    scale = float(deviations.prod()) or abs(limit.change)
    digits = FIXED_DIGITS if limit.kind == "fixed" else BOUND_DIGITS
    # The factor 2 gives a scale just below a power of ten the digits of that power.
    step = 10.0 ** (math.floor(math.log10(2) + math.log10(scale)) - digits)
    relaxed = ROUND_OUTWARDS[limit.kind]((limit.value + limit.change) / step) * step
    relaxed += 0.0  # −0 + 0 is 0
    amount = _number_text(abs(limit.change), AMOUNT_DIGITS)
    return f"{_limit_text(limit, request)} to {relaxed:.12g} (by {amount})"


def _entry_name(limit: MovedLimit, request: Request) -> str:
    """Such as "a/b" if the matrix has labels, and "C[0, 1]" if not."""
    labels = request.labels
    if isinstance(labels, range):
        return request.entry(limit.row, limit.column)
    return f"{labels[limit.row]}/{labels[limit.column]}"


def _limit_text(limit: MovedLimit, request: Request) -> str:
    """Such as "a/b >= 0.9"."""
    return f"{_entry_name(limit, request)} {RELATIONS[limit.kind]} {limit.value:g}"


def _number_text(value: float, digits: int) -> str:
    """The value rounded to so many significant digits, but as 15000 rather than 1.5e+04."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.12g}"


def _exponent(value: float) -> int:
    """The power of ten of the leading digit, and 0 for a zero."""
    return math.floor(math.log10(abs(value))) if value else 0
