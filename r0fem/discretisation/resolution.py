"""A mesh, a degree and a time grid, and how the first of them is chosen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from r0fem.discretisation.boundaries import Rim
from r0fem.discretisation.features import breaks_along, distinct, fitted, resolved, scatter, spatial_switches, stand_ins
from r0fem.discretisation.forms import Transport, form_entries
from r0fem.discretisation.functions import Setting
from r0fem.discretisation.grid import Grid
from r0fem.discretisation.panels import divided
from r0fem.discretisation.points import Cells, Points, in_cells
from r0fem.discretisation.timegrid import STEADY, TimeGrid
from r0fem.discretisation.triangles import Triangles
from r0fem.messages import ModelError, notify
from r0fem.model.meshdata import MeshData
from r0fem.model.system import Flow, Form, Population, System

_FIRST_CELLS = {1: 4, 2: 3}
_FIRST_STEPS = 4
_ECHOED_BREAKS = 24
_MOST_LAYERED_CELLS = 2000
FIXED_TIME_DEGREE = 2


@dataclass(frozen=True)
class Scheme:
    """Along which axes a compartment is continuous, and whether a user's form makes it diffuse."""

    continuous: tuple[bool, ...]
    by_form: bool = False
    moves: tuple[bool, ...] = ()


@dataclass(frozen=True, eq=False)
class Resolution:
    """`breaks` holds, for each axis and for t, the ends and the places that must be nodes."""

    mesh: Cells
    degree: int
    time: TimeGrid
    breaks: dict[str, np.ndarray]
    schemes: dict[str, Scheme]

    def unknowns(self, compartments: tuple[str, ...]) -> int:
        """About how many unknowns in space these compartments have."""
        if isinstance(self.mesh, Triangles):
            each = {True: self.degree**2 / 2, False: (self.degree + 1) * (self.degree + 2) / 2}
            return int(sum(self.mesh.count * each[all(self.schemes[name].continuous)] for name in compartments))
        return sum(
            int(
                np.prod(
                    [
                        n * (self.degree + (not joined)) + joined
                        for n, joined in zip(self.mesh.counts, self.schemes[name].continuous, strict=True)
                    ]
                )
            )
            for name in compartments
        )

    def moved_to(self, system: System) -> Resolution | None:
        """The same cells and steps for a model with other parameters. None if it has other breaks."""
        breaks = find_breaks(system)
        if any(len(places) != len(self.breaks[name]) for name, places in breaks.items()):
            return None
        return self.stretched(system, breaks)

    def stretched(self, system: System, breaks: dict[str, np.ndarray]) -> Resolution:
        def moved(nodes: np.ndarray, name: str) -> np.ndarray:
            same = np.array_equal(self.breaks[name], breaks[name])
            return nodes if same else np.interp(nodes, self.breaks[name], breaks[name])

        mesh, time = self.mesh, self.time
        if isinstance(mesh, Grid):
            mesh = replace(mesh, nodes=tuple(map(moved, mesh.nodes, system.axes)))
        elif any(not np.array_equal(self.breaks[axis], breaks[axis]) for axis in system.axes):
            mesh = mesh.stretched([self.breaks[axis] for axis in system.axes], [breaks[axis] for axis in system.axes])
        if not time.steady:
            time = replace(time, nodes=moved(time.nodes, "t"))
        return replace(self, mesh=mesh, time=time, breaks=breaks)


def ranges(system: System) -> dict[str, tuple[float, float]]:
    return dict(zip(system.axes, system.bounds, strict=True)) | ({"t": (0.0, system.period)} if system.period else {})


def find_breaks(system: System) -> dict[str, np.ndarray]:
    coefficients, every = system.coefficients(), ranges(system)
    found = {name: breaks_along(coefficients, name, *ends, every) for name, ends in every.items()}
    found = {name: distinct([*places, *system.breaks.get(name, ())], *every[name]) for name, places in found.items()}
    if system.period and 2 < len(found["t"]) <= _ECHOED_BREAKS:
        # A delay echoes a jump: later in the eigenfunction, and earlier in the reproductive value.
        flows = [part for part in (*system.infected.parts, *system.background.parts) if isinstance(part, Flow)]
        lags = [
            flow.delay.low({})
            for flow in flows
            if flow.delay and not flow.delay.weight and not flow.delay.low.variables
        ]
        echoes = np.add.outer(found["t"], [0.0, *lags, *(-lag for lag in lags)]) % system.period
        found["t"] = _apart(found["t"], echoes.ravel())
    return found


def _apart(nodes: np.ndarray, extra: np.ndarray) -> np.ndarray:
    for place in extra:
        if np.abs(nodes - place).min() > 1e-9 * np.ptp(nodes):
            nodes = np.sort(np.append(nodes, place))
    return nodes


def first_mesh(system: System, breaks: dict[str, np.ndarray], cells: tuple[int, ...] | None) -> Cells:
    """The mesh as given, or a grid of `cells`, with nodes at the breaks."""
    data, axes = system.mesh, system.axes
    if data is None:
        counts = cells or [_FIRST_CELLS.get(len(axes), 1)] * len(axes)
        nodes = tuple(divided(breaks[axis], count) for axis, count in zip(axes, counts, strict=True))
        names = [f"{axis}_{end}" for axis in axes for end in ("min", "max")]
        return Grid(nodes, {name: (side,) for side, name in enumerate(names)})
    if len(axes) == 1:
        return _line(data, breaks["x"])
    mesh = Triangles.arranged(data.points, data.cells, data.midpoints, data.edges, data.zone)
    return fitted(mesh, spatial_switches(system.coefficients(), axes, mesh), axes, system.breaks)


def _line(data: MeshData, breaks: np.ndarray) -> Grid:
    """A 1D mesh is a grid. A named point inside it has no side."""
    x, sides = data.points[:, 0], {0: 0, len(data.cells): 1}
    named = {name: points.ravel().tolist() for name, points in data.edges.items()}
    edges = {
        name: tuple(map(sides.__getitem__, points)) if set(points) <= set(sides) else ()
        for name, points in named.items()
    }
    apart = np.abs(x - breaks[np.abs(breaks - x[:, None]).argmin(axis=1)]) > 1e-9 * np.ptp(x)
    return Grid((np.union1d(breaks, x[apart]),), edges, x[:-1] - 2e-9 * np.ptp(x), data.zone)


def resolved_mesh(system: System, mesh: Cells, tol: float) -> Cells:
    others = {name: ends for name, ends in ranges(system).items() if name == "t"}
    return resolved(mesh, system.coefficients(), system.axes, others, tol) if system.axes else mesh


def layered(system: System, mesh: Cells, time: TimeGrid) -> Cells:
    """Grade the mesh towards closed edges that a flow runs into: no polynomial can stand for all that gathers there."""
    setting, times = Setting(system.axes, system.values), sample_times(time)
    movements = [part.movement(name) for part in (system.infected, system.background) for name in part.compartments]
    while mesh.count < _MOST_LAYERED_CELLS:
        marks = [np.zeros_like(possible) for possible in mesh.refinable()]
        for movement in movements:
            for side, cells in Rim(movement, mesh, False).pile_ups(setting, times, 6):
                found = mesh.by_part(cells, [np.full(len(cells), float(axis == side // 2)) for axis in range(mesh.dim)])
                marks = [
                    marked | ((part > 0) & possible)
                    for marked, part, possible in zip(marks, found, mesh.refinable(), strict=True)
                ]
        if not any(marked.any() for marked in marks):
            break
        mesh = mesh.refined(marks)
    return mesh


def first_time(system: System, breaks: dict[str, np.ndarray], steps: int | None, degree: int, tol: float) -> TimeGrid:
    if system.period is None:
        return STEADY
    _warn_unless_periodic(system, system.period)
    if steps:
        return TimeGrid(divided(breaks["t"], steps), FIXED_TIME_DEGREE)
    return resolved_time(system, TimeGrid(divided(breaks["t"], _FIRST_STEPS), degree), tol)


def resolved_time(system: System, time: TimeGrid, tol: float) -> TimeGrid:
    if time.steady:
        return time
    others = {name: ends for name, ends in ranges(system).items() if name != "t"}
    return replace(time, nodes=resolved(Grid((time.nodes,)), system.coefficients(), ["t"], others, tol).nodes[0])


def _warn_unless_periodic(system: System, period: float) -> None:
    every = ranges(system)
    for coefficient in system.coefficients():
        formula = coefficient.formula
        smooth = "t" in formula.variables and not any("t" in switch.variables for switch in formula.switches)
        if not smooth or len(breaks_along([coefficient], "t", 0, period, every)) > 2:
            continue
        values = stand_ins(formula, scatter(16, every))
        # A wave must go on smoothly. Anything else is meant for one period, and need only end where it starts.
        waves = any(node.function in (np.sin, np.cos) and "t" in node.variables for node in formula.nodes)
        seam = np.array([[0.0], [1e-3 * waves]]) * period
        try:
            size, first, later = (
                np.abs(formula(values)).max(),
                formula(values | {"t": seam}),
                formula(values | {"t": seam + period}),
            )
        except ModelError:
            continue
        if np.any(np.abs(first - later) > 1e-6 * size):
            notify(
                f"{coefficient.place}: {coefficient.text} does not repeat with the period {period:g}. "
                f"Its values for t in [0, {period:g}) are used for every period."
            )


def sample_points(mesh: Cells, most: int, order: int = 2) -> Points:
    """Points in at most `most` cells spread over the mesh, the same on every rank."""
    cells = (
        np.arange(mesh.count)
        if mesh.count <= most
        else np.unique((scatter(most, {"": (0, mesh.count)})[""]).astype(int))
    )
    return in_cells(mesh, cells, order)


def sample_times(time: TimeGrid) -> np.ndarray:
    return time.points[:: max(1, time.size // 48) | 1, None, None]


def choose_schemes(system: System, mesh: Cells, degree: int, time: TimeGrid) -> dict[str, Scheme]:
    """A compartment is continuous along an axis only where diffusion rules within a cell."""
    setting, points, times = Setting(system.axes, system.values), sample_points(mesh, 4000, 3), sample_times(time)
    return {
        name: _scheme(name, population, setting, points, times, degree)
        for population in (system.infected, system.background)
        for name in population.compartments
    }


def _scheme(
    name: str, population: Population, setting: Setting, points: Points, times: np.ndarray, degree: int
) -> Scheme:
    transport, axes = Transport.at(population.movement(name), setting, points, times), range(len(setting.axes))
    continuous, moves, drifts = [], [], []
    for axis in axes:
        diffusion, speed = transport.diffusion.get((axis, axis), 0.0), np.abs(transport.velocity.get(axis, 0.0))
        width = 1 / np.sqrt(sum(row[axis] ** 2 for row in points.inverse if row[axis] is not None))
        continuous.append(bool(np.all((diffusion > 0) & (speed * width <= 2 * degree * diffusion))))
        moves.append(bool(np.any(diffusion) or np.any(speed)))
        drifts.append(bool(np.any(speed)))
    by_form = False
    for form in (part for part in population.parts if isinstance(part, Form) and name in (part.source, part.target)):
        entries = {index for index, entry in form_entries(form, setting, points, times[:4]).items() if np.any(entry)}
        own = {a for a, _ in entries if name == form.target} | {b for _, b in entries if name == form.source}
        for axis in (axis for axis in axes if axis + 1 in own):
            spreads = form.source == form.target and (axis + 1, axis + 1) in entries
            if drifts[axis] and not continuous[axis] and not spreads:
                raise ModelError(
                    f"{form.place}: the form differentiates {name}, which is discontinuous where it drifts "
                    "with little diffusion. State that part with Advection and Diffusion."
                )
            continuous[axis], moves[axis], by_form = True, True, by_form or spreads
        if isinstance(points.mesh, Triangles) and own - {0}:
            continuous = [True, True]
    if isinstance(points.mesh, Triangles):
        continuous = [all(continuous)] * 2
    return Scheme(tuple(continuous), by_form, tuple(moves))
