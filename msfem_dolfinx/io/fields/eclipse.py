"""Permeability from the keywords of an Eclipse deck."""

import math
import re
import warnings
from pathlib import Path

import numpy as np

from ...support import limits
from ...support.errors import AccuracyWarning, InputError
from ..delimited import is_number, standard_notation
from .deck import EDITS, OTHER_EDITS, Keyword, Line, read_keywords, words
from .layout import Entries, Request, choose_columns, require_same_shape, wrong_count

_PERMEABILITY = ("PERMX", "PERMY", "PERMZ")
_REFUSED = re.compile(r"IMPORT|CARFIN|RADFIN4?|RADIAL|REFINE|SKIP[13]00|PERM(R|THT|[XYZ]{2})")
# These change the flow in a reservoir simulator, but not the permeability.
_NOT_APPLIED = re.compile(r"ACTNUM|NTG|MULT([XYZ]-?|FLT|REGT)")
_ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}


def read_eclipse(text: str, path: Path, request: Request) -> Entries:
    """Read the named arrays, or else PERMX, PERMY and PERMZ, as the deck leaves them."""
    named = [name.upper() for name in request.columns if isinstance(name, str)]
    if not named:
        named = [_PERMEABILITY[i] for i in choose_columns(request.columns or range(3), 3)]
    arrays = {*_PERMEABILITY, *named}
    keywords = read_keywords(text, path, arrays)
    grid = _Grid(_shape(keywords, arrays, request), arrays)
    for keyword in keywords:
        grid.apply(keyword)

    present = [name for name in named if name in grid.values]
    if not present or (request.columns and present != named):
        raise InputError(
            f"the deck does not set {', '.join(name for name in named if name not in present)}. "
            f"Choose an array with variable. Its keywords are: {_listed(keywords)}"
        )
    if grid.not_applied:
        message = f"{path}: only permeability is read, not {', '.join(sorted(grid.not_applied))}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    if not request.columns and all(
        np.array_equal(grid.values[name], grid.values[present[0]]) for name in present
    ):
        named = present[:1]
    # A component that is missing is an error only if the chosen layer or section needs it.
    values = np.stack([grid.array(name) for name in named], axis=3)

    def place(z: int, y: int, x: int, component: int) -> str:
        name = named[component]
        origin = grid.origins[name][z, y, x]
        source = grid.lines[origin].place if origin >= 0 else "which the deck does not set"
        return f"{name} in cell I={x + 1} J={y + 1} K={z + 1}, {source}"

    return Entries(values, place, reversed_axes=(0,), may_be_isotropic=not request.columns)


class _Grid:
    """The arrays of a deck while its keywords are applied in turn."""

    def __init__(self, shape: tuple[int, ...], arrays: set[str]) -> None:
        self.shape, self.arrays = shape, arrays
        self.box = self.whole = [bound for length in shape for bound in (1, length)]
        self.values: dict[str, np.ndarray] = {}
        self.origins: dict[str, np.ndarray] = {}  # the index in `lines` that last set each cell
        self.lines: list[Line] = []
        self.not_applied: set[str] = set()

    def array(self, name: str) -> np.ndarray:
        if name not in self.values:
            self.values[name] = np.full(self.shape[::-1], np.nan)
            self.origins[name] = np.full(self.shape[::-1], -1, np.int32)
        return self.values[name]

    def apply(self, keyword: Keyword) -> None:
        name = keyword.name
        if name in self.arrays:
            self._fill(keyword)
        elif name == "BOX":
            self.box = self._box(_items(keyword.records[0]), self.whole, keyword.line)
        elif name == "ENDBOX":
            self.box = self.whole
        elif name in EDITS | OTHER_EDITS:
            self._edit(keyword)
        elif _REFUSED.fullmatch(name):
            raise InputError(f"{keyword.line.place}: the keyword {name} is not supported")
        elif _NOT_APPLIED.fullmatch(name):
            self.not_applied.add(name)

    def _fill(self, keyword: Keyword) -> None:
        record, cells = keyword.records[0], _slices(self.box)
        target = self.array(keyword.name)[cells]
        values, repeats, rows = _runs(record)
        if (count := sum(repeats)) != target.size:
            limits.require_cells(count, f"{keyword.line.place}: {keyword.name}")
            within = " within BOX" if self.box != self.whole else ""
            detail = f"{keyword.name}{within}, {keyword.line.place}"
            raise wrong_count(count, target.shape[::-1], detail)
        target[...] = np.repeat(values, repeats).reshape(target.shape)
        origins = np.repeat(rows + len(self.lines), repeats)
        self.origins[keyword.name][cells] = origins.reshape(target.shape)
        self.lines += record

    def _edit(self, keyword: Keyword) -> None:
        name, box = keyword.name, self.box
        for record in keyword.records:
            line = record[0]
            first, second, *bounds = [*_items(record), ""]
            target = second if name in ("COPY", "COPYREG") else first
            if name in EDITS:  # a record without a box keeps that of the one before
                box = self._box(bounds, box, line)
            if target not in self.arrays:
                if _NOT_APPLIED.fullmatch(target):
                    self.not_applied.add(target)
                elif not target or _REFUSED.fullmatch(target):
                    raise InputError(f"{line.place}: {name} {line.text[:40]} is not supported")
                continue
            if name in OTHER_EDITS:
                raise InputError(f"{line.place}: {name} on {target} is not supported")
            cells = _slices(box)
            if name != "EQUALS" and first not in self.values:
                known = "has no values yet" if first in self.arrays else "is not a permeability"
                raise InputError(f"{line.place}: {name} needs {first}, which {known}")
            if name == "COPY":
                self.array(target)[cells] = self.values[first][cells]
                self.origins[target][cells] = self.origins[first][cells]
                continue
            number = _number(second, line)
            values, origins = self.array(target)[cells], self.origins[target][cells]
            with np.errstate(all="ignore"):
                edited = number if name == "EQUALS" else _ARITHMETIC[name](values, number)
            # An edit is the place to look only if it made a good value bad, or set it afresh.
            origins[((values > 0) & (edited <= 0)) | (name == "EQUALS")] = len(self.lines)
            values[...] = edited
            self.lines.append(line)

    def _box(self, items: list[str], previous: list[int], line: Line) -> list[int]:
        if not any(items):
            return previous
        if any(items[6:]) or not all(re.fullmatch(r"\d{0,18}", item) for item in items):
            raise InputError(f"{line.place}: a box is six integers, I1 I2 J1 J2 K1 K2")
        items = (items + [""] * 6)[:6]
        box = [int(item or default) for item, default in zip(items, previous, strict=True)]
        if any(not item and box[i] != self.whole[i] for i, item in enumerate(items)):
            raise InputError(
                f"{line.place}: a defaulted bound may mean that of the previous box or of "
                "the grid. Give all six"
            )
        if not all(1 <= box[2 * i] <= box[2 * i + 1] <= n for i, n in enumerate(self.shape)):
            raise InputError(f"{line.place}: the box {box} is not in the grid {list(self.shape)}")
        return box


def _shape(keywords: list[Keyword], arrays: set[str], request: Request) -> tuple[int, ...]:
    """nx, ny, nz, from the deck or else from the user."""
    shape = request.shape
    sizes = [keyword for keyword in keywords if keyword.name in ("DIMENS", "SPECGRID")]
    for keyword in sizes:
        items = _items(keyword.records[0])[:3]
        if len(items) < 3 or not all(re.fullmatch(r"0*[1-9]\d{0,17}", item) for item in items):
            raise InputError(f"{keyword.line.place}: {keyword.name} needs three positive integers")
        stored = tuple(map(int, items))
        require_same_shape(stored, shape)
        shape = stored
    if shape is None:
        for keyword in keywords:
            if keyword.name in arrays:
                count = sum(_runs(keyword.records[0])[1])
                limits.require_cells(count, f"{keyword.line.place}: {keyword.name}")
                raise wrong_count(count, None, f"{keyword.name}, with no DIMENS or SPECGRID")
        raise InputError(
            "the deck has no DIMENS or SPECGRID, so it needs shape = [nx, ny, nz]. "
            f"Its keywords are: {_listed(keywords)}"
        )
    if len(shape) == 2:
        nx, other = shape
        vertical = any(
            keyword.name == "PERMZ"
            or (keyword.name in EDITS and any("PERMZ" in words(r) for r in keyword.records))
            for keyword in keywords
        )
        if request.format == "eclipse-section":
            shape = (nx, 1, other)
        elif vertical and request.layer is None:
            raise InputError(
                f"the deck has PERMZ but no DIMENS, so shape = {list(shape)} has two readings. "
                'Add format = "eclipse-section" for a vertical section or layer = 0 for a '
                f"horizontal layer, or give all three entries, such as [{nx}, 1, {other}], for 3D"
            )
        else:
            shape = (nx, other, 1)
    limits.require_cells(math.prod(shape), "the grid")
    limits.require_memory(32 * len(arrays) * math.prod(shape), "the grid")
    return shape


def _runs(record: list[Line]) -> tuple[np.ndarray, list[int], np.ndarray]:
    """The values of an array, the repeat count of each, and the index of its line."""
    text = standard_notation("\n".join(line.text for line in record))
    rows = text.split("\n")
    items = text.split()
    row_of_item = np.repeat(np.arange(len(rows)), [len(row.split()) for row in rows])
    repeats = [1] * len(items)
    if "*" in text:
        for i, item in enumerate(items):
            count, _, value = item.partition("*")
            if value and count.isdecimal() and len(count) < 100:
                repeats[i], items[i] = int(count), value
    try:
        if "_" in text:  # float("1_0") is 10
            raise ValueError
        values = np.fromiter(map(float, items), np.float64, len(items))
    except ValueError:
        pairs = zip(items, row_of_item, strict=True)
        values = np.array([_number(item, record[row]) for item, row in pairs])
    return values, repeats, row_of_item


def _number(word: str, line: Line) -> float:
    if "," in word or not is_number(word):
        hint = ". Is a '/' missing above it?" if word.isalpha() and word.isupper() else ""
        hint = ". A deck has decimal points, and spaces between values" if "," in word else hint
        raise InputError(f"{line.place}: {word[:40]!r} is not a number{hint}")
    return float(word)


def _items(record: list[Line]) -> list[str]:
    """The items of a short record, with n*value spelled out and "" for a default."""
    items: list[str] = []
    for word in words(record):
        repeated = re.fullmatch(r"([1-9]\d?)?\*(.*)", word)
        items += [repeated[2]] * int(repeated[1] or 1) if repeated else [word]
    return items


def _slices(box: list[int]) -> tuple[slice, ...]:
    return tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0))


def _listed(keywords: list[Keyword]) -> str:
    return ", ".join(list(dict.fromkeys(keyword.name for keyword in keywords))[:30]) or "none"
