"""Semidefinite fits from many fields, spelt as public CVXPY code spells them, on synthetic data.

MODELS[name](size, seed) builds a problem. The size is "small", "usual" or a number.
"""

from . import covariances, geometry, polynomials, quantum, robots, signals  # noqa: F401
from .common import MODELS  # noqa: F401
