"""Quadrature over cells, with rules of their own for those that a jump runs through."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from r0fem.assembly.cutting import cut_rules
from r0fem.spaces.points import Cells, Points, at_reference, batched
from r0fem.symbolic.crossings import Labelling, labels
from r0fem.symbolic.expression import Expression

_FINE_MESH = 100_000


_MARGIN = 0.05


def labelling(
    mesh: Cells, cells: np.ndarray, axes: Sequence[str], switches: Sequence[Expression], t: float = 0.0
) -> Labelling:
    def label(items: np.ndarray, in_cube: np.ndarray) -> np.ndarray:
        points = at_reference(mesh, cells[items], mesh.shape.from_cube(in_cube)[0])
        return labels(switches, points.place(axes) | {"t": t}, points.shape)

    return label


class CellRules:
    """Quadrature over some cells, with rules of their own where a coefficient jumps or kinks inside."""

    def __init__(
        self,
        mesh: Cells,
        cells: np.ndarray,
        order: int,
        axes: Sequence[str],
        switches: list[Expression],
        t: float = 0.0,
    ) -> None:
        self.mesh, self.whole, self.order = mesh, cells, order
        self.cut = []
        if switches and len(cells):
            samples, depth = (3, 0) if mesh.count > _FINE_MESH else (order + 2, 3 if order > 4 else 0)
            cut, batches = cut_rules(
                labelling(mesh, cells, axes, switches, t), len(cells), mesh.dim, order + 1, samples, _MARGIN, depth
            )
            self.whole = cells[~cut]
            for items, in_cube, weights in batches:
                reference, determinant = mesh.shape.from_cube(in_cube)
                self.cut.append((cells[items], reference, weights * determinant))

    def __iter__(self) -> Iterator[Points]:
        yield from batched(self.mesh, self.whole, self.order)
        yield from (at_reference(self.mesh, *batch) for batch in self.cut)
