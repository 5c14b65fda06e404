"""The tuning of AMA and Proximal AMA."""

from dataclasses import dataclass


@dataclass(frozen=True)
class AmaSettings:
    """The constants of `Ama` and `ProximalAma`. `two_block` shares those of the acceleration."""

    # PAMA's M₁ and M₂ without elementwise weights, as a multiple of the identity.
    metric: float = 0.03  # x and z lag behind p, and from about 0.1 that destabilises the momentum
    projection_error: float = 0.1  # of the last residual, so that the error vanishes with it

    # Acceleration.
    anderson_patience: int = 30  # steps in which the residual must halve, or Anderson has stalled
    unstable_growth: float = 4.0  # of the residual, at which momentum counts as unstable
    # Extrapolation k may be max_jump / k^jump_decay times as long as the first residual.
    max_jump: float = 1e8  # so large that it only stops a runaway
    jump_decay: float = 1.1  # above 1 the lengths have a finite sum, which preserves convergence


SETTINGS = AmaSettings()
