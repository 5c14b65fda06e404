"""Repair or shrink one matrix on its pattern, and report in the request's terms."""

import math
import time
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxnear.linalg import Array
from cvxnear.model.result import INFEASIBLE, OPTIMAL
from cvxnear.model.sparse_repair import EdgeList, SparseRepair
from cvxnear.nearest.magnitudes import frobenius_norm
from cvxnear.nearest.nearest_report import NearestError, NearestReport
from cvxnear.nearest.request import Notes, Request
from cvxnear.nearest.sparse_input import read_sparse
from cvxnear.nearest.tables import read_table
from cvxnear.reporting.errors import as_solver_errors
from cvxnear.reporting.summary import summarise
from cvxnear.solve.policy import SHRINKING_ROUTE
from cvxnear.solve.sparse_policy import DEFAULT_EPS
from cvxnear.solve.sparse_solver import shrink_sparse, solve_sparse

LIGHT_NOTE = (
    "The distance is as near the least as was asked, but the entries of the lightest variables did "
    "not settle. They are valid, and may be far from the nearest. With weights=1 / variances, all "
    "count alike."
)


class PatternCall:
    """One matrix, as its `edges`. Answers are in the class of `given`, and keep its zeros."""

    def __init__(
        self, request: Request, edges: EdgeList, given: Any, notes: Notes, full_output: bool
    ) -> None:
        self.request = request
        self.settings = request.settings
        self.edges = edges
        self.given = given
        self.notes = notes
        self.full_output = full_output
        self.started = time.perf_counter()

    def repair(self, weights: Array | None, executor: Executor | None) -> NearestReport:
        """The report on the nearest matrix. Raises NearestError unless it is optimal."""
        settings = self.settings
        scale = settings.rank_scale
        edges = self.edges
        target = edges._replace(values=scale.to_pearson(edges.values)) if scale else edges
        variances = np.ones(edges.diagonal.size) if settings.is_correlation else edges.diagonal
        self._require_room_above_floor(variances, target)
        weights = self._checked_weights(weights, variances)
        repair = SparseRepair(*target[:3], variances, weights, settings.min_eig)
        options = (
            settings.options if settings.has_eps else replace(settings.options, eps=DEFAULT_EPS)
        )
        with as_solver_errors(options):
            result = solve_sparse(repair, options, executor, time.perf_counter() - self.started)
        report = NearestReport(**vars(summarise([result])), kind=settings.kind)
        report.primal_residual = report.dual_residual = math.nan
        answer = EdgeList(edges.rows, edges.columns, result.x, variances)
        of_diagonal = frobenius_norm(np.nan_to_num(weights * (variances - edges.diagonal)))
        report.distance = math.hypot(result.distance, of_diagonal)
        report.least_distance = math.hypot(result.least_distance, of_diagonal)
        if result.status == OPTIMAL and not result.is_resolved:
            self.notes.warnings.append(LIGHT_NOTE)
        failure = "" if result.status == OPTIMAL else _unfinished_text(report)
        if scale and (self.full_output or failure):
            ranks = scale.answer(result.x, edges.values)
            report.ranks = answer._replace(values=ranks).like(self.given)
            report.input_ranks = edges.like(self.given)
        return self._finished(report, answer, target, failure)

    def shrink(self) -> NearestReport:
        """The report on α·target + (1 − α)·C. Raises NearestError if the target is not valid."""
        edges = self.edges
        target = self._target()
        floor = self.settings.min_eig
        start, end = (side._replace(diagonal=side.diagonal - floor) for side in (edges, target))
        alpha, count = shrink_sparse(start, end)
        report = NearestReport(OPTIMAL, *SHRINKING_ROUTE, count, alpha=alpha, unique=True)
        if alpha is None:
            report.status = INFEASIBLE
            failure = (
                f"Neither {self.request.name} nor the target is valid: with the zeros of "
                f"{self.request.name}, the target has an eigenvalue below {floor:g}."
            )
            return self._finished(report, None, edges, failure)
        moves = alpha * (target.values - edges.values)
        diagonal_moves = alpha * (target.diagonal - edges.diagonal)
        report.distance = math.hypot(2**0.5 * frobenius_norm(moves), frobenius_norm(diagonal_moves))
        answer = edges._replace(
            values=edges.values + moves, diagonal=edges.diagonal + diagonal_moves
        )
        return self._finished(report, target if alpha == 1 else answer, edges, "")

    def _target(self) -> EdgeList:
        """The target of `shrink` on the matrix's own edges. By default it is the diagonal."""
        edges = self.edges
        data = self.request.arguments.target
        if data is None:
            return edges._replace(values=np.zeros(edges.values.size))
        data = data if sp.issparse(data) else sp.csr_array(read_table(data, "target").values)
        if data.shape != self.given.shape:
            n = edges.diagonal.size
            raise ValueError(f"target must be a {n} × {n} matrix, but its shape is {data.shape}")
        target = read_sparse(data, "target", self.settings, self.notes)
        values = edges.values
        if values.size:
            values = target.like(sp.csr_array((1, 1)))[edges.rows, edges.columns]
        return edges._replace(values=np.ravel(values), diagonal=target.diagonal)

    def _require_room_above_floor(self, variances: Array, target: EdgeList) -> None:
        """Raise NearestError if a kept variance is below the floor. Nothing else conflicts."""
        floor = self.settings.min_eig
        is_too_low = variances < floor
        if not is_too_low.any():
            return
        cause = f"The variance of {self.request.variables(is_too_low)} is below {floor:g}."
        if self.settings.is_correlation:
            cause = f"min_eig={floor:g} is above the unit diagonal."
        report = NearestReport(INFEASIBLE, "NONE", "a variance is below the floor")
        self._finished(report, None, target, f"The constraints are infeasible. {cause}")

    def _checked_weights(self, weights: Array | None, variances: Array) -> Array:
        """The vector of weights. Raises ValueError unless each that matters is positive."""
        n = variances.size
        if weights is None:
            return np.ones(n)
        if weights.shape not in ((n,), (n, 1), (1, n)):
            raise ValueError(
                f"with keep_zeros=True, weights must be a vector of length {n}, but their shape "
                f"is {weights.shape}"
            )
        weights = weights.ravel()
        is_valid = np.isfinite(weights) & (weights > 0)
        # 1 / variances is infinite where a variance is 0, and then any weight gives the same zeros.
        is_wrong = ~is_valid & (variances != 0)
        if is_wrong.any():
            raise ValueError(
                "with keep_zeros=True, weights must be finite and positive, unlike those of "
                f"{self.request.variables(is_wrong)}"
            )
        return np.where(is_valid, weights, weights[is_valid].max(initial=0) or 1.0)

    def _finished(
        self, report: NearestReport, answer: EdgeList | None, target: EdgeList, failure: str
    ) -> NearestReport:
        """The report with its matrices and notes. A `failure` raises a NearestError with it."""
        if answer is not None:
            report.matrix = answer.like(self.given)
        if self.full_output or failure:
            report.input = target.like(self.given)
            report.reached = {}
        report.warnings = tuple(self.notes.warnings)
        report.notes = (*self.notes.warnings, *self.notes.remarks, *report.notes)
        report.seconds = time.perf_counter() - self.started
        if failure:
            raise NearestError("\n".join([failure, *report.warnings]), report)
        return report


def _unfinished_text(report: NearestReport) -> str:
    return (
        f"The repair did not converge (status {report.status}). {' '.join(report.notes)} "
        "Allow more with max_iters or time_limit_secs, or ask for less with eps. This error's "
        f"`report.matrix` is valid and keeps the zeros. Its distance is {report.distance:.6g}, "
        f"{report.nearness}."
    )
