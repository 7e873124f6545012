"""The arrays of a deck, as its keywords leave them."""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from ....support import limits
from ....support.errors import InputError
from ....support.parallel import Array
from ...delimited import is_number, standard_notation
from ..layout import wrong_count
from . import keywords as known
from .deck import Keyword, Line, items

_ARITHMETIC = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_ONE_BY_DEFAULT = {"ACTNUM", "NTG", *known.REGION_ARRAYS.values()}
_FROM_TOP_LAYER = {*known.PERMEABILITY, "PORO"}
_MAY_STOP_SHORT = {"DX", "DY", "DZ", "TOPS"}


class Properties:
    """The wanted arrays, and those that they are made from, indexed [K, J, I].

    Attributes:
        values: The arrays that the deck sets, with NaN in the cells that it leaves out.
    """

    def __init__(
        self,
        keywords: list[Keyword],
        shape: tuple[int, ...],
        wanted: Iterable[str],
        start: dict[str, Any] | None = None,
    ) -> None:
        self._shape, self._needed = shape, _with_sources(keywords, set(wanted))
        self._box = self._whole = [bound for length in shape for bound in (1, length)]
        self.values: dict[str, Array] = {}
        self._origins: dict[str, np.ndarray] = {}  # the index in `_places` that last set each cell
        self._places: list[Callable[..., str]] = []
        for name, value in (start or {}).items():
            self.array(name)[:] = value
        options = [items(k.records[0]) for k in keywords if k.name == "GRIDOPTS"]
        counted = any(re.fullmatch(r"0*[1-9]\d*", "".join(found[1:2])) for found in options)
        self._default_region = "M" if counted else "F"
        for keyword in keywords:
            if keyword.name in self._needed and not is_misplaced(keyword):
                self._fill(keyword)
            elif keyword.name == "BOX":
                self._box = self._bounds(leading_items(keyword, 6), self._box, keyword.line)
            elif keyword.name == "ENDBOX" or keyword.name in known.SECTIONS:
                self._box = self._whole
            elif keyword.name in known.EDITS:
                self._edit(keyword)

    def array(self, name: str) -> Array:
        if name not in self.values:
            limits.require_memory(32 * math.prod(self._shape), "the grid")
            default = 1.0 if name in _ONE_BY_DEFAULT else np.nan
            self.values[name] = np.full(self._shape[::-1], default)
            self._origins[name] = np.full(self._shape[::-1], -1, np.int32)
        return self.values[name]

    def place(self, name: str, k: int, j: int, i: int) -> str:
        origin = self._origins[name][k, j, i]
        source = self._places[origin](k, j, i) if origin >= 0 else "which the deck does not set"
        return f"{name} in cell I={i + 1} J={j + 1} K={k + 1}, {source}"

    def _fill(self, keyword: Keyword) -> None:
        name, cells = keyword.name, _slices(self._box)
        array, origins = self.array(name), self._origins[name]
        shape, corner = array[cells].shape, [axis.start for axis in cells]
        least = math.prod(shape[1:]) if name in _MAY_STOP_SHORT else None
        within = " within BOX" if self._box != self._whole else ""
        values, given, record = numbers(keyword, shape[::-1], least, within)
        values, given = values.reshape(shape), given.reshape(shape)
        np.copyto(array[cells], values, where=given)
        np.copyto(origins[cells], len(self._places), where=given)
        if name in _FROM_TOP_LAYER and corner[0] == 0:
            columns = slice(None), *cells[1:]
            unset = (origins[columns] < 0) & given[0]
            np.copyto(array[columns], values[0], where=unset)
            np.copyto(origins[columns], len(self._places), where=unset)

        def place(*cell: int) -> str:
            k, j, i = np.subtract(cell, corner)
            k = k if k < shape[0] and given[k, j, i] else 0
            return _line_of(record, int(np.ravel_multi_index((k, j, i), shape))).place

        self._places.append(place)

    def _edit(self, keyword: Keyword) -> None:
        name, box = known.REGION_EDITS.get(keyword.name, keyword.name), self._box
        for record in keyword.records:
            line = record[0]
            given = [*items(record), "", "", "", ""]
            first, second, rest = given[0], given[1], given[2:]
            if keyword.name in known.BOX_EDITS and keyword.section in ("GRID", "EDIT"):
                box = self._bounds(rest, box, line)  # without a box, that of the record before
            elif keyword.name in known.BOX_EDITS:
                with suppress(InputError):  # it may be meant for a local grid
                    box = self._bounds(rest, box, line)
            target = second if name == "COPY" else first
            if not target or known.REFUSED.fullmatch(target):
                raise InputError(f"{line.place}: {name} {line.text[:40]} is not supported")
            if target not in self._needed:
                continue
            if name in known.OTHER_EDITS:
                raise InputError(f"{line.place}: {name} on {target} is not supported")
            cells = _slices(box) if keyword.name in known.BOX_EDITS else self._region(rest, line)
            if name != "EQUALS" and first not in self.values and first not in _ONE_BY_DEFAULT:
                raise InputError(f"{line.place}: {name} needs {first}, which has no values yet")
            old, origins = self.array(first)[cells], self._origins[first][cells]
            if name == "COPY":
                new: Any = old
            else:
                number = number_in(second, line)
                with np.errstate(all="ignore"):
                    new = number if name == "EQUALS" else _ARITHMETIC[name](old, number)
                # An edit is the place to look only if it made a good value bad, or set it afresh.
                blamed = ((old > 0) & (new <= 0)) | (name == "EQUALS")
                origins = np.where(blamed, len(self._places), origins)
                self._places.append(lambda *_, line=line: line.place)
            self.array(target)[cells] = new
            self._origins[target][cells] = origins

    def _region(self, rest: list[str], line: Line) -> Any:
        name = known.REGION_ARRAYS.get(rest[1] or self._default_region)
        if name not in self.values:
            raise InputError(f"{line.place}: this region is in {name or rest[1]}, which is not set")
        return self.values[name] == number_in(rest[0], line)

    def _bounds(self, given: list[str], previous: list[int], line: Line) -> list[int]:
        return _box(given, self._shape, line) if any(given) else previous


def box_cells(given: list[str], shape: tuple[int, ...], line: Line) -> tuple[slice, ...]:
    return _slices(_box(given, shape, line))


def _box(given: list[str], shape: tuple[int, ...], line: Line) -> list[int]:
    if any(given[6:]) or not all(re.fullmatch(r"\d{0,18}", item) for item in given):
        raise InputError(f"{line.place}: a box is six integers, I1 I2 J1 J2 K1 K2")
    whole = [bound for length in shape for bound in (1, length)]
    box = [int(a or b) for a, b in zip(given + [""] * 6, whole, strict=False)]
    if not all(1 <= box[2 * i] <= box[2 * i + 1] <= n for i, n in enumerate(shape)):
        raise InputError(f"{line.place}: the box {box} is not in the grid {list(shape)}")
    return box


def is_misplaced(keyword: Keyword) -> bool:
    """Whether this is an array of the GRID section that stands after it, where OPM skips it."""
    of_grid = keyword.name in _FROM_TOP_LAYER | known.GEOMETRY | {"ACTNUM", "NTG"}
    return of_grid and keyword.section not in ("RUNSPEC", "GRID")


def targets(keyword: Keyword) -> list[str]:
    """The arrays that a keyword sets or changes."""
    if keyword.name not in known.EDITS:
        return [keyword.name]
    at = int(keyword.name in ("COPY", "COPYREG"))
    return [name for record in keyword.records for name in items(record)[at : at + 1]]


def records_of(keywords: list[Keyword], name: str, count: int) -> list[tuple[list[str], Line]]:
    """The first items of each short record of this name, with "" for a default, and its line."""
    found = [r for k in keywords if k.name == name for r in k.records or k.readings()[-1:]]
    return [([*items(r), *[""] * count][:count], r[0]) for r in found if items(r)]


def leading_items(keyword: Keyword, count: int) -> list[str]:
    """The items of a keyword that takes one short record."""
    readings = [items(record) for record in keyword.readings()]
    return next((found for found in readings if len(found) >= count), readings[-1])


def value_count(keyword: Keyword) -> int:
    return sum(int(_runs(line)[1].sum()) for line in keyword.readings()[-1])


def numbers(
    keyword: Keyword, shape: tuple[int, ...], least: int | None = None, within: str = ""
) -> tuple[Array, np.ndarray, list[Line]]:
    """An array's values in the file's order, which are not defaults, and their record.

    With `least`, the record may stop short after that many.
    """
    size = math.prod(shape)
    for record in keyword.readings():
        runs = [_runs(line) for line in record]
        count = sum(int(repeats.sum()) for _, repeats, _ in runs)
        if (least or size) <= count <= size:
            values, given, at = np.full(size, np.nan), np.zeros(size, dtype=bool), 0
            for part, repeats, stated in runs:
                where = slice(at, at := at + int(repeats.sum()))
                values[where], given[where] = np.repeat(part, repeats), np.repeat(stated, repeats)
            return values, given, record
    limits.require_cells(count, f"{keyword.line.place}: {keyword.name}")
    commas = any(re.search(r"\d,\d", line.text) for line in record)
    detail = f"{keyword.name}{within}, {keyword.line.place}" + "; a comma separates values" * commas
    raise wrong_count(count, shape, detail)


def _with_sources(keywords: list[Keyword], names: set[str]) -> set[str]:
    for keyword in reversed(keywords):
        for record in reversed(keyword.records if keyword.name in ("COPY", "COPYREG") else []):
            source, target, *_ = [*items(record), "", ""]
            names |= {source} if target in names else set()
        if keyword.name in known.REGION_EDITS and names & set(targets(keyword)):
            names |= set(known.REGION_ARRAYS.values())
    return names


def _runs(line: Line) -> tuple[Array, np.ndarray, np.ndarray]:
    """The values in a line, the repeat count of each, and which are not defaults."""
    text = standard_notation(line.text).replace(",", " ").replace("_", "\\_")  # float("1_0") is 10
    words = text.split()
    # Views of one number, so that a deck without repeats holds only its values.
    repeats, stated = np.broadcast_to(1, len(words)), np.broadcast_to(True, len(words))
    if "*" in text:
        repeats, stated = repeats.copy(), stated.copy()
        for i, word in enumerate(words):
            count, star, value = word.partition("*")
            if star and (count.isdecimal() or word == "*"):
                repeats[i] = min(int(count[:30] or 1), 1000 * limits.MAX_CELLS)
                words[i], stated[i] = value or "nan", bool(value)
    try:
        return np.fromiter(map(float, words), np.float64, len(words)), repeats, stated
    except ValueError:
        bad = next(i for i, word in enumerate(words) if not is_number(word))
        at = _line_of([line._replace(text=re.sub(r"[^\s,]+", "1", text))], bad)
        raise _no_number(words[bad].replace("\\_", "_"), at) from None


def _line_of(record: list[Line], index: int) -> Line:
    """The single line that holds a record's value of this index."""
    for lines in record:
        if index >= (count := int(_runs(lines)[1].sum())):
            index -= count
            continue
        for number, text in enumerate(lines.text.split("\n"), lines.number):
            line = lines._replace(text=text, number=number)
            if (index := index - int(_runs(line)[1].sum())) < 0:
                return line
    return record[-1]


def number_in(word: str, line: Line) -> float:
    if not is_number(word):
        raise _no_number(word, line)
    return float(word)


def _no_number(word: str, line: Line) -> InputError:
    hint = ". Is a '/' missing above it?" if word.isalpha() and word.isupper() else ""
    return InputError(f"{line.place}: {word[:40]!r} is not a number{hint}")


def _slices(box: list[int]) -> tuple[slice, ...]:
    return tuple(slice(box[i] - 1, box[i + 1]) for i in (4, 2, 0))
