"""The estimate and the route on fifty seeded problems, against the time-converged fine solution."""

import numpy as np
import pytest
from drawn import COUNT, as_drawn, name, to_accuracy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")]


def test_large_errors_are_seen_small_ones_draw_no_warning_and_a_request_is_met():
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
    # A warning of an overshoot is no false alarm. One of the record is judged in `records.py`.
    texts = [" ".join(each.solution.warnings) for each in outcomes]
    alarms = ["energy error" in text or "L2 error" in text for text in texts]
    assert np.array(alarms)[small].sum() <= small.sum() / 20

    # In the same test, so that no other worker computes the truth again.
    for accuracy, seeds in ((1e-2, range(COUNT)), (1e-3, range(0, COUNT, 3))):
        errors = {seed: to_accuracy(seed, accuracy).true.max() for seed in seeds}
        assert {(s, name(s)): e for s, e in errors.items() if not e <= 1.5 * accuracy} == {}
