"""The linear operators of the two-block iteration."""

import numpy as np
import scipy.sparse as sp

from cvxnear.methods.ama.operators import BlockOperator


def test_the_estimated_norm_brackets_a_clustered_spectrum():
    differences = sp.eye_array(4999, 5000, k=1) - sp.eye_array(4999, 5000)
    operator = BlockOperator(differences, 4999, "D")
    assert operator.squared_norm <= 4 * np.cos(np.pi / 10_000) ** 2 <= operator.squared_bound
