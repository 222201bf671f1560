"""Elasticities and shares, from the two eigenfunctions: d ln λ = z·(dB/λ − dM) u where z·M u = 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from r0fem.analyses.background import DiseaseFree
from r0fem.discretisation.pencil import Pencil
from r0fem.discretisation.resolution import Resolution, find_breaks
from r0fem.messages import ModelError, collecting_notices, notify
from r0fem.methods.assessment import Level
from r0fem.model.model import Model
from r0fem.model.system import Form, Movement, Part, System

_STEP = 2e-5
# A parameter at the end of its range, such as a coverage of 1, has one side only.
_SECOND_ORDER = ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})
_FIRST_ORDER = ({0: -1.0, 1: 1.0}, {0: 1.0, -1: -1.0})


def elasticities(model: Model, level: Level) -> dict[str, float]:
    """d ln R0 / d ln p for each constant parameter, by differences of the terms that p enters."""
    found, unchanged = {}, cache(partial(_defect, level, model._system, level.discretisation.resolution, False))
    for name, value in model._system.constants.items():
        with collecting_notices():
            found[name] = _elasticity(model, level, name, unchanged) if value else 0.0
        if np.isnan(found[name]):
            notify(f"The elasticity to {name} is undefined: the model is not valid on either side of its value.")
    return found


def _elasticity(model: Model, level: Level, name: str, unchanged: Callable[[frozenset[str]], float]) -> float:
    on, value = level.discretisation, model._system.constants[name]
    # On a large fixed mesh, a first-order difference is accurate enough and half the work.
    step, stencils = (_STEP / 20, _FIRST_ORDER) if on.quality.lean else (_STEP, _SECOND_ORDER)
    for stencil in stencils:
        try:
            systems = {at: model.with_parameters(**{name: value * np.exp(at * step)})._system for at in stencil if at}
            moved = {at: _moved(on.resolution, system, name) for at, system in systems.items()}
            resettles, parts = _reach(level, name, any(other is not on.resolution for other in moved.values()))
            defects = {at: _defect(level, systems[at], moved[at], resettles, parts) for at in systems}
        except ModelError:
            continue
        return sum(weight * (defects[at] if at else unchanged(parts)) for at, weight in stencil.items()) / step
    return np.nan


def _identity(part: Part) -> str:
    return part.compartment if isinstance(part, Movement) else part.place


def _reach(level: Level, name: str, reshaped: bool) -> tuple[bool, frozenset[str]]:
    """Whether a parameter changes the disease-free state, and which parts it changes."""
    system = level.discretisation.system
    background = (*system.background.coefficients(), *system.initial.values())
    resettles = level.background is not None and (reshaped or any(name in item.parameters for item in background))

    def changes(part: Part) -> bool:
        enters = any(name in item.parameters or (resettles and item.densities) for item in part.coefficients)
        return reshaped or enters or isinstance(part, Form)

    return resettles, frozenset(_identity(part) for part in system.infected.parts if changes(part))


def _defect(level: Level, system: System, resolution: Resolution, resettles: bool, parts: frozenset[str]) -> float:
    """z·(B/λ − M) u for some parts of a model, and for d/dt."""
    on, state = level.discretisation, level.background
    if not parts:
        return 0.0
    functions = state.varied(system, resolution) if resettles and isinstance(state, DiseaseFree) else None
    varied = on.varied(system, resolution, functions)
    pieces = varied.pieces([part for part in system.infected.parts if _identity(part) in parts])
    pencil = Pencil(on.unknowns.layout, varied.time, tuple(pieces), varied.mass, on.volumes)
    return float(on.team.sum(level.defect_on(pencil).sum()))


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
