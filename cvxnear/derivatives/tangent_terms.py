"""Each term's condition y ∈ ∂g(z), linearised in a metric that suits the answer.

The condition is z = prox(z + y/ρ). With J for the derivative of that prox, the changes of z and y
are dz = J w and dy = ρ (w − J w) for some w. Any ρ > 0 gives the same pairs, so it is chosen for
speed and for mixed units: from the sizes that z and y have at the answer.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxnear.judge.dual_sizes import DualMeasure
from cvxnear.judge.sizes import Sizes
from cvxnear.linalg import Array, dense
from cvxnear.linalg.entries import spread
from cvxnear.linalg.maps import LinearMap
from cvxnear.linalg.matrix import Matrix
from cvxnear.model import Model, Point, Term
from cvxnear.model.functions import Numbers
from cvxnear.model.functions.jacobians import Jacobian, Slopes

# A row of a cone takes the objective's own metric, unless its multiplier, over what the objective
# makes natural, is this many times the least among the rows. In that metric a plain repair takes as
# few steps as conjugate gradients on its dual.
OBJECTIVES_REACH = 10.0
# A second difference above this share of the step shows a kink.
KINK = 0.01


class TangentRows(NamedTuple):
    """Rows of the linear system. Their unknown is s = roots · w, on which `times` is J."""

    map: LinearMap
    roots: Array  # √ρ
    times: Callable[[Array], Array]
    chosen: Array | slice = slice(None)  # which of the term's rows these are


class TangentTerm:
    """One term at the answer (x, y). The sizes are those that `Function.mismatch` takes."""

    def __init__(self, term: Term, x: Array, y: Array, size: Array, dual_size: Array) -> None:
        self.term = term
        self.x = x
        self.y = y
        self.size = size
        self.rho: Numbers = 1.0
        self.balance: Array | None = None  # the diagonal D, if the prox is taken of D Z D
        function = term.function
        if not function.cone:
            self.rho = function.natural_rho(size, dual_size)
        elif function.is_bare_cone or function.barrier:
            self.balance = (dual_size / size) ** 0.25
        else:
            self.balance = np.full(size.size, (dual_size.max() / size.max()) ** 0.25)

    def _joined(self, z: Array, y: Array) -> Array:
        """z + y/ρ, as the prox takes it."""
        cone = self.term.function.cone
        if cone is None or self.balance is None:
            return z + y / self.rho
        metric = cone.packing.outer(self.balance)
        return z * metric + y / (cone.packing.multiplicity() * metric)

    def _point(self) -> Array:
        z = self.term.argument(self.x)
        # Clip z to its limits first, so that a row without a multiplier is free even at a limit.
        interval = self.term.function.interval
        return self._joined(interval.prox(z) if interval else z, self.y)

    @cached_property
    def jacobian(self) -> Jacobian | None:
        """The derivative of the prox; None for a set that is not touched, or is implied."""
        function = self.term.function
        if function.is_constraint and not (function.elementwise or self.y.any()):
            return None
        return function.prox_derivative(self._point(), self.rho)

    def entry_sizes(self) -> Array:
        """The size of each entry of the prox's argument."""
        cone = self.term.function.cone
        if cone is None or self.balance is None:
            return self.size
        return cone.packing.outer(self.balance * np.sqrt(self.size))

    def rows(self) -> TangentRows | None:
        """The term's rows, or None if it has no effect. An equation is marked by a root of zero.

        A separable function loses its free rows. Each other row takes its curvature for ρ, which
        makes J = ½, so that one step solves it.
        """
        if self.jacobian is None:
            return None
        linear_map = self.term.map
        function = self.term.function
        times = self.jacobian.times
        if function.cone and self.balance is not None:
            packing = function.cone.packing
            roots = np.sqrt(packing.multiplicity()) * packing.outer(self.balance)
            return TangentRows(linear_map, roots, _isometric(times, packing.diagonal))
        roots = spread(np.sqrt(self.rho), linear_map.size)
        if not function.elementwise:
            return TangentRows(linear_map, roots, lambda s: roots * times(s / roots))
        slopes = times(np.ones(linear_map.size))
        is_held = slopes < 1
        if not is_held.any():
            return None
        if not isinstance(linear_map, Matrix):  # a product keeps its rows, and the free ones J = 1
            return TangentRows(linear_map, roots * (slopes > 0), Slopes(slopes))
        slopes = slopes[is_held]
        roots = roots[is_held] * np.sqrt(1 / np.where(slopes > 0, slopes, 1.0) - 1)
        return TangentRows(linear_map.take(is_held), roots, Slopes((slopes > 0) / 2), is_held)

    def relative_change(self, dz: Array, dy: Array) -> Array:
        """The change of the prox's argument, over the size of each entry."""
        return self._joined(dz, dy) / self.entry_sizes()

    def has_kink(self, relative_change: Array, reach: float) -> bool:
        """Whether the prox bends within that change, whose entries are at most `reach`."""
        sizes = self.entry_sizes()
        step = relative_change * sizes
        if self.jacobian and dense.norm(step) < self.jacobian.margin:
            return False
        v = self._point()
        ahead, here, behind = (self.term.function.prox(v + k * step, self.rho) for k in (1, 0, -1))
        return dense.largest((ahead - 2 * here + behind) / sizes) > KINK * reach


def _isometric(times: Callable[[Array], Array], diagonal: Array) -> Callable[[Array], Array]:
    """A linear map of packed matrices, on vectors whose entries off the diagonal are times √2."""

    def on_isometric(s: Array) -> Array:
        kept = s[diagonal]
        s[diagonal] *= 2**0.5  # in place for a moment, since a copy would add to the peak of memory
        image = times(s)
        s[diagonal] = kept
        image[diagonal] /= 2**0.5
        return image

    return on_isometric


def tangent_terms(
    model: Model, point: Point, is_even: bool = False
) -> tuple[list[TangentTerm], Array]:
    """Each term at the optimal point, and a typical curvature of the model in each unknown.

    With `is_even`, every ρ is 1.
    """
    sizes = Sizes(model)
    primal = sizes.at(point.x)
    dual = DualMeasure(model, sizes.rows)(point, primal)
    dual_sizes = list(dual.multipliers)
    for floor in model.floors:
        if model.weight[floor.span].all():
            pull = np.abs(point.multipliers[floor.term][floor.cone.packing.diagonal])
            natural = dual_sizes[floor.term] - pull
            natural = np.maximum(natural, dense.ROUNDING * pull)
            least_ratio = max((pull / natural).min(), 1.0)
            dual_sizes[floor.term] = np.maximum(natural, pull / (OBJECTIVES_REACH * least_ratio))
    arguments = sizes.of_arguments(point.x, primal)
    if is_even:
        dual_sizes = arguments
    fields = model.terms, point.multipliers, arguments, dual_sizes
    terms = [TangentTerm(term, point.x, *rest) for term, *rest in zip(*fields, strict=True)]
    return terms, dual.gradient / primal.unknowns
