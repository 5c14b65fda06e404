"""The script that repeats the experiments of Li and Wu (2022)."""

import sys

import li_wu as paper
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def test_accuracy_matches_clusters_to_classes():
    assert paper.accuracy([1, 1, 1, 2, 2, 3], [2, 2, 0, 0, 0, 1]) == 5 / 6


def test_quick_experiment_writes_only_to_the_folder_given(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["li_wu.py", "--quick", "--out", "results"])
    paper.main()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["li_wu.md", "li_wu.png", "results"]
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("| Digits"))
    ours, _, _, _, random, _ = map(float, row.split("|")[2:-1])
    assert ours > random > 0.1
