"""Which stacks are solved as one array, and how their route is reported."""

from cvxnear.linalg.portable import Tensor, is_numpy
from cvxnear.methods.newton import Newton
from cvxnear.methods.padm import ProximalADM
from cvxnear.model import Options
from cvxnear.model.result import CLIPPED_REASON, UNCHANGED, VALID_REASON
from cvxnear.solve.policy import AUTO
from cvxnear.solve.routing import NEWTON_REASON

LARGEST_ON_HOST = 40  # above this order, single solves are faster: they pack the matrix, and adapt
LARGEST_EVEN_ON_HOST = 120  # the same for plain correlations, on which full steps seldom fail
LARGEST_RETRIED = 20  # above this one, a single solve beats ADMM on what Newton has left
# One small matrix could reach a shorter time limit, in seconds, and a stack has only one clock.
LEAST_STACK_SECONDS = 0.1
ADMM_REASON = "one cone, in a stack that NEWTON's full steps cannot solve"


def takes_stack(
    order: int, options: Options, is_plain: bool, is_on_host: bool = True, is_even: bool = False
) -> bool:
    """Whether repairs of that order are solved as one array, and not one by one on the host.

    They are even if there are several, all with unit variances and without weights.
    """
    solvers = (AUTO, Newton.name) if is_plain else (AUTO,)
    if options.solver not in solvers or order < 2:
        return False
    if options.verify or options.verbose or options.max_memory_gb:
        return False
    if order > LARGEST_ON_HOST:
        is_faster = is_plain and is_even and order <= LARGEST_EVEN_ON_HOST
        return (is_faster or not is_on_host) and not options.time_limit_secs
    return not 0 < (options.time_limit_secs or 0) < LEAST_STACK_SECONDS


def retries_by_admm(targets: Tensor, options: Options) -> bool:
    """Whether ADMM takes the plain repairs that Newton's full steps leave, as in mixed units.

    On the host, one matrix or a large one is better served by Newton's line search.
    """
    count, order, _ = targets.shape
    is_better_alone = is_numpy(targets) and (count == 1 or order > LARGEST_RETRIED)
    return options.solver == AUTO and not is_better_alone


def stack_route(
    order: int, options: Options, is_by_admm: bool, has_iterated: bool, has_moved: bool
) -> tuple[str, str]:
    """The route and the reason of one matrix of a stack."""
    if options.solver != AUTO:
        return Newton.name, f"{Newton.name} was asked for"
    if not has_iterated:
        return UNCHANGED, CLIPPED_REASON if has_moved else VALID_REASON
    if is_by_admm:
        return ProximalADM.name, ADMM_REASON
    return Newton.name, NEWTON_REASON.format(order)
