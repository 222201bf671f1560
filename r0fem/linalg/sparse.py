"""Matrices distributed by rows. A vector is a NumPy array that holds this rank's rows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy

from r0fem.linalg.communicator import Communicator

_TAG = 7130
_SLAB_ROWS = 16384


class Layout:
    """Which rank owns which rows: each has one contiguous range."""

    def __init__(self, comm: Communicator, offsets: Any) -> None:
        self.comm, self.offsets = comm, np.asarray(offsets, dtype=np.int64)
        self.start, self.stop = int(self.offsets[comm.rank]), int(self.offsets[comm.rank + 1])
        self.local, self.size = self.stop - self.start, int(self.offsets[-1])

    @classmethod
    def even(cls, comm: Communicator, size: int, grain: int = 1) -> Layout:
        """Equal shares, each a multiple of `grain` rows."""
        return cls(comm, -(-(size // grain) * np.arange(comm.size + 1) // comm.size) * grain)

    @classmethod
    def of_parts(cls, comm: Communicator, local: int) -> Layout:
        return cls(comm, np.cumsum([0, *comm.allgather(local)]))

    def times(self, count: int) -> Layout:
        """The layout with `count` consecutive rows in place of each."""
        return Layout(self.comm, self.offsets * count)

    def whole(self) -> Layout:
        return Layout(self.comm.alone, [0, self.size])

    def by_owner(self, rows: np.ndarray) -> list[slice]:
        """Split sorted global rows by the rank that owns them."""
        cuts = np.searchsorted(rows, self.offsets)
        return [slice(cuts[rank], cuts[rank + 1]) for rank in range(self.comm.size)]


class Halo:
    """The rows of other ranks that this rank needs. An extended vector is its own rows, then those."""

    def __init__(self, layout: Layout, wanted: np.ndarray) -> None:
        self.layout = layout
        self.ghosts = np.unique(wanted[(wanted >= layout.stop) | ((wanted < layout.start) & (wanted >= 0))])
        self.size = layout.local + len(self.ghosts)
        self._incoming = layout.by_owner(self.ghosts)
        asked = layout.comm.exchange([self.ghosts[part] for part in self._incoming])
        self._outgoing = [rows - layout.start for rows in asked]

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Where global rows stand in an extended vector. Negative ones give -1."""
        layout = self.layout
        found = rows - rows.dtype.type(layout.start)
        foreign = (found < 0) | (found >= layout.local)
        others = rows[foreign]
        found[foreign] = np.where(others < 0, -1, layout.local + np.searchsorted(self.ghosts, others))
        return found

    def extend(self, vector: np.ndarray) -> np.ndarray:
        if self.layout.comm.size == 1:
            return vector
        extended = np.empty((self.size, *vector.shape[1:]), vector.dtype)
        extended[: len(vector)] = vector
        ghosts = extended[len(vector) :]
        self._swap([vector[rows] for rows in self._outgoing], [ghosts[part] for part in self._incoming])
        return extended

    def add_back(self, extended: np.ndarray) -> np.ndarray:
        """The transpose of `extend`. It overwrites its argument."""
        if self.layout.comm.size == 1:
            return extended
        own, ghosts = extended[: self.layout.local], extended[self.layout.local :]
        received = [np.empty((len(rows), *own.shape[1:]), own.dtype) for rows in self._outgoing]
        self._swap([ghosts[part] for part in self._incoming], received)
        for rows, values in zip(self._outgoing, received, strict=True):
            own[rows] += values
        return own

    def extend_matrix(self, rows: sp.csr_matrix) -> sp.csr_matrix:
        if self.layout.comm.size == 1:
            return rows
        return sp.vstack([rows, *self.layout.comm.exchange([rows[asked] for asked in self._outgoing])], format="csr")

    def add_back_matrix(self, extended: sp.csr_matrix) -> sp.csr_matrix:
        layout = self.layout
        if layout.comm.size == 1:
            return extended
        ghosts = extended[layout.local :]
        received = sp.vstack(layout.comm.exchange([ghosts[part] for part in self._incoming]), format="coo")
        own = _first_rows(extended, layout.local)
        if not received.nnz:
            return own
        rows = np.concatenate(self._outgoing)[received.row]
        return own + sp.csr_matrix((received.data, (rows, received.col)), shape=own.shape)

    def _swap(self, sent: list[np.ndarray], received: list[np.ndarray]) -> None:
        comm = self.layout.comm.mpi
        sent = [np.ascontiguousarray(part) for part in sent]
        requests = [comm.Irecv(part, rank, _TAG) for rank, part in enumerate(received) if len(part)]
        requests += [comm.Isend(part, rank, _TAG) for rank, part in enumerate(sent) if len(part)]
        for request in requests:
            request.Wait()


def _first_rows(matrix: sp.csr_matrix, count: int) -> sp.csr_matrix:
    end = matrix.indptr[count]
    return sp.csr_matrix(
        (matrix.data[:end], matrix.indices[:end], matrix.indptr[: count + 1]), (count, matrix.shape[1])
    )


class Sparse:
    """A sparse matrix: this rank's rows, with global column numbers. Its products are collective."""

    def __init__(self, rows: Layout, columns: Layout, csr: sp.csr_matrix) -> None:
        self.rows, self.columns, self.csr = rows, columns, csr
        self._projections: dict[Sparse, Sparse] = {}

    @cached_property
    def _halo(self) -> Halo:
        return Halo(self.columns, self.csr.indices if self.rows.comm.size > 1 else np.empty(0, int))

    @cached_property
    def _local(self) -> sp.csr_matrix:
        if self.rows.comm.size == 1:
            return self.csr
        # The values are shared, so SciPy must find no reason to reorder them later.
        self.csr.sum_duplicates()
        columns = self._halo.positions(self.csr.indices)
        return sp.csr_matrix((self.csr.data, columns, self.csr.indptr), shape=(self.rows.local, self._halo.size))

    @cached_property
    def _local_transposed(self) -> sp.csc_matrix:
        return self._local.T

    @cached_property
    def entries(self) -> int:
        return int(self.rows.comm.sum(self.csr.nnz))

    @cached_property
    def dense(self) -> np.ndarray:
        return self.csr.toarray()

    def has_pattern_of(self, others: list[Sparse]) -> bool:
        def equal(first: np.ndarray, second: np.ndarray) -> bool:
            return first.shape == second.shape and (np.may_share_memory(first, second) or np.array_equal(first, second))

        own = self.csr
        same = all(equal(other.csr.indptr, own.indptr) and equal(other.csr.indices, own.indices) for other in others)
        return all(self.rows.comm.allgather(same and own.has_canonical_format))

    def with_values(self, values: np.ndarray) -> Sparse:
        """A matrix of the same pattern."""
        csr, local = (
            sp.csr_matrix((values, part.indices, part.indptr), part.shape) for part in (self.csr, self._local)
        )
        other = Sparse(self.rows, self.columns, csr)
        other._halo, other._local = self._halo, local
        return other

    def apply(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        if np.iscomplexobj(vectors):
            return self.apply(np.ascontiguousarray(vectors).view(float), transposed).view(complex)
        if transposed:
            return self._halo.add_back(self._local_transposed @ vectors)
        return self._local @ self._halo.extend(vectors)

    def times(self, other: Sparse, transposed: bool = False) -> Sparse:
        """The matrix A·other, or Aᵀ·other."""
        if transposed:
            product = self._local_transposed.tocsr() @ other.csr
            return Sparse(self.columns, other.columns, self._halo.add_back_matrix(product))
        return Sparse(self.rows, other.columns, self._local @ self._halo.extend_matrix(other.csr))

    def transpose(self) -> Sparse:
        identity = sp.eye(self.rows.local, self.rows.size, self.rows.start, format="csr") if self.rows.local else None
        empty = sp.csr_matrix((0, self.rows.size))
        return self.times(Sparse(self.rows, self.rows, empty if identity is None else identity), transposed=True)

    def projected(self, prolongation: Sparse) -> Sparse:
        """The Galerkin product Pᵀ A P."""
        if prolongation not in self._projections:
            self._projections[prolongation] = prolongation.times(self.times(prolongation), transposed=True)
        return self._projections[prolongation]

    def magnitudes(self, vectors: np.ndarray) -> np.ndarray:
        """The product with |A|, taken entry by entry."""
        local, extended, image = self._local, self._halo.extend(vectors), np.empty((self.rows.local, vectors.shape[1]))
        # In slabs, so as not to copy a large matrix.
        for start in range(0, self.rows.local, _SLAB_ROWS):
            pointers = local.indptr[start : start + _SLAB_ROWS + 1]
            entries = slice(pointers[0], pointers[-1])
            arrays = np.abs(local.data[entries]), local.indices[entries], pointers - pointers[0]
            image[start : start + _SLAB_ROWS] = sp.csr_matrix(arrays, (len(pointers) - 1, local.shape[1])) @ extended
        return image

    def adjoint(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Aᵀz as accurately as it can be had, and the sum of magnitudes that bounds its round-off."""
        local = self._local
        absolute = sp.csc_matrix((np.abs(local.data), local.indices, local.indptr), shape=local.shape[::-1])
        return self.apply(vectors, transposed=True), self._halo.add_back(absolute @ np.abs(vectors))

    def diagonal(self) -> np.ndarray:
        return self.csr.diagonal(self.rows.start) if self.rows.local else np.empty(0)

    def explicit(self) -> Sparse:
        return self

    def whole(self) -> Sparse:
        """A full copy on every rank."""
        if self.rows.comm.size == 1:
            return self
        return type(self)(
            self.rows.whole(), self.columns.whole(), sp.vstack(self.rows.comm.allgather(self.csr), format="csr")
        )


class Conservative(Sparse):
    """A matrix of movement, whose columns add up to 0 except next to a Dirichlet edge.

    Its entries can dwarf the rates, so their round-off would act as a loss. Differences of z remove that.
    """

    def adjoint(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        local, halo = self._local, self._halo
        extended, rows = halo.extend(vectors), np.repeat(np.arange(self.rows.local), np.diff(local.indptr))
        sums = np.zeros((2, halo.size, vectors.shape[1]))
        for node, column in enumerate(extended.T):
            terms = local.data * (column[rows] - column[local.indices])
            sums[:, :, node] = [np.bincount(local.indices, part, halo.size) for part in (terms, np.abs(terms))]
        leaks, sizes = super().adjoint(np.ones((self.rows.local, 1)))
        leaking = np.abs(leaks) > 1e-12 * sizes
        return halo.add_back(sums[0]) + leaking * leaks * vectors, halo.add_back(sums[1]) + leaking * sizes * np.abs(
            vectors
        )


def combine(terms: list[tuple[float, Sparse]]) -> Sparse:
    """The sum of weight × matrix. Matrices of one pattern share it with their sum. Collective."""
    (weight, first), *rest = terms
    if not rest and weight == 1:
        return first
    if not first.has_pattern_of([matrix for _, matrix in rest]):
        return Sparse(
            first.rows, first.columns, sum((weight * other.csr for weight, other in rest), weight * first.csr)
        )
    values = weight * first.csr.data
    for weight, matrix in rest if len(values) else ():
        values = daxpy(matrix.csr.data, values, a=weight)
    return first.with_values(values)


def sparse_matrix(rows: Layout, columns: Layout, csr: sp.csr_matrix) -> Sparse:
    """The matrix of which `csr` holds this rank's rows, with global column numbers. Collective."""
    return Sparse(rows, columns, csr)


def conservative(matrix: Sparse) -> Sparse:
    """The same matrix, marked as one of movement."""
    return Conservative(matrix.rows, matrix.columns, matrix.csr)
