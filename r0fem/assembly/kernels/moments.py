"""The matrices L and R, which tie the polynomials at one end of a kernel to the functions of the mesh."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from r0fem.assembly.functions import Setting
from r0fem.assembly.intervals import slices
from r0fem.assembly.kernels.basis import TensorBasis
from r0fem.assembly.kernels.overlaps import Overlaps
from r0fem.linalg.layout import Layout
from r0fem.linalg.sparse import Sparse
from r0fem.linalg.summation import RowSum
from r0fem.model.coefficient import Coefficient
from r0fem.spaces.dofmap import DofMap
from r0fem.spaces.points import Points

# Bounds the values of the panels' basis that are held at once.
_VALUES_PER_BATCH = 2_000_000


class Moments(NamedTuple):
    """The matrix ∫ v_i f ψ_a, and the vector ∫ f ψ_a, which is whole on every rank."""

    matrix: Sparse
    totals: np.ndarray


@dataclass(frozen=True, eq=False)
class End:
    """One end of a kernel: a compartment's functions v_i, the end's own `factor` f, and the `basis` ψ_a on panels.

    `rules` integrate over this rank's cells, or over an edge that the term enters through. `layout` shares the ψ_a.
    On triangles with `overlaps`, their projections stand for the ψ_a.
    """

    compartment: str
    dofmap: DofMap
    factor: Coefficient
    setting: Setting
    rules: Iterable[Points]
    basis: TensorBasis
    layout: Layout
    overlaps: Overlaps | None = None

    def moments(self, t: float, with_totals: bool = False) -> Moments:
        """Collective. The totals are 0 unless they are asked for."""
        comm = self.layout.comm
        matrix = RowSum(self.dofmap.layout, self.layout)
        totals = np.zeros(self.basis.size)
        with comm.together():
            for points in self.rules:
                for batch in self._batches(points, t):
                    batch.add_to(matrix)
                    if with_totals:
                        totals += batch.totals(len(totals))
        return Moments(matrix.matrix(), comm.sum(totals))

    def times_factor(self, coefficients: np.ndarray, points: Points, t: float) -> np.ndarray:
        """The function f Σ_a coefficients[a] ψ_a, as (points, cells)."""
        numbers, values = self.basis.at([np.broadcast_to(x, points.shape).ravel() for x in points.x])
        expanded = (coefficients[numbers] * values).sum(axis=1).reshape(points.shape)
        if self.overlaps:
            cell, overlap = self.overlaps.of_cells(points.cells)
            local = self.overlaps.projections[overlap] @ coefficients[self.overlaps.numbers[overlap]][:, :, None]
            cut, starts = np.unique(cell, return_index=True)
            expanded[:, cut] = (self.overlaps.functions(points)[cut] @ np.add.reduceat(local, starts))[..., 0].T
        return expanded * self.setting.evaluate(self.factor, points, t)

    def _batches(self, points: Points, t: float) -> Iterable[_Batch | _Blocks]:
        count, cells = points.shape
        dofs = self.dofmap.of_cells(self.compartment, points.cells)
        functions = points.table(self.dofmap.degree, False)[0]
        functions = np.broadcast_to(functions, (dofs.shape[1], count, cells)).transpose(2, 0, 1)
        weights = self.setting.evaluate(self.factor, points, t) * points.measure * points.rule
        weights = np.broadcast_to(weights, points.shape).T
        coordinates = [np.broadcast_to(x, points.shape).T for x in points.x]

        whole = np.arange(cells)
        if self.overlaps:
            cell, overlap = self.overlaps.of_cells(points.cells)
            cut, index = np.unique(cell, return_inverse=True)
            whole = np.setdiff1d(whole, cut)
            weighted = self.overlaps.functions(points)[cut] * weights[cut, :, None]
            in_cells = functions[cut] @ weighted
            totals = weighted.sum(axis=1, keepdims=True)
            for part in slices(len(cell), _VALUES_PER_BATCH // (dofs.shape[1] * self.basis.functions_per_panel)):
                projections = self.overlaps.projections[overlap[part]]
                numbers = self.overlaps.numbers[overlap[part]]
                blocks = in_cells[index[part]] @ projections
                yield _Blocks(dofs[cell[part]], numbers, blocks, totals[index[part]] @ projections)

        for part in slices(len(whole), _VALUES_PER_BATCH // (count * self.basis.functions_per_panel)):
            batch = whole[part]
            numbers, values = self.basis.at([x[batch].ravel() for x in coordinates])
            values *= weights[batch].reshape(-1, 1)
            by_cell = (-1, count, self.basis.functions_per_panel)
            yield _Batch(dofs[batch], functions[batch], numbers.reshape(by_cell), values.reshape(by_cell))


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Finished `blocks` (overlaps, i, a) with their rows and columns, and the integrals ∫ f ψ_a over each overlap."""

    dofs: np.ndarray
    numbers: np.ndarray
    blocks: np.ndarray
    integrals: np.ndarray

    def add_to(self, matrix: RowSum) -> None:
        matrix.add_blocks(self.dofs, self.numbers, self.blocks)

    def totals(self, size: int) -> np.ndarray:
        return np.bincount(self.numbers.ravel(), self.integrals.ravel(), size)


@dataclass(frozen=True, eq=False)
class _Batch:
    """Both bases at the quadrature points of some cells.

    The mesh's has the numbers `dofs` (cells, i) and the values `functions` (cells, i, points). That on the panels has
    the `numbers` (cells, points, a) and, times f and the quadrature's weights, the values `weighted`.
    """

    dofs: np.ndarray
    functions: np.ndarray
    numbers: np.ndarray
    weighted: np.ndarray

    def totals(self, size: int) -> np.ndarray:
        return np.bincount(self.numbers.ravel(), self.weighted.ravel(), size)

    def add_to(self, matrix: RowSum) -> None:
        """A triangle may reach into several panels. Each round takes one of them, for every cell that has one left."""
        # A panel is known by the number of its first function.
        panel = self.numbers[:, :, 0]
        pending = np.ones(panel.shape, bool)
        while pending.any():
            cells = np.flatnonzero(pending.any(axis=1))
            columns = self.numbers[cells, pending[cells].argmax(axis=1)]
            inside = panel[cells] == columns[:, :1]
            blocks = (self.functions[cells] * inside[:, None]) @ self.weighted[cells]
            matrix.add_blocks(self.dofs[cells], columns, blocks)
            pending[cells] &= ~inside
