"""The script that repeats the experiments of Li and Wu (2022)."""

import sys

import li_wu as paper
import li_wu_baselines as baselines
import numpy as np
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def test_accuracy_matches_clusters_to_classes():
    assert paper.accuracy([1, 1, 1, 2, 2, 3], [2, 2, 0, 0, 0, 1]) == 5 / 6


def test_udfs_does_not_choose_a_feature_for_being_faint():
    A = np.random.default_rng(0).random((40, 12))
    units = np.where(np.arange(12) < 3, 1e-3, 1.0)
    assert set(np.argsort(-baselines.raw_udfs_scores(A * units, 3))[:3]) == {0, 1, 2}
    plain = baselines.udfs_scores(A, 3)
    np.testing.assert_allclose(baselines.udfs_scores(A * units, 3), plain, atol=1e-6)


def test_quick_experiment_writes_only_to_the_folder_given(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["li_wu.py", "--quick", "--out", "results"])
    paper.main()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["li_wu.md", "li_wu.png", "results"]
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("| Digits"))
    ours, *_, random, _ = map(float, row.split("|")[2:-1])
    assert ours > random > 0.1
