"""From a CVXPY problem to independent models, and from their results back to its values."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxnear.detect.attributes import check_declarations
from cvxnear.detect.brackets import Bracket, find_brackets
from cvxnear.detect.cancellation import forget_points
from cvxnear.detect.component import Component, renumbered
from cvxnear.detect.definitions import find_definitions, with_definitions
from cvxnear.detect.finite import NotFinite, check_constants
from cvxnear.detect.interpreter import Folding
from cvxnear.detect.pieces import Piece
from cvxnear.detect.reading import (
    ProblemReading,
    blocks_read,
    lagrangian_gradient,
    read_problem,
    without_pieces,
)
from cvxnear.detect.substitution import Substitution, find_substitutions, substituted
from cvxnear.detect.symmetry import find_invariance, find_symmetry, symmetrised
from cvxnear.expressions.kinds import describe
from cvxnear.expressions.trees import distinct_variables, evaluate
from cvxnear.linalg import Array
from cvxnear.linalg.parts import renumber_parts, rewrite_parts, transpose_parts
from cvxnear.model import Result
from cvxnear.model.declined import Declined
from cvxnear.reporting.report import MOST_NAMED, Conflict
from cvxnear.runtime.memory import memory_limit


class Detection:
    """Raises Declined, with the reason, unless every part of the problem is understood."""

    def __init__(
        self,
        problem: cp.Problem,
        substitutions: Sequence[Substitution] = (),
        clears_noise: bool = False,
    ) -> None:
        self.problem, self.substitutions, self.clears_noise = problem, substitutions, clears_noise
        self.stated = problem = substituted(problem, substitutions) if substitutions else problem
        self.variables = distinct_variables(problem)
        if not self.variables:
            raise Declined("the model has no variable")
        reading = read_problem(problem, Folding(), clears_noise)
        self.symmetry = find_symmetry(reading.blocks, reading.pieces, reading.width)
        self.unfolded = reading if self.symmetry else None
        self.transposed = None if self.symmetry else find_invariance(reading)
        self.folding = Folding([0] if self.transposed else [])
        if self.symmetry:
            self.folding = Folding(self.symmetry.blocks, self.symmetry.pairs)
        if any(self.folding):
            reading = read_problem(problem, self.folding, clears_noise)
        self.places = reading.places
        cones = {k: p for k, p in enumerate(reading.pieces) if p.function.cone}
        self.cones = {k: p.argument.shape[0] for k, p in cones.items() if p.function.is_bare_cone}
        if not cones and not any(block.packing for block in reading.blocks):
            raise Declined(
                "the model has no symmetric matrix variable and no semidefinite constraint"
            )
        self.duals, self.all_finite = reading.duals, reading.all_finite
        self.sizes = [piece.argument.size for piece in reading.pieces]
        origins = {id(p.origin): k for k, p in enumerate(reading.pieces)} if substitutions else {}
        self.substituted_pieces = [origins.get(id(own.least), -1) for own in substitutions]
        self.definitions = list(find_definitions(reading))
        self.with_names = reading if self.definitions else None
        reading = with_definitions(reading, self.definitions)
        self.blocks, self.brackets = reading.blocks, list(find_brackets(reading))
        reading = _with_conditions(reading, self.brackets)
        gone = {own.block for own in self.brackets} | {own.block for own in self.definitions}
        pairs = _connected(reading, gone)
        self.groups, self.members = [group for group, _ in pairs], [own for _, own in pairs]
        self.components = [_component(reading, group, own) for group, own in pairs]
        self.models = [component.model for component in self.components]
        named = {k for own in self.definitions for k in own.users}
        for number, own in enumerate(self.members if named else ()):
            if any(k in named and reading.pieces[k].function.squares for k in own):
                self.models[number] = replace(self.models[number], has_named_residuals=True)

    def values(self, results: Sequence[Result]) -> dict[int, Array]:
        """The value of each variable, by id."""
        of_blocks, values = dict[int, Array](), {}
        for group, component, result in zip(self.groups, self.components, results, strict=True):
            assert result.x is not None
            own = component.unknowns(result.x)
            of_blocks |= {k: b.value(own) for k, b in zip(group, component.variables, strict=True)}
        if gone := [k for k in range(len(self.blocks)) if k not in of_blocks]:
            x = self._unknowns(results)
            of_blocks |= {k: self.blocks[k].value(x) for k in gone}
        for variable in self.variables:
            k, factor = self.places[variable.id]
            value = of_blocks[k] if factor is None else (factor * of_blocks[k]).real.copy()
            is_diagonal = variable.attributes["diag"]
            values[variable.id] = sp.diags_array(value.diagonal()) if is_diagonal else value
        for t, _, _, least in self.substitutions:
            values[t.id] = evaluate(least, values).reshape(t.shape)
        return values

    def multipliers(self, results: Sequence[Result | None]) -> dict[int, Array]:
        """The multipliers of the pieces. Those of a component whose result is None are zero."""
        found: dict[int, Array] = {}
        for component, result in zip(self.components, results, strict=True):
            found |= {} if result is None else component.multipliers(result)
        for bracket in self.brackets:
            found |= bracket.multipliers(found[bracket.below]) if bracket.below in found else {}
        if self.with_names:
            found |= self._of_definitions(self.with_names, results, found)
        return found

    def _of_definitions(
        self, reading: ProblemReading, results: Sequence[Result | None], found: dict[int, Array]
    ) -> dict[int, Array]:
        """The multipliers of the equalities that were eliminated."""
        users = {k for definition in self.definitions for k in definition.users}
        for own, component, result in zip(self.members, self.components, results, strict=True):
            users -= set(own if result is None or component.is_met(result) else ())
        is_point = all(result is not None and result.x is not None for result in results)
        x = self._unknowns(results) if is_point else None
        gradient = lagrangian_gradient(reading, sorted(users), found, x)
        return {k: y for own in self.definitions for k, y in own.multipliers(gradient).items()}

    def dual_values(
        self, found: dict[int, Array], values: dict[int, Array] | None
    ) -> dict[int, Array]:
        """The dual of each constraint, by id; without `values`, a certificate of infeasibility."""
        if self.symmetry and self.unfolded and self.symmetry.rows.size:
            gradient = self._unfolded_gradient(self.unfolded, found, values)
            of_symmetry = self.symmetry.multipliers(gradient)
            found = found | {k: found.get(k, 0) + y for k, y in of_symmetry.items()}
        found = found | {k: symmetrised(found[k]) for k in self.transposed or () if k in found}
        duals: dict[int, Array] = {}
        listed = Counter(constraint.id for constraint in self.problem.constraints)
        constraints = self.problem.constraints
        for constraint, (own, rule, shape, rows) in zip(constraints, self.duals, strict=True):
            dual = rule([(found[k] if k in found else np.zeros(self.sizes[k]))[rows] for k in own])
            if listed[constraint.id] > 1:  # one dual stands for every listing, so it is their mean
                dual = np.reshape(dual, shape) / listed[constraint.id] + duals.get(constraint.id, 0)
            duals[constraint.id] = np.reshape(dual, shape)[()]
        for substitution, k in zip(self.substitutions, self.substituted_pieces, strict=True):
            dual = substitution.dual(found.get(k))
            duals[substitution.constraint.id] = (0 * dual if values is None else dual)[()]
        return duals

    def cone_multiplier(self, found: dict[int, Array]) -> Array | None:
        """S for the first cone that is not implied by another."""
        k = min((k for k in self.cones if k in found), default=None)
        return None if k is None else -found[k].reshape(self.cones[k], self.cones[k])

    def _unknowns(self, results: Sequence[Result | None]) -> Array:
        """Those of all blocks, including the eliminated ones."""
        x = np.zeros(self.blocks[-1].span.stop)
        for group, component, result in zip(self.groups, self.components, results, strict=True):
            assert result is not None and result.x is not None
            own = component.unknowns(result.x)
            for k, block in zip(group, component.variables, strict=True):
                x[self.blocks[k].span] = own[block.span]
        for bracket in self.brackets:
            x[self.blocks[bracket.block].span] = bracket.value(x)
        for definition in self.definitions:
            definition.fill(x, self.blocks[definition.block].span)
        return x

    def _unfolded_gradient(
        self, reading: ProblemReading, found: dict[int, Array], values: dict[int, Array] | None
    ) -> Array:
        """The Lagrangian's gradient with X[i, j] and X[j, i] as separate unknowns."""
        x = None
        if values is not None:
            x = np.zeros(reading.width)
            for variable, block in zip(self.variables, reading.blocks, strict=False):
                x[block.span] = block.unknowns(values[variable.id])
        return lagrangian_gradient(reading, range(len(reading.pieces)), found, x)

    def conflicts(self, found: dict[int, Array]) -> tuple[Conflict, ...]:
        """The constraints, and their entries of the variables, that a certificate uses."""
        reading = read_problem(self.stated, self.folding, self.clears_noise)
        named: dict[str, tuple[int | None, dict[tuple, None]]] = {}
        for number, k, y in self._by_constraint(found):
            piece = reading.pieces[k]
            text = piece.label
            if number is not None:
                text = f"constraint {number}: {describe(self.stated.constraints[number])}"
            involved = dict.fromkeys(_entries(reading, piece, y))
            named.setdefault(text, (number, {}))[1].update(involved)
            if len(named) >= MOST_NAMED:
                break
        return tuple(Conflict(k, text, tuple(entries)) for text, (k, entries) in named.items())

    def _by_constraint(self, found: dict[int, Array]) -> Iterator[tuple[int | None, int, Array]]:
        """The nonzero multipliers, with the numbers of their constraints, if any, and pieces."""
        others = {k for k, y in found.items() if y.any()}
        used = others.copy()
        for number, rule in enumerate(self.duals):
            others.difference_update(rule.pieces)
            for k in (k for k in rule.pieces if k in used and found[k][rule.rows].any()):
                y = np.zeros_like(found[k])
                y[rule.rows] = found[k][rule.rows]
                yield number, k, y
        yield from ((None, k, found[k]) for k in sorted(others))


def detect(problem: cp.Problem, max_memory_gb: float | None = None) -> Detection:
    """The problem as native models. Anything but bad data and sheer size raises Declined.

    MemoryError is raised before the models take more than the limit, by default the machine's.
    """
    try:
        check_declarations(problem)
        if substitutions := find_substitutions(problem):
            with suppress(Declined):  # some atoms are only read in constraints
                return _detection(problem, substitutions, max_memory_gb)
        return _detection(problem, (), max_memory_gb)
    except (NotFinite, MemoryError, cp.error.ParameterError):
        raise
    except Declined as declined:
        reason = str(declined)
    except Exception as error:  # CVXPY allows more than we can foresee, and SCS may well solve it
        reason = f"the model could not be read ({type(error).__name__}: {error})"
    finally:
        forget_points()
    check_constants(problem)
    raise Declined(reason)


def _detection(
    problem: cp.Problem, substitutions: Sequence[Substitution], max_memory_gb: float | None
) -> Detection:
    """If a row that reads nothing seems false, the rounding of its constant is measured."""
    with memory_limit(max_memory_gb):
        found = Detection(problem, substitutions)
        is_doubtful = any(component.has_false_row for component in found.components)
        return Detection(problem, substitutions, clears_noise=True) if is_doubtful else found


def _with_conditions(reading: ProblemReading, brackets: list[Bracket]) -> ProblemReading:
    """Each bracket becomes one piece, in place of several."""
    result = without_pieces(reading, (k for bracket in brackets for k in bracket.replaced))
    for bracket in brackets:
        result.pieces[bracket.below] = bracket.piece(reading.pieces[bracket.below])
    return result


def _entries(reading: ProblemReading, piece: Piece, y: Array) -> list[tuple[str, tuple[int, ...]]]:
    """The entries that a multiplier weighs on, heaviest first; for a cone, its diagonal's."""
    if cone := piece.function.cone:
        y = y * np.eye(cone.packing.n).ravel()
    weights = transpose_parts(rewrite_parts(piece.argument.parts, np.abs), np.abs(y), reading.width)
    used = np.flatnonzero(weights)
    used = np.sort(used[np.argsort(-weights[used], kind="stable")[:MOST_NAMED]])
    return [
        (block.name, entry)
        for block in reading.blocks
        for entry in block.entries(used[(used >= block.start) & (used < block.span.stop)])
    ]


def _connected(reading: ProblemReading, gone: set[int]) -> list[tuple[list[int], list[int]]]:
    """The groups of the remaining blocks that pieces join, and the pieces of each."""
    count = len(reading.blocks)
    kept = [k for k in range(count) if k not in gone]
    as_one = [(kept, list(range(len(reading.pieces))))]
    if len(kept) == 1:
        return as_one
    starts = np.array([block.start for block in reading.blocks])
    firsts, links = [], [np.zeros((2, 0), int)]
    for piece in reading.pieces:
        touched = blocks_read(starts, piece.argument.parts)
        if touched.tolist() == kept:
            return as_one
        firsts.append(touched[0] if touched.size else kept[0])
        links.append(np.stack([touched[:-1], touched[1:]]))
    edges = np.concatenate(links, axis=1)
    graph = sp.coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(count, count))
    total, labels = connected_components(graph, directed=False)
    groups: list[list[int]] = [[] for _ in range(total)]
    members: list[list[int]] = [[] for _ in range(total)]
    for k, label in enumerate(labels):
        groups[label].append(k)
    for k, first in enumerate(firsts):
        members[labels[first]].append(k)
    return [pair for pair in zip(groups, members, strict=True) if pair[0][0] not in gone]


def _component(reading: ProblemReading, group: list[int], own: list[int]) -> Component:
    blocks, linear = tuple(reading.blocks[k] for k in group), reading.linear
    pieces = {k: reading.pieces[k] for k in own}
    if len(group) < len(reading.blocks):
        linear = None if linear is None else np.concatenate([linear[b.span] for b in blocks])
        blocks, new_numbers = renumbered(blocks)
        for k, piece in pieces.items():
            parts = renumber_parts(piece.argument.parts, new_numbers)
            pieces[k] = piece._replace(argument=piece.argument._replace(parts=parts))
    return Component(blocks, pieces, linear if linear is not None and linear.any() else None)
