"""Model-written fits from the fields of `field_models`, written without running cvxnear.

MODELS[name](size, seed) builds a problem, as it does there.
"""

from . import dynamics, geometry, imaging, quantum, robots, spectra, statistics  # noqa: F401
from .register import MODELS  # noqa: F401
