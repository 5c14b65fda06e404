"""The scikit-learn estimator around the factorization: input checks, units and attributes."""

import math
import warnings
from numbers import Integral, Real
from typing import Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from cvxnear.features.factorization import Data, FactorPair, GramProduct, factorize, gram_operator
from cvxnear.features.start import greedy_start
from cvxnear.linalg import Array

RELATIVE_RHO = 0.01  # of ‖A‖²_F; the paper's choices come to 0.004 on Yale and 0.013 on ORL
MAX_RELATIVE_RHO = 1e16  # about 1 / machine precision: beyond it, rounding hides the fit


class FeatureSelector(SelectorMixin, BaseEstimator):
    """Keep the features whose nonnegative combinations best rebuild all the others.

    Algorithm 1 of Li and Wu (Symmetry 14, 462, 2022). For data A ≥ 0 (samples × m features),
    it looks for a local minimum over X ≥ 0 (m × p) and Y ≥ 0 (p × m) of

        F(X, Y) = ½‖A − AXY‖²_F + (ρ/4)‖XᵀX − I‖²_F

    and keeps the p features whose rows of X are longest. A line search on each of the
    paper's updates ensures that F never rises.

    Parameters
    ----------
    n_features : int, optional
        p, the number of features to keep. By default half of them.
    rho : float, optional
        The penalty ρ > 0. By default 0.01‖A‖²_F, so that the data's units do not matter.
    init : (X, Y), optional
        Nonnegative starting factors. By default they come from a greedy choice of features.
    tol : float
        Stop when an iteration lowers F by at most this fraction.
    max_iter : int
        Stop after this many iterations, with a ConvergenceWarning.
    random_state : int, RandomState or None
        Seeds the small random part of the default start, which seldom changes the selection.

    Attributes
    ----------
    X_, Y_ : ndarray of shape (m, p) and (p, m)
        The factors.
    scores_ : ndarray of shape (m,)
        The norm of each row of X.
    objective_history_ : ndarray of shape (n_iter_ + 1,)
        F at the start and after each iteration, in the data's units.
    rho_ : float
        The penalty that was used.
    n_iter_ : int
        The number of iterations.
    converged_ : bool
        Whether `tol` was met within `max_iter`.

    Examples
    --------
    >>> A = np.array([[1, 2, 0], [2, 4, 0], [0, 0, 1]])
    >>> cvxnear.features.FeatureSelector(2).fit_transform(A).shape
    (3, 2)
    """

    __module__ = "cvxnear.features"  # pickles use the public name

    def __init__(
        self,
        n_features: int | None = None,
        *,
        rho: float | None = None,
        init: tuple[ArrayLike, ArrayLike] | None = None,
        tol: float = 1e-4,
        max_iter: int = 2000,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_features = n_features
        self.rho = rho
        self.init = init
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: ArrayLike | sp.sparray, y: object = None) -> Self:
        """Score the features of the data X (A in the formula), dense or sparse. y is ignored."""
        self._check_options()
        A = validate_data(self, X, accept_sparse="csr", dtype=np.float64)
        A, norm = _normalised(A)
        gram = gram_operator(A)
        rho = self._relative_rho(norm)
        start = self._starting_factors(A, gram)
        factors, history, converged = factorize(gram, start, rho, self.tol, self.max_iter)

        self.X_ = factors.X
        self.Y_ = factors.Y
        self.scores_ = np.linalg.norm(factors.X, axis=1)
        self.objective_history_ = np.array(history) * norm * norm
        self.rho_ = rho * norm * norm if self.rho is None else float(self.rho)
        self.n_iter_ = len(history) - 1
        self.converged_ = converged
        if not self.converged_:
            message = (
                f"FeatureSelector stopped at max_iter={self.max_iter} with the objective still "
                f"falling by more than tol={self.tol:g} of itself a step. Raise max_iter or tol."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def _check_options(self) -> None:
        if self.n_features is not None:
            _check_positive_integer("n_features", self.n_features)
        _check_positive_integer("max_iter", self.max_iter)
        if self.rho is not None and not (_is_finite_number(self.rho) and self.rho > 0):
            raise ValueError(f"rho must be a positive number or None, not {self.rho!r}.")
        if not (_is_finite_number(self.tol) and self.tol >= 0):
            raise ValueError(f"tol must be a nonnegative number, not {self.tol!r}.")

    def _relative_rho(self, norm: float) -> float:
        """The penalty ρ for the data scaled to unit norm: ρ / ‖A‖²_F, where `norm` is ‖A‖_F."""
        if self.rho is None:
            return RELATIVE_RHO
        relative = float(self.rho) / norm / norm
        if relative > MAX_RELATIVE_RHO:
            raise ValueError(
                f"rho={self.rho:g} is out of scale with data of norm {norm:g}: the fit would be "
                "lost in the penalty's rounding error. Lower it, or leave it as None."
            )
        return relative

    def _starting_factors(self, A: Data, gram: GramProduct) -> FactorPair:
        """The starting X and Y: `init` after checking it, or else those of the greedy choice."""
        m = A.shape[1]
        p = max(m // 2, 1) if self.n_features is None else self.n_features
        if p > m:
            raise ValueError(f"n_features={p}, but the data has only {m} feature(s).")
        if self.init is None:
            return greedy_start(A, gram, p, check_random_state(self.random_state))
        if not isinstance(self.init, tuple | list) or len(self.init) != 2:
            raise ValueError("init must be None or a pair of matrices (X, Y).")
        X, Y = self.init
        return _checked_factor("X", X, (m, p)), _checked_factor("Y", Y, (p, m))

    def _get_support_mask(self) -> NDArray[np.bool_]:
        """True for the p features with the highest scores. scikit-learn's mixin selects by it."""
        check_is_fitted(self, "scores_")
        mask = np.zeros(len(self.scores_), dtype=bool)
        best_first = np.argsort(-self.scores_, kind="stable")
        mask[best_first[: self.X_.shape[1]]] = True
        return mask

    def __sklearn_tags__(self) -> Tags:
        """Tell scikit-learn that the input must be nonnegative, and may be sparse."""
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _normalised(A: Data) -> tuple[Data, float]:
    """A copy of the nonnegative data with unit Frobenius norm, and the norm it had."""
    A = sp.csr_array(A, copy=True) if sp.issparse(A) else A.copy()
    if A.min() < 0:
        row, column = np.unravel_index(A.argmin(), A.shape)
        raise ValueError(
            f"Negative values in data passed to FeatureSelector: {A.min():g} at row {row}, "
            f"column {column}. The method needs nonnegative data: shift it, or put a "
            "MinMaxScaler in front."
        )
    largest = float(A.max())
    if largest == 0:
        raise ValueError("The data passed to FeatureSelector is all zero: nothing to select by.")
    A /= largest  # first, so that squares neither overflow nor vanish
    norm = math.sqrt((A * A).sum())
    A /= norm
    return A, largest * norm


def _checked_factor(name: str, value: ArrayLike, shape: tuple[int, int]) -> Array:
    """A float copy of a matrix of `init`, which must be finite, nonnegative and of this shape."""
    if np.shape(value) != shape:
        raise ValueError(f"init's {name} must have shape {shape}, not {np.shape(value)}.")
    factor = check_array(value, dtype=np.float64, copy=True, input_name=f"init's {name}")
    if factor.min() < 0:
        raise ValueError(f"init's {name} must be nonnegative.")
    return factor


def _check_positive_integer(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def _is_finite_number(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
