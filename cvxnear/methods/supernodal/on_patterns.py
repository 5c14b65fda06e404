"""SUPERNODAL on a model of one matrix whose diagonal is fixed, and most other entries at zero."""

import numpy as np

from cvxnear.linalg import dense
from cvxnear.linalg.supernodes import Extension, Supernodes
from cvxnear.methods.method import Method, Step
from cvxnear.methods.supernodal.dual_factor import SETTINGS, DualFactor
from cvxnear.model import Options, Point
from cvxnear.model.declined import Declined
from cvxnear.model.sparse_repair import SparseRepair
from cvxnear.psd.packing import ROOT2
from cvxnear.reduce.components import UnitVariances
from cvxnear.reduce.presolve import Prepared


class PatternForm:
    """A plain model as a sparse repair with unit variances. Raises Declined if it is not one."""

    def __init__(self, prepared: Prepared) -> None:
        self.plain = plain = prepared.plain
        packing = plain.packing
        bounds = prepared.model.bounds
        is_simple = plain.only_selects and plain.weight is None and plain.face is None
        if packing.is_complex or not (is_simple and bounds.fixed.all()):
            raise Declined("the model is beyond fixed entries and a vector of weights")
        fixed = np.full(packing.size, np.nan)
        fixed[bounds.index] = plain.bounds.lower
        self.variances = fixed[packing.diagonal]
        fixed[packing.diagonal] = 0.0
        self.edges = np.flatnonzero(np.isnan(fixed))
        if not ((self.variances > 0).all() and self.edges.size) or np.nan_to_num(fixed).any():
            raise Declined("the fixed entries are not the whole diagonal and zeros")
        rows, columns = packing.coordinates(self.edges)
        targets = plain.target[self.edges] / ROOT2
        self.units = UnitVariances()
        repair = SparseRepair(rows, columns, targets, self.variances, np.ones(packing.n))
        try:
            self.repair = self.units.apply(repair)
        except ValueError as error:
            raise Declined(str(error)) from None
        self.extension = Extension.smallest(packing.n, rows, columns)


class Supernodal(Method[None]):
    """An iteration is a round of `DualFactor`'s steps. Only its point is dense."""

    name = DualFactor.name
    horizon = 100

    @classmethod
    def choose(cls, prepared: Prepared, options: Options) -> type[Method]:
        prepared.form(PatternForm)
        return cls

    @staticmethod
    def iteration_seconds(prepared: Prepared) -> float:
        """An estimate, for a model that `choose` accepts."""
        form = prepared.form(PatternForm)
        return SETTINGS.round_steps * DualFactor.step_seconds(form.repair, form.extension)

    def __init__(self, prepared: Prepared, options: Options, warm: None = None) -> None:
        self.form = form = prepared.form(PatternForm)
        self.supernodes = Supernodes(form.extension, form.repair.rows, form.repair.columns)
        self.iteration = DualFactor(form.repair, self.supernodes)

    def step(self, goal: float) -> Step:
        iteration = self.iteration
        for _ in range(SETTINGS.round_steps):
            iteration.step()
        # Stationarity says that the valid point is T + S / h.
        moves = self.supernodes.sampled(iteration.factor, iteration.factor) / iteration.weights
        return Step(0.0, dense.largest(iteration.point() - iteration.targets - moves))

    def point(self) -> Point:
        form = self.form
        packing = form.plain.packing
        u = np.zeros(packing.size)
        u[packing.diagonal] = form.variances
        u[form.edges] = ROOT2 * form.units.units * self.iteration.point()
        factor = self.iteration.factor[np.argsort(form.extension.order)]
        factor *= (form.units.largest_root**2 / np.sqrt(form.variances))[:, None]
        s = packing.pack(dense.gram(factor)) * np.sqrt(packing.multiplicity())
        return form.plain.point(u, s, np.zeros(form.plain.lengths.size))

    def state(self) -> None:
        """Nothing: the next solve starts cold."""
