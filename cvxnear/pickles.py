"""Open the pickles of earlier releases, which name modules that have since moved.

Today's pickles name only what `cvxnear` and its public modules export.
"""

import sys
from types import ModuleType

from cvxnear.bridge.solutions import NativeSolution
from cvxnear.bridge.solvers import find_solver
from cvxnear.methods.ama.blocks import Block
from cvxnear.nearest.nearest_report import NearestError, NearestReport, NearestWarning
from cvxnear.reporting.errors import BatchError
from cvxnear.reporting.notices import FallbackWarning
from cvxnear.reporting.report import Conflict, Explanation, Report
from cvxnear.verification.checks import Check, Verification


class Dropped:
    """Takes the place of a part of an old warm start, which no method could use now."""

    def __init__(self, *state: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return tuple, ()


# Pickles also name `features.selector.FeatureSelector`, `model.result.Iteration` and
# `plugin.chain.NativeSolver`, which must stay where they are.
MOVED: dict[str, dict[str, object]] = {
    "batch.dispatch": {"BatchError": BatchError},
    "plugin.solutions": {"NativeSolution": NativeSolution},
    "plugin.solvers": {"find_solver": find_solver},
    "errors": {"FallbackWarning": FallbackWarning},
    "report": {cls.__name__: cls for cls in (Conflict, Explanation, Report)},
    "nearest.report": {cls.__name__: cls for cls in (NearestError, NearestReport, NearestWarning)},
    "verification.report": {"Check": Check, "Verification": Verification},
    "kernels.spectrum": {"Spectrum": Dropped},
    "kernels.two_block.iteration": {"State": Dropped},
    "kernels.two_block.blocks": {"Block": Block},
}


def restore_old_names() -> None:
    for name, classes in MOVED.items():
        module = ModuleType(f"cvxnear.{name}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
