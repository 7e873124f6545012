"""Linear fields in a basis: their guard, and their estimates."""

import numpy as np
import pytest
from dolfinx import fem
from runs import imbalance, solved

import msfem_dolfinx as msfem
from msfem_dolfinx.deim.sampled_fields import SampledFields
from msfem_dolfinx.stepping.fields import FieldSystem

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")
SBDF2 = 'step = 0.001, scheme = "sbdf2"'
TERMS = {
    "wells": """boundary.other.flux = 0
        wells.w = { at = [0.6, 0.3], rate = "where(t < 0.043, 2, -1)" }
        wells.v = { at = [0.2, 0.8], rate = 1, radius = 1e-3 }""",
    "sides": """boundary.left.value = "sin(60*t)"
        boundary.right = { transfer = 2, ambient = "t" }
        boundary.other.flux = "x*t" """,
    "values": "boundary.left.value = 1\nboundary.other.value = 0",
}


def continua(terms, time=SBDF2, elements="nodal", modes=5, a="", b="", k=50, seed=0):
    return f"""domain = {{ cells = [32, 32], elements = "{elements}" }}
    output.probes.p = [0.45, 0.6]
    basis = {{ coarse = [4, 4], modes = {modes}, snapshots = "global" }}
    time = {{ end = 0.1, {time} }}
    deim = {{}}
    [fields.a]
    kappa = {{ generate = "lognormal", variance = 2, lengths = 0.1, seed = {seed} }}
    capacity.formula = "0.1"
    equation = {{ source = "k*(1 + x)*(b - a) + y*sin(50*t)", parameters.k = {k}{a} }}
    {TERMS[terms]}
    [fields.b]
    kappa.formula = "0.1"
    equation = {{ source = "k*(1 + x)*(a - b + 0.01)", parameters.k = {k}{b} }}
    boundary.other.flux = 0
    """


def loaded(folder, text):
    (folder / "case.toml").write_text(text)
    return msfem.load_case(folder / "case.toml", progress=False)


@pytest.mark.parametrize("elements", ["nodal", "cells"])
@pytest.mark.parametrize(
    ("terms", "more"),
    [("wells", ""), ("sides", ", gravity = [0.5, 1]"), ("values", ", steady = true")],
)
def test_the_guard_finds_the_fine_residual_with_no_fine_work(
    tmp_path, monkeypatch, terms, more, elements
):
    holds, gaps = SampledFields._holds, []

    def compared(self, reduced, stage, u):
        span = self._span
        own, starts = (reduced.split(span.coordinates(state)) for state in (u, stage.start))
        with self.at(stage.time, stage.window):
            ours = [
                s.left(own, start, stage) for s, start in zip(span.subspaces, starts, strict=True)
            ]
        fine = self.residual(stage._replace(stored=self.storage(stage.start)), u)
        gaps.append((abs(np.concatenate(ours) - fine).max(), abs(fine).max()))
        return holds(self, reduced, stage, u)

    monkeypatch.setattr(SampledFields, "_holds", compared)
    solution = solved(tmp_path, continua(terms, elements=elements, a=more))
    gap, size = np.max(gaps, axis=0)
    assert gap < 1e-7 * size and solution.deim.full_assemblies == solution.deim.steps_aside == 0
    assert max(map(imbalance, solution.parts)) < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_the_estimate_is_near_the_true_error(tmp_path, seed):
    random = np.random.default_rng(seed)
    time = [SBDF2, "step = 0.01", "step = 0.002", "tolerance = 1e-3"][seed % 4]
    start = ', initial = "where(x < 0.4, 1, 0)"' * (seed > 3)
    given = {"k": 10 ** random.uniform(0, 4), "b": start, "seed": seed}
    text = continua(random.choice(list(TERMS)), time, random.choice(["nodal", "cells"]), **given)
    solution = loaded(tmp_path, text).solve(reference=True)
    assert 0.7 < solution.estimates.space.energy / solution.errors.energy < 1.5


def test_the_error_of_growing_fields_is_followed(tmp_path):
    text = continua("wells").replace("(a - b + 0.01)", "(a - b) + 200*b")
    solution = loaded(tmp_path, text).solve(reference=True)
    assert solution.fields["b"].values.max() > 1e4
    assert 0.5 < solution.estimates.space.energy / solution.errors.energy < 3


def test_the_estimate_takes_the_pilot_runs_factors_while_they_hold(tmp_path, monkeypatch):
    make, made = FieldSystem.make_solver, []
    monkeypatch.setattr(FieldSystem, "make_solver", lambda *given: made.append(1) or make(*given))
    V = fem.functionspace(msfem.box_mesh([32, 32]), ("Lagrange", 1))
    k = fem.Constant(V.mesh, 50.0)
    wells = {"w": msfem.Well([0.3, 0.4], rate=1.0)}
    fields = {
        "a": {"kappa": 1.0, "source": lambda a, b: k * (b - a), "wells": wells},
        "b": {"kappa": 0.1, "source": lambda a, b: k * (a - b)},
    }
    problem, run = msfem.Coupled(V, fields), {"step": 0.001, "end": 0.1}
    basis = msfem.build_basis(problem, [4, 4], 3, snapshots="global", end=0.1)
    msfem.solve(problem, basis, **run)
    assert len(made) == 1
    k.value = 5000.0
    changed = msfem.solve(problem, basis, **run, reference=True)
    assert changed.estimates.space.energy == pytest.approx(changed.errors.energy, rel=0.2)


def test_the_modes_of_the_guard_do_not_count_as_an_error_of_the_steps(tmp_path):
    text = continua("wells", SBDF2.replace("0.001", "0.0002"))
    fine = solved(tmp_path, text.replace("deim = {}", "").replace("basis = ", "# "))
    sampled = solved(tmp_path, text.replace("deim = {}", "deim.tolerance = 3e-3"))
    assert sampled.estimates.time.energy == pytest.approx(fine.estimates.time.energy, rel=0.7)
    name = "the probe p in a"
    assert sampled.estimates.recorded[name][1] < 3 * fine.estimates.recorded[name][1]


def test_a_resumed_run_judges_the_steps_that_came_before_it(tmp_path):
    class Stop(Exception):
        pass

    def stop(state):
        if state.step == 91:
            raise Stop

    case = loaded(tmp_path, continua("wells").replace("deim = {}", ""))
    checkpoint = msfem.Checkpoint(tmp_path / "state.h5", 90, resume=True)
    with pytest.raises(Stop):
        case.solve(checkpoint=checkpoint, watch=stop)
    resumed, whole = (case.solve(checkpoint=given).estimates for given in (checkpoint, None))
    assert resumed.space.energy == pytest.approx(whole.space.energy, rel=0.2)
    assert resumed.record == pytest.approx(whole.record, rel=0.2)
    assert resumed.time.energy < whole.time.energy + 1e-3


def test_chosen_steps_pass_the_jump_that_a_new_mode_gives_a_steady_field(tmp_path):
    given = {"a": ", steady = true", "b": ', initial = "where(x < 0.4, 1, 0)"', "modes": 8}
    text = continua("values", "tolerance = 3e-4", **given).replace(" + y*sin(50*t)", "")
    solution = loaded(tmp_path, text).solve(reference=True)
    assert solution.errors.l2 < 0.01 and solution.estimates.time.l2 < 0.01


@pytest.mark.parametrize("time", ["tolerance = 1e-3", SBDF2.replace("0.001", "0.0005")])
def test_the_error_of_fields_that_oscillate_is_not_damped_away(tmp_path, time):
    kappa = 'kappa = { generate = "lognormal", mean = 0.002, variance = 1, lengths = 0.1 }'
    text = f"""domain.cells = [24, 24]
    basis = {{ coarse = [3, 3], modes = 8, snapshots = "global" }}
    time = {{ end = 0.2, {time} }}
    [fields.a]\n{kappa}\nboundary.other.flux = 0
    equation = {{ source = "100*(1 + 0.3*x)*b", initial = "cos(pi*x)*cos(pi*y)" }}
    [fields.b]\n{kappa}\nboundary.other.flux = 0
    equation.source = "-100*(1 + 0.3*x)*a"
    """
    solution = loaded(tmp_path, text).solve(reference=True)
    assert solution.estimates.space.energy == pytest.approx(solution.errors.energy, rel=0.25)


def test_an_offset_costs_the_guard_no_accuracy(tmp_path):
    def error(offset):
        text = continua("wells", a=f", initial = {offset}", b=f", initial = {offset}")
        return loaded(tmp_path, text).solve(reference=True).errors.energy

    assert error(3e4) < 1.5 * error(0)


def test_fields_that_have_died_out_are_judged_by_what_they_were(tmp_path):
    text = continua("values", "step = 0.002", a=', initial = "x*y"').replace("end = 0.1", "end = 3")
    for part in (" + y*sin(50*t)", " + 0.01", "boundary.left.value = 1"):
        text = text.replace(part, "")
    solution = loaded(tmp_path, text).solve(reference=True)
    assert abs(solution.values).max() < 1e-12 and solution.estimates.space.energy < 0.05
    assert max(max(part.measured[1]) for part in solution.parts) < 0.05


def test_each_field_has_its_own_true_errors(tmp_path):
    solution = loaded(tmp_path, continua("wells")).solve(reference=True)
    for part, fine in zip(solution.parts, solution.reference.parts, strict=True):
        assert part.errors == pytest.approx(msfem.relative_errors(part.u, fine.u, part.problem))
    assert solution.errors.energy == max(part.errors.energy for part in solution.parts)
