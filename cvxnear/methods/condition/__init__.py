"""A limit on the condition number, as a short sequence of repairs with an eigenvalue floor."""

from cvxnear.methods.condition.rounds import ConditionSearch
