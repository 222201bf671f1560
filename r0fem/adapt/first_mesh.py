"""The first mesh, time grid and schemes of a model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from r0fem.adapt.features import fitted, resolved
from r0fem.assembly.boundaries import BoundaryConditions
from r0fem.assembly.forms import Transport, form_entries
from r0fem.assembly.functions import Setting
from r0fem.data.meshdata import MeshData
from r0fem.messages import ModelError
from r0fem.model.breaks import ranges, warn_unless_periodic
from r0fem.model.features import spatial_switches
from r0fem.model.system import Form, Population, System
from r0fem.spaces.grid import Grid
from r0fem.spaces.panels import divided
from r0fem.spaces.points import Cells, Points
from r0fem.spaces.resolution import Scheme, sample_points, sample_times
from r0fem.spaces.timegrid import STEADY, TimeGrid
from r0fem.spaces.triangles import Triangles

_FIRST_CELLS = {1: 4, 2: 3}


_FIRST_STEPS = 4


_MOST_LAYERED_CELLS = 2000


FIXED_TIME_DEGREE = 2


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
    return fitted(mesh, spatial_switches(system.coefficients(), axes, mesh.is_tensor_grid), axes, system.breaks)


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
            for side, cells in BoundaryConditions(movement, mesh, False).pile_ups(setting, times, 6):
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
    warn_unless_periodic(system, system.period)
    if steps:
        return TimeGrid(divided(breaks["t"], steps), FIXED_TIME_DEGREE)
    return resolved_time(system, TimeGrid(divided(breaks["t"], _FIRST_STEPS), degree), tol)


def resolved_time(system: System, time: TimeGrid, tol: float) -> TimeGrid:
    if time.steady:
        return time
    others = {name: ends for name, ends in ranges(system).items() if name != "t"}
    return replace(time, nodes=resolved(Grid((time.nodes,)), system.coefficients(), ["t"], others, tol).nodes[0])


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
