"""Wells with a radius, against exact answers."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import side

import msfem_dolfinx as msfem

pytestmark = [pytest.mark.mesh, pytest.mark.filterwarnings("ignore::msfem_dolfinx.AccuracyWarning")]
KINDS = {"nodal": ("Lagrange", 1), "cells": ("DG", 0)}


def thiem(V, at, estimate="residual", **well):
    def exact(x):
        return -1000 / (200 * np.pi) * np.log(500 / np.hypot(x[0] - at[0], x[1] - at[1]).clip(1))

    wells = {"w": msfem.Well(at, radius=0.1, **well)}
    problem = msfem.Problem(V, 100.0, bcs=[msfem.Dirichlet(value=exact)], wells=wells)
    solution = msfem.solve(problem, estimate=estimate)
    return solution.ranges.flows["w"] if solution.ranges else solution.wells["w"]


@pytest.mark.parametrize("elements", KINDS)
@pytest.mark.parametrize(
    ("widths", "at"),
    [([40, 40], [520, 520]), ([40, 40], [507, 533]), ([40, 8], [510, 505]), ([20, 50], [503, 500])],
)
def test_thiems_well(elements, widths, at):
    V = fem.functionspace(
        msfem.box_mesh([1000 // w for w in widths], widths=widths), KINDS[elements]
    )
    head = -1000 / (200 * np.pi) * np.log(500 / 0.1)
    assert thiem(V, at, rate=-1000.0).value == pytest.approx(head, rel=2e-3)
    assert thiem(V, at, value=head).rate == pytest.approx(-1000, rel=2e-3)
    damaged = head - 1000 / (200 * np.pi) * 2.5
    assert thiem(V, at, rate=-1000.0, skin=2.5).value == pytest.approx(damaged, rel=2e-3)


def test_thiems_well_on_triangles():
    V = fem.functionspace(msfem.box_mesh([25, 25], [1000, 1000], simplices=True), KINDS["nodal"])
    assert thiem(V, [507, 533], rate=-1000.0).value == pytest.approx(-13.5555, rel=0.01)
    low, high = thiem(V, [507, 533], value=-13.5555, estimate="full")
    assert -1030 < low < high < -970


@pytest.mark.parametrize("elements", KINDS)
def test_a_well_in_anisotropic_rock_and_at_a_corner(elements):
    """A quarter of the plane, with κ = (1, 16). The bore's mean radius there is 5/4 of its own."""
    V = fem.functionspace(msfem.box_mesh([30, 30], [1, 3]), KINDS[elements])

    def exact(x):
        return -np.log(np.hypot(2 * x[0], x[1] / 2).clip(1e-9)) / (2 * np.pi)

    far = [msfem.Dirichlet(side(V, axis, end), exact) for axis, end in enumerate((1, 3))]
    wells = {"w": msfem.Well([0, 0], rate=1.0, radius=1e-4)}
    problem = msfem.Problem(V, ufl.as_vector([1.0, 16.0]), bcs=far, wells=wells)
    value = msfem.solve(problem, estimate="residual").wells["w"].value
    assert value == pytest.approx(-np.log(1.25e-4) / (2 * np.pi), rel=2e-3)


def beside_a_jump(kind, other, distance, height=None, **domain):
    """A well's value, and that by the method of images. With no `other` κ, a side is closed."""
    mesh = msfem.box_mesh(
        [16, 16, *[2] * bool(height)], [16, 16, *[height] * bool(height)], **domain
    )
    V, edge = fem.functionspace(mesh, KINDS[kind]), 8.0 * bool(other)
    at, image = (np.array([edge + sign * distance, 7.6]) for sign in (1, -1))
    reflected = (1 - other) / (1 + other)

    def exact(x):
        own, mirrored = (-np.log(np.hypot(*(x[:2].T - p).T).clip(1e-3)) for p in (at, image))
        return (own + reflected * np.where(x[0] < edge, own, mirrored)) / (2 * np.pi)

    def rim(x):
        return (abs(x[1] - 8) > 8 - 1e-9) | (x[0] > 16 - 1e-9) | ((x[0] < 1e-9) & bool(other))

    ends = ([*at, 0], [*at, height]) if height else (at,)
    wells = {"w": msfem.Well(*ends, rate=height or 1.0, radius=1e-3)}
    kappa = msfem.sample_field(mesh, np.reshape([other or 1.0, 1.0], [1] * len(ends) + [2]))
    problem = msfem.Problem(V, kappa, bcs=[msfem.Dirichlet(rim, exact)], wells=wells)
    return msfem.solve(problem, estimate="residual").wells["w"].value, exact(at[:, None])[0]


@pytest.mark.parametrize("distance", [0, 0.01, 0.1, 0.8])
@pytest.mark.parametrize("other", [0, 0.1, 1000])
@pytest.mark.parametrize(
    ("kind", "more"),
    [("nodal", {}), ("cells", {}), ("nodal", {"simplices": True}), ("cells", {"height": 3.0})],
)
def test_a_well_beside_a_jump_or_a_closed_side(kind, more, other, distance):
    value, exact = beside_a_jump(kind, other, distance, **more)
    assert value == pytest.approx(exact, rel=0.05)


def layered_well(elements):
    """Two layers that barely exchange, whose far heads differ. The bore joins them."""
    V = fem.functionspace(msfem.box_mesh([15, 15, 2], [30, 30, 2]), KINDS[elements])

    def far(x):
        return np.log(np.hypot(x[0] - 15, x[1] - 15) / 0.01) / (2 * np.pi)

    def rim(x):
        return (abs(x[:2] - 15) > 15 - 1e-9).any(axis=0)

    kappa = msfem.sample_field(V.mesh, np.array([1.0, 9.0])[:, None, None])
    wells = {"w": msfem.Well([15, 15, 0], [15, 15, 2], rate=-10.0, radius=0.01)}
    problem = msfem.Problem(V, kappa, bcs=[msfem.Dirichlet(rim, far, name="rim")], wells=wells)
    return msfem.solve(problem, estimate="residual")


@pytest.mark.parametrize("elements", KINDS)
def test_a_line_well_has_one_value_along_its_length(elements):
    solution = layered_well(elements)
    assert abs(solution.wells["w"].value) < 0.005 and solution.flows["rim"] == pytest.approx(10)


def test_a_well_that_is_wider_than_its_cells_is_refused():
    V = fem.functionspace(msfem.box_mesh([10, 10]), KINDS["nodal"])
    for well, words in [
        (msfem.Well([0.5, 0.5], rate=1.0, radius=0.05), "wider than its cells"),
        (msfem.Well([0.5, 0.5], rate=1.0, skin=1.0), "needs a radius"),
        (msfem.Well([0.5, 0.5], [0.6, 0.5], rate=1.0, radius=1e-3), "a point in 2D"),
    ]:
        with pytest.raises(msfem.InputError, match=words):
            msfem.Problem(V, 1.0, wells={"w": well})
