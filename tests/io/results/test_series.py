"""The time series, read back by VTK. Run as a script, this is the MPI side of the tests."""

import sys
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from containers import NAMES, disk_with_room_for, function, lopsided, space
from dolfinx import fem
from launch import mpirun

from msfem_dolfinx.io.results.series import Series
from msfem_dolfinx.support.errors import InputError

TENSOR = np.arange(1.0, 10).reshape(3, 3)
CASES = [(name, tensor) for name in NAMES[:5] for tensor in (False, True)]


def fields(V, tensor=False):
    d = V.mesh.geometry.dim
    kappa = fem.Function(fem.functionspace(V.mesh, ("DG", 0, (d, d) if tensor else ())))
    values = lopsided(kappa.function_space.tabulate_dof_coordinates())
    kappa.x.array[:] = np.outer(values, TENSOR[:d, :d] if tensor else 1).ravel()
    return kappa


def write_frames(series, V, times):
    for time in times:
        u = function(V)
        u.x.array[:] += time
        u.x.array[V.dofmap.index_map.size_local :] = np.nan  # stale ghosts
        series.write(u, time)


def continue_all(folder):
    """On n ranks: keep the frames up to time n - 1, then write those at n and n + 1/2."""
    ranks = MPI.COMM_WORLD.size
    for name, tensor in CASES:
        V = space(name)
        series = Series(folder / f"{name}-{tensor}", fields(V, tensor), keep_until=ranks - 1)
        write_frames(series, V, [ranks, ranks + 0.5])
    with pytest.raises(OSError, match="frame_"), disk_with_room_for(100):
        write_frames(series, V, [9])


def frames(folder):
    rows = ElementTree.parse(folder / "solution.pvd").iter("DataSet")
    return [(float(row.get("timestep")), folder / row.get("file")) for row in rows]


def check_frame(path, time, V, tensor=False):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    reader, sizes = vtkXMLPUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(path))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid, d = sizes.GetOutput(), V.mesh.geometry.dim
    points, count = vtk_to_numpy(grid.GetPoints().GetData()), len(V.dofmap.list)
    u = vtk_to_numpy(grid.GetPointData().GetArray("u"))
    np.testing.assert_array_equal(u, lopsided(points[:, :d]) + time)
    cells = vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(count, -1)
    entries = np.pad(TENSOR[:d, :d], (0, 3 - d)) if tensor else 1
    kappa = vtk_to_numpy(grid.GetCellData().GetArray("kappa")).reshape(count, -1)
    np.testing.assert_allclose(kappa, np.outer(lopsided(points[cells].mean(axis=1)), entries))
    measures = vtk_to_numpy(grid.GetCellData().GetArray("Volume" if d == 3 else "Area"))
    np.testing.assert_allclose(measures, 1 / count)


@pytest.mark.slow
def test_vtk_reads_a_series_continued_on_other_rank_counts(tmp_path):
    continue_all(tmp_path)
    for ranks in (2, 3):
        mpirun(ranks, "-m", "mpi4py", __file__, tmp_path)
    for name, tensor in CASES:
        listed = frames(tmp_path / f"{name}-{tensor}")
        assert [time for time, _ in listed] == [1, 2, 3, 3.5]
        for time, path in listed:
            check_frame(path, time, space(name), tensor)


def test_a_repeated_time_is_replaced_and_a_new_series_removes_only_our_files(tmp_path):
    V = space()
    write_frames(Series(tmp_path, fields(V)), V, [0, 0.1 + 0.2, 1])
    write_frames(Series(tmp_path, fields(V), keep_until=0.3), V, [0.3])
    assert [time for time, _ in frames(tmp_path)] == [0, 0.3]
    assert len(list((tmp_path / "series").iterdir())) == 4
    for name in ("notes.txt", ".frame_000007_1.partial.vtu"):
        (tmp_path / "series" / name).touch()
    Series(tmp_path, fields(V))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["notes.txt", "series"]


def test_arrays_of_several_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("msfem_dolfinx.io.results.series._BLOCK_BYTES", 64)
    V = space()
    write_frames(Series(tmp_path, fields(V)), V, [2])
    check_frame(frames(tmp_path)[0][1], 2, V)


def test_a_piece_is_plain_xml(tmp_path):
    """Any parser then reads it, such as the expat of a distribution's ParaView."""
    V = space()
    write_frames(Series(tmp_path, fields(V), flux=True), V, [2])
    arrays = ElementTree.parse(tmp_path / "series/frame_000000_0.vtu").iter("DataArray")
    assert {"points", "u", "kappa", "flux"} < {array.get("Name") for array in arrays}


def test_bad_input_is_named(tmp_path):
    V = space()
    with pytest.raises(InputError, match="DG0"):
        Series(tmp_path, function(V))
    (tmp_path / "solution.pvd").write_text("<VTKFile")
    with pytest.raises(InputError, match=r"solution\.pvd is damaged"):
        Series(tmp_path, fields(V), keep_until=1)


if __name__ == "__main__":
    continue_all(Path(sys.argv[1]))
