"""The space from global responses, against the fine solution."""

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import ETD, allen_cahn, distance, medium, saddle, side, slotted_space, space, steady

import msfem_dolfinx as msfem
from msfem_dolfinx.linalg import choice, multigrid
from msfem_dolfinx.offline import responses

pytestmark = pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")


def global_basis(problem, coarse=(6, 6), modes=8, **options):
    return msfem.build_basis(problem, coarse, modes, snapshots="global", **options)


def error(problem, basis, **options):
    return msfem.solve(problem, basis, **options, reference=True, reports=1).errors.energy


@pytest.mark.slow
@settings(max_examples=8)
@given(
    st.sampled_from(["channels", "inclusions", "lognormal"]),
    st.integers(0, 99),
    st.sampled_from([1e2, 1e4, 1e7]),
    st.booleans(),
)
def test_it_beats_msgfem_on_any_medium(field, seed, contrast, simplices):
    problem = steady(space([48, 48], simplices=simplices), field, contrast=contrast, seed=seed)
    local = msfem.build_basis(problem, (6, 6), 6, method="msgfem")
    assert error(problem, global_basis(problem, modes=6)) < min(0.5 * error(problem, local), 0.01)


@pytest.mark.slow
def test_the_error_falls_with_the_modes_and_the_estimate_follows_it():
    problem, errors = allen_cahn(initial=saddle), []
    for modes in (3, 6, 12):
        run = msfem.solve(
            problem, global_basis(problem, modes=modes, end=0.03), **ETD, reference=True
        )
        errors.append(run.errors.energy)
        assert 0.4 < run.estimate / run.errors.energy < 2.5
    assert errors[2] < errors[1] / 4 < errors[0] / 16


def test_the_estimate_of_a_reactive_run_takes_the_solver_of_its_snapshots(monkeypatch):
    problem = allen_cahn(initial=saddle)
    basis = global_basis(problem, end=0.1)
    monkeypatch.setattr("msfem_dolfinx.problem.fine_solver.FineSolver", None)
    assert 0 < msfem.solve(problem, basis, step=5e-4, end=0.1).estimates.space.energy < 0.01


def test_it_serves_sources_that_it_was_not_built_for():
    problem = steady(field="lognormal")
    other = steady(problem.V, "lognormal", lambda x: ufl.sin(5 * x[0]) * ufl.exp(x[1]))
    assert error(other, global_basis(problem)) < 0.01


@pytest.mark.slow
def test_it_holds_the_quick_response_to_a_source_that_swings(monkeypatch):
    def spot(x, t):
        return ufl.cos(3000 * t) * ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2) / 0.1**2)

    def error():
        basis = global_basis(problem, (4, 4), end=0.1)
        run = {"step": 2.5e-4, "end": 0.1, "scheme": "sbdf2", "estimate": "residual"}
        return msfem.solve(problem, basis, **run, reference=True).errors.energy

    V = space([48, 48])
    problem = msfem.Problem(V, medium(V, "strands"), spot, bcs=[msfem.Dirichlet()])
    ours = error()
    monkeypatch.setattr(responses, "_timed_shapes", lambda *_: np.zeros((0, problem.owned)))
    assert ours < 0.6 * error()


@pytest.mark.slow
def test_holes_and_moving_boundary_data():
    V = slotted_space()
    bcs = [
        msfem.Dirichlet(side(V, 0, 0.0), lambda x, t: np.sin(x[1] - 90 * t)),
        msfem.Flux(side(V, 1, 1.0), lambda x: x[0]),
    ]
    problem = msfem.Problem(V, medium(V), lambda u: -u * u * u, bcs=bcs)
    assert error(problem, global_basis(problem, (8, 8), end=0.03), **ETD) < 0.01


@pytest.mark.parametrize("end", [None, 0.03])
def test_a_closed_domain_keeps_its_constants(end):
    problem = allen_cahn(initial=saddle, closed=True)
    basis = global_basis(problem, end=end)
    assert error(problem, basis, **ETD) < 0.02
    rest = allen_cahn(problem.V, initial=1.0, closed=True)
    assert msfem.solve(rest, basis, **ETD).values == pytest.approx(1.0, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["value", "ambient"])
def test_an_offset_changes_nothing(kind):
    V, answers = space([36, 36]), []
    for offset in (0.0, 293.0):
        hot, cold = side(V, 0, 0.0), side(V, 0, 1.0)
        bcs = [msfem.Dirichlet(hot, offset + 1), msfem.Dirichlet(cold, offset)]
        if kind == "ambient":
            bcs[1] = msfem.Robin(cold, 5.0, offset)
        problem = msfem.Problem(V, medium(V), 1.0, offset, bcs)
        basis = global_basis(problem, end=0.03)
        answers.append(msfem.solve(problem, basis, **ETD).values - offset)
        assert answers[-1] == pytest.approx(msfem.solve(problem, **ETD).values - offset, abs=2e-3)


def test_a_tensor_on_flat_cells_in_3d():
    V = space([12, 12, 12], [20.0, 10.0, 2.0])
    field = msfem.generate_field("lognormal", [12] * 3, 1e5)[..., None] * [1, 2, 0.01]
    bcs = [msfem.Dirichlet(side(V, 1, 0.0), 1.0), msfem.Dirichlet(side(V, 1, 10.0))]
    problem = msfem.Problem(V, msfem.sample_field(V.mesh, field), bcs=bcs)
    assert error(problem, global_basis(problem, (3, 3, 3))) < 0.005


def test_threshold_accuracy_seed_and_storage(tmp_path):
    problem = steady(field="lognormal")
    for accuracy in (0.02, 0.002):
        basis = msfem.build_basis(problem, accuracy=accuracy, snapshots="global")
        assert accuracy / 10 < error(problem, basis) < 1.2 * accuracy
    whole = global_basis(problem)
    limit = float(np.nanmedian(whole.eigenvalues))
    cut = global_basis(problem, threshold=limit)
    assert list(cut.counts) == list(np.maximum((whole.eigenvalues <= limit).sum(axis=1), 1))
    assert not np.allclose(global_basis(problem, seed=1).eigenvalues, whole.eigenvalues)
    msfem.save_basis(tmp_path / "b.h5", whole)
    first, again, stored = (
        msfem.solve(problem, basis)
        for basis in (whole, global_basis(problem), msfem.load_basis(tmp_path / "b.h5", problem))
    )
    assert max(distance(problem, first, other).energy for other in (again, stored)) < 1e-9


@pytest.mark.parametrize(
    ("options", "bound"), [({"deim": msfem.Deim(1e-4)}, 0.02), ({"online": msfem.Online()}, 1e-3)]
)
def test_with_deim_and_enrichment(options, bound):
    problem = allen_cahn()
    assert error(problem, global_basis(problem, modes=5, end=0.03), **ETD, **options) < bound


@pytest.mark.slow
@pytest.mark.parametrize("stored", [False, True])
def test_corrected_states_improve_it(stored, tmp_path):
    # The pilot run cannot follow so fast a source.
    problem, run = allen_cahn(eps=0.025), {"step": 2e-4, "end": 0.04, "scheme": "sbdf2"}
    basis = global_basis(problem, modes=5, end=0.04)
    if stored:
        msfem.save_basis(tmp_path / "b.h5", basis)
        basis = msfem.load_basis(tmp_path / "b.h5", problem)
    better = msfem.improve_basis(basis, **run)
    assert better.size == basis.size
    assert error(problem, better, **run) < error(problem, basis, **run) / 2


@pytest.mark.slow
def test_refusals_name_the_way_out(monkeypatch):
    problem = steady(space([14, 14, 14]))
    with pytest.raises(msfem.InputError, match="oversampling"):
        global_basis(problem, (2, 2, 2), oversampling=0.5)
    with pytest.raises(msfem.InputError, match="global"):
        msfem.improve_basis(msfem.build_basis(problem, (4, 4, 4), 1))
    monkeypatch.setattr(choice, "MANY_ENTRIES", 0)
    monkeypatch.setitem(multigrid._ACCELERATED, "ksp_max_it", 1)
    monkeypatch.setattr("msfem_dolfinx.problem.fine_solver.FineSolver._has_room", lambda *_: False)
    with pytest.raises(msfem.SolverError, match=r"1 iterations.*msgfem"):
        global_basis(problem, (2, 2, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "size", "coarse", "eps", "step", "bound"),
    [
        ("k1.txt", (1, 1), (10, 10), None, None, 0.001),
        ("k1.txt", (1, 1), (10, 10), 0.1, 1e-3, 0.0015),
        ("spe10_layer36.csv.gz", (1.2, 2.2), (6, 22), 0.2, 5e-4, 0.01),
    ],
)
def test_eight_functions_a_node_on_published_fields(data, file, size, coarse, eps, step, bound):
    if file == "k1.txt":
        field, initial = msfem.read_field(data / file, shape=[100, 100], fastest="y"), saddle
    else:
        field = msfem.read_field(data / file, shape=[60, 220], column=0)

        def initial(x):
            return np.sin(np.pi * x[0] / 1.2) * np.sin(np.pi * x[1] / 2.2)

    V, run = space(field.values.shape[::-1], size), {"step": step, "end": step and 0.1}
    problem = allen_cahn(V, field.values, eps, initial=initial) if eps else steady(V, field.values)
    assert (
        error(problem, global_basis(problem, coarse, end=run["end"]), **run, scheme="etd") < bound
    )


@pytest.mark.slow
@pytest.mark.parametrize("layer", [36, 85])
def test_five_wells_on_schedules_in_a_layer_of_spe10(data, layer):
    field = msfem.read_field(data / f"spe10_layer{layer}.csv.gz", shape=[60, 220], column=0)
    V = space([60, 220], (1200, 2200))
    shifts = msfem.Schedule([0, 10, 25, 30, 55, 70, 90], [1, 0, 2, 1, 0.5, 0, 1], "step")
    rates = {
        (600, 1100): lambda t: 4 + 2 * np.sin(2 * np.pi * t / 13),
        (25, 15): -1.0,
        (1180, 10): lambda t: -shifts(t),
        (20, 2190): lambda t: shifts(t) - 2,
        (1171, 2183): -1.0,
    }
    wells = {str(at): msfem.Well(at, rate=rate) for at, rate in rates.items()}
    problem = msfem.Problem(V, msfem.sample_field(V.mesh, field.values), capacity=1e-3, wells=wells)
    run = {"step": 0.5, "end": 100, "scheme": "sbdf2", "reference": True, "reports": 10}
    history = msfem.solve(problem, global_basis(problem, (6, 22), end=100), **run).history
    worst = np.max([report.errors for report in history], axis=0)
    assert max(worst[0], worst[2]) < 0.02


@pytest.mark.slow
def test_the_first_steps_of_a_long_run_with_wells_in_layers_of_spe10(data):
    """Slow responses alone leave these steps several times as far off."""
    fields = np.load(data / "spe10_model2.npz")
    kappa = np.stack([fields[name][30:40] for name in ("kx", "kx", "kz")], axis=-1)
    V = space([60, 220, 10], (1200, 2200, 20))
    wells = {
        str(at): msfem.Well([*at, 0], [*at, 20], rate=rate)
        for at, rate in (((600, 1100), 2.0), ((20, 10), -1.0), ((1180, 2190), -1.0))
    }
    problem = msfem.Problem(V, msfem.sample_field(V.mesh, kappa), capacity=1e-3, wells=wells)
    run = {"step": 0.05, "end": 0.6, "scheme": "sbdf2", "reference": True, "reports": 12}
    history = msfem.solve(problem, global_basis(problem, (6, 22, 2), end=100), **run).history
    assert max(max(report.errors.energy, report.errors.l2) for report in history) < 0.03
