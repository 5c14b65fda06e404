"""An independent check of the values in a problem. It shares no logic with the solvers."""

from cvxnear.verification.checks import Check, Verification
from cvxnear.verification.procedure import verify

__all__ = ["Check", "Verification", "verify"]
