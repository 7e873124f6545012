"""The estimate and the route on fifty seeded problems, against the time-converged fine solution."""

import numpy as np
import pytest
from drawn import COUNT, as_drawn, name, to_accuracy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")]


def test_large_errors_are_seen_and_small_ones_draw_no_warning():
    outcomes = [as_drawn(seed) for seed in range(COUNT)]
    estimated, true = (np.array([outcome[k] for outcome in outcomes]) for k in (0, 1))
    large, small = true > 0.02, true.max(axis=1) < 0.01
    assert large.any(axis=1).sum() >= 20 and small.sum() >= 10

    # This asks more than that the run warns: the figure itself must be right.
    missed = np.flatnonzero((large & (estimated < true / 3)).any(axis=1))
    assert [(seed, name(seed)) for seed in missed] == []
    assert 0.8 < np.median((estimated / true)[large]) < 1.5
    warned = np.array([bool(outcome.solution.warnings) for outcome in outcomes])
    assert warned[true.max(axis=1) > 0.15].all()
    # An overshoot of the fine solution itself is no false alarm, however well it is reproduced.
    alarms = [any("u reached" not in text for text in each.solution.warnings) for each in outcomes]
    assert np.array(alarms)[small].sum() <= small.sum() / 20


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3])
def test_the_accuracy_is_met(accuracy):
    errors = {seed: to_accuracy(seed, accuracy).true.max() for seed in range(COUNT)}
    assert {(s, name(s)): e for s, e in errors.items() if not e <= 1.5 * accuracy} == {}
