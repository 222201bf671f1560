"""The resolution that error control starts from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from r0fem.adapt import first_mesh as choose
from r0fem.adapt.budget import Budget
from r0fem.analyses.options import FIXED_DEGREE, Options
from r0fem.assembly.pencil import Pencil
from r0fem.eigen.root import forecast
from r0fem.messages import notify
from r0fem.model.breaks import find_breaks
from r0fem.model.system import System
from r0fem.spaces.resolution import Resolution
from r0fem.spaces.timegrid import TimeGrid

_DEGREES = {1: (8, 4, 2), 2: (6, 5, 4, 3, 2)}
_ROOM_TO_REFINE = 4
_GROWTH_PER_STEP = 3.0
_HUGE = 10**30


def first_resolution(system: System, options: Options, budget: Budget) -> Resolution:
    """As the options fix it, or else the coarsest that sees every feature, at the highest degree that leaves room."""
    dim = len(system.axes)
    cells = options.cells and options.cells * (dim // len(options.cells))
    _require_memory(system, options, cells, budget)
    breaks = find_breaks(system)
    mesh = choose.first_mesh(system, breaks, cells)
    for _ in range(options.refine or 0):
        mesh = mesh.refined([np.ones_like(marks) for marks in mesh.refinable()])
    time = choose.first_time(system, breaks, options.steps, 5 if options.tol >= 1e-6 else 6, options.tol)
    degrees: tuple[int, ...] = (FIXED_DEGREE,)
    if dim and not options.fixes_space:
        mesh, degrees = choose.layered(system, choose.resolved_mesh(system, mesh, options.tol), time), _DEGREES[dim]
    for degree in (options.degree + options.needs_companion,) if options.degree else degrees:
        resolution = Resolution(mesh, degree, time, breaks, choose.choose_schemes(system, mesh, degree, time))
        if _ROOM_TO_REFINE * budget.unknowns(resolution) * time.size <= budget.limit:
            break
    budget.require(budget.unknowns(resolution), resolution.degree, time.size)
    for name, wanted in (*zip(system.axes, cells or (), strict=False), ("t", options.steps)):
        if wanted and (needed := len(breaks[name]) - 1) > wanted:
            notify(f"The breaks along {name} need {needed} intervals, which were used in place of {wanted}.")
    return resolution


def _require_memory(system: System, options: Options, counts: tuple[int, ...] | None, budget: Budget) -> None:
    """Refuse an impossible request before making its mesh."""
    dim, degree = len(system.axes), options.degree or FIXED_DEGREE
    cells = len(system.mesh.cells) / dim if system.mesh else 1.0
    if counts is not None:
        cells = float(np.prod([float(min(count, _HUGE)) for count in counts]))
    unknowns = cells * (2.0 ** min(options.refine or 0, 100) * degree) ** dim * len(system.infected.compartments)
    budget.require(unknowns, degree, 3 * min(options.steps, _HUGE) if options.steps else 1)


def adopted(neighbour: Resolution, system: System, tol: float) -> Resolution | None:
    """A similar model's resolution, refined where this one's coefficients would hide a peak from it."""
    resolution = neighbour.moved_to(system)
    if resolution is None:
        return None
    time = choose.resolved_time(system, resolution.time, tol)
    mesh = choose.layered(system, choose.resolved_mesh(system, resolution.mesh, tol), time)
    schemes = choose.choose_schemes(system, mesh, resolution.degree, time)
    return replace(resolution, mesh=mesh, time=time, schemes=schemes)


def steps_for_growth(pencil: Pencil) -> TimeGrid:
    """Steps short enough for the fastest growth or decay that the time-averaged model forecasts."""
    time = pencil.time
    try:
        rates = np.abs(forecast(pencil).rates).reshape(time.count, -1).max(axis=1)
    except np.linalg.LinAlgError:
        return time
    parts = np.clip(np.ceil(np.nan_to_num(rates) * time.widths / _GROWTH_PER_STEP), 1, 512).astype(int)
    return time if parts.max() == 1 else time.subdivided(parts)
