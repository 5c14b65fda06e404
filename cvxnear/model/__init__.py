"""A problem, its options and its result, as plain arrays."""

from cvxnear.model.options import Options
from cvxnear.model.problem import Bounds, Floor, GeneralRows, Model, Square, Term, VariableBlock
from cvxnear.model.result import Iteration, Point, Result
