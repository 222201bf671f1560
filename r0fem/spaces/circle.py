"""A wrapped axis as a factor: an interval whose two ends are one place, the *seam*.

The seam is always a node, so a coefficient may jump there. Formulas see the plain coordinate, between the two ends.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from r0fem.spaces.factor import Facets, Location, Neighbours
from r0fem.spaces.interval import HIGH_END, LOW_END, Interval, IntervalSpace


@dataclass(frozen=True, eq=False)
class Circle(Interval):
    """It has no edges, and its last cell is next to its first."""

    def locate(self, x: np.ndarray) -> Location:
        return super().locate(self.within(x))

    def within(self, x: np.ndarray) -> np.ndarray:
        """The same places, between the two ends. Each end stays on its own side of the seam."""
        low, high = self.nodes[[0, -1]]
        return np.where((x >= low) & (x <= high), x, low + (x - low) % self._length)

    def neighbours(self, cells: np.ndarray, side: int) -> Neighbours:
        if side == LOW_END:
            return Neighbours((cells - 1) % self.count, np.full(len(cells), HIGH_END))
        return Neighbours((cells + 1) % self.count, np.full(len(cells), LOW_END))

    def facets(self, name: str | None) -> Facets:
        return {}

    def space(self, degree: int, continuous: bool, fixed: Facets) -> IntervalSpace:
        if continuous:
            return _ClosedSpace(self, degree, continuous, fixed)
        return IntervalSpace(self, degree, continuous, fixed)

    def estimated_dofs(self, degree: int, continuous: bool) -> float:
        return self.count * (degree if continuous else degree + 1)


class _ClosedSpace(IntervalSpace):
    """Continuous polynomials, whose last node is their first."""

    @cached_property
    def _dofs(self) -> np.ndarray:
        dofs = np.add.outer(np.arange(self.interval.count) * self.degree, np.arange(self.degree + 1))
        dofs[-1, -1] = 0
        return dofs
