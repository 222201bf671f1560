"""Where an eigenvalue's error comes from: a dual-weighted residual estimate with hierarchical surpluses.

Let A = B/λ − M, and let u and z be the right and left eigenfunctions, with z·M u = 1. Interpolating both at a lower
degree, by I, changes ln λ by (z − I z)·A (u − I u) to leading order; u − I u is the *hierarchical surplus*. The sum
of that change's absolute values over the cells and steps is the error at the lower degree, and so overestimates the
error at the degree that was solved. See Heuveline and Rannacher, "A posteriori error control for finite element
approximations of elliptic eigenvalue problems".

Vectors have shape (local unknowns, time nodes). Indicators are the same on all ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from r0fem.linalg.communicator import Communicator
from r0fem.spaces.dofmap import DofMap
from r0fem.spaces.timegrid import TimeGrid

# A function that is symmetric in a cell has no odd part, so dropping one degree could show nothing.
DEGREES_DROPPED = 2


@dataclass(frozen=True)
class Indicators:
    """Relative errors, with an array over the cells of each factor of the mesh, and one over the time steps.

    `space` is empty if the mesh is fixed, and `time` is 0 if the steps are.
    """

    space: list[np.ndarray]
    time: np.ndarray

    @property
    def in_space(self) -> float:
        return float(sum(part.sum() for part in self.space))

    @property
    def total(self) -> float:
        return self.in_space + float(self.time.sum())

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Indicators:
        return Indicators([function(part) for part in self.space], function(self.time))

    def __add__(self, other: Indicators) -> Indicators:
        space = [first + second for first, second in zip(self.space, other.space, strict=True)]
        return Indicators(space, self.time + other.time)

    def scaled_to(self, total: float) -> Indicators:
        """The same distribution with another total. Nothing stays nothing."""
        own = self.total
        return self.map(lambda part: part * (total / own)) if own else self


@dataclass(frozen=True)
class SpaceEstimator:
    """Compares with `drop` degrees less, along each factor of the mesh in turn. Groups have no error."""

    dofmap: DofMap
    drop: int

    def surpluses(self, vector: np.ndarray) -> list[np.ndarray]:
        """u − I u, for each factor that has an axis."""
        dofmap = self.dofmap
        values = dofmap.in_cells(vector)
        lowerings = dofmap.mesh.places.shape.lowerings(dofmap.degree, dofmap.degree - self.drop)
        return [dofmap.from_cells(values - lowering @ values) for lowering in lowerings]

    def by_cell(self, contributions: np.ndarray) -> np.ndarray:
        """For each of this rank's cells, the size of what it contributes. Compartments do not cancel."""
        return np.abs(self.dofmap.cell_sums(contributions)).sum(axis=0)

    def by_factor(self, by_cell: Sequence[np.ndarray]) -> list[np.ndarray]:
        """From values on this rank's cells for each factor with an axis, their sums over the cells of that factor."""
        mesh = self.dofmap.mesh
        sums = mesh.places.sum_by_factor(self.dofmap.own_cells // mesh.combinations, list(by_cell))
        of_groups = [np.zeros(group.count) for group in mesh.groups]
        return [self.dofmap.comm.sum(part.astype(float)) for part in sums] + of_groups

    def shared(self, by_cell: np.ndarray) -> list[np.ndarray]:
        """`by_factor`, for values that no factor can be blamed for more than another."""
        factors = len(self.dofmap.mesh.places.factors)
        return self.by_factor([by_cell / factors] * factors)

    def in_section(self, by_cell: np.ndarray) -> list[np.ndarray]:
        """The same, for values that an extruded axis is not to blame for."""
        mesh = self.dofmap.mesh.places
        share = by_cell / len(mesh.section.factors)
        return self.by_factor([share * (index != mesh.extruded) for index in range(len(mesh.factors))])

    def of_change(self, contributions: np.ndarray) -> list[np.ndarray]:
        """For a change in the contributions to z·A u."""
        by_cell = self.by_cell(contributions)
        total = self.dofmap.comm.sum(by_cell.sum())
        weight = likely_effect(contributions, self.dofmap) / total if total else 0.0
        return self.shared(weight * by_cell)


@dataclass(frozen=True)
class TimeEstimator:
    """Compares with DEGREES_DROPPED less in each step. `compartments` gives their rows in a vector."""

    time: TimeGrid
    comm: Communicator
    compartments: Sequence[slice]

    def surplus(self, vector: np.ndarray, is_left: bool) -> np.ndarray:
        """u − I u. A left vector carries the quadrature weights of the time nodes, which must not be interpolated."""
        time = self.time
        weights = time.weights if is_left else 1.0
        values = (vector / weights).reshape(len(vector), time.count, time.stages)
        lowered = values @ time.lowering(time.degree - DEGREES_DROPPED).T
        return (values - lowered).reshape(vector.shape) * weights

    def by_step(self, contributions: np.ndarray) -> np.ndarray:
        """For each step, the size of what it contributes. Compartments do not cancel."""
        by_node = np.array([contributions[rows].sum(axis=0) for rows in self.compartments])
        sums = by_node.reshape(len(by_node), self.time.count, self.time.stages).sum(axis=2)
        return np.abs(self.comm.sum(sums)).sum(axis=0)


@dataclass(frozen=True)
class Estimator:
    """Space and time together. One that the user has fixed, or that the model lacks, is None."""

    space: SpaceEstimator | None
    time: TimeEstimator | None
    grid: TimeGrid
    comm: Communicator

    @classmethod
    def of(cls, dofmap: DofMap, grid: TimeGrid, drop: int, in_space: bool, in_time: bool) -> Estimator:
        space = SpaceEstimator(dofmap, drop) if in_space else None
        compartments = [dofmap.own(name) for name in dofmap.spaces]
        time = TimeEstimator(grid, dofmap.comm, compartments) if in_time else None
        return cls(space, time, grid, dofmap.comm)

    def _indicators(self, by_cell: list[np.ndarray], in_time: np.ndarray | None) -> Indicators:
        space = self.space.by_factor(by_cell) if self.space else []
        return Indicators(space, self._by_step(in_time))

    def _by_step(self, contributions: np.ndarray | None) -> np.ndarray:
        if self.time is None or contributions is None:
            return np.zeros(self.grid.count)
        return self.time.by_step(contributions)

    def interpolation(
        self, residual: Callable[[np.ndarray], np.ndarray], right: np.ndarray, left: np.ndarray
    ) -> Indicators:
        """|(z − I z)·A (u − I u)| on each cell and step, where `residual` applies A."""
        by_cell = []
        if self.space:
            for u, z in zip(self.space.surpluses(right), self.space.surpluses(left), strict=True):
                by_cell.append(self.space.by_cell(z * residual(u)))
        in_time = None
        if self.time:
            in_time = self.time.surplus(left, is_left=True) * residual(self.time.surplus(right, is_left=False))
        return self._indicators(by_cell, in_time)

    def quadrature(self, in_space: np.ndarray, in_time: np.ndarray) -> Indicators:
        """From the changes in the contributions to z·A u under richer rules in space, and in time."""
        return Indicators(self.space.of_change(in_space) if self.space else [], self._by_step(in_time))

    def roughness(self, vector: np.ndarray, volumes: np.ndarray, is_left: bool = False) -> Indicators:
        """The relative L1 error of interpolating one function at the lower degree."""
        weights = np.abs(volumes) if is_left else np.abs(volumes) * self.grid.shares
        weights = weights / (self.comm.sum(np.abs(vector * weights).sum()) or 1.0)
        by_cell = []
        if self.space:
            by_cell = [self.space.by_cell(np.abs(surplus) * weights) for surplus in self.space.surpluses(vector)]
        in_time = np.abs(self.time.surplus(vector, is_left)) * weights if self.time else None
        return self._indicators(by_cell, in_time)


def likely_effect(contributions: np.ndarray, dofmap: DofMap) -> float:
    """What a change in the contributions to z·A u may do to ln λ.

    The cells' parts have unrelated signs and cancel, as they do in the truth. Their sum could vanish by chance, so
    two standard deviations of such a sum are added.
    """
    sums = dofmap.cell_sums(contributions)
    return float(abs(dofmap.comm.sum(sums.sum())) + 2 * dofmap.comm.norm(sums))
