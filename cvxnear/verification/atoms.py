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
    *("xexp", "cummax", "von_neumann_entr"),
)


def kind_of(expr: cp.Expression) -> str:
    """The name under which the rules know this expression, such as "trace"; or else OTHER."""
    if isinstance(expr, cp.Variable):
        return "variable"
    kind = _kinds().get(_defining_class(expr.__class__), OTHER)
    if kind == "pnorm" and expr.p < 1:
        return "concave_pnorm"
    return "norm2" if kind == "pnorm" and expr.p == 2 else kind


@functools.cache
def opaque_classes() -> tuple[type, ...]:
    """The atoms `perspective` and `suppfunc`, which cannot be checked.

    They hold expressions outside their arguments, which a tape would miss and a copy would share.
    """
    return type(cp.perspective(cp.square(cp.Variable()), cp.Variable(nonneg=True))), SuppFuncAtom


@functools.cache
def _defining_class(cls: type) -> type:
    """The class, or its nearest base, that defines `numeric`. Atoms that share it share rules."""
    return next((base for base in cls.__mro__ if "numeric" in vars(base)), cls)


@functools.cache
def _kinds() -> dict[type, str]:
    """The name of each atom's class, found by building one example of that atom."""
    t = cp.Variable()
    x = cp.Variable(2)
    X = cp.Variable((2, 2))
    symmetric = cp.Variable((2, 2), symmetric=True)
    eye = np.eye(2)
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
        "quantum_rel_entr": cp.quantum_rel_entr(symmetric, symmetric),
        "geo_mean": cp.geo_mean(x),
        "sum_largest": cp.sum_largest(x, 1),
        "lambda_sum_largest": cp.lambda_sum_largest(X, 1),
        "dotsort": cp.dotsort(x, [1, 2]),
    }
    examples |= {name: getattr(cp, name)(symmetric) for name in UNARY}
    # Some supported versions of CVXPY lack these two.
    if hasattr(cp, "broadcast_to"):
        examples["broadcast_to"] = cp.broadcast_to(x, (2, 2))
    if hasattr(cp, "concatenate"):
        examples["concatenate"] = cp.concatenate([x, x])
    return {_defining_class(example.__class__): kind for kind, example in examples.items()}
