"""A population at one resolution: its degrees of freedom, and the quadrature rules that integrate over them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from r0fem.assembly.batched import Integrand, assemble
from r0fem.assembly.boundaries import BoundaryConditions
from r0fem.assembly.forms import PRODUCT
from r0fem.assembly.functions import Function, Setting
from r0fem.assembly.quadrature import CellRules
from r0fem.assembly.quality import Quality
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.sparse import Sparse
from r0fem.messages import ModelError
from r0fem.model.features import moving_switches, same_switches, spatial_switches
from r0fem.model.system import Flow, Inflow, Part, Population, System
from r0fem.spaces.dofmap import DofMap
from r0fem.spaces.points import Points, Space, batched
from r0fem.spaces.resolution import Resolution, sample_points, sample_times
from r0fem.symbolic.expression import Expression


class Integrator:
    """Each rank assembles its own cells, so most methods are collective.

    `like` lends its unknowns and its kernels' panels, so that vectors carry over from it.
    """

    def __init__(
        self,
        system: System,
        population: Population,
        resolution: Resolution,
        comm: Communicator,
        quality: Quality,
        background: Mapping[str, Function] | None = None,
        like: Self | None = None,
    ) -> None:
        self.system, self.population, self.resolution = system, population, resolution
        self.comm, self.quality, self.order = comm, quality, quality.points(resolution.degree)
        self.mesh, self.degree, self.time = resolution.mesh, resolution.degree, resolution.time
        self.sample_times = sample_times(resolution.time)
        self.setting = Setting(system.axes, system.values, background or {})
        self.boundaries = {
            name: BoundaryConditions(population.movement(name), self.mesh, resolution.schemes[name].by_form)
            for name in population.compartments
        }
        self.conditions_in_force: set[str] = set()
        self.dofmap: DofMap = (
            like.dofmap if like else DofMap({name: self._space(name) for name in self.boundaries}, comm)
        )
        self.tests = self.dofmap
        self.panel_choices: dict[str, Any] = like.panel_choices if like else {}
        self._like = like if like and like.mesh is self.mesh else None

    def _space(self, name: str) -> Space:
        continuous = self.resolution.schemes[name].continuous
        across = self.mesh.space(self.degree, continuous, {}).continuous_across
        fixed, used = self.boundaries[name].survey(self.setting, self.sample_times, across)
        self.conditions_in_force |= used
        flows = [part for part in self.population.parts if isinstance(part, Flow) and not part.is_zero]
        inlets: list[Flow | Inflow] = [*flows, *self.population.inflows]
        for inlet in inlets:
            if inlet.on and inlet.target == name:
                self.boundaries[name].check_inlet(inlet.on, inlet.place, self.setting, self.sample_times)
        space = self.mesh.space(self.degree, continuous, fixed)
        if not space.size:
            raise ModelError(f"cells: the Dirichlet edges leave {name} no unknowns. Use more cells or a higher degree.")
        return space

    @cached_property
    def _switches(self) -> list[Expression]:
        return spatial_switches(self.population.coefficients(), self.system.axes, self.mesh.is_tensor_grid)

    @cached_property
    def cell_rules(self) -> CellRules:
        like = self._like
        if (
            like
            and like.order == self.order
            and same_switches(self._switches, like._switches, self.sample(50).place(self.system.axes))
        ):
            return like.cell_rules
        return self._rules([], 0.0)

    def _rules(self, moving: list[Expression], t: float) -> CellRules:
        return CellRules(self.mesh, self.dofmap.own_cells, self.order, self.system.axes, self._switches + moving, t)

    def _moving_switches(self, parts: Sequence[Part]) -> list[Expression]:
        return moving_switches((item.formula for part in parts for item in part.coefficients), self.system.axes)

    def _own(self, cells: np.ndarray) -> np.ndarray:
        share = self.comm.share(self.mesh.count)
        return cells[(cells >= share.start) & (cells < share.stop)]

    def edge_rules(self, name: str) -> Iterator[Points]:
        for side, cells in self.mesh.facets(name).items():
            yield from batched(self.mesh, self._own(cells), self.order, side)

    def weighted_mass(self, name: str, rate: Callable[[Points], np.ndarray]) -> Sparse:
        batches = ([Integrand(name, name, points, points, {PRODUCT: rate(points)})] for points in self.cell_rules)
        return assemble(batches, self.tests, self.dofmap)

    def sample(self, most: int) -> Points:
        return sample_points(self.mesh, most, 8 if self.mesh.count * 8**self.mesh.dim < 8 * most else 2)
