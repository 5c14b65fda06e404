"""The hypotheses of Theorem 3.1 of Bitterlich et al., checked at every iteration."""

from collections.abc import Callable

from cvxnear.methods.ama.operators import BlockOperator, spectral_range

ROUNDING = 1e-10  # relative: what rounding may take from a semidefinite matrix


class StepSizes:
    """The step sizes cₖ: the user's, checked, or else half of their limit. `unit` is γ/‖A‖².

    The theorem has θ = 1 and cₖ < 2·unit. AMA is a forward-backward step on the dual, which may be
    relaxed by θ < 2 − c/(2·unit); so a larger θ lowers the limit to 2(2 − θ)·unit.
    """

    def __init__(self, step: float | Callable[[int], float] | None, unit: float, theta: float):
        self.unit = unit
        self.theta = theta
        self.limit = 2 * (2 - max(theta, 1.0))  # in that unit
        self.step = self.limit * unit / 2 if step is None else step

    def at(self, k: int, before: float = float("inf")) -> float:
        """The step cₖ. Raises ValueError if it is outside its limits, or above the one `before`."""
        c = float(self.step(k) if callable(self.step) else self.step)
        if not 0 < c < self.limit * self.unit:
            relaxed = f"with theta={self.theta:g}, " if self.theta > 1 else ""
            raise ValueError(
                f"the step at iteration {k} is {c:g} = {c / self.unit:g} gamma/||A||^2; "
                f"{relaxed}it must lie strictly between 0 and {self.limit:g} gamma/||A||^2 = "
                f"{self.limit * self.unit:g}"
            )
        if c > before:
            raise ValueError(
                f"the step rises from {before:g} to {c:g} at iteration {k}; it must not increase"
            )
        return c


def check_metric(
    metric: BlockOperator, before: BlockOperator | None, lipschitz: float, name: str, k: int
) -> None:
    """Raises ValueError unless before ⪰ metric ⪰ (lipschitz/2) I, at iteration k."""
    least, greatest = metric.eigenvalue_range
    if least < lipschitz / 2 - ROUNDING * abs(greatest):
        raise ValueError(
            f"{name} at iteration {k} has an eigenvalue of at most {least:g}; "
            f"none may be below lipschitz/2 = {lipschitz / 2:g}"
        )
    if before is not None and _largest_increase(before, metric) > ROUNDING * abs(greatest):
        raise ValueError(f"{name} rises at iteration {k}; it must not increase")


def _largest_increase(before: BlockOperator, after: BlockOperator) -> float:
    """The largest eigenvalue of after − before."""
    if before.diagonal is not None and after.diagonal is not None:
        return float((after.diagonal - before.diagonal).max())
    return spectral_range(lambda v: after.apply(v) - before.apply(v), after.columns)[1]
