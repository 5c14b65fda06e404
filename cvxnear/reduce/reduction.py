"""A rewrite of a problem together with the way back, and a chain of them, as in CVXPY."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, TypeVar

Problem = TypeVar("Problem")
Answer = TypeVar("Answer")


class Reduction(ABC, Generic[Problem, Answer]):
    """An instance serves one problem: `apply` keeps whatever `invert` needs."""

    @abstractmethod
    def apply(self, problem: Problem, /) -> Problem:
        """An equivalent problem, or the same one if the rewrite does not concern it."""

    @abstractmethod
    def invert(self, answer: Answer, /) -> Answer:
        """The answer to the problem that `apply` was given, from one to what it returned."""


class Chain(Reduction[Problem, Answer]):
    """Applies its reductions in order, and inverts them in the opposite order."""

    def __init__(self, reductions: Sequence[Reduction[Problem, Answer]]) -> None:
        self.reductions = reductions

    def apply(self, problem: Problem, /) -> Problem:
        for reduction in self.reductions:
            problem = reduction.apply(problem)
        return problem

    def invert(self, answer: Answer, /) -> Answer:
        for reduction in reversed(self.reductions):
            answer = reduction.invert(answer)
        return answer
