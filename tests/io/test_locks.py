"""File systems whose locks bar other descriptors, or do not work at all."""

import fcntl
import os

import h5py
import meshio
import numpy as np
import pytest

import msfem_dolfinx as msfem
from msfem_dolfinx.io.atomic import atomic_path


def test_no_lock_is_held_on_a_draft_while_it_is_written(tmp_path):
    with atomic_path(tmp_path / "a.txt") as draft, draft.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        file.write("whole")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.txt": "whole"}


@pytest.fixture
def locked():
    """Takes a file's lock, so that HDF5's own call of flock fails."""
    held = []

    def lock(path):
        held.append(os.open(path, os.O_RDONLY))
        fcntl.flock(held[-1], fcntl.LOCK_EX)

    yield lock
    list(map(os.close, held))


def test_a_matlab_file_is_read_without_a_lock(tmp_path, locked):
    with h5py.File(tmp_path / "k.mat", "w", userblock_size=512) as file:
        file["k"] = np.array([[1.0, 2.0], [3.0, 4.0]])
        file["k"].attrs["MATLAB_class"] = np.bytes_("double")
    locked(tmp_path / "k.mat")
    assert msfem.read_field(tmp_path / "k.mat").values.tolist() == [[1, 3], [2, 4]]


def test_a_mesh_is_read_without_a_lock(tmp_path, locked):
    points = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
    meshio.write_points_cells(tmp_path / "a.xdmf", points, [("triangle", [[0, 1, 2]])])
    locked(tmp_path / "a.h5")
    assert len(msfem.read_mesh(tmp_path / "a.xdmf").mesh.geometry.x) == 3
