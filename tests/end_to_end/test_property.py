"""Random models, composed from many spellings, against an independent solver.

CVXNEAR_MODELS sets how many: 5000 takes about five minutes on two cores.
"""

import os

import cvxpy as cp
import pytest

import cvxnear

from support.comparison import compare, disagreement
from support.conic_models import ConicModel
from support.problems import assert_optimal, solve
from support.random_models import random_model
from support.spectral_models import spectral_model
from support.structured_models import structured_model

COUNT, CHUNK = int(os.environ.get("CVXNEAR_MODELS", 300)), 25


@pytest.mark.parametrize(("seed", "wide"), [(2683, True), (3833, False)])
def test_a_singular_certificate_beside_fixed_entries(seed, wide):
    assert disagreement(random_model(seed, wide), "PADM", fallback=False) is None


@pytest.mark.parametrize("first", range(0, COUNT, CHUNK))
def test_random_models_agree(first):
    wide = first // CHUNK % 3 == 2
    for seed in range(first, first + CHUNK):
        build = random_model(seed, wide)
        other = ("NEWTON", "AUTO", "AMA", "AUTO", "PAMA", "PROCRUSTES")[seed % 6]
        other = other if cvxnear.explain(build(), other).route == other else "AUTO"
        for solver in ("PADM", other):
            complaint = disagreement(build, solver, fallback=False)
            assert complaint is None, f"{solver} on {build.description}: {complaint}"


@pytest.mark.parametrize("first", range(0, COUNT // 2, CHUNK))
@pytest.mark.filterwarnings("ignore::cvxnear.FallbackWarning", "ignore:Solution may be inaccurate")
def test_models_on_structured_data_agree(first):
    """A fit of absolute deviations is nearly a linear program, and our methods may stall on it."""
    stalled = []
    for seed in range(first, first + CHUNK):
        build = structured_model(seed)
        problem = build()
        problem.solve(solver="AUTO", fallback=False, max_iters=10_000)
        if problem.status == cp.USER_LIMIT:
            stalled.append(build.description)
            problem.solve(solver="AUTO")
        assert compare(build, problem) is None, build.description
    assert len(stalled) <= 1 and all("absolute" in description for description in stalled)


@pytest.mark.parametrize("first", range(0, COUNT // 3, CHUNK))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_models_with_norms_barriers_and_condition_limits_agree(first):
    for seed in range(first, first + CHUNK):
        build = spectral_model(seed)
        problem, reference = build(), build()
        solve(problem)
        reference.solve(cp.CLARABEL)
        assert problem.status == reference.status.removesuffix("_inaccurate"), build.words
        assert problem.value == pytest.approx(reference.value, rel=2e-5, abs=2e-6), build.words
        if problem.status == cp.OPTIMAL:
            assert_optimal(problem)


@pytest.mark.parametrize("first", range(0, COUNT // 3, CHUNK))
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_models_with_any_atoms_and_linear_objectives_agree(first):
    for seed in range(first, first + CHUNK):
        build = random_model(seed, kind=ConicModel)
        complaint = disagreement(build, "AUTO", fallback=False)
        assert complaint is None, f"{build.description}: {complaint}"
