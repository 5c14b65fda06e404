"""SUPERNODAL: the repair of a sparse matrix that keeps its zeros, on a chordal extension."""
