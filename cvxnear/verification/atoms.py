"""Name each CVXPY atom by its class. CVXPY renames classes, so they are taken from examples."""

import functools

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.promote import promote
from cvxpy.atoms.suppfunc import SuppFuncAtom

OTHER = "other"
# Atoms of one argument, which the rules know by the name of their function in CVXPY.
UNARY = (
    *("sum", "trace", "cumsum", "abs", "norm1", "norm_inf", "max", "min", "lambda_max", "huber"),
    *("sigma_max", "log_det", "tr_inv", "exp", "log", "log1p", "entr", "logistic", "log_sum_exp"),
)


def kind_of(expr: cp.Expression) -> str:
    """The name under which the rules know this node, or OTHER."""
    if isinstance(expr, cp.Variable):
        return "variable"
    kind = _kinds().get(_family(expr.__class__), OTHER)
    return "norm2" if kind == "pnorm" and expr.p == 2 else kind


@functools.cache
def opaque_classes() -> tuple[type, ...]:
    """These hold expressions outside their arguments, which a tape misses and a copy shares."""
    return type(cp.perspective(cp.square(cp.Variable()), cp.Variable(nonneg=True))), SuppFuncAtom


@functools.cache
def _family(cls: type) -> type:
    """The class that defines the atom's value. Subclasses that keep the value share its rules."""
    return next((base for base in cls.__mro__ if "numeric" in vars(base)), cls)


@functools.cache
def _kinds() -> dict[type, str]:
    t, x, X, eye = cp.Variable(), cp.Variable(2), cp.Variable((2, 2)), np.eye(2)
    z = cp.Variable(2, complex=True)
    examples = {
        "index": x[0],
        "special_index": x[[0]],
        "reshape": cp.reshape(x, (2, 1), order="F"),
        "transpose": X.T,
        "promote": promote(t, (2,)),
        "hstack": cp.hstack([x, x]),
        "vstack": cp.vstack([x, x]),
        "diag_vec": cp.diag(x),
        "diag_mat": cp.diag(X),
        "upper_tri": cp.upper_tri(X),
        "wrap": cp.psd_wrap(X),
        "add": x + x,
        "negate": -x,
        "real": cp.real(z),
        "imag": cp.imag(z),
        "conj": cp.conj(z),
        "multiply": cp.multiply(eye, X),
        "matmul": eye @ X,
        "kron": cp.kron(eye, X),
        "divide": x / 2,
        "pnorm": cp.pnorm(x, 2),
        "maximum": cp.maximum(x, 0),
        "minimum": cp.minimum(x, 0),
        "nuclear": cp.normNuc(X),
        "power": cp.power(x, 2),
        "quad_over_lin": cp.quad_over_lin(x, t),
        "quad_form": cp.quad_form(x, eye),
        "matrix_frac": cp.matrix_frac(x, X),
        "kl_div": cp.kl_div(x, x),
        "rel_entr": cp.rel_entr(x, x),
    }
    examples |= {name: getattr(cp, name)(X) for name in UNARY}
    # Some supported versions of CVXPY lack these two.
    if hasattr(cp, "broadcast_to"):
        examples["broadcast_to"] = cp.broadcast_to(x, (2, 2))
    if hasattr(cp, "concatenate"):
        examples["concatenate"] = cp.concatenate([x, x])
    return {_family(example.__class__): kind for kind, example in examples.items()}
