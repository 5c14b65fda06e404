"""The answer of a solve in the terms of the problem as it was written, with or without probes.

Detection's rewrites may hold only for the present data: a symmetric target, a bound that another
one implies. A Parameter can move away from that, so the derivative is taken without any of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxnear.detect.detection import Detection, detect_with
from cvxnear.detect.interpreter import Folding
from cvxnear.detect.pieces import Multipliers, Piece
from cvxnear.detect.reading import ProblemReading, lagrangian_gradient, read_problem
from cvxnear.detect.written_rows import linear_map
from cvxnear.gradients.probes import Probed
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import joined
from cvxnear.linalg.parts import apply_parts
from cvxnear.model import Options, Result
from cvxnear.model.declined import Declined
from cvxnear.model.result import INACCURATE, OPTIMAL
from cvxnear.solve import driver

# Two readings of one expression differ by less than this share of its largest entry.
SAME_VALUE = 1e-12


class ReadAnswer(NamedTuple):
    """An optimal point of a reading, with the multipliers of its pieces."""

    reading: ProblemReading
    x: Array
    multipliers: Multipliers
    eps: float  # its accuracy


def probed_answer(
    probed: Probed, detection: Detection, results: Sequence[Result], options: Options
) -> ReadAnswer:
    """The answer of the probed problem, from the `results` of the one without probes."""
    answer = _as_written(detection, results, options.eps)
    if probed.problem is detection.substituted:
        return answer
    reading = read_problem(probed.problem, Folding(), detection.clears_noise)
    return _carried_over(answer, reading, probed) or _solved_again(probed, results, options)


def _as_written(detection: Detection, results: Sequence[Result], eps: float) -> ReadAnswer:
    reading = read_problem(detection.substituted, Folding(), detection.clears_noise)
    values = list(detection.unfolded_blocks(detection.values(results)))
    multipliers = detection.multipliers(results)
    if detection.symmetry:
        multipliers = detection.symmetry.invert_multipliers(multipliers, values)
    x = joined([block.unknowns(v) for block, v in zip(reading.blocks, values, strict=True)])
    return ReadAnswer(reading, x, multipliers, eps)


def _carried_over(answer: ReadAnswer, reading: ProblemReading, probed: Probed) -> ReadAnswer | None:
    """The same answer, if the probes have left the other pieces and blocks as they were.

    The probes' own multipliers then follow from stationarity.
    """
    of_probes = {k for number in probed.probes for k in reading.dual_rules[number].pieces}
    others = [k for k in range(len(reading.pieces)) if k not in of_probes]
    x = _with_zero_probes(answer, reading, probed)
    if x is None or len(others) != len(answer.reading.pieces):
        return None
    for k, old in zip(others, answer.reading.pieces, strict=True):
        if not _is_same_piece(old, answer.x, reading.pieces[k], x):
            return None
    multipliers = {others[k]: y for k, y in answer.multipliers.items()}
    gradient = lagrangian_gradient(reading, others, multipliers, x)
    for k in of_probes:  # each row reads one unknown, and the rows of one unknown share equally
        piece = reading.pieces[k]
        rows = linear_map(piece.argument, reading.width)
        squares = rows.squared.adjoint(np.ones(rows.size))
        multipliers[k] = -rows.apply(gradient / np.where(squares > 0, squares, 1.0))
    return ReadAnswer(reading, x, multipliers, answer.eps)


def _with_zero_probes(answer: ReadAnswer, reading: ProblemReading, probed: Probed) -> Array | None:
    """The answer's x in the layout of the probed `reading`; None if that has other new blocks."""
    of_probes = {reading.places[probe.id].block for probe in probed.probes.values()}
    blocks = [block for k, block in enumerate(reading.blocks) if k not in of_probes]
    layouts = ([(b.name, b.size) for b in some] for some in (blocks, answer.reading.blocks))
    old_ids = list(answer.reading.places)
    is_in_order = [i for i in reading.places if i in answer.reading.places] == old_ids
    if next(layouts) != next(layouts) or not is_in_order:
        return None
    x = np.zeros(reading.width)
    for block, old in zip(blocks, answer.reading.blocks, strict=True):
        x[block.span] = answer.x[old.span]
    return x


def _is_same_piece(old: Piece, old_x: Array, new: Piece, x: Array) -> bool:
    """Whether two pieces have the same kind of function, and the same argument at their points."""
    if type(old.function) is not type(new.function) or old.argument.size != new.argument.size:
        return False
    before = apply_parts(old.argument.parts, old_x, old.argument.size)
    after = apply_parts(new.argument.parts, x, new.argument.size)
    return dense.largest(np.abs(after - before)) <= SAME_VALUE * dense.largest(np.abs(before))


def _solved_again(probed: Probed, earlier: Sequence[Result], options: Options) -> ReadAnswer:
    """Solve the probed problem, if possible from where the `earlier` solve ended."""
    detection = detect_with(probed.problem, (), options.max_memory_gb)
    quiet = replace(options.automatic(), max_iters=None, progress=False, verbose=False)
    results = driver.solve(detection.models, quiet, [result.warm for result in earlier])
    eps = options.eps
    for result in results:
        if result.status == INACCURATE:
            eps = max(eps, result.primal_residual, result.dual_residual)
        elif result.status != OPTIMAL:
            raise Declined(f"the solve for its subgradients ended as {result.status}")
    return _as_written(detection, results, eps)
