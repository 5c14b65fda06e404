"""Our own name for each CVXPY class that we know, whatever CVXPY calls it in this release."""

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
from operator import attrgetter

import cvxpy as cp
import numpy as np

from cvxnear.expressions.signatures import Signature, Surplus

WRAPS = ("nonneg", "nonpos", "psd", "nsd", "symmetric", "hermitian", "skew_symmetric")
# In characters: a longer expression loses its middle in a message.
LONGEST_TEXT, HEAD, TAIL = 70, 45, 20


# What the constructor of each kind takes, where that is more than one expression.
_REDUCTION = Signature(1, ("axis", "keepdims"))
SIGNATURES = {
    **dict.fromkeys(("MulExpression", "multiply", "DivExpression", "kron"), Signature(2)),
    **dict.fromkeys(("maximum", "minimum", "QuadForm", "MatrixFrac", "convolve"), Signature(2)),
    **dict.fromkeys(("Sum", "max", "min", "norm1", "norm_inf"), _REDUCTION),
    **dict.fromkeys(("diag_vec", "diag_mat", "lambda_sum_largest"), Signature(1, ("k",))),
    **dict.fromkeys(("Promote", "broadcast_to"), Signature(1, ("shape",))),
    **dict.fromkeys(("cumsum", "Concatenate"), Signature(1, ("axis",))),
    **dict.fromkeys(("Equality", "Inequality"), Signature(2, ("constr_id",))),
    **dict.fromkeys(("PSD", "Zero", "NonPos", "NonNeg"), Signature(1, ("constr_id",))),
    "SOC": Signature(2, ("axis", "constr_id")),
    "index": Signature(1, ("key", "orig_key")),
    "special_index": Signature(1, ("key",)),
    "transpose": Signature(1, ("axes",)),
    "reshape": Signature(1, ("shape", "order")),
    "quad_over_lin": Signature(2, ("axis", "keepdims")),
    "power": Signature(1, ("p", "max_denom")),
    "Pnorm": Signature(1, ("p", "axis", "keepdims", "max_denom")),
    "huber": Signature(1, ("M",)),
}
# These have no kind. The keywords of a variable are its attributes, which detection accounts for.
OTHER_SIGNATURES = {
    cp.Variable: Signature(0, ("shape", "name", "var_id", "kwargs")),
    cp.Minimize: Signature(),
    cp.Maximize: Signature(),
}


def kind(node: object) -> str:
    """Empty for any other class, and for an object with data that we do not know.

    Someone else's subclass is another class, since it may mean anything.
    """
    name, surplus = _kinds().get(type(node), ("", None))
    return name if surplus is None or surplus.is_unused(node) else ""


def has_unknown_data(node: object) -> bool:
    """Whether its class is one that we know, but has gained an argument that this object uses."""
    _, surplus = _kinds().get(type(node), ("", None))
    return surplus is not None and not surplus.is_unused(node)


def title(node: object) -> str:
    """What a message calls the node."""
    name = kind(node) or type(node).__name__.removesuffix("Approx")
    return f"{name}, with data that cvxnear does not know" if has_unknown_data(node) else name


def describe(node: object) -> str:
    try:
        text = " ".join(str(node).split())
    except (RecursionError, TypeError):  # CVXPY cannot print every index
        text = title(node)
    is_relation_cut = text[: 1 - TAIL].endswith(("<=", ">=", "==", ">>"))
    tail = text[-TAIL - is_relation_cut :]
    return text if len(text) <= LONGEST_TEXT else f"{text[:HEAD]} ... {tail}"


@functools.cache
def _kinds() -> dict[type, tuple[str, Surplus | None]]:
    """The name of each class, and what to check on its objects, if anything.

    It is built on first use, so that importing cvxnear does not even use up CVXPY's ids.
    """
    kinds = {maker: ("", _surplus(maker, known)) for maker, known in OTHER_SIGNATURES.items()}
    for name, find in _recipes():
        with suppress(AttributeError, TypeError, ValueError):  # this release has no such atom
            found = find()
            if found.__module__.startswith("cvxpy.") and found not in kinds:
                kinds[found] = name, _surplus(found, SIGNATURES.get(name, Signature()))
    return kinds


def _surplus(maker: type, known: Signature) -> Surplus | None:
    surplus = Surplus.of(maker, known)
    return None if surplus.is_empty else surplus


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
