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
    """What a constructor takes: so many expressions, and then the data with these names."""

    expressions: int = 1
    data: Collection[str] = ()


class Surplus(NamedTuple):
    """What a class takes beyond its `Signature`."""

    defaults: dict[str, object]  # of the parameters that we do not know
    most_data: int | None  # the length of `get_data`, if data may hide among variadic arguments

    @classmethod
    def of(cls, maker: type, known: Signature) -> "Surplus":
        _, *parameters = inspect.signature(maker.__init__).parameters.values()  # type: ignore[misc]
        named = [own for own in parameters if own.kind is not own.VAR_POSITIONAL]
        is_variadic = len(named) < len(parameters)
        required = [own.name for own in named if _is_required(own)]
        expected = {*required[: known.expressions], *known.data}
        defaults = {own.name: own.default for own in named if own.name not in expected}
        return cls(defaults, len(known.data) + len(defaults) if is_variadic else None)

    @property
    def is_empty(self) -> bool:
        return not self.defaults and self.most_data is None

    def is_unused(self, node: Any) -> bool:
        """Whether the object shows that it has the default for each unknown parameter."""
        if self.most_data is not None and len(node.get_data() or ()) > self.most_data:
            return False
        return all(_is_same(_field(node, name), own) for name, own in self.defaults.items())


def _is_required(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD


def _field(node: object, name: str) -> object:
    return getattr(node, name, getattr(node, f"_{name}", _MISSING))


def _is_same(value: object, default: object) -> bool:
    is_plain = isinstance(value, Number | str) and type(value) is type(default)
    return value is default or (is_plain and value == default)
