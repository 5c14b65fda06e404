"""The policy for a sparse repair: which components are stacked, and what the others may cost."""

from dataclasses import replace

from cvxnear.linalg import Array, cost
from cvxnear.linalg.supernodes import Extension
from cvxnear.methods.method import first_able
from cvxnear.methods.supernodal.dual_factor import FACTORS, DualFactor
from cvxnear.methods.supernodal.on_patterns import PatternForm, Supernodal
from cvxnear.model import Options
from cvxnear.reduce.components import ComponentGroup
from cvxnear.reduce.presolve import Prepared
from cvxnear.runtime.memory import fits_in_memory, limit_in_bytes, require_memory

# The share by which the distance may exceed the least one, unless the user sets eps. Bands are
# nearly degenerate: each further digit takes about three times as long as all before it.
DEFAULT_EPS = 1e-3
# Up to this order, dense steps to the usual accuracy take no longer than sparse ones to that.
LARGEST_STACKED = 48
# A component without zeros is stacked up to this order. A larger one would overrun a time limit.
LARGEST_COMPLETE = 1000
# Up to this order the dense methods take seconds. They follow a stall, as of a band at a small eps.
LARGEST_RETRIED = 300
DENSE_ARRAYS = 50  # of a component's size, at the peak of a dense solve
# A CVXPY model is not examined if it has fewer unknowns than this, which is order 250,
LEAST_UNKNOWNS = 30_000
LEAST_FIXED = 0.5  # or if a smaller share of them is fixed.
EVEN_WEIGHTS = 100.0  # weighted variances within this factor are all resolved alike
HORIZON = 2000  # steps on one component, after which a pace that promises no end stops it
# Once the distance is proven, a solve may take this many times as long for its light variables.
LIGHT_FACTOR = 4
STACK_ROUTE = "STACKS", "small components, as dense arrays"
PATTERN_REASON = "a fixed diagonal and a sparse pattern"
ALONE_ROUTE = DualFactor.name, "a component on a chordal extension of its pattern"


def are_stacked(orders: Array, edge_counts: Array) -> Array:
    """Marks the components, of these orders and numbers of edges, that are solved as stacks."""
    is_complete = 2 * edge_counts == orders * (orders - 1)
    return (orders <= LARGEST_STACKED) | (is_complete & (orders <= LARGEST_COMPLETE))


def takes_dense_pattern(order: int, has_zeros: bool) -> bool:
    """Whether a matrix that came dense is solved on its pattern, and not with its zeros fixed."""
    return has_zeros and order > LARGEST_STACKED


def for_stacks(options: Options) -> Options:
    """The options of the stacks. They get at least the usual accuracy, which costs them little."""
    return replace(options, eps=min(options.eps, Options.eps), progress=False, verbose=False)


def may_go_dense(group: ComponentGroup, options: Options) -> bool:
    """Whether a component on which SUPERNODAL has stalled is then solved as a dense matrix."""
    fits = fits_in_memory(_dense_footprint(group), options.max_memory_gb)
    return fits and group.order <= LARGEST_RETRIED


def _dense_footprint(group: ComponentGroup) -> float:
    """Bytes at the peak of a dense solve of one of the components."""
    return 8.0 * DENSE_ARRAYS * group.order**2


def is_supernodal_faster(prepared: Prepared, options: Options) -> bool:
    """Whether a model is a sparse repair, on which SUPERNODAL's iterations beat PADM's.

    It needs a third as many. But it resolves light variables slowly, and the judge checks those.
    """
    model = prepared.model
    if model.size < LEAST_UNKNOWNS or model.bounds.index.size < LEAST_FIXED * model.size:
        return False
    if not first_able((Supernodal,), prepared, options):
        return False
    weights = prepared.form(PatternForm).repair.weights
    is_even = weights.max() <= EVEN_WEIGHTS * weights.min()
    return is_even and Supernodal.iteration_seconds(prepared) < cost.eigh(weights.size)


def extension_for(group: ComponentGroup, options: Options) -> Extension | None:
    """The extension on which a component is solved, or None for a stack.

    Raises MemoryError if the solve would not fit.
    """
    subject = f"A connected component of order {group.order:,}"
    if group.is_stack:
        require_memory(_dense_footprint(group), subject, options.max_memory_gb)
        return None
    repair = group.repair
    extension = fitting_extension(repair.n, repair.rows, repair.columns, options)
    require_memory(DualFactor.footprint(repair, extension), subject, options.max_memory_gb)
    return extension


def fitting_extension(n: int, rows: Array, columns: Array, options: Options) -> Extension:
    """The least extension of a pattern. Raises MemoryError if its factors would not fit."""
    bytes_each = 8 * FACTORS
    most = limit_in_bytes(options.max_memory_gb) / bytes_each
    extension = Extension.smallest(n, rows, columns, most)
    subject = (
        f"A pattern of order {n:,} with {rows.size:,} pairs fills in to "
        f"{extension.size:,} in a Cholesky factor. That"
    )
    require_memory(bytes_each * extension.size, subject, options.max_memory_gb)
    return extension
