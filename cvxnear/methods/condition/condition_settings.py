"""The tuning of the search under a limit on the condition number."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ConditionSettings:
    """The constants of `ConditionSearch`.

    t is the eigenvalue floor and v the least variance. The *slack* is 1 − t/v, and the *level* is
    the logarithmic coordinate in which t is searched for.
    """

    accuracy_share: float = 1e-2  # of the last round's residual: Anderson's method needs that much
    goal_share: float = 0.3  # for the last repair, which leaves the rest of the goal to the rounds
    anderson_memory: int = 8  # in rounds; more gain nothing

    # The trust radius of the level halves when a step turns back, and grows when one is cut short.
    max_radius: float = 3.0  # a factor of 20 in t, beyond which the model of tr S is a poor guide
    min_radius: float = 0.25  # a shorter step that turns back is convergence, not oscillation
    radius_growth: float = 1.5  # less than 2, so that an oscillation shrinks the radius on balance
    linear_range: float = 1.0  # a longer step of the level is too nonlinear to extrapolate from
    level_tolerance: float = 1e-14  # of the root in each round, whose evaluations are cheap

    price_below_slack: float = 1e-2  # nearer to v, its constraint is replaced by a price
    constrain_above_slack: float = 0.2  # and restored here; the gap prevents switching to and fro
    min_slack: float = 1e-11  # any nearer, and v − t would be mostly rounding
    price_range: float = 1e40  # around the objective's gradient; only a conflict goes further


SETTINGS = ConditionSettings()
