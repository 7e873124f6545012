"""What the readers of mesh files return."""

from dataclasses import dataclass, field

import meshio
import numpy as np
from numpy.typing import NDArray

from ...support.errors import InputError
from ...support.parallel import Array, Indices

# One integer names a group: its number times this, plus the index of its set.
MOST_SETS = 2**20
# An attribute with more values than this numbers the cells, and is no tag.
MOST_TAGS = 1000


@dataclass
class Elements:
    """What a mesh file holds, or one rank's run of the rows of each of its arrays.

    Attributes:
        points: Three coordinates for each node.
        blocks: Elements of any dimension, with nodes in VTK's order. They may repeat.
        starts: For each block, the place of its first row among all elements of the file.
        groups: For each block, the rows in each group, by the index of its set and its number.
        names: The names of the groups, by dimension and number.
        sets: The name of each set of tags, and whether its groups also go by their bare numbers.
        notes: What the file holds that was not read.
    """

    points: Array = field(default_factory=lambda: np.empty((0, 3)))
    blocks: list[meshio.CellBlock] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    groups: list[dict[tuple[int, int], Indices]] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    sets: list[tuple[str, bool]] = field(default_factory=lambda: [("", True)])
    notes: list[str] = field(default_factory=list)

    def of_kind(self, kind: str, corners: int) -> tuple[NDArray[np.int64], Indices]:
        """The nodes of the elements of one kind, and the place of each in the file."""
        nodes, places = [np.empty((0, corners), np.int64)], [np.empty(0, np.int64)]
        for i in self._blocks_of(kind, corners):
            nodes.append(self.blocks[i].data)
            places.append(self.starts[i] + np.arange(len(self.blocks[i])))
        return np.concatenate(nodes), np.concatenate(places)

    def members(self, kind: str, corners: int) -> tuple[NDArray[np.int64], Indices]:
        """The nodes of the elements of one kind, once for each of their groups, and its code."""
        nodes, numbers = [np.empty((0, corners), np.int64)], [np.empty(0, np.int64)]
        for i in self._blocks_of(kind, corners):
            for (index, number), rows in self.groups[i].items():
                nodes.append(self.blocks[i].data[rows])
                numbers.append(np.full(len(rows), number * MOST_SETS + index))
        return np.concatenate(nodes), np.concatenate(numbers)

    def _blocks_of(self, kind: str, corners: int) -> list[int]:
        found = [i for i, block in enumerate(self.blocks) if block.type == kind]
        if any(self.blocks[i].data.shape[1:] != (corners,) for i in found):
            raise InputError(f"it is damaged: its {kind} elements do not have {corners} nodes")
        return found


def rows_by_value(values: NDArray) -> dict[int, Indices]:
    """Where each distinct value stands in an array of whole numbers."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts)[1:], strict=True))
