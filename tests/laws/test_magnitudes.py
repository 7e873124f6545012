"""Laws in any units, fields that are only round-off, and Jacobians that nearly vanish."""

import numpy as np
import pytest
from runs import solved

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
BASIS = 'basis = { coarse = [4, 4], modes = 6, snapshots = "global" }\n'
GRID = "domain.cells = [16, 16]\noutput.probes.m = [0.5, 0.5]\n"


def pumped(offset, drop, slope, mobility):
    """One problem, whatever these are: its time and its rate make up for them."""
    end, v = 0.2 * slope / mobility, f"(u - {offset}) / {drop}"
    return f"""domain.cells = [32, 32]
    kappa = {{ generate = "lognormal", variance = 1, lengths = 0.2 }}
    equation.storage = "{10 * slope * drop} * exp({v} / 10)"
    equation.mobility = "{mobility} * exp({v} / 2)"
    equation.initial = {offset}
    boundary = {{ left.value = {offset}, other.flux = 0 }}
    wells.w = {{ at = [0.6, 0.6], rate = "-{drop * mobility} * where(t > {end / 10}, 1, 0)" }}
    time = {{ end = {end}, step = {end / 50} }}
    output.probes.m = [0.5, 0.5]
    """


@pytest.mark.mesh
@pytest.mark.parametrize(
    "route", ["", BASIS, BASIS + "deim = {}", BASIS + "online.tolerance = 1e-3"]
)
@pytest.mark.parametrize("units", [(1e7, 1e5, 2e-10, 1e3), (300, 20, 4e6, 1e-2)])
def test_the_errors_do_not_depend_on_the_units_of_the_laws(tmp_path, route, units):
    plain, scaled = (solved(tmp_path, pumped(*each) + route) for each in ((0, 1, 1, 1), units))
    assert (scaled.values - units[0]) / units[1] == pytest.approx(plain.values, abs=5e-3)
    for name, parts in plain.estimates.parts.items():
        assert sum(scaled.estimates.parts[name]) == pytest.approx(sum(parts), rel=0.3, abs=3e-3)
    mesh = plain.estimates.mesh.recorded
    assert scaled.estimates.mesh.recorded == pytest.approx(mesh, rel=0.1, abs=1e-4)


@pytest.mark.parametrize("start", [0, 1, 1e5])
@pytest.mark.parametrize(
    ("flux", "wall"),
    [
        ("5.67e-8 * (300**4 - u**4)", (300**4 + 100 / 5.67e-8) ** 0.25),
        ("-u**3", 100 ** (1 / 3)),
    ],
)
def test_a_wall_that_only_its_law_holds(tmp_path, start, flux, wall):
    sides = f'boundary = {{ left.flux = 100, right.flux = "{flux}", other.flux = 0 }}'
    text = f'{GRID}kappa.formula = "1"\nequation.initial = {start}\n{sides}'
    assert solved(tmp_path, text).probes["m"] == pytest.approx(wall + 50)


def test_an_exponential_flux_from_far_above(tmp_path):
    sides = 'boundary = { left.flux = 1, right.flux = "-exp(u)", other.flux = 0 }'
    text = f'{GRID}kappa.formula = "1"\nequation.initial = 50\n{sides}'
    assert solved(tmp_path, text).probes["m"] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize("switch", ["tanh((u - 2) / 1e-4)", "(2 / (1 + exp((2 - u) / 1e-4)) - 1)"])
@pytest.mark.parametrize("laws", ["", 'equation.mobility = "1 + 0*u"'])
def test_a_sharp_switch_has_a_slope_far_from_its_edge(tmp_path, switch, laws):
    source = f'equation.source = "5 - 20 * {switch} - 50 * u"\nboundary.other.flux = 0\n'
    assert solved(tmp_path, f'{GRID}kappa.formula = "1"\n{source}{laws}').values == pytest.approx(
        0.5
    )


@pytest.mark.mesh
@pytest.mark.parametrize("steps", ["", "time.step = 0.01\n"])
def test_a_field_whose_sources_cancel(tmp_path, steps):
    fields = {"a": (1, "1 - a"), "b": (0.1, "1 - b"), "c": (1, "a - b")}
    text = "".join(
        f'[fields.{name}]\nkappa.formula = "{kappa}"\nequation.source = "{source}"\n'
        "boundary.other.flux = 0\n"
        for name, (kappa, source) in fields.items()
    )
    solution = solved(tmp_path, f"{GRID}time.end = 1\n{steps}{text}")
    assert solution.verdict == "yes" and solution.steps <= 100
    assert [*solution.probes.values()] == pytest.approx([1 - np.exp(-1)] * 2 + [0], rel=0.01)


def test_a_closed_steady_field_keeps_its_level_under_deim(tmp_path):
    text = f"""{GRID}{BASIS}time = {{ end = 0.02, step = 0.002 }}
    [fields.p]
    kappa.formula = "1"
    equation = {{ steady = true, mobility = "1 + T", initial = 100 }}
    boundary = {{ left.flux = 1, right.flux = -1, other.flux = 0 }}
    [fields.T]
    kappa.formula = "1"
    boundary = {{ left.value = 1, other.flux = 0 }}
    """
    plain, sampled = (solved(tmp_path, more + text).probes["p.m"] for more in ("", "deim = {}\n"))
    assert 99 < plain < 100 and sampled == pytest.approx(plain)


@pytest.mark.mesh
def test_rest_and_extinction_draw_no_alarm(tmp_path):
    text = GRID + 'kappa = { generate = "lognormal", variance = 1 }\n'
    rest = 'equation = { mobility = "exp(2*u)", gravity = [0, 1], initial = "-y" }\ntime.end = 10\n'
    sides = "boundary = { bottom.value = 0, other.flux = 0 }"
    assert solved(tmp_path, text + rest + sides).verdict == "yes"
    decay = 'equation = { mobility = "1 + u**2", initial = "sin(pi*x) * sin(pi*y)" }\n'
    steps = 'time = { end = 3, step = 0.005, scheme = "sbdf2" }'
    assert solved(tmp_path, text + decay + steps).estimates.mesh.l2 < 0.02


def test_a_level_state_in_a_global_basis_is_as_easy_as_zero(tmp_path):
    def rise(level):
        text = f"""{GRID}{BASIS}kappa.formula = "1"
        equation = {{ mobility = "1 + (u - {level})**2", initial = {level} }}
        boundary.other.flux = 0
        wells.a = {{ at = [0.5, 0.5], rate = "where(t > 0.2, 1, 0)" }}
        time = {{ end = 0.5, step = 0.01 }}"""
        return solved(tmp_path, text).values - level

    assert rise(1) == pytest.approx(rise(0), abs=1e-4)


@pytest.mark.mesh
def test_a_trace_amount_has_the_same_mesh_error(tmp_path):
    def error(size):
        text = f"""{GRID}kappa.formula = "1"\nequation.mobility = "1 + (u / {size})**2"
        boundary.left.value = "{size} * min(1, 5 * max(0, t - 0.1))"
        boundary.right.value = 0\nboundary.other.flux = 0
        time = {{ end = 0.5, step = 0.0025, scheme = "sbdf2" }}"""
        return solved(tmp_path, text).estimates.mesh.worst[0]

    assert error(1e-9) == pytest.approx(error(1), rel=0.05)


@pytest.mark.mesh
@pytest.mark.parametrize("laws", ["", 'equation.mobility = "1 + 0*u"'])
def test_a_well_by_a_closed_corner_has_a_range_that_holds_its_images(tmp_path, laws):
    def run(at, elements, cells):
        text = f"""domain = {{ cells = [{cells}, {cells}], elements = "{elements}" }}\n{laws}
        kappa.formula = "1"\nboundary = {{ left.value = 0, other.flux = 0 }}
        wells.a = {{ at = [{at}, {at}], rate = -1, radius = 2e-4 }}"""
        return solved(tmp_path, text)

    low, high = (coarse := run(0.998, "cells", 32)).ranges.wells["a"]
    fine = run(0.998, "cells", 250).wells["a"].value  # in the middle of its cell
    assert low < fine < high and coarse.wells["a"].value == pytest.approx(fine, rel=0.005)
    held = run(0.004, "cells", 32)  # beside the side with a value, which has no images
    assert held.estimates.mesh.recorded["the value in a"] > 0.05 and held.verdict != "yes"
    assert run(0.6, "cells", 32).verdict == "yes"
