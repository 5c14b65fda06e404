"""The way from a CVXPY problem to the internal forms that unit tests examine."""

from cvxnear.detect.detection import detect
from cvxnear.reduce.presolve import presolve


def model_of(problem):
    (model,) = detect(problem).models
    return model


def prepared(problem):
    return presolve(model_of(problem), 1e-7)
