"""A deck's pore volumes, the cells that they leave out, and the flow across those."""

import numpy as np

from ....mesh.faults import Joints, parted
from ....mesh.lattice import cell_edges
from ....support.errors import InputError
from ....support.parallel import Array, Mask
from . import keywords as known
from .deck import Keyword
from .properties import Properties, number_in, records_of, targets

LEAST = {"MINPV", "MINPORV", "MINPVV"}
APPLIED = LEAST | known.PORE_VOLUME
CUBIC_FEET_IN_A_BARREL = 5.614583


def porosities(keywords: list[Keyword], corners: tuple[Array, ...]) -> tuple[Array, Mask]:
    """Each cell's pore volume over its own, and whether that volume is too small to count."""
    shape = tuple(n // 2 for n in np.broadcast_shapes(*(x.shape for x in corners))[::-1])
    # Two Gauss points along each axis are exact for a trilinear cell.
    points = 0.5 + (np.array([*np.ndindex(2, 2, 2)]) - 0.5) / 3**0.5
    bulk = abs(sum(np.linalg.det(cell_edges(corners, at)) for at in points)) / 8
    bulk /= CUBIC_FEET_IN_A_BARREL if any(k.name == "FIELD" for k in keywords) else 1.0

    def multipliers(late: bool) -> Array:
        own = [k for k in keywords if (k.section == "EDIT") == late or "MULTPV" not in targets(k)]
        return Properties(own, shape, ["MULTPV"], {"MULTPV": 1.0}).values["MULTPV"]

    wanted = ["PORO", "NTG", "MINPVV", *known.REGION_ARRAYS.values()]
    arrays = Properties(keywords, shape, wanted, {"MINPVV": 0.0})
    volumes = bulk * arrays.array("PORO") * arrays.array("NTG") * multipliers(late=False)
    regions = {
        (*given[::2],): (given[1], line) for given, line in records_of(keywords, "MULTREGP", 3)
    }
    for (region, which), (factor, line) in regions.items():
        if (name := known.REGION_ARRAYS.get(which or "M", which)) not in arrays.values:
            raise InputError(f"{line.place}: MULTREGP needs {name}, which is not set")
        volumes[arrays.values[name] == number_in(region, line)] *= number_in(factor or "1", line)
    volumes = Properties(keywords, shape, ["PORV"], {"PORV": volumes}).values["PORV"]
    volumes, least = volumes * multipliers(late=True), 0.0
    for given, line in records_of(keywords, "MINPORV", 1) + records_of(keywords, "MINPV", 1):
        least = number_in(given[0] or "1e-6", line)
    with np.errstate(divide="ignore", invalid="ignore"):
        return volumes / bulk, volumes < np.maximum(least, arrays.values["MINPVV"])


def pinched(
    keywords: list[Keyword], heights: Array, active: Mask, small: Mask, notes: list[str]
) -> Joints:
    """The cells that PINCH joins, across thin inactive ones, `small` ones and gaps."""
    found = records_of(keywords, "PINCH", 5)
    given, line = found[-1] if found else ([""] * 5, keywords[0].line)
    heights = np.broadcast_to(heights, 2 * np.array(active.shape))
    ends = heights.reshape(-1, active.shape[1], 2, active.shape[2], 2).mean(axis=(2, 4))
    thickness = abs(ends[1::2] - ends[::2])
    counted = np.cumsum(thickness * ~(active | small & (given[1] != "NOGAP")), axis=0)
    empty = np.cumsum(np.insert(abs(ends[2::2] - ends[1:-1:2]), 0, 0.0, axis=0), axis=0)
    j, i, k = np.nonzero(active.transpose(1, 2, 0))
    pairs = np.flatnonzero((np.diff(j) == 0) & (np.diff(i) == 0))
    upper, lower = ((k[at], j[at], i[at]) for at in (pairs, pairs + 1))
    joined = (lower[0] - upper[0] > 1) | parted(heights, active)[..., 2][upper]
    joined &= counted[lower] - counted[upper] <= number_in(given[0] or "0.001", line)
    joined &= empty[lower] - empty[upper] <= number_in(given[2] or "1e20", line)
    if (count := np.count_nonzero(joined)) and "ALL" in given[3:]:
        notes.append("the option ALL of PINCH is not applied: only the two active cells count")
    cells = np.column_stack([np.ravel_multi_index(at, active.shape) for at in (upper, lower)])
    return Joints(cells[joined], np.full(count, 2), np.ones((count, 2)), np.zeros(count))
