"""What `get_problem_data` returns: the problem, with its Parameters' values of that moment."""

import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


class Snapshot:
    """A problem and a copy of its Parameters' values, which stands in for compiled data.

    Compiled data do not change when a Parameter is set afterwards, and so these must not either.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.problem = problem
        self.values = [
            (parameter, copy.deepcopy(_stored_value(parameter)))
            for parameter in problem.parameters()
        ]

    def restored_problem(self) -> cp.Problem:
        """The problem itself or, if a Parameter has changed since, a copy with the earlier values.

        The copy has the same variables and constraint ids, so its solution fits the problem. The
        Parameters themselves are not touched, because other threads may be reading them.
        """
        stand_ins = {
            id(parameter): _with_value(parameter, value)
            for parameter, value in self.values
            if value is not None and not _is_equal(value, _stored_value(parameter))
        }
        if not stand_ins:
            return self.problem
        constraints = [constraint.tree_copy(stand_ins) for constraint in self.problem.constraints]
        earlier = cp.Problem(self.problem.objective.tree_copy(stand_ins), constraints)
        # A copy keeps a Parameter that is not an argument of its atom, such as huber's threshold.
        unreplaced = [
            parameter.name() for parameter in earlier.parameters() if id(parameter) in stand_ins
        ]
        if unreplaced:
            raise cp.SolverError(
                f"{', '.join(unreplaced)} changed after get_problem_data, and cvxnear cannot keep "
                "the earlier value of an exponent or a threshold. Call get_problem_data again."
            )
        return earlier


def _stored_value(parameter: cp.Parameter) -> Any:
    """A Parameter's value as CVXPY stores it: for a sparse one, only its pattern's entries."""
    return parameter.value if isinstance(parameter, cp.CallbackParam) else parameter._value


def _with_value(parameter: cp.Parameter, value: Any) -> cp.Parameter:
    """A Parameter of the same name, id and attributes that stores `value`."""
    stand_in = object.__new__(cp.Parameter)
    vars(stand_in).update(vars(parameter), _value=value)
    return stand_in


def _is_equal(before: Any, now: Any) -> bool:
    """Whether two stored values, dense or sparse, are the same. Dense NaNs count as equal."""
    if now is None or sp.issparse(before) != sp.issparse(now):
        return False
    if sp.issparse(before):
        return not (before != now).nnz
    # The first test is the faster one, and usually decides.
    return np.array_equal(before, now) or np.array_equal(before, now, equal_nan=True)
