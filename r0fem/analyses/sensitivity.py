"""Elasticities and shares, from the two eigenfunctions: d ln λ = z·(dB/λ − dM) u where z·M u = 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from r0fem.analyses.background import DiseaseFree
from r0fem.discretisation.pencil import Pencil
from r0fem.discretisation.resolution import Resolution, find_breaks
from r0fem.messages import ModelError, collecting_notices, notify
from r0fem.methods.assessment import Level
from r0fem.model.model import Model
from r0fem.model.system import Form, Movement, Part, System

_STEP = 2e-5


def elasticities(model: Model, level: Level) -> dict[str, float]:
    """d ln R0 / d ln p for each constant parameter, by differences of the terms that p enters."""
    found = {}
    for name, value in model._system.constants.items():
        found[name] = _elasticity(model, level, name, value) if value else 0.0
        if np.isnan(found[name]):
            notify(f"The elasticity to {name} is undefined: the model is not valid on either side of its value.")
    return found


def _elasticity(model: Model, level: Level, name: str, value: float) -> float:
    def at(offset: float) -> System | None:
        try:
            return model.with_parameters(**{name: value * float(np.exp(offset * _STEP))})._system
        except ModelError:
            return None

    # A parameter at the end of its range, such as a coverage of 1, has one side only.
    for stencil in ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5}):
        systems = {offset: system for offset in stencil if (system := at(offset))}
        if len(systems) == len(stencil):
            try:
                with collecting_notices():
                    defect = _defect(level, name, list(systems.values()))
                    return sum(weight * defect(systems[offset]) for offset, weight in stencil.items()) / _STEP
            except ModelError:
                continue
    return np.nan


def _identity(part: Part) -> str:
    return part.compartment if isinstance(part, Movement) else part.place


def _defect(level: Level, name: str, systems: list[System]) -> Callable[[System], float]:
    """z·(B/λ − M) u as a function of the model, leaving out the terms that the parameter cannot change."""
    on, state = level.discretisation, level.background
    moved = {system: _moved(on.resolution, system, name) for system in systems}
    reshaped = any(resolution is not on.resolution for resolution in moved.values())
    background = (*on.system.background.coefficients(), *on.system.initial.values())
    resettles = state is not None and (reshaped or any(name in item.parameters for item in background))
    changed = {
        _identity(part)
        for part in on.population.parts
        if reshaped
        or isinstance(part, Form)
        or any(name in item.parameters or (resettles and item.densities) for item in part.coefficients)
    }

    def defect(system: System) -> float:
        functions = state.varied(system, moved[system]) if resettles and isinstance(state, DiseaseFree) else None
        varied = on.varied(system, moved[system], functions)
        pieces = varied.pieces([part for part in system.infected.parts if _identity(part) in changed])
        # d/dt only changes with the mesh or the period; otherwise it cancels in the difference.
        pencil = Pencil(
            on.unknowns.layout, varied.time, tuple(pieces), varied.mass if reshaped else on.mass, on.volumes
        )
        return float(on.team.sum(level.defect_on(pencil).sum()))

    return defect if changed else lambda _: 0.0


def _moved(resolution: Resolution, system: System, name: str) -> Resolution:
    """The resolution with its nodes following the ends and the breaks."""
    if name not in system.shaping and all(len(places) == 2 for places in resolution.breaks.values()):
        return resolution
    breaks = {}
    for axis, new in find_breaks(system).items():
        old = resolution.breaks[axis]
        if len(new) != len(old):
            # Breaks that coincided have come apart. A node follows the one that moved, whose jump it carries.
            scaled = np.interp(old, old[[0, -1]], new[[0, -1]])
            shifts = np.where(np.abs(new - scaled[:, None]) < 10 * _STEP * np.abs(old).max(), new - scaled[:, None], 0)
            new = np.concatenate(
                [new[:1], (scaled + shifts[np.arange(len(old)), np.abs(shifts).argmax(axis=1)])[1:-1], new[-1:]]
            )
        breaks[axis] = new
    same = all(np.array_equal(breaks[axis], places) for axis, places in resolution.breaks.items())
    return resolution if same else resolution.stretched(system, breaks)


def shares(level: Level) -> dict[str, float]:
    """Each birth's part of z·B u, by its name or else its place. They add up to 1."""
    on, pair = level.discretisation, level.pair
    births = [part for part in on.population.couplings if part.role == "birth"]
    found: dict[str, float] = {}
    for part in births:
        share = 1.0
        if len(births) > 1:
            pencil = replace(pair.pencil, pieces=tuple(on.pieces([part])))
            share = on.team.dot(pair.left, pencil.B.apply(pair.right)) / pair.value
        found[part.name or part.place] = found.get(part.name or part.place, 0.0) + share
    return found
