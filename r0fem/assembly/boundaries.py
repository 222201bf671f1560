"""Which condition holds at each point of the boundary, and its weak form."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from r0fem.assembly.batched import VALUE, Integrand
from r0fem.assembly.forms import PRODUCT, Transport
from r0fem.assembly.functions import Setting
from r0fem.messages import ModelError, notify
from r0fem.model.system import Condition, Movement
from r0fem.spaces.grid import Facets
from r0fem.spaces.points import Cells, Points, in_cells

_DEFAULT = -1
_NO_CELLS = np.empty(0, int)


@dataclass(frozen=True, eq=False)
class BoundaryConditions:
    """One compartment on the boundary of a mesh. `by_form` says that a user's form makes it diffuse."""

    movement: Movement
    mesh: Cells
    by_form: bool

    @cached_property
    def named(self) -> dict[str, Facets]:
        return {rule.on: self.mesh.facets(rule.on) for rule in self.movement.conditions}

    def _transport(self, setting: Setting, points: Points, t: Any) -> tuple[Transport, Any, Any]:
        """The transport on the edge, where it diffuses across, and the least speed that counts as a flow.

        A coefficient such as x (1 − x) is not quite 0 just inside the edge, but far smaller than in mid-cell.
        """
        edge = Transport.at(self.movement, setting, points, t)
        middle = Transport.at(self.movement, setting, in_cells(self.mesh, points.cells, 1), t)
        nudge = sum(self.mesh.nudge(axis, points.height) * np.abs(normal) for axis, normal in enumerate(points.normal))
        noise = 1e-12 + 100 * nudge / points.height

        def size(entries: Any) -> Any:
            return sum(np.abs(entry).max(axis=-2, keepdims=True) if np.ndim(entry) else abs(entry) for entry in entries)

        inner = sum(
            size([entry]) * abs(points.normal[a] * points.normal[b]) for (a, b), entry in middle.diffusion.items()
        )
        diffuses = self.by_form | (
            edge.across > np.minimum(noise, 0.01) * inner + 1e-20 * size(edge.diffusion.values())
        )
        return edge, diffuses, noise * size(middle.velocity.values())

    def _in_force(self, points: Points, side: int, diffuses: Any) -> Any:
        """The number of the rule at each point."""
        chosen: Any = np.full((1, 1), _DEFAULT)
        for number, rule in enumerate(self.movement.conditions):
            on_edge = np.isin(points.cells, self.named[rule.on].get(side, _NO_CELLS))
            chosen = np.where(on_edge & (diffuses | rule.insistent), number, chosen)
        return chosen

    def integrands(
        self, setting: Setting, points: Points, side: int, t: Any, degree: int, strong: bool
    ) -> Iterator[Integrand]:
        """The outward flux. A Dirichlet condition is weak (Nitsche's) unless the space holds it `strong`."""
        transport, diffuses, slack = self._transport(setting, points, t)
        name, chosen, outflow = self.movement.compartment, self._in_force(points, side, diffuses), transport.outflow
        leaves, enters, leaving = outflow > slack, outflow < -slack, np.maximum(outflow, 0)
        if np.any((chosen == _DEFAULT) & diffuses & leaves):
            notify(
                f"The flow of {name} runs into an edge that is closed by default, so it piles up there. "
                'To let it leave, add a boundary of kind "neumann" or "open"; to confirm, one of kind "no-flux".'
            )
        entries = {PRODUCT: ((chosen == _DEFAULT) & ~diffuses) * leaving}
        for number, rule in enumerate(self.movement.conditions):
            here = chosen == number
            _check(rule, name, here & ~diffuses, here & leaves, here & enters)
            if rule.kind in ("open", "neumann"):
                entries[PRODUCT] = entries[PRODUCT] + here * leaving
            elif rule.rate is not None:
                entries[PRODUCT] = entries[PRODUCT] + _robin_rate(rule, setting, points, side, t, here)
            elif rule.kind == "dirichlet" and not strong:
                entries[PRODUCT] = entries[PRODUCT] + here * (leaving + 2 * transport.penalty(degree))
                for axis, entry in transport.conormal.items():
                    for index in ((VALUE, axis + 1), (axis + 1, VALUE)):
                        entries[index] = entries.get(index, 0.0) - here * entry
        yield Integrand(name, name, points, points, entries)

    def check_inlet(self, edge: str, place: str, setting: Setting, times: Any) -> None:
        """Refuse an inflow through an edge from which nobody could get into the domain."""
        name, open_somewhere = self.movement.compartment, False
        deadly = np.array([rule.kind == "dirichlet" for rule in self.movement.conditions] + [False])
        for side, cells in self.mesh.facets(edge).items():
            if (self.mesh.neighbours(cells, side)[0] >= 0).any():
                raise ModelError(f"{place}: the curve {edge!r} runs inside the mesh. An inflow needs an outer edge.")
            points = in_cells(self.mesh, cells, 3, side)
            transport, diffuses, slack = self._transport(setting, points, times)
            if np.any(deadly[self._in_force(points, side, diffuses)] & diffuses):
                raise ModelError(
                    f'{place}: {name} enters through {edge!r}, where dirichlet holds it at 0. Make that edge "no-flux".'
                )
            open_somewhere |= bool(np.any(diffuses | (transport.outflow < -slack)))
        if not open_somewhere:
            raise ModelError(
                f"{place}: {name} is to enter through {edge!r}, but neither flows in nor diffuses there. "
                "Add its advection (ageing is velocity 1), or name the edge where its flow starts."
            )

    def pile_ups(self, setting: Setting, times: Any, degree: int) -> Iterator[tuple[int, np.ndarray]]:
        """By side, the cells too wide for the layer in which a flow piles up against a closed edge."""
        closed = np.array([rule.kind in ("no-flux", "robin") for rule in self.movement.conditions] + [True])
        for side, cells in self.mesh.facets(None).items() if self.movement.velocity and self.movement.diffusion else ():
            points = in_cells(self.mesh, cells, 2, side)
            transport, diffuses, _ = self._transport(setting, points, times)
            wide = transport.outflow * points.height > 2 * degree * transport.across
            wide = wide & diffuses & closed[self._in_force(points, side, diffuses)]
            yield side, cells[wide.reshape(-1, len(cells)).any(axis=0)]

    def survey(self, setting: Setting, times: Any, continuous: Any) -> tuple[Facets, set[str]]:
        """The facets that the space must hold at 0, and the rules that are in force somewhere."""
        fixed: Facets = {}
        used: set[str] = set()
        rules = self.movement.conditions
        for side in range(self.mesh.shape.sides):
            cells = np.unique(
                np.concatenate([_NO_CELLS, *(facets.get(side, _NO_CELLS) for facets in self.named.values())])
            )
            if not len(cells):
                continue
            points = in_cells(self.mesh, cells, 3, side)
            chosen = self._in_force(points, side, self._transport(setting, points, times)[1])
            chosen = np.broadcast_to(chosen, np.broadcast_shapes(np.shape(chosen), points.shape)).reshape(
                -1, len(cells)
            )
            inner = self.mesh.neighbours(cells, side)[0] >= 0
            held = np.zeros(len(cells), bool)
            for number in np.unique(chosen[chosen != _DEFAULT]):
                rule, here = rules[number], (chosen == number).any(axis=0)
                used.add(rule.place)
                strong = rule.kind == "dirichlet" and continuous(side)
                held |= here & strong
                if (here & inner).any() and not strong:
                    raise ModelError(
                        f"{rule.place}: the curve {rule.on!r} runs inside the mesh, where only a dirichlet rule on a "
                        "diffusing compartment can hold. Use an outer edge."
                    )
            if held.any():
                fixed[side] = cells[held]
        return fixed, used


def _robin_rate(rule: Condition, setting: Setting, points: Points, side: int, t: Any, here: Any) -> Any:
    """The rate need only be valid on its own edge."""
    used = (
        np.broadcast_to(here, np.broadcast_shapes(np.shape(here), points.shape))
        .reshape(-1, len(points.cells))
        .any(axis=0)
    )
    if not used.any() or rule.rate is None or points.standard is None:
        return 0.0
    some = in_cells(points.mesh, points.cells[used], points.standard[0], side)
    rate = setting.evaluate(rule.rate, some, t)
    spread = np.zeros(np.shape(rate)[:-2] + points.shape)
    spread[..., used] = rate
    return here * spread


def _check(rule: Condition, name: str, still: Any, leaves: Any, enters: Any) -> None:
    if rule.kind == "neumann" and np.any(enters):
        raise ModelError(
            f"{rule.place}: the flow of {name} enters through {rule.on!r}, where neumann would create individuals. "
            'Use "no-flux", "open" or "dirichlet" there.'
        )
    if rule.kind != "open" and np.any(still & leaves):
        raise ModelError(
            f"{rule.place}: {name} flows out through {rule.on!r} with no diffusion across it, so {rule.kind} "
            'cannot hold. Use "open", or add diffusion.'
        )
    if np.any(still & (~enters | (rule.kind == "robin"))) and rule.kind in ("dirichlet", "robin"):
        raise ModelError(
            f"{rule.place}: {name} does not diffuse across {rule.on!r}, so {rule.kind} would do nothing. "
            "Remove the rule, or add diffusion."
        )
