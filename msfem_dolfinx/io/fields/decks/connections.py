"""What a deck's multipliers and edits of TRAN do to the faces between neighbouring cells."""

import re
from fnmatch import fnmatchcase

import numpy as np

from ....support.errors import InputError
from ....support.parallel import Array
from . import keywords as known
from .deck import Keyword, Line, items
from .properties import Properties, box_cells, number_in, targets

MULTIPLIERS = [f"MULT{axis}{side}" for axis in "XYZ" for side in ("-", "")]
TRANSMISSIBILITIES = [f"TRAN{axis}" for axis in "XYZ"]
ARRAYS = {*MULTIPLIERS, *TRANSMISSIBILITIES}
APPLIED = {*ARRAYS, "MULTFLT", "MULTREGT"}
# Darcy's constant, which a transmissibility holds in each system of units.
DARCY = {"METRIC": 0.00852702, "FIELD": 0.00112712, "LAB": 3.6}


def face_edits(keywords: list[Keyword], shape: tuple[int, ...]) -> Array | None:
    """[K, J, I, what, axis, side]: the factor on each face, and then what is added, in mD."""
    named = {name for keyword in keywords for name in targets(keyword)} & APPLIED
    if not named:
        return None
    edits = np.zeros((*shape[::-1], 2, 6))
    edits[..., 0, :], named = 1.0, named & ARRAYS
    _multiply_faults(edits[..., 0, :], keywords, shape)
    _multiply_regions(edits[..., 0, :], keywords, shape)
    # The multipliers of the EDIT section act on top of the earlier ones.
    for late in (False, True):
        own = [k for k in keywords if (k.section == "EDIT") == late or not ARRAYS & {*targets(k)}]
        arrays = Properties(own, shape, named, start=dict.fromkeys(named, 1.0))
        for side, name in enumerate(MULTIPLIERS):
            edits[..., 0, side] *= arrays.values.get(name, 1.0)
    edits = edits.reshape(*edits.shape[:4], 3, 2)
    if given := named.intersection(TRANSMISSIBILITIES):
        darcy = next((DARCY[k.name] for k in keywords if k.name in DARCY), DARCY["METRIC"])
        # The edits meet values that are not known yet, so they are tried on three.
        zero, one, large = (
            Properties(keywords, shape, given, start=dict.fromkeys(given, value)).values
            for value in (0.0, 1.0, 1e9)
        )
        for name in given:
            factor, axis = one[name] - zero[name], TRANSMISSIBILITIES.index(name)
            if not np.allclose(large[name], zero[name] + 1e9 * factor, rtol=1e-4):
                raise InputError(f"MINVALUE and MAXVALUE on {name} are not supported")
            edits[..., 0, axis, 1] *= factor
            edits[..., 1, axis, 1] = zero[name] / darcy
    if (edits < 0).any():
        raise InputError("a multiplier or a transmissibility of its faces is negative")
    return edits


def _multiply_faults(factors: Array, keywords: list[Keyword], shape: tuple[int, ...]) -> None:
    """A fault takes its last MULTFLT of the GRID section, times its last one of EDIT."""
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


def _multiply_regions(factors: Array, keywords: list[Keyword], shape: tuple[int, ...]) -> None:
    """The faces between two regions take the last MULTREGT that names the pair.

    One that names a region twice acts on top of those, on all faces of that region's cells.
    """
    records = dict[frozenset[float], tuple[list[str], Line]]()
    for record in (r for k in keywords if k.name == "MULTREGT" for r in k.records if items(r)):
        given = [*items(record), *[""] * 6]
        pair = frozenset(number_in(region or "-1", record[0]) for region in given[:2])
        records.pop(pair, None)
        records[pair] = given, record[0]
    regions = Properties(keywords, shape, known.REGION_ARRAYS.values()).values if records else {}
    between = dict[str, Array]()
    for pair, ((_, _, factor, axes, kind, which, *_), line) in records.items():
        if (name := known.REGION_ARRAYS.get(which or "M", which)) not in regions:
            raise InputError(f"{line.place}: MULTREGT needs {name}, which is not set")
        found = between.setdefault(name, np.ones((*shape[::-1], 3)))
        first, second = ((regions[name] == n) | (n < 0) for n in (min(pair), max(pair)))
        for axis, letter in enumerate("XYZ"):
            value = number_in(factor or "1", line) if letter in (axes or "XYZ") else 1.0
            value = 1.0 if kind == "NNC" else value
            numbers, a, b = (np.roll(x, -1, 2 - axis) for x in (regions[name], first, second))
            inner = np.indices(shape[::-1], sparse=True)[2 - axis] < shape[axis] - 1
            if len(pair) == 1 and min(pair) >= 0:
                factors[inner & (first | a), 2 * axis + 1] *= value
            else:
                found[inner & (numbers != regions[name]) & (first & b | second & a), axis] = value
    for found in between.values():
        factors[..., 1::2] *= found
