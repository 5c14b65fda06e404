"""Write squares and quotients as products, whose second derivatives follow from their first."""

import cvxpy as cp

from cvxnear.verification.atoms import kind_of


def as_products(node: cp.Expression) -> cp.Expression | None:
    """The same square, quadratic form, quotient or power of Parameters, by products; else None.

    The result is only evaluated, so it need not follow the DCP rules.
    """
    kind = kind_of(node)
    if kind == "divide" and node.args[1].parameters():
        return cp.multiply(node.args[0], _reciprocal(node.args[1]))
    if kind == "quad_form":
        z = cp.reshape(node.args[0], (node.args[0].size,), order="C")
        return _real(_conjugate(z) @ (node.args[1] @ z))
    if kind == "quad_over_lin" and node.args[1].is_constant():
        return _sum_of_squares(node) / node.args[1]
    if kind == "power" and node.p.parameters() and node.args[0].is_constant():
        return cp.exp(node.p * cp.log(node.args[0]))
    if is_squared_norm(node):
        return _sum_of_squares(node.args[0])
    return _squared_moduli(node.args[0]) if _is_square(node) else None


def is_squared_norm(node: cp.Expression) -> bool:
    """Whether the node is ‖z‖₂², which is smooth although the norm in it is not."""
    return _is_square(node) and kind_of(node.args[0]) == "norm2"


def _is_square(node: cp.Expression) -> bool:
    return kind_of(node) == "power" and not node.p.parameters() and node.p.value == 2


def _sum_of_squares(atom: cp.Expression) -> cp.Expression:
    """Σ |z|² over the atom's axis, for its first argument z."""
    keywords = {name: getattr(atom, name) for name in ("axis", "keepdims") if hasattr(atom, name)}
    return cp.sum(_squared_moduli(atom.args[0]), **keywords)


def _squared_moduli(z: cp.Expression) -> cp.Expression:
    return _real(cp.multiply(_conjugate(z), z))


def _reciprocal(z: cp.Expression) -> cp.Expression:
    if z.is_complex():
        return cp.multiply(cp.conj(z), cp.power(_squared_moduli(z), -1))
    return cp.power(z, -1)


def _conjugate(z: cp.Expression) -> cp.Expression:
    return cp.conj(z) if z.is_complex() else z


def _real(z: cp.Expression) -> cp.Expression:
    return cp.real(z) if z.is_complex() else z
