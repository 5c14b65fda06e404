"""Our own name for each CVXPY class that we know, whatever CVXPY calls it in this release."""

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
from operator import attrgetter

import cvxpy as cp
import numpy as np

WRAPS = ("nonneg", "nonpos", "psd", "nsd", "symmetric", "hermitian", "skew_symmetric")
# In characters: a longer expression loses its middle in a message.
LONGEST_TEXT, HEAD, TAIL = 70, 45, 20


def kind(node: object) -> str:
    """Empty for any other class. That includes someone else's subclass, which may mean anything."""
    return _kinds().get(type(node), "")


def title(node: object) -> str:
    """What a message calls the node."""
    return kind(node) or type(node).__name__.removesuffix("Approx")


def describe(node: object) -> str:
    try:
        text = " ".join(str(node).split())
    except (RecursionError, TypeError):  # CVXPY cannot print every index
        text = title(node)
    is_relation_cut = text[: 1 - TAIL].endswith(("<=", ">=", "==", ">>"))
    tail = text[-TAIL - is_relation_cut :]
    return text if len(text) <= LONGEST_TEXT else f"{text[:HEAD]} ... {tail}"


@functools.cache
def _kinds() -> dict[type, str]:
    """Built on first use, so that importing cvxnear does not even use up CVXPY's ids."""
    kinds: dict[type, str] = {}
    for name, find in _recipes():
        with suppress(AttributeError, TypeError, ValueError):  # this release has no such atom
            found = find()
            if found.__module__.startswith("cvxpy."):
                kinds.setdefault(found, name)
    return kinds


def _public(path: str, *arguments: object, **keywords: object) -> Callable[[], type]:
    """Finds the class behind a public name: that itself, or the type of what it returns."""

    def find() -> type:
        maker = attrgetter(path)(cp)
        return maker if isinstance(maker, type) else type(maker(*arguments, **keywords))

    return find


def _recipes() -> Iterator[tuple[str, Callable[[], type]]]:
    """Simple atoms come first, and keep their name if a later function only returns one of them."""
    t, x, X, ones = cp.Variable(), cp.Variable(2), cp.Variable((2, 2)), np.ones((2, 2))
    yield from {
        "AddExpression": lambda: type(X + ones),
        "NegExpression": lambda: type(-X),
        "MulExpression": lambda: type(ones @ X),
        "multiply": _public("multiply", ones, X),
        "DivExpression": lambda: type(X / ones),
        "index": lambda: type(X[0, 1]),
        "special_index": lambda: type(X[[0, 1], [1, 0]]),
        "transpose": lambda: type(X.T),
        "reshape": _public("reshape", X, (4,), order="C"),
        "Promote": _public("promote", t, (2,)),
        "broadcast_to": _public("broadcast_to", x, (2, 2)),
        "Sum": _public("sum", X),
        "diag_vec": _public("diag", x),
        "diag_mat": _public("diag", X),
        "Hstack": _public("hstack", [X, X]),
        "Vstack": _public("vstack", [X, X]),
        "Concatenate": _public("concatenate", [X, X]),
        "kron": _public("kron", ones, X),
        "Equality": lambda: type(x == 0),
        "Inequality": lambda: type(x <= 0),
        "PSD": lambda: type(X >> 0),
        "SOC": _public("SOC", t, x),
        "maximum": _public("maximum", x, 0),
        "minimum": _public("minimum", x, 0),
        "quad_over_lin": _public("quad_over_lin", x, 1),
        "QuadForm": _public("quad_form", x, np.eye(2)),
        "MatrixFrac": _public("matrix_frac", x, X),
        "lambda_sum_largest": _public("lambda_sum_largest", X, 2),
    }.items()
    for name, path in (("power", "power"), ("Pnorm", "pnorm")):  # an approximate and an exact form
        yield name, _public(path, x, 2)
        yield name, _public(path, x, 2, approx=False)
    for name in ("conv", "convolve"):
        yield "convolve", _public(name, ones[0], x)
    for name in WRAPS:
        yield "wrap", _public(f"atoms.affine.wraps.{name}_wrap", X)
    for name in (
        *("Zero", "NonPos", "NonNeg", "trace", "upper_tri", "cumsum", "conj", "real", "imag"),
        *("abs", "max", "min", "norm1", "norm_inf", "huber"),
        *("lambda_max", "normNuc", "sigma_max", "log_det", "tr_inv"),
    ):
        yield name, _public(name, X)
