"""A population at one resolution: its unknowns, and its terms as pieces of a pencil."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from r0fem.discretisation.assembly import Integrand, assemble, assemble_load
from r0fem.discretisation.boundaries import Rim
from r0fem.discretisation.coarsening import coarsening
from r0fem.discretisation.delays import Lags, timing
from r0fem.discretisation.features import moving_switches, spatial_switches
from r0fem.discretisation.forms import PRODUCT, between_cells, in_cell
from r0fem.discretisation.functions import Function, Setting
from r0fem.discretisation.kernel_core import PanelChoice
from r0fem.discretisation.kernels import Kernel
from r0fem.discretisation.panels import Panels
from r0fem.discretisation.pencil import Pencil, Piece
from r0fem.discretisation.points import CellRules, Points, batched, in_cells
from r0fem.discretisation.resolution import Resolution, sample_points, sample_times
from r0fem.discretisation.separation import skeleton
from r0fem.discretisation.unknowns import Unknowns
from r0fem.engine.sparse import Conservative, Matrix, Sparse
from r0fem.engine.team import Team
from r0fem.messages import ModelError, phase
from r0fem.model.formula import Formula
from r0fem.model.system import Delay, Flow, Form, Movement, Part, Population, Role, System

_RICHER = 3


class Discretisation:
    """Each rank assembles its own cells, so most methods are collective.

    `accuracy` bounds the compression of kernels and of time-dependent coefficients. `spare` is the number of
    quadrature points along an axis beyond degree + 1.
    """

    def __init__(
        self,
        system: System,
        population: Population,
        resolution: Resolution,
        team: Team,
        accuracy: float,
        spare: int = 1,
        background: Mapping[str, Function] | None = None,
    ) -> None:
        self.team, self.accuracy, self.spare = team, accuracy, spare
        self.enriched = self.enriched_in_time = False
        self.panel_choices: dict[str, PanelChoice] = {}
        self._place(system, population, resolution, background or {})
        self._last: Sparse | None = None
        self.rules_in_force: set[str] = set()
        spaces = {}
        for name, rim in self.rims.items():
            continuous = resolution.schemes[name].continuous
            across = self.mesh.space(self.degree, continuous, {}).continuous_across
            fixed, used = rim.survey(self.setting, self.sample_times, across)
            spaces[name] = self.mesh.space(self.degree, continuous, fixed)
            self.rules_in_force |= used
            if not spaces[name].size:
                raise ModelError(
                    f"cells: the Dirichlet edges leave {name} no unknowns. Use more cells or a higher degree."
                )
        self.tests = self.unknowns = Unknowns(spaces, team)

    def _place(
        self, system: System, population: Population, resolution: Resolution, background: Mapping[str, Function]
    ) -> None:
        self.system, self.population, self.resolution = system, population, resolution
        self.mesh, self.degree, self.time = resolution.mesh, resolution.degree, resolution.time
        self.breaks, self.sample_times = resolution.breaks, sample_times(resolution.time)
        self.setting = Setting(system.axes, system.values, background)
        self.rims = {
            name: Rim(population.movement(name), self.mesh, resolution.schemes[name].by_form)
            for name in population.compartments
        }

    def varied(
        self,
        system: System | None = None,
        resolution: Resolution | None = None,
        background: Mapping[str, Function] | None = None,
        **attributes: Any,
    ) -> Discretisation:
        """The same unknowns with other coefficients, moved nodes or richer quadrature."""
        other = copy(self)
        infected = self.population is self.system.infected
        population = self.population if system is None else system.infected if infected else system.background
        other._place(
            system or self.system, population, resolution or self.resolution, background or self.setting.background
        )
        stale = ["pencil"] + (["cell_rules", "mass", "volumes"] if system or resolution or attributes else [])
        for name in stale:
            other.__dict__.pop(name, None)
        other.__dict__.update(attributes)
        return other

    @property
    def order(self) -> int:
        return self.degree + 1 + self.spare + _RICHER * self.enriched

    @cached_property
    def cell_rules(self) -> CellRules:
        return self._rules([], 0.0)

    def _rules(self, moving: list[Formula], t: float) -> CellRules:
        switches = spatial_switches(self.population.coefficients(), self.system.axes, self.mesh) + moving
        return CellRules(self.mesh, self.unknowns.own_cells, self.order, self.system.axes, switches, t)

    def _moving_switches(self, parts: Sequence[Part]) -> list[Formula]:
        return moving_switches((item.formula for part in parts for item in part.coefficients), self.system.axes)

    def _own(self, cells: np.ndarray) -> np.ndarray:
        share = self.team.share(self.mesh.count)
        return cells[(cells >= share.start) & (cells < share.stop)]

    def edge_rules(self, name: str) -> Iterator[Points]:
        for side, cells in self.mesh.facets(name).items():
            if (self.mesh.neighbours(cells, side)[0] >= 0).any():
                raise ModelError(f"on: the curve {name!r} runs inside the mesh. An inflow needs an outer edge.")
            yield from batched(self.mesh, self._own(cells), self.order, side)

    def sample(self, most: int) -> Points:
        return sample_points(self.mesh, most, 8 if self.mesh.count * 8**self.mesh.dim < 8 * most else 2)

    def _batches(self, parts: Sequence[Part], inside: bool, rest: bool, t: Any) -> Iterator[Iterable[Integrand]]:
        """The integrands of local parts on this rank's cells: movement `inside` the domain, and the `rest`."""
        local = [part for part in parts if (inside if isinstance(part, Movement) else rest)]
        moving = self._moving_switches(local)
        for points in self._rules(moving, t) if moving else self.cell_rules if local else ():
            yield [integrand for part in local for integrand in in_cell(part, self.setting, points, t)]
        for movement in (part for part in parts if isinstance(part, Movement)):
            name = movement.compartment
            space, scheme = self.unknowns.spaces[name], self.resolution.schemes[name]
            for side, cells in self.mesh.facets(None).items() if rest and (movement.velocity or movement.rules) else ():
                strong = space.continuous_across(side)
                for points in batched(self.mesh, self._own(cells), self.order, side):
                    yield self.rims[name].integrands(self.setting, points, side, t, self.degree, strong)
            for side in range(self.mesh.shape.sides) if inside and any(scheme.moves) else ():
                for own, other in () if space.continuous_across(side) else self._inner_facets(side):
                    yield between_cells(movement, self.setting, own, other, t, self.degree)

    def _inner_facets(self, side: int) -> Iterator[tuple[Points, Points]]:
        cells = self.unknowns.own_cells
        across, sides = self.mesh.neighbours(cells, side)
        for other in np.unique(sides[across >= 0]):
            for own in batched(self.mesh, cells[(across >= 0) & (sides == other)], self.order, side):
                yield own, in_cells(self.mesh, self.mesh.neighbours(own.cells, side)[0], self.order, int(other))

    @property
    def _samples(self) -> Panels:
        return self.time.samples(_RICHER * self.enriched_in_time)

    def _local_pieces(
        self, parts: Sequence[Part], inside: bool, rest: bool, role: Role, delay: Delay | None
    ) -> list[Piece]:
        times, batches = self._samples.points, partial(self._batches, parts, inside, rest)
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
            chosen, factors = skeleton(entries, len(times), self.team, self.accuracy)
        matrices = (self._shared(assemble(batches(t), self.tests, self.unknowns)) for t in times[chosen])
        return self._timed(zip(matrices, factors, strict=True), role, delay)

    def _shared(self, matrix: Sparse) -> Sparse:
        """Large matrices of one pattern keep one copy of it."""
        if self.spare:
            return matrix
        if self._last is not None and self._last.has_pattern_of([matrix]):
            return self._last.with_values(matrix.csr.data)
        self._last = matrix
        return matrix

    def _timed(self, matrices: Iterable[tuple[Matrix, np.ndarray]], role: Role, delay: Delay | None) -> list[Piece]:
        """Pieces from matrices and their factors at the sampled times."""
        delayed = cache(Lags(delay, self.time).matrix) if delay else None
        pieces = []
        for matrix, factor in matrices:
            now = self.time.multiplication(np.array(factor, float), self._samples)
            retimed = partial(_retimed, now, delayed, delay.of_rate) if delay else None
            pieces.append(Piece(matrix, role, retimed(0.0) if retimed else now, retimed))
        return pieces

    def pieces(self, parts: Iterable[Part]) -> list[Piece]:
        """Local parts with the same role and delay share their matrices."""
        groups: dict[tuple[Role, Delay | None], list[Part]] = defaultdict(list)
        pieces = []
        for part in parts:
            role, delay = getattr(part, "role", "passage"), getattr(part, "delay", None)
            if isinstance(part, Flow) and part.is_zero:
                continue
            if isinstance(part, Flow) and part.kernel:
                pieces += self._timed(Kernel(part, self).matrices(self._samples.points), part.role, delay)
            else:
                groups[role, delay].append(part)  # type: ignore[index]
        for (role, delay), group in groups.items():
            moving = [part for part in group if isinstance(part, Movement) and part.diffusion + part.velocity]
            # A matrix of its own keeps the round-off of movement apart. A large fixed mesh saves that memory.
            apart = bool(moving and self.spare)
            pieces += self._local_pieces(group, not apart, True, role, delay)
            for piece in self._local_pieces(moving, True, False, role, delay) if apart else ():
                matrix = piece.matrix.explicit()
                pieces.append(replace(piece, matrix=Conservative(matrix.rows, matrix.columns, matrix.csr)))
        return pieces

    def mass_on(self, rules: Iterable[Points]) -> Sparse:
        names = self.population.compartments
        batches = ([Integrand(name, name, points, points, {PRODUCT: 1.0}) for name in names] for points in rules)
        return assemble(batches, self.tests, self.tests)

    @cached_property
    def mass(self) -> Any:
        """A function that gives the mass matrix, which a steady model seldom needs."""
        return cache(partial(copy(self).mass_on, _Plain(self)))

    @cached_property
    def volumes(self) -> np.ndarray:
        batches = ((name, points, 1.0) for points in _Plain(self) for name in self.population.compartments)
        return assemble_load(batches, self.tests, 1)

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

    def pencil_of(self, pieces: list[Piece]) -> Pencil:
        hierarchy = cache(partial(coarsening, self.unknowns, self.resolution.schemes, pieces))
        signed = any(isinstance(part, Form) and part.role == "passage" for part in self.population.parts)
        return Pencil(self.unknowns.layout, self.time, tuple(pieces), self.mass, self.volumes, hierarchy, signed)

    @cached_property
    def pencil(self) -> Pencil:
        with phase(f"assembling {self.unknowns.layout.size * self.time.size:,} unknowns"):
            return self.pencil_of(self.pieces(self.population.parts))

    def functions(self, vector: np.ndarray) -> dict[str, Function]:
        """Each compartment of a vector, whole on every rank."""
        whole = self.tests.gathered(vector)
        return {name: Function(space, self.time, whole[name]) for name, space in self.tests.spaces.items()}


class _Plain:
    """This rank's cells under the rule that integrates the mass matrix."""

    def __init__(self, on: Discretisation) -> None:
        curved = getattr(on.mesh, "midpoints", None) is not None
        self.arguments = on.mesh, on.unknowns.own_cells, on.degree + 1 + curved

    def __iter__(self) -> Iterator[Points]:
        return batched(*self.arguments)


def _retimed(now: Any, delayed: Any, of_rate: bool, growth: float) -> Any:
    return timing(now, delayed(growth), of_rate)
