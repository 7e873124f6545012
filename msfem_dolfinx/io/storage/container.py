"""The HDF5 container of stored bases and checkpoints: written on N ranks, read on M.

Layout:
    user block   512 bytes, "msfem-dolfinx VERSION sha256 DIGEST\\n" padded with zeros.
                 The digest is of all the bytes after the block.
    attributes   `kind`, `format_version`, and as JSON `fingerprint` and `meta`.
    /node_ids    int64, ascending.
    /nodal/NAME  float64, with one row per entry of /node_ids.
    /shared/NAME any numeric array. Both groups list their `names` in a JSON attribute.
"""

import hashlib
import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from ...mesh.numbering import NodeOrder
from ...stepping.discretization import Stored
from ...support.errors import InputError, OtherMass
from ...support.parallel import shared_failure
from ..atomic import atomic_path
from ..relay import Call, relay
from .checked_file import CheckedFile
from .fingerprint import compared

# The format of each kind of file. Any other kind is at version 1.
FORMAT_VERSIONS = {"checkpoint": 3, "model": 3}
_HEADER_SIZE = 512


def write_store(
    path: str | Path, V: fem.FunctionSpace, kind: str, fingerprint: dict[str, str], contents: Stored
) -> None:
    """Write a file atomically. Collective.

    Args:
        path: The file.
        V: The space of the nodal arrays.
        kind: What the file is, such as "basis".
        fingerprint: A digest of each thing that the contents depend on, by name.
        contents: What to store.

    Raises:
        OSError: The file cannot be written. What was at `path` is left as it was.
    """
    comm, order = V.mesh.comm, NodeOrder(V)
    shapes = comm.bcast({name: np.shape(values)[1:] for name, values in contents.nodal.items()})
    with shared_failure(comm):
        for name, shape in shapes.items():
            if np.shape(contents.nodal[name]) != (V.dofmap.index_map.size_local, *shape):
                raise InputError(f"The nodal array {name!r} must have one row per owned dof.")
    chunks = {"node_ids": order.ids}
    for name in shapes:
        chunks[f"nodal/{name}"] = order.to_chunk(np.asarray(contents.nodal[name], dtype=float))

    def write(ask: Call) -> None:
        version = FORMAT_VERSIONS.get(kind, 1)
        with atomic_path(path) as draft, _create(draft, version) as file:
            file.attrs["kind"] = kind
            file.attrs["format_version"] = version
            file.attrs["fingerprint"] = json.dumps(fingerprint)
            file.attrs["meta"] = json.dumps(contents.meta, default=_plain)
            file.create_group("nodal").attrs["names"] = json.dumps(list(shapes))
            file.create_group("shared").attrs["names"] = json.dumps(list(contents.shared))
            for name, values in contents.shared.items():
                file[f"shared/{name}"] = values
            for name, chunk in chunks.items():
                whole = (order.offsets[-1], *chunk.shape[1:])
                dataset = file.create_dataset(name, whole, chunk.dtype)
                for rank, (start, stop) in enumerate(pairwise(order.offsets)):
                    dataset[start:stop] = ask(rank, name)

    relay(comm, write, chunks.get)


def read_store(
    path: str | Path, V: fem.FunctionSpace, kind: str, fingerprint: dict[str, str]
) -> Stored:
    """Read what `write_store` wrote, on any rank count. Collective.

    Raises:
        InputError: The file is missing, damaged, newer than this library, of another kind,
            or made for another problem.
    """
    comm, order = V.mesh.comm, NodeOrder(V)
    chunks: dict[str, NDArray] = {}
    other_mesh = f"{path} was made for another mesh, or for one that numbers its nodes otherwise."

    def read(ask: Call) -> tuple[Stored, list[str]]:
        with _open(Path(path), kind) as file:
            _check_purpose(path, file, kind, fingerprint)
            if len(file["node_ids"]) != order.offsets[-1]:
                raise InputError(other_mesh)
            shared, nodal = (json.loads(file[key].attrs["names"]) for key in ("shared", "nodal"))
            for name in ["node_ids", *(f"nodal/{name}" for name in nodal)]:
                for rank, (start, stop) in enumerate(pairwise(order.offsets)):
                    ask(rank, name, file[name][start:stop])
            arrays = {name: file[f"shared/{name}"][...] for name in shared}
            meta, version = json.loads(file.attrs["meta"]), int(file.attrs["format_version"])
            return Stored(meta, arrays, version=version), nodal

    contents, names = relay(comm, read, chunks.__setitem__)
    with shared_failure(comm):
        if not np.array_equal(chunks["node_ids"], order.ids):
            raise InputError(other_mesh)
    contents.nodal = {name: order.from_chunk(chunks.pop(f"nodal/{name}")) for name in names}
    return contents


def is_nodal(path: Path) -> bool:
    """Whether a stored file is for nodal elements. One that cannot be read is refused later."""
    with suppress(InputError), _open(path, "stored") as file:
        return "elements" not in json.loads(file.attrs["fingerprint"])
    return False


def _check_purpose(
    path: str | Path, file: h5py.File, kind: str, fingerprint: dict[str, str]
) -> None:
    if file.attrs["kind"] != kind:
        raise InputError(f"{path} is a {file.attrs['kind']} file, not a {kind} file.")
    version, stored = file.attrs["format_version"], json.loads(file.attrs["fingerprint"])
    _require_version(path, version, FORMAT_VERSIONS.get(kind, 1))
    names = compared(stored, fingerprint, version)
    if differing := [name for name in names if stored.get(name) != fingerprint.get(name)]:
        raise (OtherMass if "mass" in differing else InputError)(
            f"{path} is a {kind} file for another problem: it differs in {', '.join(differing)}. "
            "Use another path, or remove the file."
        )


def _require_version(path: str | Path, version: int, latest: int) -> None:
    if version > latest:
        raise InputError(
            f"{path} has format version {version}, which this msfem-dolfinx cannot read. Install "
            "a newer one."
        )


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"JSON cannot hold {value!r}")


def _header(version: int, digest: str) -> bytes:
    return f"msfem-dolfinx {version} sha256 {digest}\n".encode().ljust(_HEADER_SIZE, b"\0")


@contextmanager
def _open(path: Path, kind: str) -> Iterator[h5py.File]:
    """Check every byte before HDF5 sees one, as it can crash or hang on a damaged file."""
    try:
        with path.open("rb") as raw:
            version = re.match(rb"msfem-dolfinx (\d+) ", raw.read(_HEADER_SIZE))
            if version is None:
                raise InputError(f"{path} is not a {kind} file of msfem-dolfinx, or is damaged.")
            _require_version(path, int(version[1]), max(FORMAT_VERSIONS.values()))
            checked = CheckedFile(raw, _HEADER_SIZE)
            if checked.header != _header(int(version[1]), checked.digest):
                raise InputError(
                    f"{path} is damaged, cut short or edited: its checksum does not match. "
                    "Restore it, or remove it."
                )
            with h5py.File(checked, "r") as file:
                yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


@contextmanager
def _create(path: Path, version: int) -> Iterator[h5py.File]:
    with _PatientFile(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", userblock_size=_HEADER_SIZE) as file:
                yield file
            raw.seek(_HEADER_SIZE)
            header = _header(version, hashlib.file_digest(raw, "sha256").hexdigest())
            raw.seek(0)
            raw.write(header)
        finally:
            if raw.failure is not None:
                raise raw.failure


class _PatientFile(io.FileIO):
    """Keeps a failed write for later: HDF5 cannot close a file after one, and may crash."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)  # its frame points into HDF5's memory
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0
