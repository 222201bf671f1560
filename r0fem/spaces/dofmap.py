"""The numbering of all compartments' unknowns over the ranks."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.sparse import Layout, Sparse, sparse_matrix
from r0fem.spaces.panels import rows_matrix
from r0fem.spaces.points import Cells, Space


class DofMap:
    """Each rank owns an even share of every compartment, and keeps its shares one after another."""

    def __init__(self, spaces: dict[str, Space], comm: Communicator) -> None:
        self.spaces, self.comm = spaces, comm
        first = next(iter(spaces.values()))
        self.mesh: Cells = first.mesh
        self.degree = first.degree
        self._shares = {name: Layout.even(comm, space.size, space.grain) for name, space in spaces.items()}
        counts = np.array([np.diff(share.offsets) for share in self._shares.values()])
        self.layout = Layout(comm, np.append(0, np.cumsum(counts.sum(axis=0))))
        self._starts = dict(zip(spaces, self.layout.offsets[:-1] + np.cumsum(counts, axis=0) - counts, strict=True))
        self.index_type = np.int32 if self.layout.size < 2**31 else np.int64

    @cached_property
    def own_cells(self) -> np.ndarray:
        share = self.comm.share(self.mesh.count)
        return np.arange(share.start, share.stop)

    def own(self, name: str) -> slice:
        """Where a compartment stands in this rank's part of a vector."""
        start = self._starts[name][self.comm.rank] - self.layout.start
        return slice(start, start + self._shares[name].local)

    def numbers(self, name: str, dofs: np.ndarray) -> np.ndarray:
        """The global numbers of a compartment's unknowns; -1 stays -1."""
        offsets = self._shares[name].offsets
        shifts = self._starts[name] - offsets[:-1]
        if not dofs.size:
            return dofs.astype(self.index_type)
        low, high = np.searchsorted(offsets, [max(dofs.min(), 0), max(dofs.max(), 0)], side="right") - 1
        owner = low if low == high else np.searchsorted(offsets, dofs, side="right") - 1
        numbers = (dofs + shifts[np.minimum(owner, len(shifts) - 1)]).astype(self.index_type)
        return np.where(dofs < 0, self.index_type(-1), numbers) if self.spaces[name].fixed else numbers

    def of_cells(self, name: str, cells: np.ndarray) -> np.ndarray:
        return self.numbers(name, self.spaces[name].dofs(cells))

    def compartment_of(self, numbers: np.ndarray) -> np.ndarray:
        starts = np.array(list(self._starts.values())).T.ravel()
        return (np.searchsorted(starts, numbers, side="right") - 1) % len(self.spaces)

    def gathered(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Each compartment's whole vector, on every rank."""
        return {name: self.comm.concatenate(vector[self.own(name)]) for name in self.spaces}

    @cached_property
    def _incidence(self) -> Sparse:
        numbers = np.array([self.of_cells(name, self.own_cells) for name in self.spaces]).reshape(-1, 1)
        matrix = rows_matrix(np.maximum(numbers, 0), (numbers >= 0) * 1.0, self.layout.size)
        return sparse_matrix(Layout.of_parts(self.comm, len(numbers)), self.layout, matrix)

    @cached_property
    def _multiplicity(self) -> np.ndarray:
        return self._incidence.apply(np.ones((self._incidence.rows.local, 1)), transposed=True)

    def in_cells(self, vector: np.ndarray) -> np.ndarray:
        """The values (compartments, own cells, nodes, time nodes) of a vector."""
        nodes = self.mesh.shape.nodes(self.degree).shape[1]
        return self._incidence.apply(vector).reshape(len(self.spaces), len(self.own_cells), nodes, vector.shape[1])

    def from_cells(self, values: np.ndarray) -> np.ndarray:
        """The vector with these values, averaged where cells meet."""
        return self._incidence.apply(values.reshape(-1, values.shape[-1]), transposed=True) / self._multiplicity

    def cell_sums(self, vector: np.ndarray) -> np.ndarray:
        """Share out a vector's entries, summed over time, among (compartments, own cells)."""
        return self.in_cells(vector.sum(axis=1, keepdims=True) / self._multiplicity).sum(axis=(2, 3))

    def prolongation(self, coarse: DofMap) -> Sparse:
        blocks = []
        for name, space in self.spaces.items():
            share = self._shares[name]
            below: Any = coarse.spaces[name]
            block = space.interpolation(below, range(share.start, share.stop))
            arrays = block.data, coarse.numbers(name, block.indices), block.indptr
            blocks.append(sp.csr_matrix(arrays, shape=(share.local, coarse.layout.size)))
        return sparse_matrix(
            self.layout, coarse.layout, blocks[0] if len(blocks) == 1 else sp.vstack(blocks, format="csr")
        )
