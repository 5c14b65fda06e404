"""Which stacks are solved as one array, and how their route is reported."""

from cvxnear.methods.newton import Newton
from cvxnear.methods.padm import ProximalADM
from cvxnear.model import Options
from cvxnear.model.result import CLIPPED_REASON, UNCHANGED, VALID_REASON
from cvxnear.solve.policy import AUTO
from cvxnear.solve.routing import NEWTON_REASON

# Above these orders, single solves are faster on the host: they pack the matrix, and adapt.
LARGEST_PLAIN = 60
LARGEST_GENERAL = 40
# One small matrix could reach a shorter time limit, in seconds, and a stack has only one clock.
LEAST_STACK_SECONDS = 0.1
ADMM_REASON = "a stack with weights or limits on its entries"


def takes_stack(order: int, options: Options, is_plain: bool, is_on_host: bool = True) -> bool:
    """Whether repairs of that order are solved as one array, and not one by one on the host."""
    solvers = (AUTO, Newton.name) if is_plain else (AUTO,)
    if options.solver not in solvers or order < 2:
        return False
    if options.verify or options.verbose or options.max_memory_gb:
        return False
    if order > (LARGEST_PLAIN if is_plain else LARGEST_GENERAL):
        return not (is_on_host or options.time_limit_secs)
    return not 0 < (options.time_limit_secs or 0) < LEAST_STACK_SECONDS


def stack_route(
    order: int, options: Options, is_plain: bool, has_iterated: bool, has_moved: bool
) -> tuple[str, str]:
    """The route and the reason of one matrix of a stack."""
    if options.solver != AUTO:
        return Newton.name, f"{Newton.name} was asked for"
    if not has_iterated:
        return UNCHANGED, CLIPPED_REASON if has_moved else VALID_REASON
    if is_plain:
        return Newton.name, NEWTON_REASON.format(order)
    return ProximalADM.name, ADMM_REASON
