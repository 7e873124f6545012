"""A field from the keywords of an Eclipse deck."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ....mesh.faults import Joints, parted
from ....mesh.lattice import as_corners
from ....support import limits
from ....support.errors import InputError, Note
from ....support.parallel import Array, Mask
from ..layout import Coordinates, Entries, Request, choose_columns, require_same_shape, wrong_count
from . import connections, pores
from . import keywords as known
from .corners import block_centred, corner_point
from .deck import Keyword, read_keywords
from .properties import Properties, is_misplaced, leading_items, targets, value_count

# The share of a cell that is rock scales what flows along a layer, and what is stored.
_SCALED_BY_NTG = ("PERMX", "PERMY", "PORO")
# A cell is inactive where one of these is zero.
_NO_ROCK = ("ACTNUM", "NTG", "PORO", "PORV", "MULTPV")
# The length of each unit that GRIDUNIT may name, and that of each system of a deck.
_METRES = {"METRES": 1.0, "FEET": 0.3048, "CM": 0.01, "METRIC": 1.0, "FIELD": 0.3048, "LAB": 0.01}


def read_eclipse(text: str, path: Path, request: Request) -> Entries:
    """Read the named arrays, or else PERMX, PERMY and PERMZ, as the deck leaves them."""
    named = [name.upper() for name in request.columns if isinstance(name, str)]
    if not named:
        named = [known.PERMEABILITY[i] for i in choose_columns(request.columns or range(3), 3)]
    keywords = read_keywords(text, path, request.notes)
    names = {name for keyword in keywords for name in targets(keyword)}
    sized = names & known.CORNER_POINTS or all({f"D{a}", f"D{a}V"} & names for a in "XYZ")
    sized = bool(sized) and request.from_file
    applied = {
        *(connections.APPLIED if request.connections else ()),
        *(pores.APPLIED if sized else ()),
    }
    _speak_up(keywords, named, request, applied)
    shape = _shape(keywords, named, request)
    connects = request.connections and set(named) <= set(known.PERMEABILITY)
    wanted = [*named, *_NO_ROCK * request.from_file]
    start: dict[str, Any] = dict.fromkeys(
        names & {"PORV", "MULTPV"} if request.from_file else (), 1.0
    )
    arrays = Properties(keywords, shape, wanted, start)
    if "PORV" in start and "PORO" in arrays.values:  # it takes the place of what PORO gives
        start = {"PORV": 1.0 * (arrays.values["PORO"] != 0)}
        arrays.values["PORV"] = Properties(keywords, shape, ["PORV"], start).values["PORV"]

    present = [name for name in named if name in arrays.values]
    if not present or (request.columns and present != named):
        raise InputError(
            f"the deck does not set {', '.join(name for name in named if name not in present)}. "
            f"Choose an array with variable. Its keywords are: {_listed(keywords)}"
        )
    sources = named
    if not request.columns:
        first = arrays.values[present[0]]
        if all(np.array_equal(arrays.values[name], first, equal_nan=True) for name in present):
            sources = present[:1] * 3
            if not (request.from_file and "NTG" in arrays.values):
                named = sources = sources[:1]
        elif "PERMY" not in present and "PERMX" in present:
            sources = ["PERMX", "PERMX", "PERMZ"]
            if shape[1] > 1 or len(request.shape or ()) == 3:
                request.notes.append(Note("the deck has no PERMY, so PERMX stands for it"))
    # A component that is missing is an error only if the chosen layer or section needs it.
    values = np.stack([arrays.array(name) for name in sources], axis=3)

    active = None
    if request.from_file:
        active = _active(arrays, values, named, request)
        for component, name in enumerate(named):
            if name in _SCALED_BY_NTG and "NTG" in arrays.values:
                values[..., component] *= arrays.values["NTG"]
    coordinates, active, corners = _geometry(keywords, shape, active, request)
    factor, joints = _to_deck_units(keywords), Joints()
    coordinates = tuple(x if x is None else factor * x for x in coordinates)
    corners = tuple(factor * x for x in corners)
    if sized and active is not None and (corners or names & {*pores.APPLIED, "PINCH"}):
        cells = corners or as_corners([x for x in coordinates if x is not None])
        small = active & False
        if names & pores.APPLIED:
            porosities, small = pores.porosities(keywords, cells)
            if "PORO" in named:
                values[..., named.index("PORO")] = porosities
            active, small = active & ~small, active & small
        if active.any():
            joints = _across_layers(keywords, cells[2], active, small, request)
    edited = names & connections.APPLIED or len(joints.axes) or (corners and "NONNC" in names)
    return Entries(
        values,
        lambda z, y, x, component: arrays.place(sources[component], z, y, x),
        reversed_axes=_reversed_axes(coordinates, request),
        may_be_isotropic=not request.columns,
        coordinates=coordinates,
        active=active,
        corners=corners,
        face_edits=connections.Connections(keywords, shape, joints)
        if connects and edited
        else None,
    )


def _speak_up(
    keywords: list[Keyword], named: list[str], request: Request, applied: set[str]
) -> None:
    """Refuse, or note, all that may bear on the wanted arrays and is not applied."""
    stores, skipped = "PORO" in named, dict[str, None]()
    for keyword in keywords:
        if keyword.section in ("RUNSPEC", "GRID") and known.REFUSED.fullmatch(keyword.name):
            raise InputError(f"{keyword.line.place}: the keyword {keyword.name} is not supported")
        if keyword.name == "GDFILE" and request.from_file:
            raise InputError(f"{keyword.line.place}: GDFILE names a binary grid, which is not read")
        for name in targets(keyword):
            if name in ("ACTNUM", "NTG"):
                bears = not request.from_file and name not in named
            elif name in applied:
                bears = False
            elif name in known.PORE_VOLUME or known.CONNECTIONS.fullmatch(name):
                bears = stores == (name in known.PORE_VOLUME)
            elif keyword.section in ("GRID", "EDIT"):
                bears = not (name in named or known.is_known(name)) or name == "GDFILE"
            else:
                bears = name in known.SECOND_MEDIUM
            if bears or is_misplaced(keyword):
                skipped[name + f" in {keyword.section}" * is_misplaced(keyword)] = None
    if "MULTFLT" in applied:
        skipped |= {f"MULTFLT for {name}": None for name in connections.unknown_faults(keywords)}
    if skipped:
        cure = [name for name in ("ACTNUM", "NTG") if name in skipped]
        request.notes.append(
            f"these keywords may change the flow, and are not applied: {', '.join(sorted(skipped))}"
            + (f". With from_file = true, {' and '.join(cure)} would be" if cure else "")
        )


def _active(arrays: Properties, values: Array, named: list[str], request: Request) -> Mask:
    """As in a simulator, a cell without pore volume is inactive too."""
    active = np.ones(values.shape[:3], dtype=bool)
    for name in _NO_ROCK:
        if name in arrays.values and not (name == "PORO" and "PORV" in arrays.values):
            active &= arrays.values[name] != 0
    if set(named) <= set(known.PERMEABILITY):
        tight = active & (values == 0).any(axis=3) & ~(abs(values) > 0).any(axis=3)
        if count := np.count_nonzero(tight):
            request.notes.append(
                Note(f"{count} active cell(s) have no permeability, and are left out")
            )
        active &= ~tight
    return active


def _geometry(
    keywords: list[Keyword], shape: tuple[int, ...], active: Mask | None, request: Request
) -> tuple[Coordinates, Mask | None, tuple[Array, ...]]:
    names = {keyword.name for keyword in keywords}
    if active is None:  # the caller only compares its own box with the file's
        if request.compares and names & known.CORNER_POINTS:
            request.notes.append(
                "its corner-point grid (COORD, ZCORN) is not applied, so the values fill a box. "
                "Set from_file = true to mesh that grid"
            )
        elif request.compares:
            try:
                return block_centred(keywords, shape, np.ones(shape[::-1], bool), [])[0], None, ()
            except InputError as error:
                request.notes.append(f"the sizes of its cells are not applied, and {error}")
        return (None, None, None), None, ()

    if request.layer is not None:  # a fault in another layer does no harm
        active = active & (np.arange(shape[2]) == request.layer)[:, None, None]
    if names & known.CORNER_POINTS:
        return corner_point(keywords, shape, active)
    return *block_centred(keywords, shape, active, request.notes), ()


def _across_layers(
    keywords: list[Keyword], heights: Array, active: Mask, small: Mask, request: Request
) -> Joints:
    """What PINCH joins. Without it, cells with a gap between them stay apart."""
    if any(keyword.name == "PINCH" for keyword in keywords):
        joints = pores.pinched(keywords, heights, active, small, request.notes)
        if len(joints.axes) and not request.connections and not request.columns:
            request.notes.append("PINCH is not applied: nothing flows across a pinched cell")
        return joints
    gaps = parted(np.broadcast_to(heights, 2 * np.array(active.shape)), active)[:-1, ..., 2]
    if count := np.count_nonzero(gaps & active[:-1] & active[1:]):
        request.notes.append(
            f"ZCORN leaves a gap under {count} cell(s), which nothing crosses without PINCH"
        )
    return Joints()


def _to_deck_units(keywords: list[Keyword]) -> float:
    """The factor on the grid's lengths. A grid file by itself keeps its own."""
    systems = [k.name for k in keywords if k.name in _METRES or k.name == "RUNSPEC"]
    for keyword in keywords:
        if keyword.name == "GRIDUNIT" and systems:
            unit = "".join(leading_items(keyword, 1)[:1]) or "METRES"
            if unit not in _METRES:
                raise InputError(f"{keyword.line.place}: GRIDUNIT {unit[:20]} is not a known unit")
            return _METRES[unit] / _METRES.get(systems[-1], 1.0)
    return 1.0


def _reversed_axes(coordinates: Coordinates, request: Request) -> tuple[int, ...]:
    if all(x is None for x in coordinates):
        return (0,) if request.deck_axes is None else request.deck_axes
    falling = [
        axis == 0 if x is None else np.diff(x, axis=axis).sum() < 0
        for axis, x in enumerate(coordinates[::-1])
    ]
    return tuple(axis for axis in range(3) if falling[axis])


def _shape(keywords: list[Keyword], named: list[str], request: Request) -> tuple[int, ...]:
    """nx, ny, nz, from the deck or else from the user."""
    shape = request.shape
    for keyword in keywords:
        if keyword.name in ("DIMENS", "SPECGRID"):
            given = leading_items(keyword, 3)[:3]
            if len(given) < 3 or not all(re.fullmatch(r"0*[1-9]\d{0,17}", n) for n in given):
                place = keyword.line.place
                raise InputError(f"{place}: {keyword.name} needs three positive integers")
            stored = tuple(map(int, given))
            require_same_shape(stored, shape)
            shape = stored
    if shape is None:
        for keyword in keywords:
            if keyword.name in (*named, *known.PERMEABILITY):
                count = value_count(keyword)
                limits.require_cells(count, f"{keyword.line.place}: {keyword.name}")
                raise wrong_count(count, None, f"{keyword.name}, with no DIMENS or SPECGRID")
        raise InputError(
            "the deck has no DIMENS or SPECGRID, so it needs shape = [nx, ny, nz]. "
            f"Its keywords are: {_listed(keywords)}"
        )
    if len(shape) == 2:
        nx, other = shape
        vertical = any("PERMZ" in targets(keyword) for keyword in keywords)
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
    return shape


def _listed(keywords: list[Keyword]) -> str:
    return ", ".join(list(dict.fromkeys(keyword.name for keyword in keywords))[:30]) or "none"
