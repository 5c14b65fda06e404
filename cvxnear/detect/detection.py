"""From a CVXPY problem to independent models, and from their results back to its values.

These rewrites are applied in this order, and inverted in the opposite one:

    1. substitution.py   minimise t subject to f(X) ≤ t  →  minimise f(X)
    2. symmetry.py       a plain variable that must be symmetric  →  a symmetric variable
       or invariance.py  the same, for one that is symmetric at the optimum
    3. definitions.py    r == A x − b, and r elsewhere  →  A x − b elsewhere
    4. brackets.py       t·I ⪯ M ⪯ κ·t·I  →  the condition number of M is at most κ
    5. subproblems.py    variables that nothing couples  →  a subproblem each
    6. skew.py           X + Xᵀ ⪰ 0 for a plain X  →  X = S + K with S ⪰ 0
    7. cones.py          D X D ⪰ B  →  X ⪰ D⁻¹ B D⁻¹, as scaled_cones.py finds
    8. assembly.py       the pieces of a subproblem  →  a Model

`Detection` applies the first five to the problem, and `Component` the rest to each subproblem.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxnear.detect.affine import CANCELLED
from cvxnear.detect.assembly import Assembly
from cvxnear.detect.attributes import check_declarations
from cvxnear.detect.brackets import find_brackets
from cvxnear.detect.cancellation import forget_points
from cvxnear.detect.cones import PackedCones
from cvxnear.detect.constant_rows import ConstantRows
from cvxnear.detect.culprits import name_conflicts
from cvxnear.detect.definitions import find_definitions
from cvxnear.detect.finite import NotFinite, check_constants
from cvxnear.detect.interpreter import Folding
from cvxnear.detect.invariance import find_invariance
from cvxnear.detect.pieces import Multipliers
from cvxnear.detect.reading import ProblemReading, ordered_variables, read_problem
from cvxnear.detect.skew import split_skew_parts
from cvxnear.detect.subproblems import ConnectedProblem, independent_groups, subproblem_of
from cvxnear.detect.substitution import Substitution, find_substitutions, substituted
from cvxnear.detect.symmetry import find_symmetry
from cvxnear.expressions.trees import evaluate
from cvxnear.linalg import Array
from cvxnear.model import Result
from cvxnear.model.declined import Declined
from cvxnear.reporting.report import Conflict
from cvxnear.runtime.memory import memory_limit


def detect(problem: cp.Problem, max_memory_gb: float | None = None) -> "Detection":
    """Read the problem as native models, or raise Declined with the reason why that fails.

    Data that are not finite raise NotFinite instead. MemoryError is raised before the models take
    more than the limit, which by default is the machine's memory.
    """
    try:
        check_declarations(problem)
        return detect_with(problem, find_substitutions(problem), max_memory_gb)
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


def detect_with(
    problem: cp.Problem, substitutions: Sequence[Substitution], max_memory_gb: float | None
) -> "Detection":
    """Read the problem, and read it again if a row without unknowns, such as 0 == 1e-9, is false.

    The second reading is slower. It tracks the rounding error of the constants, and sets to zero
    those that are nothing else.
    """
    with memory_limit(max_memory_gb):
        detection = Detection(problem, substitutions)
        if any(component.has_false_row for component in detection.components):
            return Detection(problem, substitutions, clears_noise=True)
        return detection


class Detection:
    """A CVXPY problem as independent `models`, and the map from their results back to it.

    The constructor raises Declined, with the reason, unless it understands the whole problem.
    """

    def __init__(
        self,
        problem: cp.Problem,
        substitutions: Sequence[Substitution] = (),
        clears_noise: bool = False,
    ) -> None:
        self.problem = problem
        self.clears_noise = clears_noise

        self.substitutions = substitutions
        self.substituted = substituted(problem, substitutions) if substitutions else problem
        self.variables = ordered_variables(self.substituted)
        if not self.variables:
            raise Declined("the model has no variable")
        reading = read_problem(self.substituted, Folding(), clears_noise)

        self.symmetry = find_symmetry(reading) or find_invariance(reading)
        if self.symmetry:
            reading = read_problem(self.substituted, self.symmetry.folding, clears_noise)
        _require_matrix(reading)
        self._keep_layout(reading)

        eliminated: set[int] = set()  # the blocks that no model has
        self.definitions = find_definitions(reading)
        if self.definitions:
            reading = self.definitions.apply(reading)
            eliminated |= self.definitions.eliminated_blocks

        self.brackets = find_brackets(reading)
        if self.brackets:
            reading = self.brackets.apply(reading)
            eliminated |= self.brackets.eliminated_blocks

        # For each component, the numbers of its blocks and those of its pieces.
        self.groups, self.piece_groups = independent_groups(reading, eliminated)
        self.components = [
            Component(subproblem_of(reading, blocks, pieces))
            for blocks, pieces in zip(self.groups, self.piece_groups, strict=True)
        ]
        self.models = [component.model for component in self.components]
        if self.definitions:
            self._mark_named_residuals(reading, self.definitions.users)

    def _keep_layout(self, reading: ProblemReading) -> None:
        """Keep what writing back needs. The reading itself holds all the data, and is let go."""
        self.blocks = reading.blocks
        self.places = reading.places
        users_count = max(place.block + place.length for place in self.places.values())
        self.auxiliary_count = len(self.blocks) - users_count
        self.lowered_terms = reading.lowered_terms
        self.dual_rules = reading.dual_rules
        self.all_finite = reading.all_finite
        self.piece_sizes = [piece.argument.size for piece in reading.pieces]
        self.cone_orders = {
            k: piece.argument.shape[0]
            for k, piece in enumerate(reading.pieces)
            if piece.function.is_bare_cone
        }
        # For each substitution, the piece that took its variable's place, or −1.
        self.substituted_pieces: list[int] = []
        if self.substitutions:
            by_origin = {id(piece.origin): k for k, piece in enumerate(reading.pieces)}
            self.substituted_pieces = [by_origin.get(id(s.least), -1) for s in self.substitutions]

    def _mark_named_residuals(self, reading: ProblemReading, users: set[int]) -> None:
        """Flag the models in which a sum of squares read an eliminated variable."""
        for number, pieces in enumerate(self.piece_groups):
            if any(k in users and reading.pieces[k].function.squares for k in pieces):
                self.models[number] = replace(self.models[number], has_named_residuals=True)

    def values(self, results: Sequence[Result]) -> dict[int, Array]:
        """The value of each of the problem's variables, by id, from a result for each model."""
        block_values: dict[int, Array] = {}
        for group, component, result in zip(self.groups, self.components, results, strict=True):
            assert result.x is not None
            x = component.unknowns(result.x)
            for k, block in zip(group, component.variables, strict=True):
                block_values[k] = block.value(x)
        if len(block_values) < len(self.blocks):
            x = self._all_unknowns(results)
            for k, block in enumerate(self.blocks):
                if k not in block_values:
                    block_values[k] = block.value(x)

        values = {}
        for variable in self.variables:
            k, factor, count = self.places[variable.id]
            value = block_values[k] if count == 1 else [block_values[k + j] for j in range(count)]
            value = np.reshape(value, variable.shape)
            if factor is not None:  # the variable is the real or imaginary part of its block
                value = (factor * value).real.copy()
            if variable.attributes["diag"] and variable.ndim == 2:
                value = sp.diags_array(value.diagonal())
            values[variable.id] = value
        # The auxiliary blocks come last, and are keyed by their negative index.
        for k in range(-self.auxiliary_count, 0):
            values[k] = block_values[len(self.blocks) + k]
        known = self.values_of_lowered(results) if self.substitutions else {}
        for substitution in self.substitutions:
            t = substitution.variable
            least = evaluate(substitution.least, values, known, allows_missing=True)
            values[t.id] = least.reshape(t.shape)
        return values

    def values_of_lowered(self, results: Sequence[Result]) -> dict[int, Array]:
        """The values of the lowered atoms in the `substituted` objective, by their ids."""
        if not self.lowered_terms.forms:
            return {}
        return self.lowered_terms.values(self._all_unknowns(results))

    def _all_unknowns(self, results: Sequence[Result | None]) -> Array:
        """The unknowns of all blocks as one vector, including those that were eliminated."""
        x = np.zeros(self.blocks[-1].span.stop)
        for group, component, result in zip(self.groups, self.components, results, strict=True):
            assert result is not None and result.x is not None
            local_x = component.unknowns(result.x)
            for k, block in zip(group, component.variables, strict=True):
                x[self.blocks[k].span] = local_x[block.span]
        if self.brackets:
            self.brackets.invert_unknowns(x)
        if self.definitions:
            self.definitions.invert_unknowns(x)
        return x

    def multipliers(self, results: Sequence[Result | None]) -> Multipliers:
        """The multipliers of the pieces, from those of the models.

        The pieces of a model whose result is None are left out, which stands for zero.
        """
        multipliers: Multipliers = {}
        for component, result in zip(self.components, results, strict=True):
            if result is not None:
                multipliers |= component.multipliers(result)
        if self.brackets:
            multipliers = self.brackets.invert_multipliers(multipliers)
        multipliers |= {k: np.zeros(self.piece_sizes[k]) for k in self._fitted_pieces(results)}
        if self.definitions:
            has_point = all(result is not None and result.x is not None for result in results)
            x = self._all_unknowns(results) if has_point else None
            multipliers = self.definitions.invert_multipliers(multipliers, x)
        return multipliers

    def _fitted_pieces(self, results: Sequence[Result | None]) -> Iterator[int]:
        """The pieces of the models that are fitted exactly, where zero is a (sub)gradient."""
        triples = zip(self.piece_groups, self.components, results, strict=True)
        for pieces, component, result in triples:
            if result is not None and component.is_exact_fit(result):
                yield from pieces

    def dual_values(
        self, multipliers: Multipliers, values: dict[int, Array] | None
    ) -> dict[int, Array]:
        """The dual of each constraint, by id, from the `multipliers` and the variables' `values`.

        Without values, the multipliers and the duals are a certificate of infeasibility.
        """
        if self.symmetry:
            point = None if values is None else list(self.unfolded_blocks(values))
            multipliers = self.symmetry.invert_multipliers(multipliers, point)

        duals: dict[int, Array] = {}
        listings = Counter(constraint.id for constraint in self.problem.constraints)
        for constraint, rule in zip(self.problem.constraints, self.dual_rules, strict=True):
            dual = rule.evaluate(multipliers, self.piece_sizes)
            if listings[constraint.id] > 1:  # one dual stands for every listing: it is their mean
                dual = dual / listings[constraint.id] + duals.get(constraint.id, 0)
            duals[constraint.id] = dual[()]

        for substitution, k in zip(self.substitutions, self.substituted_pieces, strict=True):
            dual = substitution.dual(multipliers.get(k), self.lowered_terms.forms)
            if values is None:  # a bound on a variable that is otherwise free is in no conflict
                dual = 0 * dual
            duals[substitution.constraint.id] = dual[()]
        return duals

    def unfolded_blocks(self, values: dict[int, Array]) -> Iterator[Array]:
        """The value of each block that the problem has before its symmetries are folded."""
        for variable in self.variables:
            value = values[variable.id]
            count = self.places[variable.id].length
            yield from [value] if count == 1 else value.reshape(count, *variable.shape[-2:])
        yield from (values[k] for k in range(-self.auxiliary_count, 0))

    def cone_multiplier(self, multipliers: Multipliers) -> Array | None:
        """The dual matrix S ⪰ 0 of the first semidefinite constraint that no other implies."""
        for k, n in self.cone_orders.items():
            if k in multipliers:
                return -multipliers[k].reshape(n, n)
        return None

    def conflicts(self, certificate: Multipliers) -> tuple[Conflict, ...]:
        """The constraints, and the entries of variables, in a certificate of infeasibility."""
        folding = self.symmetry.folding if self.symmetry else Folding()
        reading = read_problem(self.substituted, folding, self.clears_noise)
        return name_conflicts(reading, self.substituted.constraints, certificate)


def _require_matrix(reading: ProblemReading) -> None:
    if any(block.packing for block in reading.blocks):
        return
    if not any(piece.function.cone for piece in reading.pieces):
        raise Declined("the model has no symmetric matrix variable and no semidefinite constraint")


class Component:
    """One independent subproblem as a `model`, and the map from that model's result back to it."""

    def __init__(self, subproblem: ConnectedProblem) -> None:
        self.variables = subproblem.blocks  # as they were read, before any is split
        subproblem, self.skew_split = split_skew_parts(subproblem)

        # This refers to all the data, so it is not kept.
        pieces = [*subproblem.pieces.values(), *subproblem.squares]
        constant_rows = ConstantRows(pieces, subproblem.width)
        self.cones = PackedCones(subproblem, constant_rows)

        self.assembly = Assembly(subproblem, self.cones, constant_rows)
        self.model = self.assembly.model
        self.has_false_row = constant_rows.has_false_row

    def unknowns(self, x: Array) -> Array:
        """The unknowns of the `variables`, from those of the model."""
        return self.skew_split.invert_unknowns(x) if self.skew_split else x

    def multipliers(self, result: Result) -> Multipliers:
        """The multiplier of every piece but the sums of squares, from those of the model."""
        multipliers = self.assembly.invert_multipliers(result)
        multipliers = self.cones.invert_multipliers(multipliers)
        if self.skew_split:
            multipliers = self.skew_split.invert_multipliers(multipliers)
        return multipliers

    def is_exact_fit(self, result: Result) -> bool:
        """Whether every square that the user wrote is zero at the result.

        The model's objective being zero is not enough: (x − 1)² + (x + 1)² was merged to 2x² + 2.
        """
        return result.is_exact_fit and self.assembly.constant <= CANCELLED * result.least_cost
