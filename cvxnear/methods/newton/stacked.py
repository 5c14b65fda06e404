"""Newton's method on a stack of matrices, in a few array operations for each step.

For each target it finds the y for which Π₊(target + diag(y)) has a wanted diagonal. That projection
is the nearest PSD matrix with that diagonal. It takes full steps, so a matrix that needs a line
search is left unfinished.
"""

from cvxnear.linalg import portable
from cvxnear.linalg.portable import Tensor
from cvxnear.linalg.stack_iterations import solve_each
from cvxnear.methods.newton.newton_settings import SETTINGS
from cvxnear.psd.spectral import LEAST_GAP
from cvxnear.psd.stack_spectrum import StackSpectrum

# The Jacobian takes n⁴ operations, so above this order conjugate gradients are faster.
LARGEST_DIRECT = 40


class StackNewton:
    """The iterates of all the matrices that are not finished. `start` is target + diag(y)."""

    goal_share = 0.5  # of eps; rescaling to the exact diagonal moves as much again
    most_steps = 12  # a matrix that needs more is unlikely to converge without a line search

    def __init__(self, start: Tensor, wanted: Tensor) -> None:
        self.xp = xp = portable.namespace(start)
        self.shifted = start
        self.wanted = wanted
        self.traces = xp.sum(wanted, axis=1, keepdims=True)
        # A shift along the identity would swamp a small variance.
        least = SETTINGS.min_shifted_variance * xp.max(wanted, axis=1, keepdims=True)
        self.may_shift = xp.astype(xp.min(wanted, axis=1, keepdims=True) >= least, wanted.dtype)
        self.identity = portable.identity(start)
        self.ranks = xp.arange(
            1, start.shape[1] + 1, dtype=start.dtype, device=portable.device(start)
        )

    def evaluate(self) -> Tensor:
        """Decompose the iterates, and return the largest relative error of each one's diagonal."""
        xp = self.xp
        values, self.vectors = portable.decompositions(self.shifted)
        # A shift along the identity makes the trace right, and keeps the eigenvectors.
        excesses = xp.cumulative_sum(xp.flip(values, axis=1), axis=1) - self.traces
        self.values = values - self.may_shift * xp.max(excesses / self.ranks, axis=1, keepdims=True)
        positive = portable.at_least(self.values, 0.0)
        self.diagonal = (self.vectors * self.vectors @ positive[:, :, None])[:, :, 0] + LEAST_GAP
        self.relative = self.wanted / self.diagonal - 1
        return xp.max(xp.abs(self.relative), axis=1)

    def point(self, selection: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The projections of these iterates, and the multipliers of their cones."""
        values = portable.members(self.values, selection)
        spectrum = StackSpectrum(values, portable.members(self.vectors, selection))
        return spectrum.part(1.0), spectrum.part(-1.0)

    def keep(self, mask: Tensor) -> None:
        """Go on with only these matrices."""
        for name in (
            "shifted",
            "wanted",
            "traces",
            "may_shift",
            "values",
            "vectors",
            "diagonal",
            "relative",
        ):
            setattr(self, name, getattr(self, name)[mask])

    def advance(self) -> None:
        """Take Newton's step on the logarithm of the diagonal, which is more nearly linear."""
        xp = self.xp
        relative = portable.at_least(self.relative, SETTINGS.min_relative_change)
        relative = portable.at_most(relative, SETTINGS.max_relative_change)
        rhs = self.diagonal * xp.log1p(relative)
        spectrum = StackSpectrum(self.values, self.vectors)
        if rhs.shape[1] <= LARGEST_DIRECT:
            jacobian = spectrum.jacobian_on_diagonal() + SETTINGS.min_curvature * self.identity
            move = portable.solutions(jacobian, rhs)
        else:  # to an accuracy that keeps the convergence quadratic
            errors = portable.at_most(xp.max(xp.abs(relative), axis=1, keepdims=True), 1.0)
            move, _ = solve_each(
                spectrum.derivative_on_diagonal,
                rhs,
                1 / (spectrum.jacobian_diagonal() + SETTINGS.min_curvature),
                SETTINGS.loosest_solve * errors,
                SETTINGS.max_cg_steps,
            )
        self.shifted = self.shifted + move[:, None, :] * self.identity
