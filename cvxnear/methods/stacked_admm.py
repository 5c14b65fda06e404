"""ADMM on a stack of repairs with weights and bounds on the entries, with Anderson acceleration.

It minimises ½ Σ Wᵢⱼ (X − C)ᵢⱼ² over lower ≤ X ≤ upper and X ⪰ 0, in Douglas–Rachford form:

    Z = Π₊(M),    X = clip((W ∘ C + 2Z − M) / (W + 1)),    M ← M + X − Z.

The penalty is 1, so the caller scales W. The cone's multiplier is Z − M.
"""

from cvxnear.linalg import portable
from cvxnear.linalg.portable import Tensor
from cvxnear.linalg.stack_iterations import StackAnderson
from cvxnear.psd.stack_spectrum import StackSpectrum

MEMORY = 6  # of Anderson's history; a longer one costs more than the iterations that it saves
RELAXATION = 1.6  # of the step in M; without it, a tenth more iterations


class StackAdmm:
    """The iterates M of all the matrices that are not finished."""

    goal_share = 1.0  # of eps; its error is a norm over all entries, so each is well within that
    most_steps = 1000  # a guard: a matrix that stalls is given up much sooner

    def __init__(
        self,
        start: Tensor,
        targets: Tensor,
        weights: Tensor,
        bounds: tuple[Tensor, Tensor],
        units: Tensor,
    ) -> None:
        self.xp = xp = portable.namespace(start)
        self.iterates = start
        self.shares = 1 / (weights + 1)
        self.pulls = weights * self.shares * targets
        self.lower, self.upper = bounds
        # X − Z is the primal residual, and over W also the dual one.
        self.error_scales = xp.maximum(1 / units, 1 / (units * weights))
        self.anderson = StackAnderson(start, MEMORY)

    def evaluate(self) -> Tensor:
        """Project the iterates, and return the Frobenius norm of each one's relative residuals."""
        self.values, self.vectors = portable.decompositions(self.iterates)
        positive = self.vectors * portable.at_least(self.values, 0.0)[:, None, :]
        z = positive @ portable.transposed(self.vectors)
        free = self.pulls + self.shares * (2 * z - self.iterates)
        self.matrices = portable.clipped(free, self.lower, self.upper)
        self.residuals = self.matrices - z
        relative = self.residuals * self.error_scales
        return self.xp.sqrt(portable.inner(relative, relative)[:, 0, 0])

    def point(self, selection: Tensor | slice) -> tuple[Tensor, Tensor]:
        """The X of these iterates, which meet their bounds, and the multipliers of their cones."""
        values = portable.members(self.values, selection)
        spectrum = StackSpectrum(values, portable.members(self.vectors, selection))
        return portable.members(self.matrices, selection), spectrum.part(-1.0)

    def keep(self, mask: Tensor) -> None:
        """Go on with only these matrices."""
        for name in ("iterates", "residuals", "shares", "pulls", "lower", "upper", "error_scales"):
            setattr(self, name, portable.members(getattr(self, name), mask))
        self.anderson.keep(mask)

    def advance(self) -> None:
        self.iterates = self.anderson.next(self.iterates, RELAXATION * self.residuals)
