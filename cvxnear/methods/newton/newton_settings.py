"""The tuning of the semismooth Newton method."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NewtonSettings:
    """The constants of `Newton`. An *error* is the largest relative residual of a constraint."""

    # Precision.
    min_single_order: int = 48  # below it, converting to single precision costs more than it saves
    min_single_unit: float = 1e-6  # single precision cannot resolve a smaller share of the data
    double_below_error: float = 3e-4  # single precision cannot reach a smaller error
    double_rounding: float = 1e-14  # the relative rounding error of θ in double precision
    single_rounding: float = 1e-5  # and in single precision

    # The model of convergence: a step multiplies the error e by about contraction · e.
    slowest_rate: float = 0.1  # that factor is expected to be no larger, even far from the answer
    min_contraction: float = 2.0  # one lucky step should not start a refinement too early

    # The damping μ = ‖residual‖ / radius.
    radius_growth: float = 10.0  # after a full step, so that the damping soon vanishes
    max_radius: float = 1e14  # relative to the data; beyond it the damping is mere rounding
    max_multiplier_growth: float = 10.0  # in one step, which brings a small one up to the others

    # The line search.
    armijo: float = 1e-4  # θ must fall by this share of what its slope promises; the usual value
    residual_decrease: float = 0.9  # or the residual must fall to this share, if θ has not risen
    min_backtrack: float = 0.1  # the least share of a step that is kept; the usual safeguard
    max_backtrack: float = 0.5  # the largest, so that the search ends
    max_backtracks: int = 12  # each costs an eigendecomposition
    min_error_for_slopes: float = 1e-9  # below it even the slopes of θ are rounding
    max_failed_searches: int = 4  # in a row, before the method reports that it is stuck

    # The linear solve.
    loosest_solve: float = 0.03  # relative; CG's steps are much cheaper than a decomposition
    tightest_solve: float = 1e-10  # relative; rounding keeps CG from much more
    solve_share: float = 0.2  # of the goal, which an inexact solve may use up
    max_cg_steps: int = 200  # an unfinished solve still gives a descent direction
    max_preconditioned_rows: int = 2000  # B Bᵀ is dense, and is factorised for every solve
    preconditioner_ridge: float = 1e-9  # keeps B Bᵀ definite if constraints are dependent
    min_curvature: float = 1e-15  # a diagonal entry of the Hessian, at most 1, is rounding below it
    usual_cg_steps_on_entries: int = 4  # to compare the cost of CG with that of a direct solve
    usual_cg_steps_on_rows: int = 12  # the same, under general constraints
    calls_per_cg_step: int = 40  # of NumPy, for that comparison
    max_corner_share: float = 0.6  # a block on more of the variables is no cheaper than all of them

    # Steps on the diagonal.
    min_shifted_variance: float = 1e-2  # of the largest; a uniform shift would swamp a smaller one
    min_relative_change: float = -0.8  # of a diagonal entry, for which its curve is trusted
    max_relative_change: float = 4.0  # and the largest such change
    min_error_for_curves: float = 5e-3  # from a smaller error, a plain step is good enough

    # Refinement of a factor, in place of the last eigendecompositions.
    refine_below_error: float = 1e-4  # expected after a plain step; further out, signs still change
    min_refinement_gain: float = 4.0  # a round that divides the error by less is not worth its cost
    refinement_share: float = 0.3  # of the goal, which the refined factor's residual may use up

    # Warm starts.
    max_data_change: float = 0.1  # relative; within it the last Hessian predicts the first step
    prediction_accuracy: float = 1e-3  # of that solve; the old Hessian is no better than this


SETTINGS = NewtonSettings()
