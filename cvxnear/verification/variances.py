"""Give each row of a semidefinite matrix its own unit, where its variance is fixed or capped.

With X[i, i] ≤ dᵢ² on the diagonal, no entry exceeds dᵢdⱼ. An error is measured against that, so
that a small variance cannot hide beside a large one.
"""

from collections.abc import Iterator

import numpy as np

from cvxnear.verification.arrays import EVEN, Array, Unit
from cvxnear.verification.conditions import DUST, Condition
from cvxnear.verification.statement import Statement
from cvxnear.verification.tape import Node, Tape, Values

FAR = 2.0**300  # at a point this large, the constant in an affine function is lost in rounding
MATCH = 1e-10  # the relative difference within which a row is one entry of a random probe


def graded(
    statement: Statement, values: Values, at_origin: Values, sizes: dict[Node, float]
) -> dict[Node, Unit]:
    """The sizes, with the matrix ddᵀ in place of the number for each such variable."""
    squares = [v for v in sizes if v.expr.ndim == 2 and v.expr.shape[0] == v.expr.shape[1]]
    ends = np.cumsum([0, *(v.expr.shape[0] for v in squares)])
    spans = {v: slice(ends[k], ends[k + 1]) for k, v in enumerate(squares)}
    least, cap = np.full(ends[-1], -np.inf), np.full(ends[-1], np.inf)
    fixed = np.zeros(ends[-1], bool)
    for v, span in spans.items():
        domain = statement.domains[v]
        least[span] = 0 if domain.cone == 1 else -np.inf
        cap[span] = np.broadcast_to(domain.upper, v.expr.shape).diagonal()
    for c, index, gain, limit in _limits(statement, at_origin, spans):
        above = (gain > 0) | (c.cone == "zero")
        np.fmin.at(cap, index[above], limit[above])
        fixed[index] |= c.cone == "zero"
        if c.cone == "semidefinite":
            np.fmax.at(least, index[~above], limit[~above])
    result: dict[Node, Unit] = dict(sizes)
    for v, span in spans.items():
        variance = np.maximum(np.abs(least[span]), np.abs(cap[span]))
        # A cap that the matrix does not reach says nothing about its size, and nor does a zero.
        known = (variance < np.where(fixed[span], np.inf, sizes[v])) & (variance > DUST * sizes[v])
        if known.any():
            result[v] = _covering(np.where(known, variance, sizes[v]), np.abs(values[v]))
    return result


def _covering(variances: Array, entries: Array) -> Unit:
    """ddᵀ, with d raised where the entries exceed it; one number if the rows are alike."""
    d = np.sqrt(variances)
    excess = np.maximum(entries, entries.T) / np.outer(d, d)
    d *= np.sqrt(excess.max(axis=1, initial=1))
    return float(d.max() ** 2) if d.max() ** 2 <= EVEN * d.min() ** 2 else np.outer(d, d)


def _limits(
    statement: Statement, at_origin: Values, spans: dict[Node, slice]
) -> Iterator[tuple[Condition, Array, Array, Array]]:
    """The rows that read gain · (x - limit) for one diagonal entry x, and that entry's index.

    Three probes find them: ones on the diagonals give the gain, the indices give the entry, and
    a random point shows whether anything else takes part.
    """
    if not spans:
        return
    rows = [
        c
        for c in statement.known + statement.implied
        if c.cone != "second-order" and all(side.affine for side in c.sides)
    ]
    tape = Tape(side for c in rows for side in c.sides)

    def probe(point: Values) -> list[Array]:
        values = tape.forward({v: FAR * x for v, x in point.items()})
        return [_entries(c, values) / FAR for c in rows]

    def diagonals(entries: Array) -> Values:
        return statement.origin() | {v: np.diag(entries[span]) for v, span in spans.items()}

    point = statement.generic_point(np.random.default_rng(0))
    marks = np.concatenate([point[v].diagonal().real for v in spans])
    ones, counts = np.ones(marks.size), np.arange(1.0, marks.size + 1)
    probes = probe(diagonals(ones)), probe(diagonals(counts)), probe(point)
    for c, gain, count, mark in zip(rows, *probes, strict=True):
        # Where the diagonals take no part, the gain is only the constant, divided by FAR.
        if (used := np.flatnonzero(np.abs(gain) > FAR**-0.5)).size:
            gain, limit = gain[used], -_entries(c, at_origin)[used] / gain[used]
            index = np.rint(np.nan_to_num(count[used] / gain)).clip(1, marks.size).astype(int) - 1
            single = np.abs(mark[used] / gain - marks[index]) < MATCH
            yield c, index[single], gain[single], limit[single]


def _entries(c: Condition, values: Values) -> Array:
    """The scalar rows that a condition implies: for a semidefinite one, its diagonal."""
    g = c.value(values).real
    return (g.diagonal(0, -2, -1) if c.cone == "semidefinite" else g).ravel()
