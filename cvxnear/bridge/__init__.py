"""What every door needs of CVXPY: solver objects, keywords, reading, write-back and fallback."""
