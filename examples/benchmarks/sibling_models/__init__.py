"""More fits from the fields of `field_models`, in other spellings. They are model-written.

MODELS[name](size, seed) builds a problem, as it does there.
"""

from . import channels, dynamics, geometry, imaging, quantum, robots, spectra, statistics  # noqa: F401
from .register import MODELS  # noqa: F401
