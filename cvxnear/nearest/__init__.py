"""One call from a table of numbers to the nearest valid correlation or covariance matrix."""

from cvxnear.nearest.api import nearest_correlation, nearest_covariance, shrink
from cvxnear.nearest.nearest_report import NearestError, NearestReport, NearestWarning
