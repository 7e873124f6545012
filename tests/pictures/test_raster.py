"""Pictures show the right values in the right places."""

import numpy as np
import pytest
from dolfinx import fem

import msfem_dolfinx as msfem


@pytest.mark.parametrize("normal", [0, 1, 2])
def test_a_cut_shows_the_plane_that_it_names(normal):
    size, slope = np.array([1.0, 2.0, 4.0]), np.array([1.0, 10.0, 100.0])
    u = fem.Function(fem.functionspace(msfem.box_mesh([4, 4, 4], size), ("Lagrange", 1)))
    u.interpolate(lambda x: slope @ x)
    raster = msfem.Raster(u.function_space, pixels=5, normal=normal)
    assert raster.plane == (normal, size[normal] / 2)
    # With one pixel more than there are cells, each pixel is nearest to a node of its own.
    columns, rows = (slope[a] * np.linspace(0, size[a], 5) for a in raster.axes)
    assert raster(u) == pytest.approx(columns + rows[:, None] + slope[normal] * size[normal] / 2)


def test_kappa_is_shown_as_it_was_given():
    mesh, field = msfem.box_mesh([3, 2], [6, 1]), np.arange(1.0, 7).reshape(2, 3)
    raster = msfem.Raster(fem.functionspace(mesh, ("Lagrange", 1)), pixels=6)
    assert (raster.extent, raster.plane) == ((0, 6, 0, 1), None)
    assert np.array_equal(raster(msfem.sample_field(mesh, field)), np.kron(field, np.ones((3, 2))))
