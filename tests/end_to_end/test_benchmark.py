"""The benchmark runs, writes its page, and switches off what it says it does."""

import math
import re
import shutil
import subprocess
import sys
import time

import ablation
import pytest
from field_race import Race, Run
from measure import deadline, in_child

from support.files import ROOT

PAGE = ROOT / "docs" / "performance.md"
BLOCK = re.compile(r"<!-- begin (\w+).*?-->(.*?)<!-- end \1 -->", re.DOTALL)


def test_a_run_replaces_every_table_of_the_page_and_none_of_its_prose(tmp_path):
    copy = shutil.copy(PAGE, tmp_path / "page.md")
    command = [sys.executable, ROOT / "benchmarks" / "run.py", "--quick", "--page", copy]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    before = PAGE.read_text(encoding="utf-8")
    after = copy.read_text(encoding="utf-8")
    assert BLOCK.sub("", after) == BLOCK.sub("", before)
    blocks = dict(BLOCK.findall(after))
    assert blocks.pop("setups").strip().startswith("Measured on")
    assert all(lines.strip() in result.stdout for lines in blocks.values())
    assert "Left out of the table: none" in blocks["field"]


def test_the_table_of_consumers():
    command = [sys.executable, ROOT / "benchmarks" / "run.py", "--quick", "consumers"]
    assert "cholesky" in subprocess.check_output(command, text=True, encoding="utf-8")


def sleep_within(seconds, limit):
    with deadline(limit):
        time.sleep(seconds)
    return "finished"


def test_a_child_is_stopped_at_its_deadline():
    assert in_child(sleep_within, 0, 600) == "finished"
    assert in_child(sleep_within, 600, 0.01) is None


@pytest.mark.parametrize(
    ("ours", "peer", "cell"),
    [
        (Run(1, "optimal", 2.0, "PADM"), Run(3, "optimal", 2.0, "SCS"), "3.0"),
        (Run(1, "optimal", 2.0, "PADM"), Run(6, "stopped"), "≥ 6.0"),
        (
            Run(1, "optimal", 2.2, "PADM"),
            Run(3, "optimal", 2.0, "SCS"),
            "differs from SCS by 1e-01",
        ),
        (Run(math.inf, "solver_error"), Run(6, "stopped"), "ended as solver_error"),
    ],
)
def test_a_race_gives_a_gain_only_for_a_right_answer(ours, peer, cell):
    assert str(Race(ours, peer)) == cell


@pytest.mark.parametrize("name", ablation.MECHANISMS)
def test_each_patch_of_the_ablation_switches_its_mechanism_off(name):
    case = ablation.MECHANISMS[name].example
    assert name in ablation.mechanisms_used(case)
    with ablation.switched_off(name):
        assert name not in ablation.mechanisms_used(case)
