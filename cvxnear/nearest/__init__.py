"""One call from a table of numbers to the nearest valid correlation or covariance matrix."""

from cvxnear.nearest.answers import NearestError, NearestReport, NearestWarning
from cvxnear.nearest.api import nearest_correlation, nearest_covariance, shrink
