"""What a solve leaves in the problem's solver cache, for the next one."""

from typing import TypeVar

OWNER = "cvxnear solver"  # the name of the solver that the other entries are for
WARM = "cvxnear warm start"
TWIN = "cvxnear SCS problem"
COMPILER_SETTINGS = "cvxnear compiler settings"  # those of the latest call
TWIN_SETTINGS = "cvxnear SCS problem's settings"  # those with which TWIN was compiled

Item = TypeVar("Item")


class Transient(list[Item]):
    """Things that only save time. A pickle leaves them out: CVXPY's compiled form may not pickle.

    Anything else under the keys WARM and TWIN comes from a pickle, and is not used.
    """

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return list, ()
