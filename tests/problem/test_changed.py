"""Data that changes between two solves is followed. Run as a script, this is the MPI side."""

import sys
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem
from launch import mpirun
from problems import side, space

import msfem_dolfinx as msfem

STEPS = {"step": 0.1, "end": 0.3, "estimate": "residual"}


def rod(V, kappa, right=None, **more):
    """Its flow is that of a unit drop through a unit square."""
    bcs = [
        msfem.Dirichlet(side(V, 0, 0.0), 1.0, name="in"),
        right or msfem.Dirichlet(side(V, 0, 1.0)),
    ]
    return msfem.Problem(V, kappa, bcs=bcs, **more)


@pytest.mark.parametrize("kind", ["constant", "expression", "function", "numpy"])
def test_kappa_is_followed_there_and_back(kind):
    V = space([6, 6])
    k, field = fem.Constant(V.mesh, 1.0), msfem.sample_field(V.mesh, [[1.0]])
    kappa = {"constant": k, "expression": k * k / k, "function": field}
    problem = rod(V, kappa.get(kind, lambda x: k.value + 0 * x[0]))
    solutions = []
    for value in (1.0, 7.0, 7.0, 0.5, 1.0):
        k.value = field.x.array[:] = value
        solutions.append(msfem.solve(problem))
        assert solutions[-1].flows["in"] == pytest.approx(value)
    assert solutions[1].problem is solutions[2].problem and solutions[4].problem is problem
    assert solutions[1].problem.kappa.x.array == pytest.approx(7)


def test_a_transfer_and_a_capacity_are_followed():
    V = space([6, 6])
    h, c = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 1.0)
    cooled, heated = (
        rod(V, 1.0, msfem.Robin(side(V, 0, 1.0), h)),
        msfem.Problem(V, 1, 6, capacity=c),
    )
    for h.value, c.value in ((0.0, 1.0), (3.0, 2.0)):
        assert msfem.solve(cooled).flows["in"] == pytest.approx(h.value / (1 + h.value), abs=1e-9)
        assert msfem.solve(heated, **STEPS).values == pytest.approx(6 * 0.3 / c.value)


def test_a_change_on_one_rank_retires_the_basis(tmp_path):
    V = space([12, 12])
    field = msfem.sample_field(V.mesh, [[1.0]])
    problem = rod(V, field)
    basis = msfem.build_basis(problem, (3, 3), 3, snapshots="global")
    msfem.save_basis(tmp_path / "basis.h5", basis)
    field.x.array[field.function_space.tabulate_dof_coordinates()[:, 1] < 1 / 12] = 13.0
    for use in (
        lambda: msfem.solve(problem, basis),
        lambda: msfem.improve_basis(basis),
        lambda: msfem.load_basis(tmp_path / "basis.h5", problem),
    ):
        with pytest.raises(msfem.InputError, match="kappa"):
            use()
    basis = msfem.build_basis(problem, (3, 3), 3, snapshots="global")
    assert msfem.solve(problem, basis).flows["in"] == pytest.approx(2, rel=1e-3)


def test_a_sweep_follows_a_constant_that_numpy_reads_into_kappa():
    V = space([4, 4])
    k = fem.Constant(V.mesh, 1.0)
    problem = msfem.Problem(V, lambda x: k.value + 0 * x[0], k, bcs=[msfem.Dirichlet()])
    one, two = msfem.sweep(problem, None, {k: [1.0, 2.0]})
    assert two.values == pytest.approx(one.values) and one.values.any() and k.value == 1


def test_a_random_kappa_is_drawn_once():
    random = np.random.default_rng(0)
    problem = rod(space([6, 6]), lambda x: random.lognormal(size=x.shape[1]))
    assert msfem.solve(problem).problem is problem


def test_a_steady_start_follows_its_data_with_the_wells_shut(tmp_path):
    V = space([8, 8])
    rain, x = fem.Constant(V.mesh, 2.0), V.tabulate_dof_coordinates()[:, 0]
    wells = {"pump": msfem.Well([0.5, 0.5], rate=-9.0)}
    problem = rod(V, 1.0, source=rain, initial=msfem.SteadyState(), wells=wells)
    for rain.value in (2.0, 6.0):
        seen = []
        msfem.solve(problem, **STEPS, watch=lambda state, seen=seen: seen.append(state.u.x.array))
        assert seen[0] == pytest.approx(1 - x + rain.value * x * (1 - x) / 2)
        assert not np.allclose(seen[-1], seen[0])
    checkpoint = msfem.Checkpoint(tmp_path / "state.h5", 1, resume=True)
    for end in (0.2, 0.3):
        resumed = msfem.solve(problem, **STEPS | {"end": end}, checkpoint=checkpoint)
    assert resumed.u.x.array == pytest.approx(seen[-1])


def test_a_steady_start_is_that_of_the_problem_itself():
    V, random = space([8, 8]), np.random.default_rng(0)
    rain, wells = fem.Constant(V.mesh, 1.0), {"river": msfem.Well([0.5, 0], [0.5, 1], value=3.0)}
    problem = rod(
        V,
        lambda x: random.lognormal(size=x.shape[1]),
        source=lambda t: t.follow(lambda t: float(rain.value)),
        initial=msfem.SteadyState(keep=["river"]),
        wells=wells,
    )
    for rain.value in (1.0, 10.0):
        steady = msfem.solve(rod(V, problem.kappa, source=rain, wells=wells)).values
        assert msfem.solve(problem, step=1e-5, end=1e-5).values == pytest.approx(steady)


def test_conditions_from_a_generator_outlast_a_change():
    V = space([4, 4])
    k, bcs = fem.Constant(V.mesh, 1.0), (msfem.Dirichlet(side(V, 0, x), 1 - x) for x in (0.0, 1.0))
    problem = msfem.Problem(V, k, bcs=bcs)
    k.value = 7.0
    assert msfem.solve(problem).flows["bcs[0]"] == pytest.approx(7)


def test_a_steady_start_under_a_reaction_takes_the_state_near_its_guess():
    for guess in (-0.8, 0.9):
        problem = msfem.Problem(space([4, 4]), 1.0, lambda u: u - u**3, msfem.SteadyState(guess))
        assert msfem.solve(problem, **STEPS).values == pytest.approx(np.sign(guess))
    with pytest.raises(msfem.InputError, match="at any level"):
        msfem.solve(msfem.Problem(space([4, 4]), 1.0, initial=msfem.SteadyState()), **STEPS)


@pytest.mark.slow
def test_a_model_starts_from_the_steady_state_of_each_value(tmp_path):
    V = space([8, 8])
    k, wells = fem.Constant(V.mesh, 1.0), {"pump": msfem.Well([0.5, 0.5], rate=-1.0)}
    start = {"initial": msfem.SteadyState(), "probes": {"mid": [0.25, 0.5]}}
    problem = rod(V, k, source=8.0, wells=wells, **start)
    msfem.save_model(
        tmp_path / "m.h5", msfem.reduce(problem, {k: (1, 2)}, 0.005, step=0.1, end=0.3)
    )
    answer = msfem.load_model(tmp_path / "m.h5", problem, [k]).query({k: 1.7})
    assert answer.probes["mid"][0] == pytest.approx(0.75 + 0.75 / 1.7, rel=0.005)
    assert answer.check().energy < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(ranks, tmp_path):
    mpirun(ranks, __file__, tmp_path)


if __name__ == "__main__":
    test_kappa_is_followed_there_and_back("numpy")
    test_a_transfer_and_a_capacity_are_followed()
    test_a_change_on_one_rank_retires_the_basis(Path(sys.argv[1]))
    test_a_random_kappa_is_drawn_once()
    test_a_steady_start_follows_its_data_with_the_wells_shut(Path(sys.argv[1]))
