"""A tall sparse matrix whose rows come in groups with the same columns."""

import numpy as np
from scipy import sparse

from ..support.parallel import Array, Indices


class RowBlocks:
    """Each group is a dense block, and blocks of one shape make one stack for BLAS.

    So a product reads no index for an entry, and is about twice as quick as by sparse rows.

    Args:
        entries: Those of each row of the matrix, each in its slot.
        groups: The group of each row.
        columns: For each group and slot, the column of that entry, or -1 if there is none.
        width: The number of columns.
    """

    def __init__(self, entries: Array, groups: Indices, columns: Indices, width: int) -> None:
        self.shape = len(groups), width
        sizes, lengths = np.bincount(groups, minlength=len(columns)), (columns >= 0).sum(axis=1)
        by_shape = np.lexsort([sizes, lengths])
        sizes, lengths, columns = sizes[by_shape], lengths[by_shape], columns[by_shape]
        self._order = np.argsort(np.argsort(by_shape)[groups], kind="stable")
        self._places = np.empty_like(self._order)
        self._places[self._order] = np.arange(len(groups))
        slots = np.argsort(np.where(columns < 0, width, columns), axis=1)
        columns = np.take_along_axis(columns, slots, axis=1)
        self._columns, self._lengths = columns[columns >= 0].astype(np.intp), lengths
        self._starts = [np.cumsum([0, *counts]) for counts in (sizes, lengths, sizes * lengths)]
        self._values = np.empty(self._starts[2][-1])

        rows, _, values = (at.tolist() for at in self._starts)
        for k, length in enumerate(lengths.tolist()):
            block = entries.take(self._order[rows[k] : rows[k + 1]], axis=0)
            self._values[values[k] : values[k + 1]] = block.take(slots[k, :length], 1).ravel()

        self._stacks: list[tuple[Array, slice, slice]] = []
        changes = np.flatnonzero(np.diff(sizes, prepend=-1) | np.diff(lengths, prepend=-1))
        for first, last in zip(changes, [*changes[1:], len(sizes)], strict=False):
            members, own, part = (slice(at[first], at[last]) for at in self._starts)
            stack = self._values[part].reshape(last - first, sizes[first], lengths[first])
            self._stacks.append((stack, members, own))

    def __matmul__(self, vector: Array) -> Array:
        given, found = vector.take(self._columns), np.empty(self.shape[0])
        for stack, rows, columns in self._stacks:
            count, height, length = stack.shape
            part = found[rows].reshape(count, height, 1)
            np.matmul(stack, given[columns].reshape(count, length, 1), out=part)
        return found.take(self._places)

    def transposed_times(self, vector: Array) -> Array:
        given, found = vector.take(self._order), np.empty(len(self._columns))
        for stack, rows, columns in self._stacks:
            count, height, length = stack.shape
            part = found[columns].reshape(count, 1, length)
            np.matmul(given[rows].reshape(count, 1, height), stack, out=part)
        return np.bincount(self._columns, found, self.shape[1]).astype(float, copy=False)

    def rows(self, chosen: Indices) -> sparse.csr_array:
        places, (first_row, first_column, first_value) = self._places[chosen], self._starts
        group = np.searchsorted(first_row, places, side="right") - 1
        lengths = self._lengths[group]
        pointers = np.concatenate([[0], np.cumsum(lengths)])

        def runs(starts: Indices) -> Indices:
            return np.repeat(starts - pointers[:-1], lengths) + np.arange(pointers[-1])

        values = self._values[runs(first_value[group] + (places - first_row[group]) * lengths)]
        columns = self._columns[runs(first_column[group])]
        kind = sparse.get_index_dtype(maxval=max(len(values), *self.shape))
        arrays = values, columns.astype(kind), pointers.astype(kind)
        return sparse.csr_array(arrays, (len(places), self.shape[1]))
