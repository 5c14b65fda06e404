"""The door of `Problem.solve`: the hook into CVXPY, our solving chain, and `explain`."""
