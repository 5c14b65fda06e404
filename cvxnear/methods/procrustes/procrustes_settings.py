"""The tuning of PROCRUSTES, and of the quasi-Newton steps that FACTORS shares with it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ProcrustesSettings:
    """The constants of `Procrustes`. A *run* is a sequence of L-BFGS steps between two sweeps."""

    # The start.
    first_columns: float = 0.7  # times √m: m entries need √(2m) at most, and real data about this
    jitter: float = 1e-2  # of a truncated start, so that symmetric data cannot hold it on a saddle
    few_eigenvectors: float = 0.1  # up to this share of them are cheaper alone than all together
    spare_columns: int = 2  # in a wider first fit, which lets the rows pass local minima
    rough_tolerance: float = 1e-4  # in radii, for a fit that only serves as a start

    # Runs of L-BFGS steps.
    first_run_steps: int = 50  # few, while columns may still be missing; each run doubles it
    max_run_steps: int = 400  # so that the columns are reviewed, and the judge is asked
    run_tolerance: float = 1e-2  # of the goal, for a row's step, which understates its error
    memory: int = 8  # pairs of a step and a change of the gradient; the usual size
    armijo: float = 1e-4  # the value must fall by this share of the prediction; the usual value
    max_halvings: int = 20  # of a step or of new columns; what is left then gains only rounding
    max_step: float = 1.0  # in radii; a longer step means little once it is back on the sphere
    value_rounding: float = 1e-13  # relative to its terms; a smaller change is judged by the slopes

    # Adding and dropping columns.
    zero_roundings: int = 8  # an eigenvalue within this many roundings of zero is zero
    new_column_share: float = 0.5  # of the most negative eigenvalue; milder ones are mere error
    max_growth: float = 0.1  # of the columns at a time, since each makes every step dearer
    pruning_shares: tuple[float, ...] = (1.0, 0.1, 1e-3, 0.0)  # tried in turn, the boldest first

    # Stopping.
    max_idle: int = 30  # iterations that lower neither residual nor objective, before it is stuck
    residual_decrease: float = 0.99  # a residual has fallen if it is below this share of the least
    negligible_share: float = 1e-3  # of eps, below which two residuals are equally good

    # The estimate of a step's cost.
    passes_per_step: int = 40  # over the factor
    calls_per_step: int = 100  # of NumPy


SETTINGS = ProcrustesSettings()
