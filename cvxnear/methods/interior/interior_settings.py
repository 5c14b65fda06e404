"""The tuning of the interior-point method. μ is the mean product of slack and multiplier."""

from dataclasses import dataclass


@dataclass(frozen=True)
class InteriorSettings:
    """Each default has its reason beside it. None is an option of a solve."""

    # Whether to run.
    longest_seconds: float = 60.0  # a longer estimate leaves the model to first-order methods
    typical_iterations: int = 12  # for that estimate; solves take 5 to 20

    # The start.
    first_slope: float = 0.1  # μ matches this share of the steepest slope; less gives short steps
    damping: float = 1e-4  # an unbounded slack is stopped at its first value over this
    blocked_step: float = 0.15  # a start that is too small soon gives only shorter steps than this,
    far_out: float = 1e-5  # while more than this share of its residuals is left
    most_blocked_steps: int = 2  # after so many in a row, it starts again,
    widening: float = (
        300.0  # with slacks and multipliers this many times larger: about 3 more steps
    )
    widest: float = 1e4  # unless they were this many times their guesses: then it may be infeasible

    # The centring parameter σ = (1 − the predictor's step length)^power, which multiplies μ.
    centring_power: float = 2.5  # Mehrotra's heuristic, which usually has 2 or 3
    least_centring: float = 1e-4  # a step aims to multiply μ by no less

    # The correctors. A small σ needs an iterate on the central path, where its error is about μ
    # and not √μ. A corrector removes only half of the angle between the ranges of slack and
    # multiplier, so they are added in pairs: a plain one, and a doubled one.
    corrector_pairs_below: tuple[float, ...] = (0.1, 0.01)  # one pair for each of these above σ
    least_step_to_correct: float = 0.8  # repeated correctors diverge where the step is shorter
    corrector_harm: float = 2.0  # one that shortens the predictor's step by this factor is dropped

    # The fraction of the way to the boundary that a step goes.
    fraction_if_short: float = 0.85  # a blocked step stays well inside, to recover its centrality
    fraction_if_full: float = 0.995  # a full step may come this close, or closer if σ is small

    # Stopping.
    gap_share: float = 0.01  # μ falls to this share of the goal before complementarity is measured
    judge_margin: float = 30  # complementarity rests on guessed sizes, and may be this much larger
    linear_margin: float = 10  # a linear model is judged in any case at this many times less μ
    short_step: float = 0.02  # a shorter step counts as no progress
    most_idle_steps: int = 3  # so many in a row without progress mean that the method is stuck

    # Newton's equations.
    ridges: tuple[float, ...] = (1e-15, 1e-13, 1e-10, 1e-7)  # relative; tried until Cholesky works
    refined_from: float = 1e-3  # the estimate below which a linear model's directions are refined
    lost_pivot: float = 1e-9  # of its diagonal entry; a linear model then turns to a QR factor,
    proximal_share: float = 1e-2  # with a ridge of this share of the curvature along the optima
    longest_root_seconds: float = 1.0  # for one such factor; it takes about five
    most_refinements: int = 16  # of a solve with the Schur complement, which cancels near the end
    refined_error: float = 1e-9  # refinement stops if its next relative change should be less
    refinement_stall: float = 0.8  # or if a change is more than this share of the last
    largest_error: float = 1e-2  # of such a solve; beyond it, the primal system takes over
    implied_row: float = 1e-12  # a row that cancels to this share on a random move reads nothing


SETTINGS = InteriorSettings()
