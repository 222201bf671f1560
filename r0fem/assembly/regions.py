"""Where a form is integrated. A region gives this rank's part of its quadrature points, in batches."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from r0fem.assembly.integrator import Integrator
from r0fem.spaces.points import Points, in_cells
from r0fem.symbolic.expression import Expression


@dataclass(frozen=True)
class Batch:
    """Points in cells, or on one `side` of them. Between cells, `across` is how the neighbours see them."""

    points: Points
    side: int | None = None
    across: Points | None = None

    @property
    def views(self) -> list[Points]:
        """The points by scikit-fem's `w.idx`."""
        return [self.points] if self.across is None else [self.points, self.across]


class Region(Protocol):
    """Integrals over equal regions are assembled in one pass, so a region must be hashable."""

    def batches(self, integrator: Integrator) -> Iterator[Batch]: ...

    def at(self, moving: list[Expression], t: float) -> Region:
        """The region with rules that follow some moving jumps, where they are at the time t. Only cells are cut."""
        return self


@dataclass(frozen=True)
class InCells(Region):
    """The whole domain. The rules follow the jumps that stand still, and the `moving` ones at the time t."""

    moving: tuple[Expression, ...] = ()
    t: float = 0.0

    def batches(self, integrator: Integrator) -> Iterator[Batch]:
        if self.moving:
            return map(Batch, integrator.cell_rules_at(list(self.moving), self.t))
        return map(Batch, integrator.cell_rules)

    def at(self, moving: list[Expression], t: float) -> Region:
        return InCells(tuple(moving), t)


@dataclass(frozen=True)
class OnBoundary(Region):
    """A named edge, or else the whole boundary."""

    on: str | None = None

    def batches(self, integrator: Integrator) -> Iterator[Batch]:
        for side, cells in integrator.mesh.facets(self.on).items():
            for points in integrator.facet_rules(cells, side):
                yield Batch(points, side)


@dataclass(frozen=True)
class BetweenCells(Region):
    """These sides of every cell, where it has a neighbour. So a facet comes twice, once for each of its cells."""

    sides: tuple[int, ...]

    def batches(self, integrator: Integrator) -> Iterator[Batch]:
        for side in self.sides:
            yield from self._on_side(integrator, side)

    def _on_side(self, integrator: Integrator, side: int) -> Iterator[Batch]:
        mesh = integrator.mesh
        cells = integrator.dofmap.own_cells
        neighbours, their_sides = mesh.neighbours(cells, side)
        inner = neighbours >= 0
        # The cells of a batch share one reference rule, and so must their neighbours.
        for their_side in np.unique(their_sides[inner]).tolist():
            for points in integrator.facet_rules(cells[inner & (their_sides == their_side)], side):
                across, _ = mesh.neighbours(points.cells, side)
                yield Batch(points, side, in_cells(mesh, across, integrator.order, their_side))
