"""The public functions."""

from concurrent.futures import Executor
from typing import Any

from numpy.typing import DTypeLike

from cvxnear.bridge.solvers import SOLVERS
from cvxnear.model import Options
from cvxnear.nearest.call_settings import CallSettings, has_tolerance, read_options
from cvxnear.nearest.capacity import require_memory_for_sparse
from cvxnear.nearest.ranks import PEARSON
from cvxnear.nearest.request import EntryArguments
from cvxnear.nearest.single_call import call_on_matrix
from cvxnear.nearest.stack_call import StackCall
from cvxnear.nearest.stacks import as_stack
from cvxnear.nearest.tensors import call_on_tensors, has_tensors
from cvxnear.nearest.zero_keeping import ZeroKeepingCall


def nearest_correlation(
    C: Any,
    weights: Any = None,
    fixed: Any = None,
    lower: Any = None,
    upper: Any = None,
    min_eig: float = 0,
    rank: int | None = None,
    *,
    kind: str = PEARSON,
    keep_zeros: bool = False,
    factors: int | None = None,
    max_condition: float | None = None,
    decimals: int | None = None,
    dtype: DTypeLike | None = None,
    solver: str = SOLVERS["AUTO"],
    full_output: bool = False,
    executor: Executor | None = None,
    **options: Any,
) -> Any:
    """The correlation matrix X that is nearest to C in the Frobenius norm.

    Parameters
    ----------
    C : matrix, or stack of matrices
        NaN marks a missing entry. The known ones move least, and it gets the maximum determinant.
        A blank triangle is mirrored. A pandas DataFrame comes back as one. The other arguments
        are aligned by label, and may be dicts such as {("a", "b"): 0.9}. A stack is an array of
        shape (count, n, n), a list of matrices, or the result of `rolling().corr()`.
        A torch tensor or a JAX array of shape (..., n, n) comes back as one, on its device and in
        its type, with gradients to it, to the weights and to the bounds.
        A complex matrix must be Hermitian, and takes no bounds, `rank` or `factors`.
    weights : vector w or matrix H
        Minimise ‖W^½ (X − C) W^½‖_F with W = diag(w), or ‖H ∘ (X − C)‖_F. A stack also takes a
        vector for each matrix, as an array of shape (count, n) or a DataFrame with its keys.
    fixed : boolean matrix, or list of pairs of labels or positions
        The entries that keep their value.
    lower, upper : number or matrix
        Bounds on the entries off the diagonal. NaN means no bound.
    min_eig : float
        The smallest eigenvalue allowed.
    rank : int
        The largest rank allowed. This is not convex, so the answer may be a local optimum.
    kind : "pearson", "kendall" or "spearman"
        What C and its bounds hold. The answer is always the Pearson matrix of the Gaussian copula,
        and the report's `ranks` is that answer on the scale of C.
    keep_zeros : bool
        Entries that are zero stay exactly zero. A SciPy sparse matrix then gives a sparse answer,
        and takes `min_eig`, `kind` and a vector of weights. There `eps` is the share by which the
        distance may exceed the least one, 0.001 by default.
    factors : int
        Make X = B Bᵀ + a diagonal, where the loadings B have this many columns. Nor is this convex.
    max_condition : float
        The largest ratio allowed between the largest and the smallest eigenvalue. Use it if the
        answer is to be inverted or optimised over: without it, that is usually singular.
    decimals : int
        Round the answer to this many decimals, in such a way that it passes Cholesky.
    dtype : np.float32 or np.float64
        Give the answer this type, in such a way that it passes Cholesky in it.
    solver, **options
        As for `Problem.solve`: eps, max_iters, time_limit_secs, verify, progress and so on.
    full_output : bool
        Return a NearestReport (for a stack, a list of them) instead of the matrix.
    executor : concurrent.futures.Executor
        Where the matrices of a stack, or the components of a sparse one, are solved.
        By default, in this process.

    Raises
    ------
    ValueError
        The input cannot be understood.
    NearestError
        The constraints conflict, the method did not converge, or no rounded matrix is valid.
    BatchError
        Some matrices of a stack failed. The error holds the other results.

    Examples
    --------
    >>> C = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    >>> cvxnear.nearest_correlation(C).round(4)
    array([[1.    , 0.7607, 0.1573],
           [0.7607, 1.    , 0.7607],
           [0.1573, 0.7607, 1.    ]])
    """
    settings = CallSettings(
        "C",
        is_correlation=True,
        keep_diagonal=True,
        min_eig=min_eig,
        options=read_options(solver, options),
        rank=rank,
        factors=factors,
        max_condition=max_condition,
        decimals=decimals,
        dtype=dtype,
        keep_zeros=keep_zeros,
        has_eps=has_tolerance(options),
        kind=kind,
    )
    return _call(C, EntryArguments(weights, fixed, lower, upper), settings, full_output, executor)


def nearest_covariance(
    S: Any,
    weights: Any = None,
    fixed: Any = None,
    lower: Any = None,
    upper: Any = None,
    min_eig: float = 0,
    rank: int | None = None,
    *,
    keep_variances: bool = True,
    trace: float | None = None,
    keep_zeros: bool = False,
    factors: int | None = None,
    max_condition: float | None = None,
    decimals: int | None = None,
    dtype: DTypeLike | None = None,
    solver: str = SOLVERS["AUTO"],
    full_output: bool = False,
    executor: Executor | None = None,
    **options: Any,
) -> Any:
    """The covariance matrix that is nearest to S, with the same variances by default.

    The arguments are those of `nearest_correlation`, in the units of S, except that the diagonal of
    a matrix of bounds counts too. Large variances dominate the distance; `weights=1 / variances`
    measures it between the correlations instead. With `keep_variances=False`, `trace` fixes the sum
    of the variances: 1 gives the nearest density matrix. A variable without any data stays blank.

    Examples
    --------
    >>> cvxnear.nearest_covariance([[4, 7], [7, 9]]).round(4)
    array([[4., 6.],
           [6., 9.]])
    """
    settings = CallSettings(
        "S",
        is_correlation=False,
        keep_diagonal=keep_variances,
        min_eig=min_eig,
        options=read_options(solver, options),
        rank=rank,
        factors=factors,
        max_condition=max_condition,
        decimals=decimals,
        dtype=dtype,
        keep_zeros=keep_zeros,
        has_eps=has_tolerance(options),
        trace=trace,
    )
    return _call(S, EntryArguments(weights, fixed, lower, upper), settings, full_output, executor)


def shrink(
    C: Any,
    target: Any = None,
    fixed: Any = None,
    min_eig: float = 0,
    full_output: bool = False,
    *,
    keep_zeros: bool = False,
) -> Any:
    """α·target + (1 − α)·C, for the least α that makes it valid.

    Every entry moves by the same share, so the answer is not the nearest one, but it is easy to
    explain and costs one eigenvalue.

    Parameters
    ----------
    C : matrix, or stack of matrices
        Correlations or covariances, as for `nearest_correlation`, but without gaps.
    target : matrix
        By default the diagonal of C.
    fixed : boolean matrix
        The entries that keep their value: the target takes them from C.
    min_eig : float
        The smallest eigenvalue allowed.
    full_output : bool
        Return a NearestReport, which has `alpha`, instead of the matrix.
    keep_zeros : bool
        The target takes the zeros of C. A SciPy sparse matrix then gives a sparse answer.

    Raises
    ------
    NearestError
        No α between 0 and 1 gives a valid matrix.

    Examples
    --------
    >>> report = cvxnear.shrink([[1, 1, 0], [1, 1, 1], [0, 1, 1]], full_output=True)
    >>> round(report.alpha, 4)
    0.2929
    """
    settings = CallSettings(
        "C",
        is_correlation=False,
        keep_diagonal=False,
        min_eig=min_eig,
        options=Options(),
        is_shrinking=True,
        keep_zeros=keep_zeros,
    )
    return _call(C, EntryArguments(fixed=fixed, target=target), settings, full_output, None)


def _call(
    data: object,
    arguments: EntryArguments,
    settings: CallSettings,
    full_output: bool,
    executor: Executor | None,
) -> object:
    """Repair one matrix, or each of a stack, and return the answers in the input's container."""
    settings.refuse_together(
        "factors", fixed=arguments.fixed, lower=arguments.lower, upper=arguments.upper
    )
    if has_tensors(data, arguments, settings.name):
        return call_on_tensors(data, arguments, settings, full_output, executor)
    if settings.keep_zeros:
        return ZeroKeepingCall(settings, full_output, executor).run(data, arguments)
    given = (argument for argument in arguments if argument is not None)
    require_memory_for_sparse((data, *given), settings)
    stack = as_stack(data, settings.name)
    if stack is None:
        return call_on_matrix(data, arguments, settings, full_output)
    return StackCall(stack, arguments, settings, full_output, executor).run()
