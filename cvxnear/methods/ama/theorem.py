"""The hypotheses of Theorem 3.1 of Bitterlich et al., checked at every iteration."""

from collections.abc import Callable

from cvxnear.methods.ama.operators import Operator, spectral_range

SLACK = 1e-10  # relative: what rounding may take from a semidefinite matrix


class Steps:
    """The steps cₖ, for `unit` = γ/‖A‖².

    The theorem has θ = 1 and cₖ < 2·unit. AMA is a forward-backward step on the dual, which may be
    relaxed by θ < 2 − c/(2·unit); so a larger θ lowers the limit to 2(2 − θ)·unit.
    """

    def __init__(self, given: float | Callable[[int], float] | None, unit: float, theta: float):
        self.unit, self.theta = unit, theta
        self.factor = 2 * (2 - max(theta, 1.0))
        self.given = self.factor * unit / 2 if given is None else given

    def at(self, k: int, before: float = float("inf")) -> float:
        """cₖ, once it is known to be within the limit and no larger than the step `before`."""
        c = float(self.given(k) if callable(self.given) else self.given)
        if not 0 < c < self.factor * self.unit:
            relaxed = f"with theta={self.theta:g}, " if self.theta > 1 else ""
            raise ValueError(
                f"the step at iteration {k} is {c:g} = {c / self.unit:g} gamma/||A||^2; "
                f"{relaxed}it must lie strictly between 0 and {self.factor:g} gamma/||A||^2 = "
                f"{self.factor * self.unit:g}"
            )
        if c > before:
            raise ValueError(
                f"the step rises from {before:g} to {c:g} at iteration {k}; it must not increase"
            )
        return c


def check_metric(
    metric: Operator, before: Operator | None, lipschitz: float, name: str, k: int
) -> None:
    """Raise unless before ⪰ metric ⪰ (lipschitz/2) I."""
    least, greatest = metric.extremes
    if least < lipschitz / 2 - SLACK * abs(greatest):
        raise ValueError(
            f"{name} at iteration {k} has an eigenvalue of at most {least:g}; "
            f"none may be below lipschitz/2 = {lipschitz / 2:g}"
        )
    if before is not None and _rise(before, metric) > SLACK * abs(greatest):
        raise ValueError(f"{name} rises at iteration {k}; it must not increase")


def _rise(before: Operator, after: Operator) -> float:
    if before.diagonal is not None and after.diagonal is not None:
        return float((after.diagonal - before.diagonal).max())
    return spectral_range(lambda v: after.apply(v) - before.apply(v), after.columns)[1]
