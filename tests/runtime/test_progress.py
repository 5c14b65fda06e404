"""Stall detection, on residuals whose pace is known."""

import pytest

from cvxnear.solve.progress import Pauses, Progress


@pytest.mark.parametrize(
    ("residual", "is_hopeless"),
    [(lambda k: 0.95**k, False), (lambda k: 1 / k, True), (lambda k: 1e-3 * (1 + k % 2), True)],
    ids=["linear", "sublinear", "oscillating"],
)
def test_the_pace_decides_whether_the_goal_is_in_sight(residual, is_hopeless):
    progress = Progress()
    for k in range(1, 101):
        progress.record(k, residual(k))
    assert progress.is_hopeless(1e-7) == is_hopeless


def test_pauses_come_only_without_progress_and_ever_more_seldom():
    pauses = Pauses(10)
    assert not any(pauses.tick(0.8**k) for k in range(100))
    first, second, third, *_ = (k for k in range(100) if pauses.tick(1.0))
    assert first < 10 < second - first < third - second
