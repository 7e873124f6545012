"""What DEIM adds to the error of a run with laws, in the record. The basis alone is the truth."""

import numpy as np
import pytest
from runs import solved

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def case(kappa, well, probes="p = [0.8, 0.8]"):
    return f"""domain.cells = [32, 32]
    output.probes = {{ {probes} }}
    basis = {{ coarse = [4, 4], modes = 5, snapshots = "global" }}
    time = {{ end = 1, step = 0.01, scheme = "sbdf2" }}
    kappa = {{ {kappa} }}
    boundary = {{ left.value = 0, right = {{ transfer = 0.4, ambient = 0 }}, other.flux = 0 }}
    wells.w = {{ at = [0.25, 0.24], rate = "{well}" }}
    equation.mobility = "1 + u*u"
    """


@pytest.mark.parametrize("seed", range(3))
def test_a_flow_and_a_probe_that_little_reaches_are_held_to_their_own_swings(tmp_path, seed):
    kappa = f'generate = "lognormal", mean = 0.2, variance = 3, lengths = 0.08, seed = {seed}'
    text = case(kappa, "where(t < 0.75, 0, 1)")
    whole, sampled = (solved(tmp_path, text + more) for more in ("", "[deim]"))
    assert sampled.deim.steps_aside == 0
    for kind, name in ("flows", "right"), ("probes", "p"):
        ours, truth = (getattr(run.record, kind)[name][80:] for run in (sampled, whole))
        assert abs(ours - truth).max() < 0.1 * np.ptp(truth)


def test_modes_are_not_added_against_what_the_sampling_misses(tmp_path):
    text = case('generate = "channels", seed = 12', "t").replace("0.01", "0.005")
    assert solved(tmp_path, text + "[deim]").deim.modes < 30


def test_many_probes_leave_room_for_the_guard(tmp_path):
    probes = ", ".join(f"p{k} = [{k % 15 / 15}, {k // 15 / 15}]" for k in range(200))
    text = case('generate = "channels"', "t", probes).replace("modes = 5", "modes = 9")
    assert solved(tmp_path, text + "[deim]").deim.steps_aside == 0
