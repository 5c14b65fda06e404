"""What an algorithm supplies. The loop stops it, and the judge gives the status."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from cvxnear.linalg import Array
from cvxnear.model import Model, Options, Point
from cvxnear.model.declined import Declined
from cvxnear.reduce.presolve import Prepared

State = TypeVar("State")
# Doubles at the peak of memory for each unknown,
PER_UNKNOWN = 16
# and for each entry of a term's argument. For one matrix they add up to about 28 n².
PER_COPY = 40


class Step(NamedTuple):
    """A method's own cheap estimates of the relative residuals."""

    primal: float
    dual: float
    is_stuck: bool = False  # further steps cannot help
    is_measured: bool = True  # if not, it only asks for the judge, whose residuals are recorded


class Method(Generic[State]):
    """An iteration on one prepared model. Only `step`, `settle` and `pause` move the iterate."""

    name: ClassVar[str]
    paper: ClassVar[str]  # its key in bridge/citations.py
    own_options: ClassVar[tuple[str, ...]] = ()
    budget: ClassVar[int] = 50_000  # iterations, unless the user sets max_iters
    patience: ClassVar[int] = 10  # iterations without progress before certificates are tried
    horizon: ClassVar[int] = 1000  # iterations before a slow pace is a reason to hand over
    meets_rounding: ClassVar[bool] = False  # whether too many iterations make its points worse

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> "type[Method]":
        """The class that runs the method on this model. Raises Declined, naming the obstacle."""
        return cls

    @classmethod
    def footprint(cls, model: Model) -> float:
        """Bytes at the peak."""
        copies = max(model.size, sum(term.map.size for term in model.terms))
        return 8.0 * (PER_UNKNOWN * model.size + PER_COPY * copies)

    def __init__(self, prepared: Prepared, options: Options, warm: State | None = None) -> None:
        """`warm` is `state()` from an earlier solve of a model with the same structure."""
        raise NotImplementedError

    def step(self, goal: float) -> Step:
        """Iterate once. The judge is called when both estimates are at most `goal`."""
        raise NotImplementedError

    def settle(self) -> None:
        """Redo in double precision whatever the last step approximated. `point` comes next."""

    def point(self) -> Point:
        """The iterate as a candidate answer, in the model's coordinates."""
        raise NotImplementedError

    def pause(self) -> None:
        """Measure where the iterate is drifting. `proposals` and `rays` come next."""

    def proposals(self) -> Iterator[list[Array]]:
        """Multipliers of the terms that may prove infeasibility."""
        return iter(())

    def rays(self) -> Iterator[Array]:
        """Directions in x that may prove unboundedness."""
        return iter(())

    def state(self) -> State:
        """What the next solve of a like model needs to start from here."""
        raise NotImplementedError


def first_able(
    methods: tuple[type[Method], ...], prepared: Prepared, options: Options
) -> type[Method] | None:
    """The class that the first of these methods which does not decline the model would run."""
    for method in methods:
        with suppress(Declined):
            return method.choose(prepared, options)
    return None


class WarmStart(NamedTuple):
    """Where a method ended, and on what kind of model."""

    method: type[Method]
    state: Any  # that method's State
    structure: tuple[int, ...]
    decades: Array  # the logarithms of some of its scales
    iterations: int  # that the last cold start took

    @classmethod
    def of(cls, method: Method, prepared: Prepared, iterations: int) -> Self:
        structure = _structure(prepared.model)
        decades = prepared.scales.decades()
        return cls(type(method), method.state(), structure, decades, iterations)

    def suits(self, method: type[Method], prepared: Prepared) -> bool:
        """Whether it is from that method, on the same structure, within a decade of its scales."""
        same = self.method is method and self.structure == _structure(prepared.model)
        return same and bool(np.abs(self.decades - prepared.scales.decades()).max() < 1)


def _structure(model: Model) -> tuple[int, ...]:
    return model.size, model.bounds.index.size, *(term.map.size for term in model.terms)
