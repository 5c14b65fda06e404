"""An independent check of the values in a problem. It shares no logic with the solvers.

`procedure` is the entry. It records the problem's expressions on a `tape`, chooses the `units`
of every entry, and checks a point with `kkt` or a claim of infeasibility with `farkas`. Then
`comparison` sets the answer beside a `reference` solve by another solver.
"""

from cvxnear.verification.checks import Check, Verification
from cvxnear.verification.procedure import verify

__all__ = ["Check", "Verification", "verify"]
