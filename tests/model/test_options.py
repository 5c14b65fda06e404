"""Options are checked on creation, and translated for SCS."""

import numpy as np
import pytest

from cvxnear.model.options import Options

from support.matrices import indefinite
from support.problems import nearest


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        ("PADM", {"max_iter": 5}, "'max_iter'.*did you mean 'max_iters'.*eps, max_iters"),
        ("NEWTON", {"beta": 1.0}, "NEWTON has no option 'beta'"),
        ("PROCRUSTES", {"rank": 2}, "no option 'rank'"),
        ("PADM", {"r": -0.5}, "r=-0.5.*above -0.5"),
        ("PADM", {"s": np.nan}, "s=nan"),
        ("PADM", {"beta": 0}, "beta=0.*positive"),
        ("AUTO", {"eps": -1e-7}, "eps.*between 0 and 1"),
        ("AUTO", {"eps": None}, "eps=None"),
        ("AUTO", {"max_iters": 2.5}, "max_iters.*whole number"),
        ("AUTO", {"time_limit_secs": -1}, "time_limit_secs"),
        ("AUTO", {"verify": "no"}, "verify.*True or False"),
        ("AMA", {"step": 2}, "step.*between 0 and 2"),
    ],
)
def test_options(solver, options, message):
    with pytest.raises(ValueError, match=message):
        nearest(indefinite(4))[0].solve(solver=solver, **options)


def parse(**given):
    return Options.parse(given, "PADM", ("beta", "r", "s"))


@pytest.mark.parametrize(
    ("name", "inside", "outside"),
    [
        ("eps", [1e-300, 0.999], [0, 1, np.nan, "1e-7"]),
        ("max_iters", [1, np.int32(7)], [0, 1.5, True]),
        ("time_limit_secs", [0, 0.1], [-1, np.nan, False]),
        ("max_memory_gb", [1e-3, np.inf], [0, np.nan]),
        ("fallback", [False, np.True_], [0, "no", None]),
        ("beta", [1e-9], [0, np.inf]),
        ("r", [-0.499, 10], [-0.5]),
        ("step", [1.999], [0, 2]),
        ("theta", [1.618], [0, 1.619]),
    ],
)
def test_ranges(name, inside, outside):
    for value in inside:
        assert getattr(Options(**{name: value}), name) == value
    for value in outside:
        with pytest.raises(ValueError, match=f"option {name}="):
            Options(**{name: value})


def test_a_whole_float_counts_iterations_and_infinite_time_is_no_limit():
    options = parse(max_iters=1e4, time_limit_secs=np.inf)
    assert type(options.max_iters) is int and options.max_iters == 10_000
    assert options.time_limit_secs is None


def test_the_option_of_another_method_is_refused():
    with pytest.raises(ValueError, match="PADM has no option 'theta'"):
        parse(theta=1.2)


def test_the_settings_for_scs():
    assert parse(time_limit_secs=0).for_scs() == {"eps_abs": 1e-7, "eps_rel": 1e-7}
    options = parse(eps=1e-4, max_iters=1e12, time_limit_secs=3, alpha=1.8, use_indirect=False)
    assert options.for_scs() == {
        "eps_abs": 1e-4,
        "eps_rel": 1e-4,
        "max_iters": 2**31 - 1,
        "time_limit_secs": 3.0,
        "alpha": 1.8,
        "linear_solver": "qdldl",
    }
