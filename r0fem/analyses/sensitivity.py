"""Elasticities and shares, from the two eigenfunctions: d ln λ = z·(dB/λ − dM) u where z·M u = 1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from r0fem.adapt.assessment import Level
from r0fem.analyses.background import DiseaseFree
from r0fem.assembly.pencil import Pencil
from r0fem.messages import ModelError, collecting_notices, notify
from r0fem.model.breaks import find_breaks
from r0fem.model.model import Model
from r0fem.model.system import Form, Movement, Part, System
from r0fem.spaces.resolution import Resolution

_STEP = 2e-5
# A parameter at the end of its range, such as a coverage of 1, has one side only.
_STENCILS = ((-1, 0, 1), (0, 1, 2), (-2, -1, 0))
Solver = Callable[[System], float]


class _BreaksPart(Exception):
    """Jumps that shared a node have come apart, so no mesh with the same unknowns fits both models."""


def elasticities(model: Model, level: Level, solve: Solver) -> dict[str, float]:
    """d ln R0 / d ln p for each constant parameter, by differences of the terms that p enters.

    Only where p moves one of two jumps that coincide does `solve` find R0 afresh.
    """
    found, unchanged = {}, cache(partial(_defect, level, model._system, level.discretisation.resolution, False))
    for name, value in model._system.constants.items():
        with collecting_notices():
            try:
                found[name] = _from_eigenfunctions(model, level, name, unchanged) if value else 0.0
            except _BreaksPart:
                found[name] = _derivative(model, name, 10 * _STEP, lambda systems: [np.log(solve(s)) for s in systems])
        if np.isnan(found[name]):
            notify(f"The elasticity to {name} is undefined: R0 jumps or kinks at its value.")
    return found


def _derivative(
    model: Model, name: str, step: float, values: Callable[[list[System]], list[float]], stencils: Any = _STENCILS
) -> float:
    """The derivative in ln p of `values`, or NaN where neighbouring differences disagree."""
    system = model._system
    for offsets in stencils:
        try:
            models = [
                model.with_parameters(**{name: system.constants[name] * np.exp(step * at)}) if at else model
                for at in offsets
            ]
            slopes = np.diff(values([other._system for other in models])) / step
        except ModelError:
            continue
        if not np.ptp(slopes) <= 1e-2 * np.abs(slopes).max() + 1e-3 or np.abs(slopes).max() > 0.01 / step:
            return np.nan
        return float(np.polyval(np.polyfit(np.array(offsets[1:]) - 0.5, slopes, len(slopes) - 1), 0))
    return np.nan


def _from_eigenfunctions(model: Model, level: Level, name: str, unchanged: Callable[[frozenset[str]], float]) -> float:
    resolution, own = level.discretisation.resolution, model._system

    def defects(systems: list[System]) -> list[float]:
        moved = {system: _moved(resolution, system, name) for system in systems if system is not own}
        resettles, parts = _reach(level, name, any(other is not resolution for other in moved.values()))
        return [unchanged(parts) if s is own else _defect(level, s, moved[s], resettles, parts) for s in systems]

    # On a large fixed mesh, one difference is accurate enough and half the work.
    if level.discretisation.quality.lean:
        return _derivative(model, name, _STEP / 20, defects, ((0, 1), (-1, 0)))
    return _derivative(model, name, _STEP, defects)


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
    pencil = Pencil(on.dofmap.layout, varied.time, tuple(pieces), varied.mass, on.volumes)
    return float(on.comm.sum(level.defect_on(pencil).sum()))


def _moved(resolution: Resolution, system: System, name: str) -> Resolution:
    """The resolution with its nodes following the ends and the breaks."""
    if name not in system.shaping and all(len(places) == 2 for places in resolution.breaks.values()):
        return resolution
    breaks = find_breaks(system)
    if any(len(breaks[axis]) != len(places) for axis, places in resolution.breaks.items()):
        raise _BreaksPart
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
            pencil = replace(pair.pencil, terms=tuple(on.pieces([part])))
            share = on.comm.dot(pair.left, pencil.B.apply(pair.right)) / pair.value
        found[part.name or part.place] = found.get(part.name or part.place, 0.0) + share
    return found
