"""A population at one resolution: its unknowns, and its terms as pieces of a pencil."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from r0fem.assembly.batched import Integrand, assemble, assemble_load
from r0fem.assembly.coarsening import coarsening
from r0fem.assembly.delays import Lags, timing
from r0fem.assembly.forms import PRODUCT, between_cells, in_cell
from r0fem.assembly.functions import Function
from r0fem.assembly.integrator import Integrator
from r0fem.assembly.kernels import Kernel
from r0fem.assembly.pencil import KroneckerTerm, Pencil
from r0fem.assembly.quadrature import CellRules
from r0fem.assembly.separation import interpolative_decomposition
from r0fem.linalg.factored import Matrix
from r0fem.linalg.sparse import Sparse, conservative
from r0fem.messages import phase
from r0fem.model.system import Delay, Flow, Form, Movement, Part, Role, System
from r0fem.spaces.dofmap import DofMap
from r0fem.spaces.panels import Panels
from r0fem.spaces.points import Points, batched, in_cells
from r0fem.spaces.resolution import Resolution
from r0fem.symbolic.expression import product

Batches = Iterator[Iterable[Integrand]]


@dataclass(frozen=True)
class _Group:
    """What local parts must have in common to share matrices. `season` is a factor at the sampled times."""

    role: Role
    delay: Delay | None = None
    season: tuple[float, ...] = (1.0,)
    alone: Part | None = None


_PASSAGES = _Group("passage")


class Discretisation(Integrator):
    """Lowers a population's terms to a pencil."""

    def varied(
        self,
        system: System | None = None,
        resolution: Resolution | None = None,
        background: Mapping[str, Function] | None = None,
        **quality: bool,
    ) -> Discretisation:
        """The same unknowns with other coefficients, moved nodes or richer quadrature."""
        system = system or self.system
        population = system.infected if self.population is self.system.infected else system.background
        checked = replace(self.quality, **quality)
        background = background or self.setting.background
        return Discretisation(system, population, resolution or self.resolution, self.comm, checked, background, self)

    def _in_cells(self, parts: Sequence[Part], t: Any) -> Batches:
        moving = self._moving_switches(parts)
        for points in self._rules(moving, t) if moving else self.cell_rules:
            yield [integrand for part in parts for integrand in in_cell(part, self.setting, points, t)]

    def _on_boundary(self, movement: Movement, t: Any) -> Batches:
        name = movement.compartment
        for side, cells in self.mesh.facets(None).items():
            strong = self.dofmap.spaces[name].continuous_across(side)
            for points in batched(self.mesh, self._own(cells), self.order, side):
                yield self.boundaries[name].integrands(self.setting, points, side, t, self.degree, strong)

    def _between_cells(self, movement: Movement, t: Any) -> Batches:
        for side in range(self.mesh.shape.sides):
            if not self.dofmap.spaces[movement.compartment].continuous_across(side):
                for own, other in self._inner_facets(side):
                    yield between_cells(movement, self.setting, own, other, t, self.degree)

    def _batches(self, inside: Sequence[Part], at_edges: Sequence[Movement], t: Any) -> Batches:
        """The integrands of some parts inside the domain, and of some on its boundary."""
        if inside:
            yield from self._in_cells(inside, t)
        for part in inside:
            if isinstance(part, Movement):
                yield from self._between_cells(part, t)
        for movement in at_edges:
            yield from self._on_boundary(movement, t)

    def _inner_facets(self, side: int) -> Iterator[tuple[Points, Points]]:
        cells = self.dofmap.own_cells
        across, sides = self.mesh.neighbours(cells, side)
        for other in np.unique(sides[across >= 0]):
            for own in batched(self.mesh, cells[(across >= 0) & (sides == other)], self.order, side):
                yield own, in_cells(self.mesh, self.mesh.neighbours(own.cells, side)[0], self.order, int(other))

    @property
    def _samples(self) -> Panels:
        return self.time.samples(self.quality.extra_times)

    def _local_pieces(self, inside: Sequence[Part], at_edges: Sequence[Movement], group: _Group) -> list[KroneckerTerm]:
        parts, times, batches = [*inside, *at_edges], self._samples.points, partial(self._batches, inside, at_edges)
        if not parts:
            return []
        chosen, factors = np.zeros(1, int), np.ones((1, len(times)))
        varies = any(
            isinstance(part, Form) or any(map(self.setting.varies_in_time, part.coefficients)) for part in parts
        )
        if self._moving_switches(parts):
            chosen, factors = np.arange(len(times)), np.eye(len(times))
        elif varies and len(times) > 1:
            entries = (
                entry for batch in batches(times[:, None, None]) for item in batch for entry in item.entries.values()
            )
            chosen, factors = interpolative_decomposition(entries, len(times), self.comm, self.quality.separation)
        matrices = (assemble(batches(t), self.tests, self.dofmap) for t in times[chosen])
        return self._timed(zip(matrices, factors * np.array(group.season), strict=True), group.role, group.delay)

    def _timed(
        self, matrices: Iterable[tuple[Matrix, np.ndarray]], role: Role, delay: Delay | None
    ) -> list[KroneckerTerm]:
        """Pieces from matrices and their factors at the sampled times."""
        delayed = cache(Lags(delay, self.time).matrix) if delay else None
        pieces = []
        for matrix, factor in matrices:
            now = self.time.multiplication(np.array(factor, float), self._samples)
            retimed = partial(_retimed, now, delayed, delay.of_rate) if delay else None
            pieces.append(KroneckerTerm(matrix, role, retimed(0.0) if retimed else now, retimed))
        return pieces

    def _grouped(self, flow: Flow) -> tuple[_Group, Flow]:
        """A flow's group, and the flow without the season that the group holds.

        A gain that is 0 for a while must stay exactly 0, since R0 can feel the smallest leak. So factors of t alone
        are kept exact, and a gain that has to be split numerically is not mixed with others.
        """
        rate, times = flow.rate, self._samples.points
        if not self.setting.varies_in_time(rate):
            return _Group(flow.role, flow.delay), flow
        factors = rate.formula.factors()
        season = np.broadcast_to(
            product([item for item in factors if item.variables == {"t"}])({"t": times}), len(times)
        )
        rest = rate.part(product([item for item in factors if item.variables != {"t"}]), rate.signed)
        if not (np.isfinite(season).all() and season.min() >= 0):
            rest, season = rate, np.ones(len(times))
        varies = self.setting.varies_in_time(rest)
        if varies and flow.target is None:
            return _PASSAGES, flow
        return _Group(flow.role, flow.delay, tuple(season), flow if varies else None), replace(flow, rate=rest)

    def pieces(self, parts: Iterable[Part]) -> list[KroneckerTerm]:
        """The pieces of some parts. Local ones share their matrices where they can."""
        groups: dict[_Group, list[Part]] = defaultdict(list)
        pieces, movements = [], []
        for part in parts:
            if isinstance(part, Movement):
                movements.append(part)
            elif isinstance(part, Form):
                groups[_Group(part.role, alone=part)].append(part)
            elif part.kernel and not part.is_zero:
                pieces += self._timed(Kernel(part, self).matrices(self._samples.points), part.role, part.delay)
            elif not part.is_zero:
                group, rest = self._grouped(part)
                groups[group].append(rest)
        moving = [part for part in movements if part.diffusion or part.velocity]
        at_edges = [part for part in movements if part.velocity or part.conditions]
        passages = groups.pop(_PASSAGES, [])
        if self.quality.lean:
            pieces += self._local_pieces([*moving, *passages], at_edges, _PASSAGES)
        else:
            # A matrix of its own keeps the round-off of movement out of R0.
            pieces += self._local_pieces(passages, at_edges, _PASSAGES)
            for piece in self._local_pieces(moving, [], _PASSAGES):
                pieces.append(replace(piece, matrix=conservative(piece.matrix.explicit())))
        return pieces + [piece for group, members in groups.items() for piece in self._local_pieces(members, [], group)]

    @cached_property
    def mass(self) -> Callable[[], Sparse]:
        """A function that gives the mass matrix, which a steady model seldom needs."""
        return self._like.mass if self._like else cache(partial(mass_matrix, self.tests, self._plain_rules))

    @property
    def _plain_rules(self) -> CellRules:
        curved = self.mesh.is_curved
        return CellRules(self.mesh, self.dofmap.own_cells, self.degree + 1 + curved, self.system.axes, [])

    @cached_property
    def volumes(self) -> np.ndarray:
        """The integral of each basis function."""
        batches = ((name, points, 1.0) for points in self._plain_rules for name in self.population.compartments)
        return self._like.volumes if self._like else assemble_load(batches, self.tests, 1)

    def supply(self) -> np.ndarray:
        """The inflows that depend on no source, at the time nodes."""
        samples = self._samples
        batches = (
            (inflow.target, points, self.setting.evaluate(inflow.rate, points, samples.points[:, None, None]))
            for inflow in self.population.inflows
            for points in (self.edge_rules(inflow.on) if inflow.on else self.cell_rules)
        )
        load = assemble_load(batches, self.tests, samples.size)
        return (
            load
            if samples is self.time
            else (load * samples.weights) @ self.time.evaluation(samples.points) / self.time.weights
        )

    def pencil_of(self, pieces: list[KroneckerTerm]) -> Pencil:
        hierarchy = cache(partial(coarsening, self.dofmap, self.resolution.schemes, pieces))
        signed = any(isinstance(part, Form) and part.role == "passage" for part in self.population.parts)
        return Pencil(self.dofmap.layout, self.time, tuple(pieces), self.mass, self.volumes, hierarchy, signed)

    @cached_property
    def pencil(self) -> Pencil:
        with phase(f"assembling {self.dofmap.layout.size * self.time.size:,} unknowns"):
            return self.pencil_of(self.pieces(self.population.parts))

    def functions(self, vector: np.ndarray) -> dict[str, Function]:
        """Each compartment of a vector, whole on every rank."""
        whole = self.tests.gathered(vector)
        return {name: Function(space, self.time, whole[name]) for name, space in self.tests.spaces.items()}


def mass_matrix(unknowns: DofMap, rules: Iterable[Points]) -> Sparse:
    batches = ([Integrand(name, name, points, points, {PRODUCT: 1.0}) for name in unknowns.spaces] for points in rules)
    return assemble(batches, unknowns, unknowns)


def _retimed(now: Any, delayed: Any, of_rate: bool, growth: float) -> Any:
    return timing(now, delayed(growth), of_rate)
