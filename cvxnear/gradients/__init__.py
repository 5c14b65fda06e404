"""The derivative of a CVXPY problem's variables in its Parameters."""
