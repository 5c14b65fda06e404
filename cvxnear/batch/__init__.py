"""Many problems at once, in this process or on an executor."""

from cvxnear.batch.problems import solve_many
from cvxnear.reporting.errors import BatchError

__all__ = ["BatchError", "solve_many"]
