"""Numerical building blocks on plain arrays."""

from cvxnear.kernels.dense import Array
from cvxnear.kernels.packing import Packing
