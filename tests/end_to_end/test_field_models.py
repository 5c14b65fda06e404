"""The benchmark's models from the field are solved natively, and rightly."""

import cvxpy as cp
import pytest
from field_models import MODELS

from support.problems import assert_optimal, solve

FOR_SCS = {"sensor_ml_relaxation"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", sorted(MODELS.keys() - FOR_SCS))
def test_small_field_model(name, seed):
    problem = MODELS[name]("small", seed)
    solve(problem)
    assert_optimal(problem)
    expected = MODELS[name]("small", seed).solve(cp.CLARABEL)
    assert problem.value == pytest.approx(expected, rel=5e-5, abs=5e-7)
