"""The derivative of a model's answer in the model's data. Nothing here knows CVXPY."""

from cvxnear.derivatives.linearised import Linearised, Response
