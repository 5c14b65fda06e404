"""The two problems of Bitterlich et al. (2019), each as two blocks and as a CVXPY model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.ndimage import convolve1d
from scipy.sparse.linalg import LinearOperator
from scipy.spatial.distance import cdist

from cvxnear.two_block import Block, Solution, solve

Array = NDArray[Any]

GAUSSIAN = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 4.0**2))
GAUSSIAN /= GAUSSIAN.sum()
NOISE = 1e-3
INNER_STEPS = 5


@dataclass
class Deblurring:
    """min ½‖A x − b‖² + λ TV(x) for the blur A, solved through its Fenchel dual

        min ½‖u‖² + ⟨u, b⟩ + indicator(q)  subject to  A u + Lᵀq = 0,

    where L takes forward differences. The image x is the multiplier of that constraint.
    """

    original: Array
    weight: float
    isotropic: bool

    @cached_property
    def observed(self) -> Array:
        noise = np.random.default_rng(0).normal(0, NOISE, self.original.size)
        return self.blur(self.original.ravel()) + noise

    @cached_property
    def differences(self) -> sp.csr_array:
        rows, columns = self.original.shape
        down = sp.kron(_difference(rows), sp.eye_array(columns))
        across = sp.kron(sp.eye_array(rows), _difference(columns))
        return sp.csr_array(sp.vstack([down, across]))

    def blur(self, x: Array) -> Array:
        """With reflecting edges the blur is symmetric, and its norm is 1."""
        image = x.reshape(self.original.shape)
        return convolve1d(convolve1d(image, GAUSSIAN, axis=0), GAUSSIAN, axis=1).ravel()

    def value(self, x: Array) -> float:
        pairs = (self.differences @ x).reshape(2, -1)
        variation = np.sqrt((pairs**2).sum(axis=0)) if self.isotropic else np.abs(pairs)
        return 0.5 * np.sum((self.blur(x) - self.observed) ** 2) + self.weight * variation.sum()

    def isnr(self, x: Array) -> float:
        """The improvement in signal-to-noise ratio, in decibels."""
        before, after = (np.sum((self.original.ravel() - y) ** 2) for y in (self.observed, x))
        return 10 * np.log10(before / after)

    def project(self, q: Array, t: float = 0.0) -> Array:
        if not self.isotropic:
            return np.clip(q, -self.weight, self.weight)
        pairs = q.reshape(2, -1)
        return (pairs / np.maximum(np.sqrt((pairs**2).sum(axis=0)) / self.weight, 1.0)).ravel()

    def solve(self, proximal: bool, step: float = 2 - 1e-7, **settings: Any) -> Solution:
        n = self.original.size
        b = self.observed
        blur = LinearOperator((n, n), self.blur, self.blur, dtype=float)
        first = Block(blur, argmin=lambda q, H: q - b, norm=1.0)
        if proximal:  # M₂ = I/σ − c L Lᵀ, with σ = 1/(8.00001 c)
            second = Block(self.differences.T, prox=self.project, norm=8.00001**0.5)
        else:
            second = Block(self.differences.T, argmin=self._fista(8 * step), norm=8**0.5)
        start = None, None, b
        return solve(first, second, np.zeros(n), gamma=1.0, step=step, start=start, **settings)

    def _fista(self, lipschitz: float) -> Callable[[Array, LinearOperator], Array]:
        """AMA's second minimisation has no closed form: take a few steps from the last answer."""
        last = np.zeros(2 * self.original.size)

        def argmin(q: Array, hessian: LinearOperator) -> Array:
            nonlocal last
            ahead = last
            for k in range(INNER_STEPS):
                new = self.project(ahead - (hessian @ ahead - q) / lipschitz)
                last, ahead = new, new + k / (k + 3) * (new - last)
            return last

        return argmin

    def reference(self) -> float:
        """The optimal value according to Clarabel."""
        x = cp.Variable(self.original.size)
        blur = sp.csr_array(np.array([self.blur(column) for column in np.eye(x.size)]).T)
        pairs = cp.reshape(self.differences @ x, (2, x.size), order="C")
        variation = cp.sum(cp.norm(pairs, 2, axis=0) if self.isotropic else cp.abs(pairs))
        cost = 0.5 * cp.sum_squares(blur @ x - self.observed) + self.weight * variation
        return cp.Problem(cp.Minimize(cost / self.weight)).solve(cp.CLARABEL) * self.weight


def _difference(n: int) -> sp.dia_array:
    return sp.diags_array([np.append(-np.ones(n - 1), 0), np.ones(n - 1)], offsets=[0, 1])


@dataclass
class KernelMachine:
    """min ½ xᵀK x + C Σ max(1 − yᵢzᵢ, 0) subject to K x − z = 0, for a Gaussian kernel K."""

    samples: Array
    labels: Array
    width: float
    penalty: float = 1.0

    @cached_property
    def gram(self) -> Array:
        return self.kernel(self.samples)

    def kernel(self, others: Array) -> Array:
        return np.exp(-cdist(others, self.samples, "sqeuclidean") / (2 * self.width**2))

    def hinge_prox(self, v: Array, t: float) -> Array:
        return v + self.labels * np.clip(1 - self.labels * v, 0, t * self.penalty)

    def solve(self, tau: float, **settings: Any) -> Solution:
        """M₁ = τK and M₂ = 0, so that τ = 0 is AMA."""
        least, *_, greatest = scipy.linalg.eigvalsh(self.gram)
        inverse = scipy.linalg.inv(self.gram) / (1 + tau)
        metric = tau * self.gram if tau else None
        first = Block(self.gram, argmin=lambda q, H: inverse @ q, metric=metric, norm=greatest)
        settings.setdefault("step", 2 * least / greatest**2 - 1e-8)
        second = Block(-1.0, prox=self.hinge_prox)
        return solve(first, second, np.zeros(self.labels.size), gamma=least, **settings)

    def reference(self) -> Array:
        """The optimal x according to Clarabel, from the dual problem."""
        share = cp.Variable(self.labels.size, bounds=[0, self.penalty])
        x = cp.multiply(self.labels, share)
        cost = 0.5 * cp.quad_form(x, cp.psd_wrap(self.gram)) - cp.sum(share)
        cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        return x.value
