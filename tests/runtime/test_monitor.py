"""The iteration table and the progress bar."""

import sys

from support.matrices import indefinite
from support.problems import nearest, solve


def test_verbose_prints_a_table_and_the_default_is_silent(capsys):
    problem, _ = nearest(indefinite(8))
    solve(problem, "PADM")
    assert capsys.readouterr() == ("", "")
    report = solve(problem, "PADM", verbose=True, warm_start=False)
    out = capsys.readouterr().out
    assert "primal res" in out and f"\n{report.iterations:6d} " in out


def test_progress_bar(capsys, monkeypatch):
    solve(nearest(indefinite(8))[0], "PADM", progress=True)
    assert "PADM 100%" in capsys.readouterr().err
    monkeypatch.setattr("cvxnear.runtime.streams.QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    solve(nearest(indefinite(8))[0], "PADM")
    assert "PADM" in capsys.readouterr().err
