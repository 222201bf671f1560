"""Adds up element matrices and vectors, over batches and over ranks.

A sum of rows is the sparse product Rᵀ E, where E stacks the rows and R sends each to its place, so no global sort
is needed. SciPy forms it for the rows that this rank owns, and PETSc for the few that belong to other ranks.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.engines import sparse_matrix
from r0fem.linalg.layout import Layout
from r0fem.linalg.sparse import Sparse

# A batch with this many entries is summed at once, while it is in the cache. For fewer, the overhead is larger.
_CONDENSED_FROM = 20_000


class _Rows(NamedTuple):
    """Rows of a matrix: their global `numbers`, which may repeat, and `lengths`; then their entries in order."""

    numbers: np.ndarray
    lengths: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def select(self, chosen: np.ndarray) -> "_Rows":
        entries = np.repeat(chosen, self.lengths)
        return _Rows(self.numbers[chosen], self.lengths[chosen], self.columns[entries], self.values[entries])


class RowSum:
    """A matrix in the making."""

    def __init__(self, rows: Layout, columns: Layout) -> None:
        self.rows = rows
        self.columns = columns
        self._index_type = _index_type(max(rows.size, columns.size))
        self._batches: list[_Rows] = []

    def add_blocks(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Add values[k, i, j] at (rows[k, i], columns[k, j]). A row or a column of -1 is dropped."""
        if rows.min() < 0 or columns.min() < 0:
            # Zeros go to a place that the batch has anyway, and vanish in the sum.
            values = np.where((rows >= 0)[:, :, None] & (columns >= 0)[:, None], values, 0.0)
            rows = np.where(rows < 0, max(rows.max(), 0), rows)
            columns = np.where(columns < 0, max(columns.max(), 0), columns)
        rows = rows.astype(self._index_type)
        columns = columns.astype(self._index_type)
        if values.size >= _CONDENSED_FROM:
            self._batches.append(_condensed_blocks(rows, columns, values))
            return
        lengths = np.full(rows.size, columns.shape[1], self._index_type)
        self._batches.append(_Rows(rows.ravel(), lengths, np.tile(columns, rows.shape[1]).ravel(), values.ravel()))

    def matrix(self) -> Sparse:
        """Collective. It uses the batches up."""
        if self.rows.comm.size > 1:
            self._move_rows_to_owners()
        numbers, stacked = _stacked(self._batches, self.columns.size)
        numbers -= self.rows.start
        total = _summed(numbers, self.rows.local, stacked)
        del stacked
        return sparse_matrix(self.rows, self.columns, total)

    def _move_rows_to_owners(self) -> None:
        foreign = []
        for index, batch in enumerate(self._batches):
            is_own = self.rows.owns(batch.numbers)
            if not is_own.all():
                foreign.append(batch.select(~is_own))
                self._batches[index] = batch.select(is_own)
        numbers, stacked = _stacked(foreign, self.columns.size)
        reached, placement = _compacted(placement_matrix(numbers, self.rows))
        sent = sparse_matrix(placement.rows, self.columns, stacked)
        received = placement.times(sent, transposed=True).csr
        self._batches.append(_Rows(reached, np.diff(received.indptr), received.indices, received.data))


def condensed(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the `values` (time nodes, entries) that belong to one row. Returns the rows and (rows, time nodes)."""
    distinct, positions = _renumbered(rows)
    sums = [np.bincount(positions, at_node, len(distinct)) for at_node in values]
    return distinct, np.stack(sums, axis=1)


def vector_sum(parts: list[tuple[np.ndarray, np.ndarray]], layout: Layout, width: int) -> np.ndarray:
    """This rank's rows (local, width) of the sum of all ranks' condensed parts. A row of -1 is dropped."""
    total = np.zeros((layout.local, width))
    foreign_rows = [np.empty(0, int)]
    foreign_values = [np.empty((0, width))]
    for rows, values in parts:
        is_own = layout.owns(rows)
        total[rows[is_own] - layout.start] += values[is_own]
        is_foreign = ~is_own & (rows >= 0)
        foreign_rows.append(rows[is_foreign])
        foreign_values.append(values[is_foreign])
    if layout.comm.size > 1:
        placement = placement_matrix(np.concatenate(foreign_rows), layout)
        total += placement.apply(np.concatenate(foreign_values), transposed=True)
    return total


def _index_type(largest: int) -> type[np.signedinteger]:
    return np.int32 if largest < 2**31 else np.int64


def placement_matrix(numbers: np.ndarray, layout: Layout) -> Sparse:
    """R, with a row for each of this rank's numbers and a 1 in that column. Collective."""
    count = len(numbers)
    ones = sp.csr_matrix((np.ones(count), numbers, np.arange(count + 1)), (count, layout.size))
    return sparse_matrix(Layout.of_parts(layout.comm, count), layout, ones)


def _compacted(placement: Sparse) -> tuple[np.ndarray, Sparse]:
    """The few columns of this rank that R reaches, and R on those alone. A product's cost follows its columns."""
    columns = placement.columns
    reached = np.flatnonzero(placement.apply(np.ones(placement.rows.local), transposed=True))
    compact = Layout.of_parts(columns.comm, len(reached))
    new_numbers = np.zeros(columns.local)
    new_numbers[reached] = np.arange(compact.start, compact.stop)
    return reached + columns.start, placement_matrix(placement.apply(new_numbers).astype(int), compact)


def _renumbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A short sorted list that holds the numbers, and where each stands in it."""
    low = numbers.min()
    high = numbers.max()
    if high - low <= 2 * numbers.size:
        # They nearly fill their range, which saves a sort.
        return np.arange(low, high + 1, dtype=numbers.dtype), numbers - low
    distinct, positions = np.unique(numbers, return_inverse=True)
    return distinct, positions.reshape(numbers.shape).astype(numbers.dtype)


def _summed(positions: np.ndarray, count: int, stacked: sp.csr_matrix) -> sp.csr_matrix:
    """Rᵀ E on this rank: row k of `stacked` is added to row positions[k] of a matrix with `count` rows."""
    pointers = np.arange(len(positions) + 1, dtype=positions.dtype)
    adder = sp.csc_matrix((np.ones(len(positions), np.int8), positions, pointers), shape=(count, len(positions)))
    return adder.tocsr() @ stacked


def _condensed_blocks(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> _Rows:
    targets, rows = _renumbered(rows)
    sources, columns = _renumbered(columns)
    pointers = np.arange(0, values.size + 1, columns.shape[1])
    arrays = values.ravel(), np.tile(columns, rows.shape[1]).ravel(), pointers
    total = _summed(rows.ravel(), len(targets), sp.csr_matrix(arrays, shape=(rows.size, len(sources))))
    return _Rows(targets, np.diff(total.indptr), sources[total.indices], total.data)


def _stacked(batches: list[_Rows], width: int) -> tuple[np.ndarray, sp.csr_matrix]:
    """The rows' numbers, and E. The list is emptied as it is copied, so that no entry is held twice."""
    row = sum(len(batch.numbers) for batch in batches)
    entry = sum(len(batch.values) for batch in batches)
    largest = max(entry, width, *(batch.numbers.max(initial=0) for batch in batches))
    index_type = _index_type(largest)
    numbers = np.empty(row, index_type)
    pointers = np.zeros(row + 1, index_type)
    columns = np.empty(entry, index_type)
    values = np.empty(entry)
    while batches:
        batch = batches.pop()
        rows = slice(row - len(batch.numbers), row)
        entries = slice(entry - len(batch.values), entry)
        numbers[rows] = batch.numbers
        pointers[1:][rows] = batch.lengths
        columns[entries] = batch.columns
        values[entries] = batch.values
        row = rows.start
        entry = entries.start
    np.cumsum(pointers, out=pointers)
    return numbers, sp.csr_matrix((values, columns, pointers), (len(numbers), width))
