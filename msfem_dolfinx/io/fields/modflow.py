"""MODFLOW's arrays: an NPF file with its DIS file, or one array under its control records.

FloPy is not used, as it passes over surplus numbers, and so would misread a wrong shape.
"""

import math
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...mesh.lattice import along_axis
from ...support import limits
from ...support.errors import InputError, Note
from ...support.parallel import Array, Mask
from ..delimited import is_number, standard_notation
from ..text import read_text
from .layout import Coordinates, Entries, Request, choose_columns, require_same_shape

_ARRAYS = ("K", "K22", "K33")
_CONTROL = r"(?:INTERNAL|CONSTANT|OPEN/CLOSE)\b"
_START = rf"(?im)^[ \t]*(BEGIN[ \t]+GRIDDATA|{_CONTROL}[ \t]+(FACTOR|[-+.\d'\"]|\S+\.))"


def is_modflow(text: str) -> bool:
    return bool(re.search(_START, text[:65536]))


class _Package:
    """A file's lines of text, each with the numbers below it."""

    def __init__(self, text: str, path: Path) -> None:
        text = re.sub(r"(?m)(#|!|//).*", "", text)
        _, *parts = re.split(r"(?im)^[ \t]*((?!nan|inf)[a-z].*)", text)
        self._path, self.records, name = path, dict[str, list](), "K"
        self.words = dict[str, list[str]]()
        for line, numbers in zip(parts[::2], parts[1::2], strict=True):
            words = [word.strip("'\"") for word in re.findall(r"'.*?'|\".*?\"|[^\s,]+", line)]
            if re.match(_CONTROL, words[0].upper()):
                self.records.setdefault(name, []).append((words, numbers))
            else:
                self.words[name := words[0].upper()] = words[1:]
        if len(self.records) == 1 and "BEGIN" not in self.words:  # any text above it is a title
            self.records = {"K": self.records.popitem()[1]}

    def count(self, name: str) -> int:
        if not re.fullmatch(r"0*[1-9]\d{0,9}", word := "".join(self.words.get(name, [])[:1])):
            raise InputError(f"{self._path.name} needs a positive integer for {name}")
        return int(word)

    def array(self, name: str, *shape: int) -> Array:
        records = self.records.get(name, [])
        if len(records) not in (1, shape[0] if len(shape) == 3 else 1):
            raise InputError(f"{self._path.name} has {len(records)} array(s) for {name}")
        size = math.prod(shape) // len(records)
        return np.reshape([self._values(name, words, text, size) for words, text in records], shape)

    def _values(self, name: str, words: list[str], text: str, size: int) -> Array:
        kind, upper = words[0].upper(), [word.upper() for word in words]
        if kind == "CONSTANT":
            return np.full(size, _numbers(name, " ".join(words[1:2]), 1)[0])
        if "(BINARY)" in upper:
            raise InputError(f"{name} is in a binary file, which is not read: save it as text")
        if kind == "OPEN/CLOSE":
            text = read_text(self._path.parent / "".join(words[1:2]).replace("\\", "/"))
        # Before MODFLOW 6 the factor has no keyword, and one of 0 means none.
        at = upper.index("FACTOR") + 1 if "FACTOR" in upper else 1 + (kind != "INTERNAL")
        factor = [word for word in words[at : at + 1] if is_number(word) or "FACTOR" in upper]
        return _numbers(name, text, size) * (_numbers(name, "".join(factor) or "1", 1)[0] or 1.0)


def _numbers(name: str, text: str, size: int) -> Array:
    words = [word.rpartition("*") for word in standard_notation(text).replace(",", " ").split()]
    try:
        counts = [int(count or 1) for count, _, _ in words]
        if sum(counts) == size:
            return np.repeat([float(value.replace("_", "?")) for *_, value in words], counts)
    except ValueError as error:
        raise InputError(f"{name} holds something other than numbers ({error})") from None
    raise InputError(f"{name} has {sum(counts)} number(s) in an array that needs {size}")


def read_modflow(text: str, path: Path, request: Request) -> Entries:
    """The DIS file of the same name gives the grid, or else `shape` does."""
    package, name = _Package(text, path), f"{path.stem}.dis".lower()
    beside = [other for other in path.parent.iterdir() if other.name.lower() == name]
    grid = _Package(read_text(beside[0]), beside[0]) if beside else None
    if "BEGIN" not in (grid or package).words and (grid or path.suffix.lower() == ".lpf"):
        raise InputError("of a model before MODFLOW 6, only an array by itself is read")
    if grid:
        nx, ny, nz = shape = tuple(map(grid.count, ("NCOL", "NROW", "NLAY")))
        require_same_shape(shape, request.shape)
    elif request.shape:
        nx, ny, nz = (*request.shape, 1)[:3]
    else:
        raise InputError(f"this MODFLOW file has no {name} beside it, so it needs a shape")
    limits.require_cells(nx * ny * nz, "the grid")
    limits.require_memory(100 * nx * ny * nz + 100 * len(text), "the field")
    angles = [name for name in package.records if name.startswith("ANGLE")]
    if any(package.array(name, nz, ny, nx).any() for name in angles):
        raise InputError(f"the turned tensors of {angles[0]} are not supported")
    found = [k := package.array("K", nz, ny, nx)]
    for name in _ARRAYS[1:]:
        given = package.array(name, nz, ny, nx) if name in package.records else None
        found.append(
            k if given is None else given * k if f"{name}OVERK" in package.words else given
        )
    named = [column.upper() if isinstance(column, str) else column for column in request.columns]
    entries = Entries(
        np.stack([found[c] for c in choose_columns(named or range(3), 3, _ARRAYS)], axis=3),
        lambda k, i, j, _: f"layer {k + 1}, row {i + 1}, column {j + 1}",
        reversed_axes=(0, 1),
        may_be_isotropic=not request.columns,
    )
    if not grid:
        return entries
    active = None
    if request.from_file and "IDOMAIN" in grid.records:
        if (marks := grid.array("IDOMAIN", nz, ny, nx)).min() < 0:
            request.notes.append("no flow passes the cells with IDOMAIN = -1, as it would there")
        active = marks > 0
    coordinates = _coordinates(grid, (nz, ny, nx), active, request)
    return replace(entries, coordinates=coordinates, active=active)


def _coordinates(
    grid: _Package, shape: tuple[int, ...], active: Mask | None, request: Request
) -> Coordinates:
    """Rows run south, and layers down. A node has the mean height of the active cells at it."""
    x, y = (
        np.cumsum([0, *grid.array(*given)]) for given in (("DELR", shape[2]), ("DELC", shape[1]))
    )
    levels = np.concatenate([grid.array("TOP", 1, *shape[1:]), grid.array("BOTM", *shape)])
    if not np.ptp(levels, axis=(1, 2)).any():
        z = along_axis(levels[:, 0, 0], 2, 3)
    else:
        weights = np.ones(levels.shape[1:]) if active is None else active.any(axis=0) + 1e-12
        padded = (np.pad(a, [(0, 0), (1, 1), (1, 1)]) for a in (levels * weights, weights[None]))
        sums, counts = (
            a[:, 1:, 1:] + a[:, 1:, :-1] + a[:, :-1, 1:] + a[:, :-1, :-1] for a in padded
        )
        z = sums / counts
        if request.from_file:
            request.notes.append(
                "its layers are not level, so each node has its cells' mean height"
            )
    west, south, angle = (
        _numbers(key, grid.words.get(key, ["0"])[0], 1)[0]
        for key in ("XORIGIN", "YORIGIN", "ANGROT")
    )
    if angle and request.from_file:
        turned = f"it is turned by {angle:.4g}°: x runs along its rows, from 0 at its corner"
        request.notes.append(Note(turned))
    west, south = (0.0, 0.0) if angle else (west, south)
    return along_axis(west + x, 0, 3), along_axis(south + y[-1] - y, 1, 3), z
