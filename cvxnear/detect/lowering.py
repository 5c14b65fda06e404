"""Read an atom that has no rule here through CVXPY's own canonicalisation.

The atom becomes an affine expression of auxiliary variables, which constraints hold above it, or
below it if it is concave. By the DCP rules that leaves the optimum as it is. Only the atom itself
is rewritten: CVXPY sees a placeholder for each argument, so the arguments keep their structure.
"""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom

from cvxnear.detect import affine
from cvxnear.detect.affine import Affine
from cvxnear.detect.interpreter import Interpreter
from cvxnear.detect.linear_atoms import RULES, Value, by_unit_vectors, is_linear
from cvxnear.expressions.conic_forms import conic_form, real_form
from cvxnear.expressions.kinds import describe, is_cvxpys, kind, title
from cvxnear.expressions.trees import post_order
from cvxnear.linalg import Array
from cvxnear.linalg.parts import apply_parts
from cvxnear.model.declined import Declined


class LoweredTerms(NamedTuple):
    """The objective's lowered atoms. At an optimum each equals the expression that stands for it.

    That holds also where the atom itself has no value, as a rounding error outside its domain.
    """

    forms: dict[int, Affine]  # by the id of the atom
    merged: dict[int, Sequence[cp.Expression]]  # by the id of one that joins several, those

    def values(self, x: Array) -> dict[int, Array]:
        """The value of each atom at x, by its id."""
        values: dict[int, Array] = {}
        for key, form in self.forms.items():
            outputs = apply_parts(form.parts, x, form.size).real + form.constant
            keys = list(map(id, self.merged[key])) if key in self.merged else [key]
            values.update(zip(keys, outputs.reshape(len(keys), -1), strict=True))
        return values


def without_atoms(interpreter: Interpreter, value: Affine) -> Affine:
    """The same expression, with each non-affine atom in it lowered."""
    on_atoms, rest = value.split_atoms()
    if on_atoms is None or not on_atoms.columns.size:
        return rest
    outputs = on_atoms.columns
    first = bisect.bisect_right(interpreter.atom_starts, outputs.min()) - 1
    end = bisect.bisect_right(interpreter.atom_starts, outputs.max())
    starts = np.array(interpreter.atom_starts[first:end])
    used, owners = np.unique(starts.searchsorted(outputs, "right") - 1, return_inverse=True)
    forms = [lowered(interpreter, interpreter.atoms[first + k]) for k in used]
    new_starts = np.cumsum([0] + [form.size for form in forms[:-1]])
    on_forms = on_atoms._replace(columns=outputs + (new_starts - starts[used])[owners])
    return affine.add([affine.concatenate(forms).transform(on_forms, rest.shape), rest], rest.shape)


def lowered(interpreter: Interpreter, atom: cp.Expression) -> Affine:
    """The affine expression that stands for the atom. Its constraints are left to be read."""
    if id(atom) not in interpreter.lowered:
        interpreter.accounted.add(id(atom))
        if is_linear(atom):
            arguments = [_value_without_atoms(interpreter, arg) for arg in atom.args]
            value = RULES[kind(atom)](atom, *arguments)
        elif is_cvxpys(atom, AffAtom) and atom.is_affine():
            value = by_unit_vectors(atom, [interpreter.value(arg) for arg in atom.args])
        elif (expression := real_form(atom)) is not None:
            value = interpreter.affine(expression)
        else:
            value = interpreter.affine(_epigraph(interpreter, atom))
        interpreter.lowered[id(atom)] = without_atoms(interpreter, value.real())
    return interpreter.lowered[id(atom)].broadcast(atom.shape)


def add_implied(
    interpreter: Interpreter,
    origin: cp.Expression | cp.Constraint,
    constraints: Sequence[cp.Constraint],
    expressions: Sequence[cp.Expression] = (),
) -> None:
    """Queue the constraints that CVXPY has made of `origin`, and adopt the new variables.

    Those are the ones, in the constraints and the `expressions`, that `origin` does not have.
    """
    for node in post_order([*expressions, *constraints]):
        if isinstance(node, cp.Variable) and node.id >= 0:
            is_taken = node.id in interpreter.variables
            if not (is_taken and any(node is variable for variable in origin.variables())):
                interpreter.adopt(node)
    interpreter.implied += [(constraint, origin) for constraint in constraints]


def _epigraph(interpreter: Interpreter, atom: cp.Expression) -> cp.Expression:
    """CVXPY's expression for an atom of real arguments. Raises Declined if it has none."""
    form = conic_form(atom, [_stand_in(interpreter, arg) for arg in atom.args])
    if form is None:
        raise Declined(f"the model has the term {describe(atom)} ({title(atom)})")
    expression, constraints = form
    add_implied(interpreter, atom, constraints, [expression])
    return expression


def _value_without_atoms(interpreter: Interpreter, expression: cp.Expression) -> Value:
    value = interpreter.value(expression)
    return without_atoms(interpreter, value) if isinstance(value, Affine) else value


def _stand_in(interpreter: Interpreter, argument: cp.Expression) -> cp.Expression:
    """A placeholder for an argument that has variables; and otherwise the argument itself."""
    if not isinstance(argument, cp.Expression):
        return argument
    value = _value_without_atoms(interpreter, argument)
    if not isinstance(value, Affine):
        return argument
    value = value.real()._replace(shape=argument.shape)
    is_square = argument.ndim >= 2 and argument.shape[-2] == argument.shape[-1]
    return interpreter.placeholder(value, symmetric=is_square and argument.is_symmetric())
