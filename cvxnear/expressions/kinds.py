"""A stable name, its *kind*, for each CVXPY class that we know, whatever this release calls it."""

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
from operator import attrgetter

import cvxpy as cp
import numpy as np

from cvxnear.expressions.signatures import Signature, UnknownParameters

# The atoms by which a user asserts a property of an expression, such as `psd_wrap`.
WRAPS = ("nonneg", "nonpos", "psd", "nsd", "symmetric", "hermitian", "skew_symmetric")
LONGEST_TEXT = 70  # characters; a longer expression loses its middle, so that a message fits a line
HEAD = 45  # the characters that it keeps at the start
TAIL = 20  # and at the end, enough to show a constraint's right side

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
    "RSOC": Signature(3, ("axis", "constr_id")),
    "ExpCone": Signature(3, ("constr_id",)),
    "PowCone3D": Signature(3, ("alpha", "constr_id")),
    "PowConeND": Signature(2, ("alpha", "axis", "constr_id")),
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
    """The name under which cvxnear knows an atom or constraint, such as "Sum" or "PSD".

    It is empty for a leaf, for an unknown class, and for an object that uses an argument which
    CVXPY has added since. A user's subclass is an unknown class, since it may mean anything.
    """
    name, unknown = _kinds().get(type(node), ("", None))
    return name if unknown is None or unknown.are_at_defaults(node) else ""


def is_cvxpys(node: object, base: type) -> bool:
    """Whether the node's class derives from `base`, and is CVXPY's own rather than a user's."""
    return base in type(node).__mro__ and type(node).__module__.startswith("cvxpy.")


def has_unknown_data(node: object) -> bool:
    """Whether its class is one that we know, but has gained an argument that this object uses."""
    _, unknown = _kinds().get(type(node), ("", None))
    return unknown is not None and not unknown.are_at_defaults(node)


def title(node: object) -> str:
    """The name of an atom or constraint for a message: its kind, or else its class's name."""
    name = kind(node) or type(node).__name__.removesuffix("Approx")
    return f"{name}, with data that cvxnear does not know" if has_unknown_data(node) else name


def describe(node: object) -> str:
    """An expression or constraint as CVXPY prints it, on one line and shortened in the middle."""
    try:
        text = " ".join(str(node).split())
    except (RecursionError, TypeError):  # CVXPY cannot print every index
        text = title(node)
    if len(text) <= LONGEST_TEXT:
        return text
    tail_start = len(text) - TAIL
    if text[tail_start - 1 : tail_start + 1] in ("<=", ">=", "==", ">>"):
        tail_start -= 1  # do not cut a relation in half
    return f"{text[:HEAD]} ... {text[tail_start:]}"


@functools.cache
def _kinds() -> dict[type, tuple[str, UnknownParameters | None]]:
    """For each known CVXPY class, its kind and any parameters of it that we do not know.

    The table is built on first use, so that importing cvxnear does not use up CVXPY's ids.
    """
    kinds = {
        cvxpy_class: ("", UnknownParameters.of(cvxpy_class, signature))
        for cvxpy_class, signature in OTHER_SIGNATURES.items()
    }
    for name, find_class in _class_finders():
        with suppress(AttributeError, TypeError, ValueError):  # this release has no such atom
            cvxpy_class = find_class()
            if cvxpy_class.__module__.startswith("cvxpy.") and cvxpy_class not in kinds:
                signature = SIGNATURES.get(name, Signature())
                kinds[cvxpy_class] = name, UnknownParameters.of(cvxpy_class, signature)
    return kinds


def _class_of(path: str, *arguments: object, **keywords: object) -> Callable[[], type]:
    """A function that finds the class behind CVXPY's public name `path`.

    If that name is a function, it is called with these arguments to see what it returns.
    """

    def find_class() -> type:
        public = attrgetter(path)(cp)
        return public if isinstance(public, type) else type(public(*arguments, **keywords))

    return find_class


def _class_finders() -> Iterator[tuple[str, Callable[[], type]]]:
    """Each kind, with a function that finds its class by building a small example.

    Simple atoms come first, so they keep their name if a later function only returns one of them.
    """
    t = cp.Variable()
    x = cp.Variable(2)
    X = cp.Variable((2, 2))
    ones = np.ones((2, 2))
    yield from {
        "AddExpression": lambda: type(X + ones),
        "NegExpression": lambda: type(-X),
        "MulExpression": lambda: type(ones @ X),
        "multiply": _class_of("multiply", ones, X),
        "DivExpression": lambda: type(X / ones),
        "index": lambda: type(X[0, 1]),
        "special_index": lambda: type(X[[0, 1], [1, 0]]),
        "transpose": lambda: type(X.T),
        "reshape": _class_of("reshape", X, (4,), order="C"),
        "Promote": _class_of("promote", t, (2,)),
        "broadcast_to": _class_of("broadcast_to", x, (2, 2)),
        "Sum": _class_of("sum", X),
        "diag_vec": _class_of("diag", x),
        "diag_mat": _class_of("diag", X),
        "Hstack": _class_of("hstack", [X, X]),
        "Vstack": _class_of("vstack", [X, X]),
        "Concatenate": _class_of("concatenate", [X, X]),
        "kron": _class_of("kron", ones, X),
        "Equality": lambda: type(x == 0),
        "Inequality": lambda: type(x <= 0),
        "PSD": lambda: type(X >> 0),
        "SOC": _class_of("SOC", t, x),
        "maximum": _class_of("maximum", x, 0),
        "minimum": _class_of("minimum", x, 0),
        "quad_over_lin": _class_of("quad_over_lin", x, 1),
        "QuadForm": _class_of("quad_form", x, np.eye(2)),
        "MatrixFrac": _class_of("matrix_frac", x, X),
        "lambda_sum_largest": _class_of("lambda_sum_largest", X, 2),
    }.items()
    for name, path in (("power", "power"), ("Pnorm", "pnorm")):
        yield name, _class_of(path, x, 2)  # CVXPY has an approximate and an exact class for these
        yield name, _class_of(path, x, 2, approx=False)
    for name in ("RSOC", "ExpCone", "PowCone3D", "PowConeND"):
        yield name, _class_of(f"constraints.{name}")
    for name in ("conv", "convolve"):
        yield "convolve", _class_of(name, ones[0], x)
    for name in WRAPS:
        yield "wrap", _class_of(f"atoms.affine.wraps.{name}_wrap", X)
    for name in (
        *("Zero", "NonPos", "NonNeg", "trace", "upper_tri", "cumsum", "conj", "real", "imag"),
        *("abs", "max", "min", "norm1", "norm_inf", "huber"),
        *("lambda_max", "normNuc", "sigma_max", "log_det", "tr_inv"),
    ):
        yield name, _class_of(name, X)
