"""What a solve leaves in the problem's solver cache, for the next one."""

from typing import TypeVar

# The keys of the cache. Pickles of a solved problem hold these strings.
OWNER = "cvxnear solver"  # the name of the solver that the other entries are for
WARM = "cvxnear warm start"  # the last iterates of each independent model
SCS_COPY = "cvxnear SCS problem"  # a copy of the problem, which keeps its form compiled for SCS
COMPILER_SETTINGS = "cvxnear compiler settings"  # those of the latest call
SCS_COPY_SETTINGS = "cvxnear SCS problem's settings"  # those with which SCS_COPY was compiled

Item = TypeVar("Item")


class Transient(list[Item]):
    """A list that pickles as an empty one, for cache entries that only save time.

    CVXPY's compiled form may not pickle at all. An entry under WARM or SCS_COPY that is not of
    this class comes from a pickle, and is not used.
    """

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return list, ()
