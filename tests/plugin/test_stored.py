"""What a solver cites, and what its pickles name."""

import io
import pickle

import pytest

import cvxnear

from support.matrices import indefinite
from support.problems import nearest, solve

AUTHORS = {"PADM": "Xu", "NEWTON": "Qi", "AMA": "Tseng", "PAMA": "Bitterlich", "PROCRUSTES": "Knol"}


@pytest.mark.parametrize("name", AUTHORS)
def test_each_solver_cites_its_own_paper(name):
    cited = getattr(cvxnear, name).cite(None)
    assert [solver for solver, author in AUTHORS.items() if author in cited] == [name]


def modules_named(stored):
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(stored))).load()
    return {module for module in found if module.startswith("cvxnear")}


def test_pickles_name_no_internal_module_but_the_chain():
    problem, _ = nearest(indefinite(5))
    report = solve(problem, verify=True)
    one_call = cvxnear.nearest_correlation(indefinite(5), full_output=True)
    assert modules_named([cvxnear.PADM, report, one_call]) == {"cvxnear"}
    assert modules_named(problem) <= {"cvxnear", "cvxnear.plugin.chain"}
