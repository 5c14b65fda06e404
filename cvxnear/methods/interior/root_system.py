"""Newton's equations through a QR factorisation of their square root.

Near an optimum that is not unique, their matrix has eigenvalues of order 1/μ and of order μ. A
Cholesky factor loses the small ones from μ = 1e-8 on, and the root keeps them twice as long.
"""

import numpy as np
import scipy.linalg

from cvxnear.linalg import Array, cost, dense
from cvxnear.linalg.normal_solvers import can_hold_dense
from cvxnear.methods.interior.congruence import transform_each, transform_seconds
from cvxnear.methods.interior.interior_settings import SETTINGS
from cvxnear.methods.interior.merged_cones import MergedCones
from cvxnear.methods.interior.newton_system import PrimalSystem, regularised_cholesky
from cvxnear.methods.interior.term_groups import SemidefiniteGroup
from cvxnear.model import Model
from cvxnear.psd import Packing


class RootSystem(PrimalSystem):
    """The factor R of B = Q R, where BᵀB is the primal system's matrix.

    A cone's part of B has a column Gᴴ Mₖ G for the matrix Mₖ that unknown k multiplies in it.
    """

    proximal: Array  # the root of a ridge on each unknown, which the caller sets for each step

    @staticmethod
    def fits(model: Model) -> bool:
        """Whether there is memory for B, and time to form and factorise it."""
        packings = [term.function.cone.packing for term in model.terms if term.function.cone]
        entries = model.size * (model.size + sum(2 * packing.size for packing in packings))
        seconds = model.size * (cost.FLOP * entries + sum(map(transform_seconds, packings)))
        return seconds < SETTINGS.longest_root_seconds and can_hold_dense(entries)

    def factorise(self) -> None:
        """Stack the roots of the cones' parts and of the rest, and factorise that."""
        parts = [self.space.reduce_rows(_root(group)) for group in self.cones]
        rest = self.space.reduce_hessian(self.without_cones())
        is_used = rest.diagonal() > 0
        if is_used.any():
            used = dense.principal(rest, np.flatnonzero(is_used))
            parts.append(np.zeros((len(used), len(rest))))
            parts[-1][:, is_used] = np.triu(regularised_cholesky(used, used.diagonal()))
        parts.append(np.diag(self.proximal[self.space.free]))
        _, factor = scipy.linalg.qr(np.vstack(parts), mode="raw", check_finite=False)
        self.factor = np.asfortranarray(factor)


def _root(group: SemidefiniteGroup) -> Array:
    """A matrix B with BᵀB = Aᵀ H A for a group of cones, with a column for each unknown."""
    packing = group.barrier.packing
    width = group.map.width
    if isinstance(group, MergedCones):
        root = np.zeros((group.scaled.shape[1], width))
        root[:, group.span] = group.scaled.T
        return root
    roots = []
    for member, factor in zip(group.members, group.barrier.dual, strict=True):
        local = member.term.local
        scaled = transform_each(factor, packing.stack(local.map.written.array().T))
        packing_of_face = Packing(factor.shape[1], packing.is_complex)
        root = np.zeros((packing_of_face.size, width))
        packed = packing_of_face.pack_stack(scaled) * np.sqrt(packing_of_face.multiplicity())
        root[:, local.columns] = packed.T
        roots.append(root)
    return np.vstack(roots)
