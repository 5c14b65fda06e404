"""Semidefinite fits on synthetic data, filed by field. They are model-written.

MODELS[name](size, seed) builds a problem. The size is "small", "usual" or a number.
"""

from . import (  # noqa: F401  (each registers its models)
    dynamics,
    geometry,
    graphs,
    imaging,
    kernels,
    polynomials,
    quantum_channels,
    quantum_states,
    quantum_tomography,
    robots,
    signals,
    statistics,
)
from .registry import BLIND, LESS_TUNED, MODELS, TUNED

__all__ = ["BLIND", "LESS_TUNED", "MODELS", "TUNED"]
