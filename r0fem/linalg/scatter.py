"""Adds up element matrices and vectors, over batches and over ranks.

A sum of rows is the sparse product Rᵀ E, where E stacks the rows and R sends each to its place, so no global
sort is needed. Large batches are summed as they come, while they are in the cache. An index of -1 is dropped.
"""

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.sparse import Halo, Layout, Sparse

_CONDENSED_FROM = 20_000
Rows = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _renumbered(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A short sorted list that holds the numbers, and where each stands in it."""
    low, high = numbers.min(), numbers.max()
    if high - low > 2 * numbers.size:
        distinct, positions = np.unique(numbers, return_inverse=True)
        return distinct, positions.reshape(numbers.shape).astype(numbers.dtype)
    return np.arange(low, high + 1, dtype=numbers.dtype), numbers - low


def _summed(positions: np.ndarray, count: int, stacked: sp.csr_matrix) -> sp.csr_matrix:
    pointers = np.arange(len(positions) + 1, dtype=positions.dtype)
    adder = sp.csc_matrix((np.ones(len(positions), np.int8), positions, pointers), shape=(count, len(positions)))
    return adder.tocsr() @ stacked


class RowSum:
    """A matrix in the making. It keeps batches of rows as (global rows, lengths, columns, values)."""

    def __init__(self, rows: Layout, columns: Layout) -> None:
        self.rows, self.columns = rows, columns
        self.index_type = np.int32 if max(rows.size, columns.size) < 2**31 else np.int64
        self.batches: list[Rows] = []

    def add_blocks(self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Add values[k, i, j] at (rows[k, i], columns[k, j])."""
        if rows.min() < 0 or columns.min() < 0:
            values = values * (rows >= 0)[:, :, None] * (columns >= 0)[:, None]
            rows, columns = (np.where(numbers < 0, max(numbers.max(), 0), numbers) for numbers in (rows, columns))
        rows, columns, width = rows.astype(self.index_type), columns.astype(self.index_type), columns.shape[1]
        if values.size < _CONDENSED_FROM:
            lengths = np.full(rows.size, width, self.index_type)
            self.batches.append((rows.ravel(), lengths, np.tile(columns, rows.shape[1]).ravel(), values.ravel()))
            return
        (targets, rows), (sources, columns) = _renumbered(rows), _renumbered(columns)
        arrays = values.ravel(), np.tile(columns, rows.shape[1]).ravel(), np.arange(0, values.size + 1, width)
        total = _summed(rows.ravel(), len(targets), sp.csr_matrix(arrays, shape=(rows.size, len(sources))))
        self.batches.append((targets, np.diff(total.indptr), sources[total.indices], total.data))

    def _send_foreign_rows(self) -> None:
        layout, kept = self.rows, []
        parcels: list[list[Rows]] = [[] for _ in range(layout.comm.size)]
        for batch in self.batches:
            rows, lengths, columns, values = batch
            if layout.start <= rows.min() and rows.max() < layout.stop:
                kept.append(batch)
                continue
            owners = np.searchsorted(layout.offsets, rows, side="right") - 1
            for owner in np.unique(owners):
                mine, entries = owners == owner, np.repeat(owners == owner, lengths)
                parcels[owner].append((rows[mine], lengths[mine], columns[entries], values[entries]))
        self.batches = kept + [batch for parcel in layout.comm.exchange(parcels) for batch in parcel]

    def matrix(self) -> Sparse:
        """Collective. It uses the batches up."""
        if self.rows.comm.size > 1:
            self._send_foreign_rows()
        count, entries = (sum(len(batch[part]) for batch in self.batches) for part in (0, 2))
        index_type = self.index_type if entries < 2**31 else np.int64
        arrays = (
            np.empty(count, index_type),
            np.zeros(count + 1, index_type),
            np.empty(entries, index_type),
            np.empty(entries),
        )
        rows, pointers, columns, values = arrays
        while self.batches:
            batch = self.batches.pop()
            by_row, by_entry = slice(count - len(batch[0]), count), slice(entries - len(batch[2]), entries)
            rows[by_row], pointers[1:][by_row], columns[by_entry], values[by_entry] = batch
            count, entries = by_row.start, by_entry.start
        stacked = sp.csr_matrix((values, columns, np.cumsum(pointers, out=pointers)), (len(rows), self.columns.size))
        total = _summed(np.subtract(rows, self.rows.start, dtype=index_type), self.rows.local, stacked)
        total.sort_indices()
        return Sparse(self.rows, self.columns, total)


def condensed(rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add up the columns of `values` that belong to the same row."""
    distinct, positions = _renumbered(rows)
    return distinct, np.stack([np.bincount(positions, part, len(distinct)) for part in values], axis=1)


def vector_sum(parts: list[tuple[np.ndarray, np.ndarray]], layout: Layout, width: int) -> np.ndarray:
    """This rank's rows of the sum of all ranks' condensed parts."""
    halo = Halo(layout, np.concatenate([np.empty(0, int), *(rows for rows, _ in parts)]))
    total = np.zeros((halo.size + 1, width))
    for rows, values in parts:
        total[halo.positions(rows)] += values
    return halo.add_back(total[:-1])
