"""Where an eigenvalue's error comes from.

With A = B/λ − M and the right and left eigenfunctions u and z, interpolating both at a lower degree changes
ln λ by (z − I z)·A (u − I u) / z·M u, to leading order. The sum of that change's absolute values over the
cells and steps is the lower degree's error, and so overestimates the error at the degree that was solved.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from r0fem.spaces.dofmap import DofMap
from r0fem.spaces.timegrid import TimeGrid


@dataclass(frozen=True)
class Indicators:
    """Relative errors, for each part of the mesh that can be refined and for each time step; alike on all ranks."""

    space: list[np.ndarray]
    time: np.ndarray

    @property
    def in_space(self) -> float:
        return float(sum(part.sum() for part in self.space))

    @property
    def total(self) -> float:
        return self.in_space + float(self.time.sum())

    def __add__(self, other: Indicators) -> Indicators:
        return Indicators([a + b for a, b in zip(self.space, other.space, strict=True)], self.time + other.time)

    def __mul__(self, factor: float) -> Indicators:
        return Indicators([factor * part for part in self.space], factor * self.time)


@dataclass(frozen=True)
class Estimator:
    """Compares with `drop` degrees less. A part that the user has fixed is left out."""

    dofmap: DofMap
    time: TimeGrid
    drop: int
    in_space: bool
    in_time: bool

    def spatial_tails(self, vector: np.ndarray) -> list[np.ndarray]:
        """u − I u, for each direction in which the mesh can be refined."""
        if not self.in_space:
            return []
        unknowns, values = self.dofmap, self.dofmap.in_cells(vector)
        lowerings = unknowns.mesh.shape.lowerings(unknowns.degree, unknowns.degree - self.drop)
        return [unknowns.from_cells(values - lowering @ values) for lowering in lowerings]

    def temporal_tail(self, vector: np.ndarray, weighted: bool = False) -> np.ndarray:
        """u − I u in time. A left vector is `weighted`: it carries the weights of the time nodes."""
        time = self.time
        weights = time.weights if weighted else 1.0
        steps = (vector / weights).reshape(len(vector), time.count, time.stages)
        return (steps - steps @ time.lowering(time.degree - 2).T).reshape(vector.shape) * weights

    def collect(self, by_cell: list[np.ndarray], by_step: np.ndarray | None = None) -> Indicators:
        """From each direction's values on (compartments, own cells), and this rank's share of each step's."""
        unknowns, comm = self.dofmap, self.dofmap.comm
        parts = (
            unknowns.mesh.by_part(unknowns.own_cells, [np.abs(values).sum(axis=0) for values in by_cell])
            if by_cell
            else []
        )
        time = np.zeros(self.time.count) if by_step is None else np.abs(comm.sum(by_step)).sum(axis=0)
        return Indicators([comm.sum(part * 1.0) for part in parts], time)

    def _by_step(self, products: np.ndarray) -> np.ndarray:
        sums = np.array([products[self.dofmap.own(name)].sum(axis=0) for name in self.dofmap.spaces])
        return sums.reshape(len(sums), self.time.count, -1).sum(axis=2)

    def interpolation(
        self, apply: Callable[[np.ndarray], np.ndarray], right: np.ndarray, left: np.ndarray
    ) -> Indicators:
        """`apply` is A, and the vectors are scaled so that z·M u = 1."""
        pairs = zip(self.spatial_tails(right), self.spatial_tails(left), strict=True)
        by_cell = [self.dofmap.cell_sums(z * apply(u)) for u, z in pairs]
        if not self.in_time:
            return self.collect(by_cell)
        return self.collect(by_cell, self._by_step(self.temporal_tail(left, True) * apply(self.temporal_tail(right))))

    def size(self, change: np.ndarray) -> float:
        """The effect of z × (a change in A u). Errors of unrelated sign may cancel, as they do in the truth."""
        comm, sums = self.dofmap.comm, self.dofmap.cell_sums(change)
        return float(abs(comm.sum(sums.sum())) + 2 * comm.norm(sums))

    def quadrature(self, in_space: np.ndarray | None, in_time: np.ndarray | None) -> Indicators:
        """From z × (the change in A u under richer rules)."""
        by_cell = []
        if in_space is not None:
            sums, directions = np.abs(self.dofmap.cell_sums(in_space)), len(self.dofmap.mesh.shape.lowerings(2, 1))
            by_cell = [
                sums * self.size(in_space) / max(self.dofmap.comm.sum(sums.sum()), 1e-300) / directions
            ] * directions
        return self.collect(by_cell, None if in_time is None else self._by_step(in_time))

    def roughness(self, vector: np.ndarray, volumes: np.ndarray, weighted: bool = False) -> Indicators:
        """The relative L1 error of interpolating a function at the lower degree."""
        weights = np.abs(volumes) * (1.0 if weighted else self.time.shares)
        weights = weights / max(self.dofmap.comm.sum(np.abs(vector * weights).sum()), 1e-300)
        by_cell = [self.dofmap.cell_sums(np.abs(tail) * weights) for tail in self.spatial_tails(vector)]
        by_step = self._by_step(np.abs(self.temporal_tail(vector, weighted)) * weights) if self.in_time else None
        return self.collect(by_cell, by_step)
