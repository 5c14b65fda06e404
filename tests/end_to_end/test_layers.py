"""What each part of the package may import."""

from support.files import ROOT
from support.processes import run_python


def test_numerics_do_not_import_cvxpy():
    for room in ("linalg", "psd", "model", "methods"):
        for path in (ROOT / "cvxnear" / room).rglob("*.py"):
            assert "import cvxpy" not in path.read_text() and "from cvxpy" not in path.read_text()


def test_the_extras_are_not_imported():
    code = """
import sys, cvxpy
before = set(sys.modules)
import cvxnear
cvxnear.nearest_correlation([[[1, 2], [2, 1]]])
assert not {"pandas", "matplotlib", "dask", "sklearn"} & (set(sys.modules) - before)
sys.modules["matplotlib"] = None
cvxnear.plot
"""
    run = run_python(code, check=False)
    assert "'plot' extra: cvxnear[plot]" in run.stderr.splitlines()[-1]
