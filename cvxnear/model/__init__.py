"""A problem, its options and its result, as plain arrays."""

from cvxnear.model.options import Options
from cvxnear.model.problem import Block, Bounds, Floor, GeneralRows, Model, Square, Term
from cvxnear.model.result import Iteration, Point, Result
