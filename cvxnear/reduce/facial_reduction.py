"""Facial reduction: hold each PSD matrix on the face of its cone that the constraints leave.

A zero variance, a correlation of ±1, a singular fixed block and a portfolio of zero variance each
give vectors N with Z N = 0. The cone then has no interior point and its multiplier may not exist,
which stalls every method. On the face {Z ⪰ 0, Z N = 0} neither problem arises.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from cvxnear.judge.certificates import MARGIN
from cvxnear.judge.sizes import Sizes
from cvxnear.judge.verdict import Judge
from cvxnear.linalg import Array, dense
from cvxnear.linalg.cg import conjugate_gradients
from cvxnear.linalg.entries import typical
from cvxnear.model import Bounds, Floor, Model, Point, Result
from cvxnear.psd.spectral import face_basis
from cvxnear.reduce.faces import exposing_rows, forced_directions
from cvxnear.reduce.reduction import Reduction

NOTE = (
    "The constraints force the matrix to be singular, so exact duals may not exist. Those returned "
    "prove optimality to about eps; a very large one marks a constraint with unbounded sensitivity."
)
# A lifted multiplier grows as its error falls. So in a light row it is only this many eps from PSD.
LIGHT_ROW = 100
# The part of a multiplier that the face does not see is removed to this share,
DRIFT_SHARE = 1e-8
# or for this many steps of conjugate gradients. Separate blocks take a few.
DRIFT_STEPS = 30
# A candidate certificate is as large as the model, and one suffices: only this many are kept.
MOST_CERTIFICATES = 8


class FacialReduction(Reduction[Model, Result]):
    """Sets each floor's `null`. Afterwards it makes the multipliers PSD off the faces too.

    On the way it may meet a direction v with vᴴZv < 0, or a singular matrix under a log_det. It
    then adds multipliers that should prove the model infeasible to `candidate_certificates`.
    """

    def __init__(self, eps: float) -> None:
        self.eps = eps
        self.candidate_certificates: list[list[Array]] = []

    def apply(self, model: Model, /) -> Model:
        """Restrict each variable's own cone Z ⪰ 0 to the face Z N = 0 that the constraints force.

        It also collects `candidate_certificates` of infeasibility.
        """
        self.model = model
        bounds = model.bounds
        if not (bounds.index.size or model.rows) or (bounds.lower > bounds.upper).any():
            return model
        sizes = Sizes(model)
        terms = list(model.terms)
        for floor in model.floors:
            null = self._null_vectors(floor, sizes.stated_variances(floor))
            if null.size and terms[floor.term].function.is_bare_cone:
                face = replace(floor.cone, null=null)
                terms[floor.term] = replace(terms[floor.term], function=face)
        if any(new is not old for new, old in zip(terms, model.terms, strict=True)):
            self.model = replace(model, terms=tuple(terms))
        return self.model

    def _null_vectors(self, floor: Floor, variances: Array) -> Array:
        """The columns N for which the bounds and the general constraints force Z N = 0."""
        model = self.model
        directions, largest_forms = forced_directions(model.bounds, floor, variances)
        wants_certificate = len(self.candidate_certificates) < MOST_CERTIFICATES
        if wants_certificate and largest_forms.size and largest_forms.min() < -MARGIN:
            worst = dense.gram(directions[:, [largest_forms.argmin()]])
            self.candidate_certificates.append(model.only(floor.term, floor.cone.multiplier(worst)))
        exposed, row_multipliers = exposing_rows(model, floor, variances)
        null = np.hstack([directions, exposed])
        if wants_certificate and null.size and model.terms[floor.term].function.barrier:
            certificate = model.only(floor.term, floor.cone.multiplier(dense.gram(null)))
            if model.rows:
                certificate[model.rows.term] = row_multipliers
            self.candidate_certificates.append(certificate)
        return null

    def invert(self, result: Result, /) -> Result:
        """Make the cones' multipliers PSD off the faces too, and recompute those of the bounds."""
        model = self.model
        ys = result.multipliers
        if result.x is None:
            return result
        faces = [f for f in model.floors if f.cone.null is not None and ys[f.term].any()]
        if not faces:
            return result
        judge = Judge(model, self.eps)
        for floor in faces:
            variances, costs = judge.conditions.variances_and_costs(result.x, floor)
            costs = np.minimum(LIGHT_ROW * costs, typical(costs))
            scaling = variances / costs
            ys = _without_drift(model.bounds, floor, ys, scaling)
            ys = lift_multipliers(model, floor, ys, scaling, self.eps)
        of_bounds = judge.point(Point(result.x, ys)).bound_multipliers
        notes = [*result.notes, NOTE]
        return replace(result, multipliers=ys, bound_multipliers=of_bounds, notes=notes)


def lift_multipliers(
    model: Model, floor: Floor, ys: list[Array], scaling: Array, slack: float
) -> list[Array]:
    """Replace a multiplier S that is PSD on the face by one with D S D ⪰ −slack·I, D² = `scaling`.

    Adding t·N Nᴴ to S changes only the multipliers of the constraints that force the face. The
    least such t comes from a Schur complement. If no multiplier exists, t grows as 1/slack.
    """
    null = floor.cone.null
    assert null is not None
    roots = np.sqrt(scaling)
    units = np.outer(roots, roots)
    scaled_null = null * roots[:, None]
    dual = floor.cone.dual_matrix(ys[floor.term]) * units

    # In the basis (face, rest), S is [[A, Bᴴ], [B, C]] and N Nᴴ is [[0, 0], [0, I]].
    face = face_basis(scaled_null)
    rank = len(face) - face.shape[1]
    vectors, lengths, _ = scipy.linalg.svd(scaled_null, full_matrices=False)
    rest = vectors[:, :rank] / lengths[:rank]
    values, rotation = dense.eigh(dense.congruence(face, dual))
    coupling = dense.times(dense.adjoint(rest), dense.times(dual, dense.times(face, rotation)))
    # t is the largest eigenvalue of B (A + slack·I)⁻¹ Bᴴ − C.
    needed = dense.gram(coupling / np.sqrt(np.maximum(values, 0.0) + slack))
    t = max(dense.eigh(needed - dense.congruence(rest, dual))[0][-1], 0.0)

    lifted = list(ys)
    lifted[floor.term] = floor.cone.multiplier(dual / units + t * dense.gram(null))
    if model.rows is not None:
        row_multipliers = exposing_rows(model, floor, Sizes(model).stated_variances(floor))[1]
        lifted[model.rows.term] = ys[model.rows.term] + t * row_multipliers
    return lifted


def _without_drift(bounds: Bounds, floor: Floor, ys: list[Array], scaling: Array) -> list[Array]:
    """The multipliers, with the least S, in that scaling, of those that are alike on the face.

    It suits an optimum alone. In a certificate the part that it removes can be the proof.
    """
    assert floor.cone.null is not None
    lower, upper = bounds.at(np.arange(floor.span.start, floor.span.stop))
    is_fixed = floor.cone.packing.magnitudes(1.0 * (lower != upper)) == 0
    roots = np.sqrt(scaling)
    units = np.outer(roots, roots)
    dual = floor.cone.dual_matrix(ys[floor.term]) * units
    least = list(ys)
    dual = _least_dual(dual, floor.cone.null * roots[:, None], is_fixed)
    least[floor.term] = floor.cone.multiplier(dual / units)
    return least


def _least_dual(dual: Array, null: Array, is_fixed: Array) -> Array:
    """The least S + N Wᴴ + W Nᴴ that differs from S only at fixed entries.

    The face does not see that difference, so a method may have drifted far along it.
    """
    may_be_nonzero = dense.times(1.0 * ~is_fixed, 1.0 * (null != 0)) == 0  # entries of W
    null = null / np.linalg.norm(null, axis=0)

    def change(w: Array) -> Array:
        half = dense.times(w.view(null.dtype).reshape(null.shape), dense.adjoint(null))
        return half + dense.adjoint(half)

    def adjoint(matrix: Array) -> Array:
        return np.ascontiguousarray(may_be_nonzero * dense.times(matrix, null)).ravel().view(float)

    def normal(w: Array) -> Array:
        return adjoint(change(w)) + DRIFT_SHARE * w  # the ridge is for the W that change nothing

    drift = conjugate_gradients(normal, adjoint(dual), np.copy, DRIFT_SHARE, DRIFT_STEPS)
    return dual - change(drift)
