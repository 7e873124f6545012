"""Python data is understood or refused. It is never taken for something else."""

import math
from functools import partial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from problems import side, slotted_space, space
from scipy.interpolate import interp1d

import msfem_dolfinx as msfem
from msfem_dolfinx import Dirichlet, Flux, Problem, Robin, Schedule, Well
from msfem_dolfinx.problem.schedule import Antiderivative

solve = partial(msfem.solve, estimate="residual")

V, OTHER = space([4, 4]), space([5, 5])
FOREIGN = fem.Function(OTHER)


def well(**keys):
    return {"wells": {"w": Well(keys.pop("at", [0.5, 0.5]), **keys)}}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bcs": [Flux(value=lambda T: -5 * T)]}, "named u"),
        ({"bcs": [Flux(value=-5 * ufl.TrialFunction(V))]}, "named u"),
        ({"bcs": [Flux(value=ufl.FacetNormal(V.mesh)[0])]}, "facet normal"),
        ({"bcs": [Dirichlet(value=lambda x, y: y)]}, r"x\[1\]"),
        ({"bcs": [Dirichlet(value=lambda x: math.sin(x[0]))]}, "NumPy"),
        ({"bcs": [Dirichlet(value=lambda x: 1 if x[0] > 0.5 else 0)]}, "np.where"),
        ({"bcs": [Dirichlet(value=lambda x: None)]}, "returned nothing"),
        ({"bcs": [Dirichlet(value=lambda t: t * fem.Constant(V.mesh, 1.0))]}, r"\.value"),
        ({"bcs": [Dirichlet(value=FOREIGN + 1)]}, "another mesh"),
        ({"bcs": [Robin(transfer=lambda t: 1 + t)]}, "cannot change with time"),
        ({"bcs": [Robin(transfer=lambda u: u**3)]}, "function of u"),
        ({"bcs": [Dirichlet(side(OTHER, 0, 1.0))]}, "no facets of V"),
        ({"bcs": [Robin(transfer=-1.0)]}, "negative"),
        ({"bcs": [Robin(), Dirichlet()]}, "no effect"),
        ({"bcs": [Dirichlet(name="a"), Dirichlet(name="a")]}, "name 'a'"),
        ({"bcs": [Well([0, 0], rate=1)]}, "wells="),
        ({"kappa": lambda T: 1 + T**2}, "gets the coordinates"),
        ({"kappa": 1 + FOREIGN}, "another mesh"),
        ({"capacity": lambda x: x[0] - 0.2}, r"capacity must be finite and positive.*\[0.125"),
        ({"capacity": lambda x: 1 + x[:2]}, "scalar"),
        ({"initial": 2 * FOREIGN}, "another mesh"),
        ({"initial": ufl.lt(ufl.SpatialCoordinate(V.mesh)[0], 0.5)}, "conditional"),
        ({"initial": lambda x: np.ma.masked_less(x[0], 0.5)}, "not finite"),
        ({"mass": "diagonal"}, "'lumped'"),
        (well(), "one of rate and value"),
        (well(rate=lambda u: -u), "function of u"),
        (well(rate=lambda x, t: t), "t alone"),
        (well(rate=lambda x: x[0]), "gets the time"),
        (well(rate=fem.Function(V)), "only Constants"),
        (well(rate=lambda t: [1, 2]), "one number"),
        (well(rate=lambda t: math.sqrt(0.5 - t)), "could not be evaluated"),
        (well(rate=Schedule([0, 0.5], [1, 2])), "from 0 to 0.5, but is needed at t = 1"),
        (well(rate=1, at=[0.5, 1.01]), r"wells.w: the point \[0.5, 1.01\] is outside"),
        (well(rate=1, at=[0.5, 0.5, 0.5]), "2 finite coordinates"),
        (well(rate=1, to=[0.5, 0.5]), "different ends"),
        (well(rate=1, at=[0, 0.3]) | {"bcs": [Dirichlet()]}, "no effect"),
        ({"wells": [Well([0, 0], rate=1)]}, "dict"),
        ({"probes": {"p": [-1, 0]}}, "probes.p.*outside"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(msfem.InputError, match=words):
        solve(Problem(V, **{"kappa": 1.0, **arguments}), step=0.5, end=1)


@pytest.mark.parametrize(
    ("value", "words"),
    [(lambda x, T: -5 * T, "gets the time as 'T'"), (lambda x, t=0: x[0] * t, "default value")],
)
def test_an_argument_that_may_be_meant_otherwise(value, words):
    with pytest.warns(msfem.AccuracyWarning, match=words):
        Problem(V, 1.0, bcs=[Flux(value=value)])


def test_a_hole_holds_no_point_but_a_line_may_cross_it():
    holed = slotted_space()
    with pytest.raises(msfem.InputError, match="none of its cells"):
        Problem(holed, 1.0, probes={"p": [0.6, 0.6]})
    with pytest.warns(msfem.AccuracyWarning, match="30 % of wells.w is outside"):
        Problem(holed, 1.0, **well(at=[0, 0.61], to=[1, 0.61], rate=1.0))


def test_a_function_may_change_its_argument():
    def value(x, t):
        x -= 0.5
        return x[0]

    solution = solve(Problem(V, 1e9, bcs=[Dirichlet(value=value)]), step=0.1, end=0.5)
    assert solution.values == pytest.approx(V.tabulate_dof_coordinates()[:, 0] - 0.5, abs=1e-8)


def test_a_cellwise_initial_state_keeps_its_amount():
    cells = msfem.sample_field(V.mesh, np.random.default_rng(0).random((4, 4)))
    problem = Problem(V, 1.0, initial=cells)
    assert problem.lumped_mass @ problem.initial_values() == pytest.approx(cells.x.array.mean())


@pytest.mark.parametrize(
    ("rate", "volume"),
    [
        (math.sin, 1 - math.cos(1)),
        (lambda t: np.interp(t, [0, 0.5, 1], [1, 3, 3]), 2.5),
        (interp1d([0, 0.5, 1], [1, 3, 3]), 2.5),
        (lambda time: 7 if 0.41 < time < 0.412 else 0, 0.014),
        (Schedule([-1, 0.1, 0.7], [2, 0, 1], "step"), 0.5),
        (2 * fem.Constant(V.mesh, 1.5) ** 2, 4.5),
    ],
)
@pytest.mark.parametrize(
    ("scheme", "step"), [("implicit-euler", 1), ("etd", 0.25), ("sbdf2", 0.25)]
)
def test_any_function_of_t_delivers_its_volume(rate, volume, scheme, step):
    problem = Problem(V, 1.0, **well(rate=rate))
    solution = solve(problem, step=step, end=1.0, scheme=scheme)
    assert problem.lumped_mass @ solution.values == pytest.approx(volume, rel=1e-10)


def test_a_value_on_a_schedule_switches_after_the_step_that_ends_on_it():
    bcs = [Dirichlet(side(V, 0, 0.0), Schedule([0, 0.3], [1, 2], "step"))]
    problem = Problem(V, 1.0, initial=1.0, bcs=bcs, probes={"p": [0, 0]})
    assert list(solve(problem, step=0.1, end=0.5).record.probes["p"]) == [1, 1, 1, 1, 2, 2]


@pytest.mark.parametrize("steps", [{"step": 1.0, "scheme": "sbdf2"}, {"time_tolerance": 0.1}])
def test_a_table_need_not_reach_past_the_end(steps):
    ramp, late = Schedule([0, 1], [0, 2]), Schedule([0, 0.99], [0, 1], "step")
    bcs = [Dirichlet(side(V, 0, 0.0), ramp), Robin(side(V, 0, 1.0), 1.0, ramp)]
    problem = Problem(V, 1.0, bcs=bcs, probes={"p": [0, 0]}, **well(rate=late))
    for basis in (None, msfem.build_basis(problem, (2, 2), 2)):
        assert solve(problem, basis, end=1.0, **steps).probes["p"] == pytest.approx(2)


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.floats(0.01, 1), st.floats(-5, 5)), min_size=2, max_size=8),
    st.floats(0, 1),
    st.booleans(),
)
def test_the_integral_of_a_table_with_and_without_its_breaks(rows, share, known):
    widths, values = np.transpose(rows)
    t = np.cumsum(widths) - widths[0]
    table, time = Schedule(t, values, "step"), share * t[-1]
    exact = values[:-1] @ np.diff(np.minimum(t, time))
    integral = Antiderivative(table if known else lambda t: float(table(t)), t[-1])
    assert integral(time) == pytest.approx(exact, abs=1e-11)


def test_a_rate_that_watch_changes_is_refused():
    control = {"rate": 1.0}
    problem = Problem(V, 1.0, **well(rate=lambda t: control["rate"]))
    with pytest.raises(msfem.InputError, match="functions of t"):
        solve(problem, step=0.1, end=1, watch=lambda state: control.update(rate=state.time))
