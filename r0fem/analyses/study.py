"""One model under one set of options: error control from its first resolution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from r0fem.adapt import start
from r0fem.adapt.assessment import Level
from r0fem.adapt.budget import Budget
from r0fem.adapt.control import Demand, Outcome, control
from r0fem.analyses.background import DiseaseFree, disease_free
from r0fem.analyses.options import Options
from r0fem.assembly.discretisation import Discretisation
from r0fem.assembly.pencil import Pencil
from r0fem.assembly.quality import Quality
from r0fem.eigen.choice import dominant
from r0fem.eigen.eigenpair import Eigenpair
from r0fem.eigen.survival import Persists
from r0fem.linalg.communicator import Communicator
from r0fem.messages import ModelError, notify, phase
from r0fem.model.system import Flow, System
from r0fem.spaces.resolution import Resolution

Solve = Callable[[Discretisation, Level | None], Level]
Refine = Callable[[Resolution, Level | None], Level]
_LARGE = 5000
_PROXY_CELLS = {1: 576, 2: 24}


class Survives(ModelError):
    """The population does not die out without births."""


class Study:
    """Everything here is collective."""

    def __init__(self, system: System, options: Options, comm: Communicator) -> None:
        options.check_against(system)
        self.system, self.options, self.comm, self.tol = system, options, comm, options.tol
        self.budget = Budget.of(system, comm, options.max_unknowns)
        self.in_space = bool(system.axes) and not options.fixes_space
        self.in_time = system.period is not None and options.steps is None
        self._state: DiseaseFree | None = None
        self._latest: Discretisation | None = None

    @cached_property
    def first_resolution(self) -> Resolution:
        with phase("making the first mesh"), self.comm.together():
            return start.first_resolution(self.system, self.options, self.budget)

    def discretise(self, system: System, resolution: Resolution) -> Discretisation:
        """The infected compartments, with the disease-free state solved at the same resolution."""
        latest, mesh, state = self._latest, resolution.mesh, self._state
        if latest and latest.system is system and latest.resolution is resolution:
            return latest
        quality = Quality(self.tol / 1000, lean=not self.in_space and mesh.dim == 2 and mesh.count > _LARGE)
        if system.background.compartments and not (state and state.resolution is resolution):
            self._state = state = disease_free(system, resolution, self.comm, quality, state)
        on = Discretisation(system, system.infected, resolution, self.comm, quality, state.functions if state else None)
        used = on.conditions_in_force | (state.discretisation.conditions_in_force if state else set())
        for rim in on.boundaries.values():
            for rule in (rule for rule in rim.movement.conditions if rule.place not in used):
                notify(f"{rule.place} has no effect: nothing diffuses across {rule.on!r}, or later rules replace it.")
        self._latest = on
        return on

    def dominant(
        self, on: Discretisation, pencil: Pencil, previous: Level | None, tol: float | None = None
    ) -> Eigenpair:
        options = self.options
        both = self.in_space or options.elasticities or options.fields
        # Elasticities are only as accurate as the vectors.
        tol = min(tol or self.tol / 10, 1e-8 if options.elasticities else 1.0)
        method = self.budget.method(on.resolution, options.method)
        return dominant(pencil, tol, method, previous.pair if previous else None, both)

    def run(
        self, system: System, near: Level | None = None, solve: Solve | None = None, tol: float | None = None
    ) -> Outcome:
        """Bring an eigenvalue to the tolerance: by default R0, or else what `solve` finds.

        `near` is the last level of a similar problem, whose resolution, method and value are tried first.
        """

        def refine(resolution: Resolution, previous: Level | None) -> Level:
            on, previous = self.discretise(system, resolution), previous or near
            level = solve(on, previous) if solve else Level(on, self.dominant(on, on.pencil, previous))
            return replace(level, background=self._state)

        companion = self.options.needs_companion
        try:
            resolution, proxy = self._inherited(system, near), None
            if resolution is None:
                resolution, proxy = self._stepped(system, refine)
            near, checked = proxy.level if proxy else near, proxy is not None and not proxy.obstacle
            drop, shapes = 1 if companion or resolution.degree < 4 else 2, self.options.fields and not solve
            goal = (tol or self.tol) / (1 + companion)
            outcome = control(
                refine, resolution, Demand(goal, self.in_space, self.in_time, drop, self._fits, shapes, not checked)
            )
            return self._at_own_degree(outcome, refine) if companion else outcome
        except Persists as persists:
            raise self._refusal(persists) from None

    def _fits(self, resolution: Resolution) -> bool:
        return self.budget.fits(resolution, limited=self.in_space or bool(self.options.max_unknowns))

    def _inherited(self, system: System, near: Level | None) -> Resolution | None:
        """A variant of the same model, such as one lineage, shares its constants and keeps the resolution."""
        if near is None or self.options.needs_companion:
            return None
        if near.discretisation.system.constants is system.constants:
            return near.discretisation.resolution
        if not self.options.estimates_error:
            return None
        with self.comm.together():
            return start.adopted(near.discretisation.resolution, system, self.tol)

    def _stepped(self, system: System, refine: Refine) -> tuple[Resolution, Outcome | None]:
        """The first resolution, with suitable steps.

        A large fixed mesh finds and checks its steps on a small one, whose outcome is given too.
        """
        resolution, budget = self.first_resolution, self.budget
        if not self.in_time:
            return resolution, None
        large = not self.in_space and budget.unknowns(resolution) > _LARGE
        small = resolution.mesh.coarsened(_PROXY_CELLS[resolution.mesh.dim]) if large and system.axes else None
        proxy = replace(resolution, mesh=small) if small else resolution
        if budget.unknowns(proxy) <= _LARGE:
            time = start.steps_for_growth(self.discretise(system, proxy).pencil)
            if time is not proxy.time and budget.fits(stepped := replace(proxy, time=time)):
                proxy = stepped
        if small is None:
            return proxy, None
        outcome = control(refine, proxy, Demand(0.8 * self.tol, False, True, 2, budget.fits))
        return replace(resolution, time=outcome.level.discretisation.time), outcome

    def _at_own_degree(self, higher: Outcome, refine: Refine) -> Outcome:
        resolution = higher.level.discretisation.resolution
        own = refine(replace(resolution, degree=resolution.degree - 1), higher.level)
        error = higher.error + abs(higher.value / own.pair.value - 1) if own.pair.value else 1.0
        obstacle = (higher.obstacle or "this degree is too low") if error > self.tol else ""
        return replace(higher, level=own, error=error, obstacle=obstacle)

    def _refusal(self, persists: Persists) -> Survives:
        on, witness = self._latest, persists.witness
        assert on is not None
        names = list(on.dofmap.spaces)
        if (
            all(self.comm.allgather(witness is not None and len(witness) == on.dofmap.layout.local))
            and witness is not None
        ):
            sizes = [self.comm.max(np.nan_to_num(witness[on.dofmap.own(name)])) for name in names]
            names = [name for name, size in zip(names, sizes, strict=True) if size >= 1e-3 * max(sizes)]
        else:
            flows = (part for part in on.population.parts if isinstance(part, Flow))
            drained = {flow.source for flow in flows if flow.role == "passage" and not flow.is_zero}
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
