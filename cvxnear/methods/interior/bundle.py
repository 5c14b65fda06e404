"""Small cones on few unknowns, as the diagonal blocks of one cone.

There the calls of NumPy outweigh their work. So the matrix of every unknown is scaled once in an
iteration, after which each product with the side's map, or with its D, is a single call.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cvxnear.linalg import Array, cost
from cvxnear.linalg.dense import adjoint
from cvxnear.linalg.entries import spans
from cvxnear.linalg.maps import Stacked
from cvxnear.linalg.matrix import Matrix
from cvxnear.methods.interior import pullback
from cvxnear.methods.interior.barriers import Cones
from cvxnear.methods.interior.congruence import of_each
from cvxnear.methods.interior.sides import Group, Member, Semidefinites, first_variances
from cvxnear.psd import Packing

# In an iteration: the calls of NumPy that a side of cones takes, and that a bundle takes; and the
# eigendecompositions that the work on one cone amounts to.
CALLS_APART, CALLS_BUNDLED, DECOMPOSITIONS = 170, 90, 3


def bundled(groups: Sequence[Group], width: int) -> list[Group]:
    """With the cones in bundles, where that is faster on so many unknowns."""
    found = [(kind, members) for kind, members in groups if kind is not Semidefinites]
    alike = defaultdict[tuple[bool, float], list[list[Member]]](list)
    for members in (members for kind, members in groups if kind is Semidefinites):
        alike[_packing(members[0]).is_complex, members[0].term.function.barrier].append(members)
    for own in alike.values():
        if _is_faster_bundled(own, width):
            found.append((Bundle, [member for members in own for member in members]))
        else:
            found += [(Semidefinites, members) for members in own]
    return found


def _is_faster_bundled(groups: Sequence[Sequence[Member]], width: int) -> bool:
    packings = [_packing(member) for group in groups for member in group]
    n, is_complex = sum(packing.n for packing in packings), packings[0].is_complex
    scaling = width * n**2 * (cost.FLOP * (4 * n + width) + cost.PASS)
    bundled = CALLS_BUNDLED * cost.CALL + DECOMPOSITIONS * cost.eigh(n, is_complex)
    apart = len(groups) * CALLS_APART * cost.CALL
    apart += DECOMPOSITIONS * sum(cost.eigh(packing.n, is_complex) for packing in packings)
    for group in groups:
        apart += pullback.cheapest([member.term.map for member in group], _packing(group[0]))[0]
    return bundled + scaling * (cost.COMPLEX if is_complex else 1.0) < apart


def _packing(member: Member) -> Packing:
    assert member.term.function.cone is not None
    return member.term.function.cone.packing


class Bundle(Semidefinites):
    """All its cones are real, or all complex, and they have one weight of log det."""

    span: slice  # of the unknowns, which holds all that the cones read
    scaled: Array  # a row for each of those: the real numbers of its matrix, between the factors

    def __init__(self, members: Sequence[Member], x: Array, mu: float) -> None:
        self.members, own = members, [_packing(member) for member in members]
        blocks = spans([packing.n for packing in own])
        self.packing = whole = Packing(blocks[-1].stop, own[0].is_complex)
        rows, self.offset, self.places = np.zeros((whole.size, x.size)), np.zeros(whole.size), []
        variances, guess, bases = np.zeros(whole.n), np.zeros(whole.n), []
        for (_, term, size, face), packing, block in zip(members, own, blocks, strict=True):
            self.places.append(at := whole.positions(packing, np.arange(block.start, block.stop)))
            rows[at], self.offset[at] = term.map.written.array(), term.offset
            variances[block] = first_variances(packing, term.argument(x), size)[0]
            guess[block] = size[packing.diagonal]
            bases.append(np.eye(packing.n) if face is None else face)
        self.map, self.size = Stacked([Matrix(rows)], x.size), whole.outer(np.sqrt(guess))
        read = np.flatnonzero(rows.any(axis=0))
        self.span = slice(read[0], read[-1] + 1) if read.size else slice(0, x.size)
        self.matrices, self.width = whole.stack(rows.T[self.span] / 2), x.size
        weight = members[0].term.function.barrier
        self.barrier = Cones(whole, variances[None], _block_diagonal(bases), mu, weight)

    def linearise(self, x: Array) -> None:
        half = of_each(self.barrier.dual[0], self.matrices)
        self.scaled = np.add(half, adjoint(half), order="C").view(float).reshape(len(half), -1)
        self.barrier.linearise(self.argument(x))  # not from `scaled`, whose rounding would add up

    def pull(self, mu: float, correction: int) -> Array:
        pull, aim = np.zeros(self.width), self.barrier.aim_scaled(mu, correction)
        pull[self.span] = -self.scaled.dot(aim.ravel().view(float))
        return pull

    def follow_unknowns(self, move: Array) -> None:
        scaled = move[self.span].dot(self.scaled).view(self.matrices.dtype)
        scaled = scaled.reshape(self.barrier.centre.shape)
        self.barrier.follow_scaled((scaled + adjoint(scaled)) / 2)

    def by_term(self, values: Array) -> dict[int, Array]:
        return {m.number: values[at] for m, at in zip(self.members, self.places, strict=True)}


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """SciPy's takes longer than an iteration."""
    rows, columns = (spans([block.shape[axis] for block in blocks]) for axis in (0, 1))
    whole = np.zeros((rows[-1].stop, columns[-1].stop), np.result_type(*blocks))
    for block, down, across in zip(blocks, rows, columns, strict=True):
        whole[down, across] = block
    return whole
