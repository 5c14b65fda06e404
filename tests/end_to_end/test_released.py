"""Programs written against a release still run, and what they pickled still opens.

Each release is taken from the git history, and pip fetches the CVXPY that it writes its pickles
with. So `make test-rest` runs these, not `make test`.
"""

import io
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest

import cvxnear

from support import stored
from support.files import ROOT, python_blocks
from support.processes import run_python

pytestmark = pytest.mark.released
RELEASES = {"ac88d3d": "cvxpy==1.9.4"}  # with the last CVXPY that each runs on
STORE = """
import os, cvxnear
from support.stored import store

assert os.path.samefile(cvxnear.__path__[0], "cvxnear"), "this is not the release"
store(".")
"""


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """A folder with the release's files, and the pickles that its code has written."""
    folder = tmp_path_factory.mktemp(request.param)
    archive = subprocess.check_output(["git", "archive", "--format=zip", request.param], cwd=ROOT)
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder]
    subprocess.check_call([*install, RELEASES[request.param]])
    path = os.pathsep.join(map(str, [folder, ROOT / "tests", ROOT / "benchmarks"]))
    run_python(STORE, cwd=folder, env=os.environ | {"PYTHONPATH": path})
    return folder


def load(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def assert_kept(new, old):
    """Every old fact holds. There may be new fields."""
    if not isinstance(old, dict):
        np.testing.assert_equal(new, old)
        return
    for key in old:
        assert_kept(new[key], old[key])


def test_the_examples_and_the_code_in_the_docs_run(release, tmp_path):
    programs = {path.name: path.read_text() for path in release.glob("examples/*.py")}
    for page in (release / "README.md", *release.glob("docs/*.md")):
        programs[page.name] = "\n".join(python_blocks(page))
    environment = os.environ | {"MPLBACKEND": "Agg"}
    ran = {
        name: run_python(code, check=False, cwd=tmp_path, env=environment)
        for name, code in programs.items()
        if code
    }
    assert {"README.md", "demo.py"} <= ran.keys()
    assert {name: process.stderr for name, process in ran.items() if process.returncode} == {}


def test_names_and_arguments_are_kept(release):
    names, calls = load(release, "interface")
    assert all(stored.public(name) is not None for name in names)
    for name, (old_named, old_positional) in calls.items():
        named, positional = stored.arguments_of(name)
        assert set(old_named) <= set(named), name
        assert positional[: len(old_positional)] == old_positional, name


@pytest.mark.parametrize("name", [*stored.PROBLEMS, *stored.OTHERS])
def test_a_pickle_opens_prints_and_can_be_saved_again(release, name):
    thing, facts = load(release, name)
    for copy in (thing, pickle.loads(pickle.dumps(thing))):
        assert_kept(stored.facts(copy), facts)
        assert str(copy.solver_stats.extra_stats if name in stored.PROBLEMS else copy)


@pytest.mark.parametrize("name", stored.PROBLEMS)
def test_a_stored_problem_solves_again_whatever_its_warm_start(release, name):
    problem, _ = load(release, name)
    _, solver, options = stored.PROBLEMS[name]
    value, before = problem.value, problem.solver_stats.extra_stats
    assert not options.get("verify") or before.verification.ok
    stored.solved(problem, solver, fallback=name == "SCS fallback", warm_start=True, **options)
    after = problem.solver_stats.extra_stats
    assert (after.status, bool(after.conflicts)) == (before.status, name == "infeasible")
    assert bool(before.conflicts) == bool(after.conflicts)
    assert problem.value == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("name", ["NearestReport", "NearestReport of a DataFrame"])
def test_the_same_call_gives_the_same_report(release, name):
    (old, fields), new = load(release, name), stored.OTHERS[name]()
    assert [field for field in fields if not hasattr(new, field)] == []
    assert type(new.matrix) is type(old.matrix)
    assert new.distance == pytest.approx(old.distance, abs=1e-5)


def test_a_stored_solver_is_todays(release):
    assert load(release, "solver")[0] is cvxnear.PADM


def test_a_stored_selector_selects_the_same_features(release):
    selector, facts = load(release, "FeatureSelector")
    assert set(selector.get_support(indices=True)) == set(np.argsort(-facts["scores_"])[:3])
