"""At high contrast, an offset of u changes nothing, and round-off does not pass in silence."""

import numpy as np
import pytest
from dolfinx import fem
from problems import bump, medium, side, space

import msfem_dolfinx as msfem

PASCALS = 1e6
TIMINGS = {
    "steady": {},
    "implicit-euler": {"step": 0.02, "end": 0.2},
    "sbdf2": {"step": 0.01, "end": 0.2, "scheme": "sbdf2"},
    "controlled": {"time_tolerance": 1e-3, "end": 0.2},
}


def flow_problem(V, level, robin):
    left, right = side(V, 0, 0.0), side(V, 0, 1.0)
    bcs = [
        msfem.Robin(left, 3.0, level) if robin else msfem.Dirichlet(left, level),
        msfem.Dirichlet(right, level + 1, name="inlet"),
    ]
    return msfem.Problem(V, medium(V, "inclusions", 1e7), 1.0, lambda x: level + bump(x), bcs)


@pytest.mark.parametrize("robin", [False, True])
@pytest.mark.parametrize("route", ["fine", "global", "enriched"])
@pytest.mark.parametrize("timing", TIMINGS)
def test_an_offset_at_a_contrast_of_ten_million(timing, route, robin):
    V, timing, found = space([48, 48]), TIMINGS[timing], []
    for level in (0.0, PASCALS):
        problem, basis = flow_problem(V, level, robin), None
        if route != "fine":
            basis = msfem.build_basis(problem, (6, 6), 6, snapshots="global", end=timing.get("end"))
        online = msfem.Online() if route == "enriched" else None
        found.append(msfem.solve(problem, basis, online=online, estimate="residual", **timing))
    plain, raised = found
    assert raised.values - PASCALS == pytest.approx(plain.values, abs=1e-3)
    # Round-off is about 0.2 % of a multiscale flow here, and differs from machine to machine.
    share = 3e-3 if route == "fine" else 1e-2
    assert raised.flows["inlet"] == pytest.approx(plain.flows["inlet"], rel=share)


@pytest.mark.parametrize("timing", ["steady", "sbdf2"])
@pytest.mark.parametrize("online", [None, msfem.Online()])
def test_an_offset_that_spoils_the_flows_draws_a_warning(timing, online):
    V, timing = space([48, 48]), TIMINGS[timing]

    def run(level, multiscale=False, online=None):
        problem, basis = flow_problem(V, level, robin=True), None
        if multiscale:
            basis = msfem.build_basis(problem, (6, 6), 6, snapshots="global", end=timing.get("end"))
        return msfem.solve(problem, basis, online=online, estimate="residual", **timing)

    plain = run(0.0, True, online).flows["inlet"]
    for sound in (run(1e4, True, online), run(3e7)):
        assert sound.flows["inlet"] == pytest.approx(plain, rel=1e-3) and not sound.warnings
    with pytest.warns(msfem.AccuracyWarning, match="round-off may put the flows off"):
        run(3e7, True, online)


@pytest.mark.parametrize("level", [293.0, -1e5])
def test_an_offset_does_not_lower_the_true_errors(level):
    V = space([48, 48])
    problem = msfem.Problem(V, medium(V, "inclusions", 1e7), 1.0, bcs=[msfem.Dirichlet()])
    u = msfem.solve(problem).values
    off, exact = problem.function(level + 1.01 * u), problem.function(level + u)
    assert msfem.relative_errors(off, exact, problem)[:2] == pytest.approx([0.01] * 2, rel=1e-3)
    noisy = problem.function(level * (1 + 1e-15 * np.cos(np.arange(len(u)))))
    assert max(msfem.relative_errors(noisy, problem.function(0 * u + level), problem)) < 0.01


def test_an_offset_does_not_shrink_a_basis_for_an_accuracy():
    V = space([48, 48])
    plain, raised = (
        msfem.Problem(V, medium(V, "inclusions", 1e7), 1.0, bcs=[msfem.Dirichlet(value=level)])
        for level in (0.0, 1e4)
    )
    u = plain.function(msfem.solve(raised, msfem.build_basis(raised, accuracy=0.02)).values - 1e4)
    assert msfem.relative_errors(u, msfem.solve(plain).u, plain).energy < 0.02


@pytest.mark.parametrize("online", [None, msfem.Online()])
@pytest.mark.parametrize("timing", ["steady", "sbdf2"])
def test_an_offset_does_not_lower_the_estimates_along_the_way(timing, online):
    V, timing, estimates = space([48, 48]), TIMINGS[timing], []
    for level in (0.0, 1e5):
        problem = flow_problem(V, level, robin=True)
        basis = msfem.build_basis(problem, (6, 6), 6, snapshots="global", end=timing.get("end"))
        solution = msfem.solve(problem, basis, online=online, estimate="residual", **timing)
        estimates.append(
            [*(report.estimate for report in solution.history), *solution.estimates[0]]
        )
    # Round-off may change how many levels a step takes, and so its true error.
    assert estimates[1] == pytest.approx(estimates[0], rel=0.2, abs=2e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimate", ["full", "residual"])
@pytest.mark.parametrize("timing", ["steady", "sbdf2"])
@pytest.mark.parametrize("level", [293.0, -1e7])
def test_two_sides_at_rest_draw_no_warning(timing, level, estimate):
    V = space([48, 48])
    bcs = [msfem.Dirichlet(side(V, 0, at), level) for at in (0.0, 1.0)]
    problem = msfem.Problem(V, medium(V, "inclusions", 1e7), initial=level, bcs=bcs)
    built = msfem.build_basis(problem, (6, 6), 6, snapshots="global", end=0.2)
    for basis, online in (None, None), (built, None), (built, msfem.Online()):
        solution = msfem.solve(problem, basis, online=online, estimate=estimate, **TIMINGS[timing])
        assert solution.values == pytest.approx(level, rel=1e-10)


@pytest.mark.parametrize("online", [None, msfem.Online()])
def test_a_u_that_settles_at_its_offset_reads_no_large_error(online):
    V = space([48, 48])
    bcs = [msfem.Dirichlet(value=293.0)]
    problem = msfem.Problem(V, medium(V, contrast=10), 0.0, lambda x: 293 + bump(x), bcs)
    basis = msfem.build_basis(problem, (6, 6), 6, snapshots="global", end=2.0)
    timing = {"step": 0.01, "end": 2.0, "scheme": "sbdf2"}
    solution = msfem.solve(problem, basis, online=online, estimate="residual", **timing)
    assert max(report.estimate for report in solution.history) < 0.05


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0.0, 293.0])
def test_a_closed_domain_keeps_its_heat(level):
    V = space([48, 48])
    kappa = medium(V, "inclusions", 1e7)
    problem = msfem.Problem(V, kappa, initial=lambda x: level + bump(x), mass="lumped")
    solution = msfem.solve(problem, end=500.0, accuracy=0.01)
    assert np.ptp(solution.record.stored) < 1e-6 and solution.route.runs == 1


def test_a_level_that_decays_keeps_its_digits():
    V = space([24, 24])
    problem = msfem.Problem(V, medium(V, "inclusions", 1e7), lambda u: -10 * u, 1.0)
    solution = msfem.solve(problem, step=0.1, end=6.0, estimate="residual")
    assert solution.values * 2.0**60 == pytest.approx(1, rel=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("timing", ["steady", "sbdf2"])
@pytest.mark.parametrize("method", [None, "correct", "accumulate"])
def test_a_problem_at_rest_draws_no_warning(timing, method):
    V = space([24, 24])
    bcs = [msfem.Robin(side(V, 0, 0.0), 3.0, 1e7)]
    problem = msfem.Problem(V, medium(V, contrast=1e7), initial=1e7, bcs=bcs)
    basis = msfem.build_basis(problem, (4, 4), 5, snapshots="global", end=0.2)
    online = method and msfem.Online(method)
    solution = msfem.solve(problem, basis, online=online, **TIMINGS[timing])
    assert solution.values == pytest.approx(1e7, rel=1e-10)


@pytest.mark.filterwarnings("error")
def test_a_u_that_dies_out_altogether_draws_no_warning():
    V = space([12, 12])
    bcs = [msfem.Dirichlet(side(V, 0, 0.0))]
    problem = msfem.Problem(V, 1.0, lambda u: -40 * u, bump, bcs, mass="lumped")
    solution = msfem.solve(problem, end=1.0, accuracy=0.01)
    assert abs(solution.values).max() < 1e-11 and solution.route.runs == 1


@pytest.mark.slow
@pytest.mark.parametrize("timing", ["steady", "sbdf2"])
def test_a_reduced_model_of_a_well_in_pascals(timing):
    V, models = space([24, 24]), []
    rate, kappa = fem.Constant(V.mesh, 1.0), medium(V, "inclusions", 1e7)
    for level in (0.0, PASCALS):
        bcs, well = [msfem.Robin(side(V, 0, 0.0), 2.0, level)], msfem.Well((0.5, 0.5), rate=rate)
        problem = msfem.Problem(V, kappa, initial=level, bcs=bcs, wells={"pump": well})
        models.append(msfem.reduce(problem, {rate: (0.0, 1.0)}, **TIMINGS[timing]))
        assert not models[-1].warnings
    plain, raised = (model.query([0.7]).u().x.array for model in models)
    assert raised - PASCALS == pytest.approx(plain, abs=5e-3 * np.ptp(plain))


@pytest.mark.parametrize(("held", "extreme"), [("value", 1e14), ("transfer", 1e13), (None, 1e13)])
def test_a_contrast_whose_round_off_swamps_the_run(held, extreme):
    V = space([48, 48])
    left = side(V, 0, 0.0)
    bcs = {"value": [msfem.Dirichlet(left)], "transfer": [msfem.Robin(left, 1e-3, 0.0)]}.get(
        held, []
    )
    sound, swamped = (
        msfem.Problem(V, medium(V, contrast=contrast), 1.0, bump, bcs, mass="lumped")
        for contrast in (1e9, extreme)
    )
    assert not msfem.solve(sound, end=1.0, accuracy=0.01).warnings
    with pytest.warns(msfem.AccuracyWarning) as caught:
        assert msfem.solve(swamped, end=1.0, accuracy=0.01).route.runs <= 2
    assert any("round-off" in str(warning.message) for warning in caught)
