"""Stored files. Run as a script, this is the MPI side of the tests."""

import hashlib
import io
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import h5py
import numpy as np
import psutil
import pytest
from containers import NAMES, disk_with_room_for, function, lopsided, space
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT, mpirun

from msfem_dolfinx.io.atomic import atomic_path
from msfem_dolfinx.io.results.npz import write_solution
from msfem_dolfinx.io.storage import checked_file
from msfem_dolfinx.io.storage import container as store
from msfem_dolfinx.io.storage.container import Stored, read_store, write_store
from msfem_dolfinx.mesh.numbering import NodeOrder, node_coordinates, node_ids
from msfem_dolfinx.support.errors import InputError

FINGERPRINT = {"mesh": "a", "kappa": "b"}
KEPT = ROOT / "tests/stored" / "store-v1.h5"


def sample(V):
    points = node_coordinates(V)[: V.dofmap.index_map.size_local]
    return Stored(
        meta={"step": np.int64(3), "note": 'κ "<&>"', "bound": np.inf},
        shared={"a/b": np.arange(6).reshape(2, 3), "empty": np.zeros((0, 2)), "t": np.array(0.5)},
        nodal={"u": lopsided(points), "x": points, "none": points[:, :0]},
    )


def check_sample(path, V):
    found, wanted = read_store(path, V, "basis", FINGERPRINT), sample(V)
    assert found.meta == wanted.meta
    for ours, theirs in [(found.shared, wanted.shared), (found.nodal, wanted.nodal)]:
        assert list(ours) == list(theirs)
        for name in theirs:
            np.testing.assert_array_equal(ours[name], theirs[name], strict=True)


def write_and_read(folder):
    """Write on this many ranks, and read what any rank count has written so far."""
    comm = MPI.COMM_WORLD
    for name in NAMES:
        V = space(name)
        np.testing.assert_allclose(
            node_coordinates(V), V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim], atol=1e-14
        )
        order, ids = NodeOrder(V), node_ids(V)[: V.dofmap.index_map.size_local]
        assert len(order.ids) == np.diff(order.offsets)[comm.rank]
        chunks, whole = (np.concatenate(comm.allgather(a)) for a in (order.to_chunk(ids), ids))
        np.testing.assert_array_equal(chunks, np.sort(whole))
        write_store(folder / f"{name}-{comm.size}.h5", V, "basis", FINGERPRINT, sample(V))
        write_solution(folder / f"{name}-{comm.size}.npz", function(V))
        for path in comm.bcast(sorted(folder.glob(f"{name}-?.h5"))):
            check_sample(path, V)


def fail_together(folder):
    V = space()
    path, archive = folder / "full.h5", folder / "full.npz"
    write_store(path, V, "basis", FINGERPRINT, sample(V))
    write_solution(archive, function(V))
    large = Stored(nodal={"u": np.ones((V.dofmap.index_map.size_local, 2000))})
    for room in (0, 600, 5000, 200_000):
        with pytest.raises(OSError, match=r"full\.h5"), disk_with_room_for(room):
            write_store(path, V, "basis", FINGERPRINT, large)
    with pytest.raises(OSError, match=r"full\.npz"), disk_with_room_for(500):
        write_solution(archive, function(V))
    check_sample(path, V)
    assert len(np.load(archive)["u"]) == 24
    assert not list(folder.glob(".*"))
    with pytest.raises(InputError, match="differs in kappa"):
        read_store(path, V, "basis", FINGERPRINT | {"kappa": "c"})
    with pytest.raises(InputError, match="one row per owned dof"):
        write_store(path, V, "basis", FINGERPRINT, Stored(nodal={"u": np.ones(99)}))


@pytest.mark.slow
def test_files_do_not_depend_on_the_rank_count(tmp_path):
    write_and_read(tmp_path)
    mpirun(3, "-m", "mpi4py", __file__, tmp_path)
    for name in NAMES:
        check_sample(tmp_path / f"{name}-3.h5", space(name))
        serial, parallel = (np.load(tmp_path / f"{name}-{ranks}.npz") for ranks in (1, 3))
        assert parallel["format_version"] == 2
        assert parallel["points"].shape[1] == (3 if name.endswith("hedron") else 2)
        np.testing.assert_array_equal(parallel["points"], serial["points"])
        np.testing.assert_array_equal(parallel["u"], lopsided(serial["points"]))


def test_a_full_disk_leaves_the_last_good_file(tmp_path):
    fail_together(tmp_path)


def test_a_kept_file_of_version_1_loads_and_is_plain_hdf5():
    check_sample(KEPT, space())
    with h5py.File(KEPT) as file:
        assert (file.attrs["kind"], file.attrs["format_version"]) == ("basis", 1)
        np.testing.assert_array_equal(file["nodal/u"], lopsided(file["nodal/x"][...]))


def test_other_files_are_refused_by_name(tmp_path, monkeypatch):
    V = space()
    with pytest.raises(InputError, match="a basis file, not a checkpoint file"):
        read_store(KEPT, V, "checkpoint", FINGERPRINT)
    with pytest.raises(InputError, match=r"differs in modes, kappa\."):
        read_store(KEPT, V, "basis", {"mesh": "a", "modes": "5"})
    with pytest.raises(InputError, match="another mesh"):
        read_store(KEPT, space("one-cell"), "basis", FINGERPRINT)
    with pytest.raises(InputError, match=r"absent\.h5: No such file"):
        read_store(tmp_path / "absent.h5", V, "basis", FINGERPRINT)
    with monkeypatch.context() as changes:
        changes.setitem(store.FORMAT_VERSIONS, "basis", 2)
        write_store(tmp_path / "newer.h5", V, "basis", FINGERPRINT, Stored())
    with pytest.raises(InputError, match="format version 2"):
        read_store(tmp_path / "newer.h5", V, "basis", FINGERPRINT)


def test_damage_anywhere_is_refused_and_left_untouched(tmp_path):
    V, good = space(), KEPT.read_bytes()
    path = Path(shutil.copy(KEPT, tmp_path))
    for at in [*range(0, len(good), 97), len(good) - 1]:
        for damaged in (good[:at], good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(InputError, match="damaged"):
                read_store(path, V, "basis", FINGERPRINT)
            assert path.read_bytes() == damaged


@pytest.mark.slow
def test_an_array_over_2_gib_comes_back_whole(tmp_path):
    if min(psutil.virtual_memory().available, shutil.disk_usage(tmp_path).free) < 5 * 2**30:
        pytest.skip("needs 5 GiB of memory and of disk")
    V, values, path = space(), np.zeros(2**28 + 2**20), tmp_path / "large.h5"
    values[:: 2**18] = marks = 1 + np.arange(2**10 + 4)
    write_store(path, V, "basis", FINGERPRINT, Stored(shared={"values": values}))
    found = read_store(path, V, "basis", FINGERPRINT).shared["values"]
    path.unlink()
    np.testing.assert_array_equal(found[:: 2**18], marks)
    assert np.count_nonzero(found) == len(marks)


def test_a_change_after_the_checksum_is_refused(tmp_path, monkeypatch):
    V, path = space(), tmp_path / "a.h5"
    write_store(path, V, "basis", FINGERPRINT, Stored(shared={"values": np.ones(2**18)}))

    def overwrite_the_middle(*_):
        with path.open("r+b") as file:
            file.seek(2**20)
            file.write(b"other bytes")

    monkeypatch.setattr(store, "_check_purpose", overwrite_the_middle)
    with pytest.raises(InputError, match="changed while it was being read"):
        read_store(path, V, "basis", FINGERPRINT)


@given(st.binary(max_size=60), st.integers(0, 20), st.integers(0, 70), st.integers(0, 70))
def test_a_checked_file_gives_the_files_bytes(data, header, start, count):
    with patch.object(checked_file, "BLOCK_BYTES", 7):
        file = checked_file.CheckedFile(io.BytesIO(data), header)
        assert file.header == data[:header]
        assert file.digest == hashlib.sha256(data[header:]).hexdigest()
        assert file.seek(0, io.SEEK_END) == len(data)
        file.seek(start)
        assert file.read(count) == data[start : start + count]


def test_writers_take_turns_and_reuse_an_abandoned_draft(tmp_path):
    path = tmp_path / "a.txt"
    (tmp_path / ".a.partial.txt").write_text("left by a killed job")

    def write(letter):
        with atomic_path(path) as draft, draft.open("a", buffering=1) as file:
            file.writelines([f"{letter}\n"] * 200)
        return path.read_text().split()

    with ThreadPoolExecutor(4) as pool:
        assert all(seen == [seen[0]] * 200 for seen in pool.map(write, "abcdefgh"))
    assert list(tmp_path.iterdir()) == [path]


if __name__ == "__main__":
    write_and_read(Path(sys.argv[1]))
    fail_together(Path(sys.argv[1]))
