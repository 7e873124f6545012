"""The mesh's estimate where both kinds of element have one stencil, against exact answers."""

import numpy as np
import pytest
from runs import solved

pytestmark = [pytest.mark.mesh, pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")]
FRONT = "1/(1 + exp((x - 15)/sqrt(2)))"
NAGUMO = f"""kappa.formula = "1"
boundary.other.flux = 0
equation = {{ %s source = "u*(1 - u)*(u - 0.25)", initial = "{FRONT}" }}
"""
SPECIES = f"""[fields.A]
kappa.formula = "1"
equation = {{ source = "A*B*(A - 0.25)", initial = "{FRONT}" }}
boundary.other.flux = 0
[fields.B]
kappa.formula = "1"
equation = {{ source = "-A*B*(A - 0.25)", initial = "1 - {FRONT}" }}
boundary.other.flux = 0
"""


def assert_holds(solution, name, exact):
    """The range has the truth, and is not ten times as wide as the error."""
    (low, high), error = solution.ranges.probes[name], abs(solution.probes[name] - exact)
    assert low < exact < high < low + 10 * error


@pytest.mark.parametrize(
    "fields", [NAGUMO % 'mass = "lumped",', NAGUMO % 'mobility = "1",', SPECIES]
)
def test_a_front_that_the_lattice_slows(tmp_path, fields):
    text = "domain = { size = [60, 2], cells = [60, 2] }\ntime.end = 60\n"
    solution = solved(tmp_path, f"{text}output.probes.a = [36, 1]\n{fields}")
    exact = 1 / (1 + np.exp((36 - 15 - 60 / 8**0.5) / 2**0.5))
    assert_holds(solution, next(iter(solution.probes)), exact)
    assert solution.verdict != "yes"


@pytest.mark.parametrize("elements", ["nodal", "cells"])
def test_a_plume_that_central_fluxes_delay(tmp_path, elements):
    text = f"""domain = {{ size = [200, 10], cells = [100, 2], elements = "{elements}" }}
kappa.formula = "1"
equation = {{ velocity = ["1", "0"], initial = "exp(-(x - 40)**2/18)" }}
boundary = {{ left.value = 0, other.flux = 0 }}
time.end = 60
output.probes = {{ behind = [90, 5], ahead = [110, 5] }}"""
    solution = solved(tmp_path, text)
    for name in solution.probes:
        assert_holds(solution, name, 3 / 129**0.5 * np.exp(-100 / 258))


def test_a_conserved_amount_and_a_state_at_rest_draw_no_false_alarm(tmp_path):
    closed = 'domain.cells = [40, 40]\nkappa.formula = "1"\nboundary.other.flux = 0\n'
    mound = 'equation.initial = "max(0, 1/4 - x*x - y*y)"\ntime.end = 0.05'
    assert solved(tmp_path, closed + mound).verdict == "yes"
    resting = solved(tmp_path, f"{closed}boundary.top.value = 100\nequation.gravity = [0, 1]")
    assert resting.verdict == "yes" and resting.estimates.mesh.energy < 1e-6
