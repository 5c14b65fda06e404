"""Tell whether a CVXPY object has data that we do not know, as when an atom gains an argument.

A rule for a class reads the fields that the class had when the rule was written. If a later
release adds one, the rule is right only for the objects that leave it at its default.
"""

import inspect
from collections.abc import Collection
from numbers import Number
from typing import Any, NamedTuple

_MISSING = object()


class Signature(NamedTuple):
    """The parameters that we know of a constructor: so many expressions, and then named data."""

    expressions: int = 1
    data: Collection[str] = ()


class UnknownParameters(NamedTuple):
    """The parameters that a class of the installed CVXPY takes beyond its known `Signature`."""

    defaults: dict[str, object]  # by name
    # If the constructor takes *args, data may hide among them. `get_data` may then be this long.
    most_data: int | None

    @classmethod
    def of(cls, cvxpy_class: type, known: Signature) -> "UnknownParameters | None":
        """Compare a class's constructor with what is known of it. None if nothing can be new."""
        signature = inspect.signature(cvxpy_class.__init__)  # type: ignore[misc]
        _self, *parameters = signature.parameters.values()
        named = [p for p in parameters if p.kind is not p.VAR_POSITIONAL]
        required = [p.name for p in named if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
        expected = {*required[: known.expressions], *known.data}
        defaults = {p.name: p.default for p in named if p.name not in expected}
        is_variadic = len(named) < len(parameters)
        if is_variadic:
            return cls(defaults, len(known.data) + len(defaults))
        return cls(defaults, None) if defaults else None

    def are_at_defaults(self, node: Any) -> bool:
        """Whether the object shows that it has the default value of every unknown parameter."""
        if self.most_data is not None and len(node.get_data() or ()) > self.most_data:
            return False
        return all(
            _is_default(_stored_argument(node, name), default)
            for name, default in self.defaults.items()
        )


def _stored_argument(node: object, name: str) -> object:
    """The attribute `name` or `_name`, in which CVXPY keeps an argument; or else a sentinel."""
    return getattr(node, name, getattr(node, f"_{name}", _MISSING))


def _is_default(value: object, default: object) -> bool:
    """Compare by identity, or for numbers and strings by value. CVXPY overloads `==` elsewhere."""
    is_comparable = isinstance(value, Number | str) and type(value) is type(default)
    return value is default or (is_comparable and value == default)
