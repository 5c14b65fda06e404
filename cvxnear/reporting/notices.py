"""The warnings and errors that cvxnear adds to CVXPY's."""


class FallbackWarning(UserWarning):
    """The solver that was asked for did not take the model, so another one did."""


class Declined(Exception):
    """No native route understands the model. The message names the term or constraint."""
