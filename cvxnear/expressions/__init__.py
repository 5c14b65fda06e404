"""Facts about CVXPY's expression trees that detection and verification both need."""
