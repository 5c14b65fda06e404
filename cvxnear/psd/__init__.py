"""Packed matrices, the projection on the semidefinite cone, and its derivative."""

from cvxnear.psd.packing import Packing
