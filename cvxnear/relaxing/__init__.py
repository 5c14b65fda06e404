"""The least change to some constraints of a CVXPY problem that makes it feasible."""

from cvxnear.relaxing.relax import Relaxation, relax
