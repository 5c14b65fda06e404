"""The convex functions g that a model's terms g(A x + b) can apply. `Function` is the interface."""

from cvxnear.model.functions.cone import Semidefinite
from cvxnear.model.functions.eigenvalues import Conditioned, LogDet
from cvxnear.model.functions.entrywise import HALF_SQUARE, Interval, Penalty
from cvxnear.model.functions.function import Function, Numbers
from cvxnear.model.functions.nonsymmetric import ExponentialCone, PowerCone
from cvxnear.model.functions.norms import Ball, Norm
from cvxnear.model.functions.polyhedral import MaxNorm, SumBall
from cvxnear.model.functions.singular import (
    MatrixForm,
    Nuclear,
    NuclearBall,
    Spectral,
    SpectralBall,
)
from cvxnear.model.functions.small_cones import ConeProduct, RotatedCone, SecondOrder
