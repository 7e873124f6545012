"""What a deck does to the flow between its cells: multipliers, TRAN and NNC."""

import copy
import math
import re
from fnmatch import fnmatchcase
from typing import Self

import numpy as np

from ....mesh.faults import Joints
from ....support.errors import InputError
from ....support.parallel import Array, Indices, Mask
from . import keywords as known
from .deck import Keyword, Line, items
from .properties import Properties, box_cells, number_in, records_of, targets

MULTIPLIERS = [f"MULT{axis}{side}" for axis in "XYZ" for side in ("-", "")]
TRANSMISSIBILITIES = [f"TRAN{axis}" for axis in "XYZ"]
ARRAYS = {*MULTIPLIERS, *TRANSMISSIBILITIES}
APPLIED = {*ARRAYS, "MULTFLT", "MULTREGT", "NNC", "EDITNNC"}
# Darcy's constant, which a transmissibility holds in each system of units.
DARCY = {"METRIC": 0.00852702, "FIELD": 0.00112712, "LAB": 3.6}


class Connections:
    """The `Edits` of a problem's faces. Cells have the deck's numbers until it is `placed`.

    Attributes:
        listed: The given joints, and the deck's NNC, in mD.
        absolute: Whether it states a transmissibility, which has no meaning in 2D.
    """

    cells: tuple[int, ...]
    _numbers: Indices
    _axes: list[int]
    _turned: list[bool]

    def __init__(self, keywords: list[Keyword], shape: tuple[int, ...], joints: Joints) -> None:
        self._shape, self._strides = shape, np.cumprod([1, *shape[:2]])
        self._darcy = next((DARCY[k.name] for k in keywords if k.name in DARCY), DARCY["METRIC"])
        named = {name for keyword in keywords for name in targets(keyword)}
        self._factors = _multipliers(keywords, shape, named & ARRAYS).reshape(-1, 3, 2)
        self._edits = self._transmissibilities(keywords, named.intersection(TRANSMISSIBILITIES))
        self._between, self._regions = _between_regions(keywords, shape)
        self._neighbours_only = "NONNC" in named
        cells, given = self._pairs(keywords, "NNC", "0")
        count = len(given)
        self.listed = joints.plus(
            Joints(cells, np.full(count, -1), np.zeros((count, 2)), given / self._darcy)
        )
        cells, self._pair_factors = self._pairs(keywords, "EDITNNC", "1")
        self._edited_pairs = self._keys(*cells.T)
        numbers = [self._factors, given, self._pair_factors, *self._edits.values()]
        if any((array < 0).any() for array in numbers):
            raise InputError("a multiplier or a transmissibility of its faces is negative")
        self.absolute = bool(count) or any(added.any() for _, added in self._edits.values())

    def placed(self, numbers: Indices, axes: list[int], turned: list[bool]) -> Self:
        """For a lattice whose cells have these numbers in the deck, and which has these axes."""
        placed, places = copy.copy(self), np.full(math.prod(self._shape), -1)
        placed.cells, numbers = numbers.shape[::-1], numbers.ravel()
        placed._numbers, placed._axes, placed._turned = numbers, axes, turned
        places[numbers] = np.arange(len(numbers))
        cells, own = places[self.listed.cells], np.full(4, -1)
        own[axes] = range(len(axes))
        along = own[self.listed.axes]
        cells = np.where(np.append(turned, False)[along, None], cells[:, ::-1], cells)
        placed.listed = self.listed._replace(cells=cells, axes=along).only(cells.min(axis=1) >= 0)
        return placed

    def __call__(self, first: Indices, second: Indices, axis: int) -> tuple[Array, Array]:
        a, b = self._numbers[first], self._numbers[second]
        factors, added, near = np.ones(len(a)), np.zeros(len(a)), np.zeros(len(a), dtype=bool)
        if axis >= 0:
            (a, b), axis = (b, a) if self._turned[axis] else (a, b), self._axes[axis]
            near = b - a == self._strides[axis]
            factors = self._factors[a, axis, 1] * self._factors[b, axis, 0]
            if axis in self._edits:
                scale, added = self._edits[axis][:, a]
                factors = np.where(near, scale, 1.0) * factors
        if len(self._edited_pairs):
            keys, places = np.unique(
                np.r_[self._keys(a, b), self._edited_pairs], return_inverse=True
            )
            products = np.ones(len(keys))
            np.multiply.at(products, places[len(a) :], self._pair_factors)
            factors = np.where(near, 1.0, products[places[: len(a)]]) * factors
        factors = factors * (near | (not self._neighbours_only))
        return factors * self._by_regions(a, b, axis, near), added

    def _by_regions(self, a: Indices, b: Indices, axis: int, near: Mask) -> Array:
        """Two regions take the last MULTREGT that names the pair.

        One that names a region twice acts on top of those, on all faces of that region's cells.
        """
        within, last = np.ones(len(a)), dict[str, Array]()
        for pair, name, value, axes, kind in self._between:
            own, other = self._regions[name][a], self._regions[name][b]
            applies = {"NNC": ~near, "NONNC": near}.get(kind, near | True)
            values = np.where(applies & (axis < 0 or "XYZ"[axis] in axes), value, 1.0)
            (a1, b1), (a2, b2) = (
                [(region == n) | (n < 0) for region in (own, other)] for n in (min(pair), max(pair))
            )
            if len(pair) == 1 and min(pair) >= 0:
                within *= np.where(a1 | b1, values, 1.0)
            else:
                named = (own != other) & (a1 & b2 | a2 & b1)
                last[name] = np.where(named, values, last.get(name, 1.0))
        return np.prod([within, *last.values()], axis=0)

    def _keys(self, a: Indices, b: Indices) -> Indices:
        return np.minimum(a, b) * math.prod(self._shape) + np.maximum(a, b)

    def _pairs(self, keywords: list[Keyword], name: str, default: str) -> tuple[Indices, Array]:
        """The records of two cells and a number."""
        cells, values = [], []
        for given, line in records_of(keywords, name, 7):
            at = np.array([number_in(word or "0", line) for word in given[:6]]).reshape(2, 3)
            if not ((at >= 1) & (at <= self._shape) & (at % 1 == 0)).all():
                raise InputError(f"{line.place}: {name} needs two cells I J K within the grid")
            cells.append((at.astype(int) - 1) @ self._strides)
            values.append(number_in(given[6] or default, line))
        return np.array(cells, dtype=int).reshape(-1, 2), np.array(values)

    def _transmissibilities(self, keywords: list[Keyword], given: set[str]) -> dict[int, Array]:
        """For each axis, the factor on each cell's TRAN, and what is then added."""
        found = {}
        for name in given:
            # The edits meet values that are not known yet, so they are tried on three.
            zero, one, large = (
                Properties(keywords, self._shape, [name], start={name: value}).values[name].ravel()
                for value in (0.0, 1.0, 1e9)
            )
            if not np.allclose(large, zero + 1e9 * (one - zero), rtol=1e-4):
                raise InputError(f"MINVALUE and MAXVALUE on {name} are not supported")
            found[TRANSMISSIBILITIES.index(name)] = np.array([one - zero, zero / self._darcy])
        return found


def unknown_faults(keywords: list[Keyword]) -> list[str]:
    """The names in MULTFLT that no fault has."""
    faults, wanted = (
        [items(record) for k in keywords if k.name == name for record in k.records]
        for name in ("FAULTS", "MULTFLT")
    )
    known = {" ".join(words[:-7]) for words in faults}
    return [w[0] for w in wanted if w and not any(fnmatchcase(n, w[0] or "*") for n in known)]


def _multipliers(keywords: list[Keyword], shape: tuple[int, ...], named: set[str]) -> Array:
    """[K, J, I, face], in the order of `MULTIPLIERS`."""
    factors = np.ones((*shape[::-1], 6))
    # The multipliers of the EDIT section act on top of the earlier ones.
    for late in (False, True):
        own = [k for k in keywords if (k.section == "EDIT") == late or not ARRAYS & {*targets(k)}]
        arrays = Properties(own, shape, named, start=dict.fromkeys(named, 1.0))
        for side, name in enumerate(MULTIPLIERS):
            factors[..., side] *= arrays.values.get(name, 1.0)
    # A fault takes its last MULTFLT of the GRID section, times its last one of EDIT.
    given = [
        (k.section, items(r), r[0]) for k in keywords if k.name == "MULTFLT" for r in k.records
    ]
    for record in (r for k in keywords if k.name == "FAULTS" and given for r in k.records):
        *start, face = items(record)
        if len(start) < 7 or not re.fullmatch("[XYZIJK][-+]?", face):
            raise InputError(f"{record[0].place}: a fault is a name, a box and a face, such as X")
        factor = {
            section == "EDIT": number_in("".join(words[1:2]) or "1", line)
            for section, words, line in given
            if fnmatchcase(" ".join(start[:-6]), words[0] or "*")
        }
        side = 2 * ("XYZIJK".index(face[0]) % 3) + (face[-1] != "-")
        factors[..., side][box_cells(start[-6:], shape, record[0])] *= np.prod([*factor.values()])
    return factors


def _between_regions(
    keywords: list[Keyword], shape: tuple[int, ...]
) -> tuple[list[tuple], dict[str, Array]]:
    """The pair, array, factor, axes and kind of each MULTREGT that stands, and those arrays."""
    records = dict[frozenset[float], tuple[list[str], Line]]()
    for given, line in records_of(keywords, "MULTREGT", 6):
        pair = frozenset(number_in(region or "-1", line) for region in given[:2])
        records.pop(pair, None)
        records[pair] = given, line
    regions = Properties(keywords, shape, known.REGION_ARRAYS.values()).values if records else {}
    found = []
    for pair, ((_, _, factor, axes, kind, which), line) in records.items():
        if (name := known.REGION_ARRAYS.get(which or "M", which)) not in regions:
            raise InputError(f"{line.place}: MULTREGT needs {name}, which is not set")
        if (value := number_in(factor or "1", line)) < 0:
            raise InputError(f"{line.place}: the multiplier of MULTREGT is negative")
        found.append((pair, name, value, axes or "XYZ", kind))
    return found, {name: values.ravel() for name, values in regions.items()}
