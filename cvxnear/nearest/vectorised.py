"""Solve many matrices as one array, in the library and on the device where they are.

Only a matrix whose request draws no error, warning or note is taken. The others, and any that the
solver leaves without a verdict, are solved one by one, and so get the answer of a single call.
"""

import time
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from cvxnear.linalg import portable
from cvxnear.linalg.portable import ENTRIES, Tensor
from cvxnear.methods.newton.stacked import LARGEST_DIRECT
from cvxnear.model import Options
from cvxnear.model.stack import Repaired, Repairs
from cvxnear.nearest.call_settings import CallSettings
from cvxnear.nearest.final_matrix import ROUNDED_LIMITS_NOTE
from cvxnear.nearest.hermitian import complex_form, real_form
from cvxnear.nearest.nearest_report import NearestReport
from cvxnear.nearest.request import EntryArguments, Request
from cvxnear.nearest.rounding import RoundingGrid
from cvxnear.nearest.stack_reading import is_plain, need_no_message, read_stack
from cvxnear.nearest.stack_reports import member_report
from cvxnear.nearest.stack_rounding import round_stack
from cvxnear.solve.driver import solve_stack
from cvxnear.solve.stack_policy import takes_stack

HOST_NUMBERS = 300_000  # in a chunk's largest arrays, which keeps them in the cache
DEVICE_NUMBERS = 200_000_000  # the same on a device, where it bounds the memory to a few GB
HISTORY_ARRAYS = 10  # of order n, for each matrix: what counts as those arrays without a Jacobian


def can_vectorise(values: Tensor, arguments: EntryArguments, settings: CallSettings) -> bool:
    """Whether a stack can be solved as one array, with arguments as `read_stack` takes them."""
    if settings.factors or settings.max_condition or settings.trace or settings.is_shrinking:
        return False
    if settings.rank and settings.rank < values.shape[-1]:
        return False
    plain = is_plain(arguments, settings)
    if portable.is_complex(values):
        asks_more = settings.rank or settings.rank_scale or settings.is_rounding
        if asks_more or not plain:
            return False
    is_even = settings.is_correlation and arguments.weights is None and values.shape[0] > 1
    is_on_host = portable.is_numpy(values)
    return takes_stack(_real_order(values), settings.options, plain, is_on_host, is_even)


def chunk_length(values: Tensor, arguments: EntryArguments, settings: CallSettings) -> int:
    """How many of these matrices are solved at once."""
    n = _real_order(values)
    has_jacobian = is_plain(arguments, settings) and n <= LARGEST_DIRECT
    numbers = HOST_NUMBERS if portable.is_numpy(values) else DEVICE_NUMBERS
    return max(numbers // (n * n * (n if has_jacobian else HISTORY_ARRAYS)), 1)


def _real_order(values: Tensor) -> int:
    """The order of the real matrices that are solved in the place of these."""
    return values.shape[-1] * (2 if portable.is_complex(values) else 1)


class SolvedChunk(NamedTuple):
    """The matrices of a chunk that were solved. The rest are left to be solved one by one."""

    is_solved: Tensor  # for each matrix of the chunk; the other fields have only the solved ones
    matrices: Tensor
    duals: Tensor  # the cone's multipliers
    reports: list[NearestReport]  # empty unless they were asked for
    warnings: dict[int, str]  # by position among the solved ones


def solve_chunk(
    values: Tensor,
    arguments: EntryArguments,
    settings: CallSettings,
    labels: Sequence[Hashable],
    full_output: bool,
) -> SolvedChunk | None:
    """Repair those of the matrices in `values` that need no care. None if there are none."""
    try:
        with np.errstate(all="ignore"):
            return _solve_chunk(values, arguments, settings, labels, full_output)
    except portable.numerical_error(values):
        return None


def _solve_chunk(
    values: Tensor,
    arguments: EntryArguments,
    settings: CallSettings,
    labels: Sequence[Hashable],
    full_output: bool,
) -> SolvedChunk | None:
    started = time.perf_counter()
    xp = portable.namespace(values)
    if portable.is_numpy(values):
        values = values.astype(np.result_type(values, float), copy=False)
    reading = read_stack(values, arguments, settings)
    survivors = Survivors(need_no_message(values, arguments, reading, settings))
    if not survivors.count:
        return None
    reading = survivors.of(reading)
    repaired = _solve(reading.repairs, settings.options)
    if not survivors.narrow(repaired.is_optimal):
        return None
    reading, repaired = survivors.of((reading, repaired))
    matrices = repaired.matrices
    warnings = {}
    if settings.is_rounding:
        grid = RoundingGrid(settings.decimals, settings.dtype)
        is_valid, matrices = round_stack(reading.repairs, repaired, grid, settings.options)
        if not survivors.narrow(is_valid):
            return None
        reading, repaired, matrices = survivors.of((reading, repaired, matrices))
        is_missed = grid.missed_limits(matrices, reading.repairs.clip(matrices))
        if grid.step and xp.any(is_missed):
            warnings = _rounded_limit_warnings(is_missed, grid, settings, labels)
    reports = []
    if full_output:
        seconds = (time.perf_counter() - started) / values.shape[0]
        for k, matrix in enumerate(matrices):
            reports.append(member_report(reading, repaired, k, matrix, settings, seconds))
        for k, warning in warnings.items():
            reports[k].warnings = (warning,)
            reports[k].notes = (warning, *reports[k].notes)
    return SolvedChunk(survivors.mask, matrices, repaired.duals, reports, warnings)


class Survivors:
    """The matrices of a chunk that have passed every stage so far."""

    def __init__(self, passes: Tensor) -> None:
        self.xp = portable.namespace(passes)
        self.mask = passes  # over the whole chunk
        self.passes = passes  # over those that entered the last stage
        self.count = int(self.xp.count_nonzero(passes))

    def narrow(self, passes: Tensor) -> int:
        """Note which of the survivors pass another stage, and return how many."""
        self.passes = passes
        self.count = int(self.xp.count_nonzero(passes))
        if self.count < passes.shape[0]:
            narrowed = self.xp.zeros_like(self.mask)
            narrowed[self.mask] = passes
            self.mask = narrowed
        return self.count

    def of(self, data: Tensor) -> Tensor:
        """The rows that passed the last stage, of an array or of nested tuples of arrays."""
        if self.count == self.passes.shape[0]:
            return data
        if isinstance(data, tuple):
            return getattr(data, "_make", tuple)(map(self.of, data))
        return portable.members(data, self.passes)


def _solve(repairs: Repairs, options: Options) -> Repaired:
    """Solve repairs that may be complex, in their real form."""
    if not portable.is_complex(repairs.targets):
        return solve_stack(repairs, options)
    targets, variances, weights, floor, *_ = repairs
    doubled = Repairs(real_form(targets), np.tile(variances, 2), np.tile(weights, 2), floor)
    real = solve_stack(doubled, options)
    return real._replace(matrices=complex_form(real.matrices), duals=complex_form(real.duals))


def _rounded_limit_warnings(
    is_missed: Tensor, grid: RoundingGrid, settings: CallSettings, labels: Sequence[Hashable]
) -> dict[int, str]:
    """For each matrix with limits that are not on the grid, the warning that names them."""
    masks = portable.on_host(is_missed)
    request = Request(masks[0], labels, EntryArguments(), settings, settings.name)
    positions = np.flatnonzero(masks.any(axis=ENTRIES)).tolist()
    return {k: ROUNDED_LIMITS_NOTE.format(grid, request.entries(masks[k])) for k in positions}
