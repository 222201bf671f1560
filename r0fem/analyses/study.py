"""One model under one set of options: its first resolution, and error control from there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from r0fem.analyses.background import DiseaseFree, disease_free
from r0fem.analyses.budget import Budget
from r0fem.analyses.options import FIXED_DEGREE, Options
from r0fem.discretisation import resolution as first
from r0fem.discretisation.discretisation import Discretisation
from r0fem.discretisation.pencil import Pencil
from r0fem.discretisation.resolution import Resolution
from r0fem.engine.team import Team
from r0fem.messages import ModelError, notify, phase
from r0fem.methods.assessment import Level
from r0fem.methods.choice import dominant
from r0fem.methods.control import Demand, Outcome, control
from r0fem.methods.eigenpair import Eigenpair
from r0fem.methods.root import forecast
from r0fem.methods.survival import Persists
from r0fem.model.system import System

Solve = Callable[[Discretisation, Level | None], Level]
_PROXY_CELLS = 24
_PROXY_FROM = 5000
_GROWTH_PER_STEP = 3.0


class Survives(ModelError):
    """The population does not die out without births."""


class Study:
    """Everything here is collective."""

    def __init__(self, system: System, options: Options, team: Team) -> None:
        options.check_against(system)
        self.system, self.options, self.team, self.tol = system, options, team, options.tol
        self.budget = Budget.of(system, team, options.max_unknowns)
        self.in_space = bool(system.axes) and not options.fixes_space
        self.in_time = system.period is not None and options.steps is None
        # A low degree of the user's has no lower one to be compared with, so the next higher one is solved too.
        self.companion = self.in_space and options.degree is not None and options.degree < 4
        self._states: list[DiseaseFree] = []

    @property
    def estimates_error(self) -> bool:
        return not self.options.fixes_space and self.options.steps is None

    @cached_property
    def first_resolution(self) -> Resolution:
        system, options = self.system, self.options
        self._require_memory()
        with phase("making the first mesh"), self.team.together():
            breaks = first.find_breaks(system)
            cells = options.cells and options.cells * (len(system.axes) // len(options.cells))
            mesh = first.first_mesh(system, breaks, cells)
            for _ in range(options.refine or 0):
                mesh = mesh.refined([np.ones_like(marks) for marks in mesh.refinable()])
            time = first.first_time(system, breaks, options.steps, 5 if self.tol >= 1e-6 else 6, self.tol)
            if self.in_space:
                mesh = first.layered(system, first.resolved_mesh(system, mesh, self.tol), time)
            for degree in self._degrees():
                resolution = Resolution(mesh, degree, time, breaks, first.choose_schemes(system, mesh, degree, time))
                if 4 * self.budget.unknowns(resolution) * time.size <= self.budget.limit:
                    break
        self.budget.require(self.budget.unknowns(resolution), resolution.degree, time.size)
        for name, wanted in (*zip(system.axes, cells or (), strict=False), ("t", options.steps)):
            if wanted and (needed := len(breaks[name]) - 1) > wanted:
                notify(f"The breaks along {name} need {needed} intervals, which were used in place of {wanted}.")
        return resolution

    def _require_memory(self) -> None:
        """Refuse an impossible request before making its mesh."""
        options, system, dim = self.options, self.system, len(self.system.axes)
        cells = float(len(system.mesh.cells)) / dim if system.mesh else 1.0
        if options.cells:
            cells = float(np.prod([float(min(count, 10**30)) for count in options.cells])) ** (
                dim // len(options.cells)
            )
        degree = options.degree or FIXED_DEGREE
        unknowns = cells * (2.0 ** min(options.refine or 0, 100) * degree) ** dim * len(system.infected.compartments)
        self.budget.require(unknowns, degree, 3 * min(options.steps, 10**30) if options.steps else 1)

    def _degrees(self) -> list[int]:
        """The degrees to start with, best first; a large mesh takes a lower one."""
        if self.options.degree:
            return [self.options.degree + self.companion]
        if not self.in_space:
            return [FIXED_DEGREE]
        if len(self.system.axes) == 1:
            return [8, 4, 2]
        return [6, 5, 4, 3, 2]

    def discretise(self, system: System, resolution: Resolution) -> tuple[Discretisation, DiseaseFree | None]:
        accuracy, spare = self.tol / 1000, int(self.in_space or resolution.mesh.count < _PROXY_FROM)
        state = None
        if system.background.compartments:
            known = self._states[-1] if self._states else None
            same = known and known.resolution is resolution
            state = known if same else disease_free(system, resolution, self.team, accuracy, spare, known)
            self._states = [state] if state else []
        on = Discretisation(
            system, system.infected, resolution, self.team, accuracy, spare, state.functions if state else None
        )
        used = on.rules_in_force | (state.discretisation.rules_in_force if state else set())
        for name in system.infected.compartments:
            for rule in system.infected.movement(name).rules:
                if rule.place not in used:
                    notify(
                        f"{rule.place} has no effect: nothing diffuses across {rule.on!r}, or later rules replace it."
                    )
        return on, state

    def eigenpair(self, on: Discretisation, previous: Level | None) -> Level:
        return Level(on, self.dominant(on, on.pencil, previous))

    def dominant(
        self, on: Discretisation, pencil: Pencil, previous: Level | None, tol: float | None = None
    ) -> Eigenpair:
        options = self.options
        both = self.in_space or options.elasticities or options.fields
        tol = min(tol or self.tol / 10, 1e-8 if options.elasticities else 1.0)
        return dominant(
            pencil, tol, self.budget.method(on.resolution, options.method), previous.pair if previous else None, both
        )

    def run(
        self,
        system: System,
        start: Level | Resolution | None = None,
        solve: Solve | None = None,
        tol: float | None = None,
    ) -> Outcome:
        """Bring an eigenvalue of `system` to the tolerance. `start` is a resolution, or a similar model's level."""
        hint = start if isinstance(start, Level) else None
        resolution = (
            start if isinstance(start, Resolution) else hint and hint.discretisation.resolution.moved_to(system)
        )
        if resolution and hint:
            resolution = self._adopted(resolution, system)
        last: list[Discretisation] = []

        def level(resolution: Resolution, previous: Level | None) -> Level:
            on, state = self.discretise(system, resolution)
            last[:] = [on]
            return replace((solve or self.eigenpair)(on, previous or hint), background=state)

        tol = tol or self.tol
        try:
            resolution, checked = (resolution, False) if resolution else self._stepped(system, level)
            drop = 1 if self.companion or resolution.degree < 4 else 2
            fits = lambda resolution: self.budget.fits(resolution, self.in_space or bool(self.options.max_unknowns))  # noqa: E731
            shapes = self.options.fields and solve is None
            demand = Demand(tol / (1 + self.companion), self.in_space, self.in_time, drop, fits, shapes, not checked)
            outcome = control(level, resolution, demand)
            return self._at_own_degree(outcome, level) if self.companion else outcome
        except Persists as persists:
            raise self.refusal(persists, last[0]) from None

    def _adopted(self, resolution: Resolution, system: System) -> Resolution | None:
        """A neighbour's resolution serves if this model's coefficients hide no peak from it."""
        if self.options.fixes_space or not self.estimates_error:
            return None
        with self.team.together():
            time = first.resolved_time(system, resolution.time, self.tol)
            mesh = first.layered(system, first.resolved_mesh(system, resolution.mesh, self.tol), time)
            schemes = first.choose_schemes(system, mesh, resolution.degree, time)
        return replace(resolution, mesh=mesh, time=time, schemes=schemes)

    def _stepped(self, system: System, level: Callable[[Resolution, Level | None], Level]) -> tuple[Resolution, bool]:
        """The first resolution, with steps short enough for the fastest growth.

        A large fixed mesh finds its steps on a small one, which also settles their quadrature.
        """
        resolution = self.first_resolution
        if not self.in_time:
            return resolution, False
        large = not self.in_space and self.budget.unknowns(resolution) > _PROXY_FROM
        small = resolution.mesh.coarsened(_PROXY_CELLS ** (3 - resolution.mesh.dim)) if large else None
        proxy = replace(resolution, mesh=small) if small else resolution
        if self.budget.unknowns(proxy) <= _PROXY_FROM:
            try:
                rates = forecast(self.discretise(system, proxy)[0].pencil).rates
            except np.linalg.LinAlgError:
                rates = np.zeros(proxy.time.size)
            time = proxy.time
            parts = np.ceil(np.abs(rates).reshape(time.count, -1).max(axis=1) * time.widths / _GROWTH_PER_STEP)
            stepped = replace(proxy, time=time.subdivided(np.clip(parts, 1, 512).astype(int)))
            proxy = stepped if self.budget.fits(stepped) else proxy
        if small:
            proxy = control(
                level, proxy, Demand(0.8 * self.tol, False, True, 2, self.budget.fits)
            ).level.discretisation.resolution
        return replace(resolution, time=proxy.time), bool(small)

    def _at_own_degree(self, higher: Outcome, level: Callable[[Resolution, Level | None], Level]) -> Outcome:
        resolution = higher.level.discretisation.resolution
        own = level(replace(resolution, degree=resolution.degree - 1), higher.level)
        error = higher.error + abs(higher.value / own.pair.value - 1) if own.pair.value else 1.0
        obstacle = higher.obstacle or "this degree is too low" if error > self.tol else ""
        return replace(higher, level=own, error=error, obstacle=obstacle)

    def refusal(self, persists: Persists, on: Discretisation) -> Survives:
        names = list(on.unknowns.spaces)
        if persists.witness is not None:
            sizes = [self.team.max(np.nan_to_num(persists.witness[on.unknowns.own(name)])) for name in names]
            names = [name for name, size in zip(names, sizes, strict=True) if size >= 1e-3 * max(sizes)]
        else:
            drained = {
                part.source
                for part in on.population.couplings
                if part.role == "passage" and not getattr(part, "is_zero", False)
            }
            names = [name for name in names if name not in drained] or names
        if persists.grows:
            return Survives(
                f"The population ({', '.join(names)}) grows even without births, so R0 is not defined. "
                "Make a production a birth, lower the productions, or raise a loss."
            )
        return Survives(
            f"The population ({', '.join(names)}) does not die out without births, so R0 is not defined. "
            "Give each compartment a loss or a way to one, or list an uninfected one under `background`."
        )
