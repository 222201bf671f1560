"""The disease-free state: where the background settles without infection.

Pseudo-transient continuation (Kelley and Keyes, "Convergence analysis of pseudo-transient continuation")
takes implicit steps in a slow time, longer and longer until they are Newton steps. It follows the dynamics,
so it leaves an unstable state such as extinction, and it keeps whatever the dynamics conserve.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from r0fem.adapt.indicators import Estimator, Indicators
from r0fem.analyses.linearisation import linearised
from r0fem.assembly.batched import assemble_load
from r0fem.assembly.discretisation import Discretisation
from r0fem.assembly.functions import Function
from r0fem.assembly.pencil import KroneckerTerm, Pencil
from r0fem.assembly.quality import Quality
from r0fem.eigen.eigenpair import EPSILON
from r0fem.eigen.stepping import PeriodMap
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.linear import factorise, gmres, inverse
from r0fem.linalg.operators import Operator
from r0fem.messages import ModelError, notify, phase
from r0fem.model.system import Flow, Form, Role, System
from r0fem.spaces.panels import divided
from r0fem.spaces.points import Points, located
from r0fem.spaces.resolution import Resolution
from r0fem.spaces.timegrid import STEADY, TimeGrid

_STEPS = 300
_CHECKED_UNKNOWNS = 6000
_CHECKED_CELLS = 400
_WHOLE: dict[Role, float] = {"passage": 1.0, "production": -1.0, "birth": -1.0}


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """The state on `discretisation`. `resolution` is the infected compartments', and `pace` the last slow step."""

    discretisation: Discretisation
    resolution: Resolution
    vector: np.ndarray
    pace: float

    @cached_property
    def functions(self) -> Mapping[str, Function]:
        return self.discretisation.functions(self.vector)

    def lowered(self, estimator: Estimator) -> tuple[Mapping[str, Function], Indicators]:
        on, resolution = self.discretisation, self.resolution
        time = replace(resolution.time, degree=resolution.time.degree - 2) if estimator.in_time else resolution.time
        lower = replace(resolution, degree=resolution.degree - estimator.drop * estimator.in_space, time=time)
        state = disease_free(on.system, lower, on.comm, on.quality, self)
        own = replace(estimator, dofmap=on.dofmap, time=on.time, in_time=estimator.in_time and not on.time.steady)
        rough = own.roughness(self.vector / np.maximum(_sizes(on, self.vector), 1e-300), on.volumes)
        return state.functions, rough if own.in_time else replace(rough, time=np.zeros(resolution.time.count))

    def varied(self, system: System, resolution: Resolution) -> Mapping[str, Function]:
        """The state of a slightly different model, on the same unknowns."""
        on = self.discretisation.varied(system, _own_resolution(system, resolution))
        flow = _Flow(on)
        start, pace = (flow.start(1.0), None) if system.initial else (self.vector, self.pace)
        return on.functions(flow.settled(start, pace)[0])


def _own_resolution(system: System, resolution: Resolution) -> Resolution:
    population = system.background
    seasonal = any("t" in item.variables for item in population.coefficients()) or any(
        isinstance(part, Form) for part in population.parts
    )
    return resolution if seasonal else replace(resolution, time=STEADY)


def _smaller(resolution: Resolution, compartments: tuple[str, ...]) -> Resolution | None:
    """Where a large problem's uniqueness and stability are checked, and its start is found."""
    if resolution.unknowns(compartments) <= _CHECKED_UNKNOWNS:
        return None
    if mesh := resolution.mesh.coarsened(int(_CHECKED_CELLS ** (1 / resolution.mesh.dim))):
        return replace(resolution, mesh=mesh)
    return replace(resolution, degree=2) if resolution.degree > 2 else None


def disease_free(
    system: System, resolution: Resolution, comm: Communicator, quality: Quality, known: DiseaseFree | None
) -> DiseaseFree:
    """Solve for the state. The first time, with none `known`, also make sure that it is unique and stable."""
    if known is None and (smaller := _smaller(resolution, system.background.compartments)):
        known = disease_free(system, smaller, comm, quality, None)
    # Newton's method needs the coefficients split in time to nearly round-off.
    quality = replace(quality, accuracy=min(quality.accuracy, 1e-11))
    on = Discretisation(system, system.background, _own_resolution(system, resolution), comm, quality)
    with phase("finding the disease-free state"):
        flow = _Flow(on)
        warm = known if not system.initial else None
        vector, pace = (
            flow.settled(flow.projected(warm.functions), warm.pace) if warm else flow.settled(flow.start(1.0))
        )
        if known is None:
            vector, pace = flow.unique(vector, pace)
            flow.require_stable(vector)
            if not comm.max(vector):
                notify("The background dies out. If it should not, give it a supply or births.")
    return DiseaseFree(on, resolution, vector, pace)


def _sizes(on: Discretisation, vector: np.ndarray) -> np.ndarray:
    """For each unknown, the mean size of its compartment."""
    sizes, weights = np.empty((len(vector), 1)), np.abs(on.volumes)
    for name in on.dofmap.spaces:
        own = on.dofmap.own(name)
        total, volume = on.comm.sum(
            np.array([np.sum(np.abs(vector[own]) @ on.time.shares * weights[own, 0]), weights[own].sum()])
        )
        sizes[own] = total / volume
    return sizes


class _Flow:
    """The equation F(S) = dS/dt + M(S) S − B(S) S − supply = 0."""

    def __init__(self, on: Discretisation) -> None:
        self.on, self.comm, population = on, on.comm, on.population
        self.varying = [part for part in population.parts if any(item.densities for item in part.coefficients)]
        self.fixed = on.pieces([part for part in population.parts if part not in self.varying])
        self.linear = not any(item.densities for item in population.coefficients())
        self.supply = on.supply() if self.linear else None

    def refuse(self, cause: str) -> NoReturn:
        raise ModelError(f"background ({', '.join(self.on.population.compartments)}): {cause}")

    def _operator(self, pieces: list[KroneckerTerm]) -> Operator:
        return self.on.pencil_of(pieces).operator(_WHOLE, derivative=True)

    def _at(self, vector: np.ndarray) -> tuple[Discretisation, list[KroneckerTerm], np.ndarray]:
        """The discretisation with this state in its coefficients, its pieces, and F."""
        on = self.on
        if not self.linear:
            on = on.varied(background=on.functions(vector))
            on.panel_choices = {}
        pieces = self.fixed + on.pieces(self.varying)
        return on, pieces, self._operator(pieces).apply(vector) - (on.supply() if self.supply is None else self.supply)

    def _projection(self, values: Mapping[str, Callable[[Points], Any]]) -> np.ndarray:
        on = self.on
        batches = ((name, points, value(points)) for points in on.cell_rules for name, value in values.items())
        load, solve = assemble_load(batches, on.dofmap, on.time.size), factorise(on.mass())
        return np.stack([solve(column, False) for column in np.ascontiguousarray(load.T)], axis=1)

    def projected(self, functions: Mapping[str, Function]) -> np.ndarray:
        times = self.on.time.points[:, None, None]

        def value(function: Function, points: Points) -> np.ndarray:
            if function.space.mesh is points.mesh:
                return function.at(points, times)
            x = np.array([np.broadcast_to(along, points.shape).ravel() for along in points.x]).reshape(
                len(points.x), np.prod(points.shape)
            )
            return function.at(located(function.space.mesh, x)[0], times).reshape(-1, *points.shape)

        return self._projection({name: partial(value, function) for name, function in functions.items()})

    def start(self, level: np.ndarray | float) -> np.ndarray:
        """The given initial densities, and `level` for the other compartments."""
        on, initial = self.on, self.on.system.initial
        vector = level * np.ones((on.dofmap.layout.local, on.time.size))
        if initial:
            given = self._projection(
                {name: partial(on.setting.evaluate, value, t=0.0) for name, value in initial.items()}
            )
            for name in initial:
                vector[on.dofmap.own(name)] = given[on.dofmap.own(name)]
        return vector

    def _rate(self, pieces: list[KroneckerTerm], vector: np.ndarray) -> float:
        """The pace of the terms at an even density. Diffusion leaves that alone, so its stiffness sets a floor."""
        on, level = self.on, np.maximum(_sizes(self.on, vector), 1e-100) * np.ones(vector.shape)
        terms = [on.pencil_of([piece]).operator(_WHOLE) for piece in pieces]
        flows = sum(np.abs(term.apply(level)).sum() + 1e-5 * term.magnitudes(level).sum() for term in terms)
        return float(self.comm.sum(flows) / self.comm.sum(np.abs(level * on.volumes).sum()))

    def settled(self, vector: np.ndarray, pace: float | None = None) -> tuple[np.ndarray, float]:
        comm, last, peak = self.comm, np.inf, _sizes(self.on, vector)
        on, pieces, residual = self._at(vector)
        pace = pace or 0.25 / (self._rate(pieces, vector) or 1.0)
        for _ in range(_STEPS):
            noise = comm.sum(self._operator(pieces).magnitudes(vector).sum())
            if comm.sum(np.abs(residual).sum()) <= 4 * EPSILON * noise:
                return vector, pace
            step = self._step(on, pieces, vector, residual, pace)
            after = None if step is None else _sizes(self.on, np.maximum(vector + step, 0))
            if step is None or after is None or self._leaves_the_path(vector, step, residual, after):
                pace /= 3
                continue
            vector, peak = vector + step, np.maximum(peak, after)
            vector = vector * (after > 1e-15 * peak)
            change = comm.max(_sizes(self.on, step) / np.maximum(after, 1e-9 * peak + 1e-300))
            if comm.max(after) > 1e60:
                self.refuse("it grows without bound. Add a loss, such as one that rises with the density.")
            if change < 1e-11 and change < last:
                return vector, pace
            last, pace = change, pace * (5 if change < 0.9 else 1.5)
            on, pieces, residual = self._at(vector)
        self.refuse("it does not settle. Check that losses bound it, or give starting densities under [initial].")

    def _leaves_the_path(self, vector: np.ndarray, step: np.ndarray, residual: np.ndarray, after: np.ndarray) -> bool:
        """Too long a step runs against the dynamics, or wipes a compartment out, and ends at an unstable state."""
        comm, before = self.comm, _sizes(self.on, vector)
        alive = before > 1e-9 * comm.max(before)
        if comm.max(alive & (after < 0.02 * before)):
            return True
        relative = step * alive / np.maximum(before, 1e-300)
        against = comm.dot(relative, residual / np.maximum(before, 1e-100)) > 0 and comm.max(np.abs(relative)) > 1e-3
        return not self.linear and bool(against or comm.max(alive & (after > 20 * before)))

    def _step(
        self, on: Discretisation, pieces: list[KroneckerTerm], vector: np.ndarray, residual: np.ndarray, pace: float
    ) -> np.ndarray | None:
        slopes, exact = linearised(on)
        inertia = on.pencil_of([]).inertia(1 / pace, "passage")
        try:
            solve = inverse(self._operator([*pieces, *on.pieces(slopes), inertia]), 1e-12, once=True)
            step = solve(-residual, False)
            if exact:
                return step if np.isfinite(self.comm.sum(step.sum())) else None

            def apply(direction: np.ndarray) -> np.ndarray:
                small = 1e-7 * self.comm.norm(vector) / (self.comm.norm(direction) or 1.0) or 1e-7
                change = (self._at(vector + small * direction)[2] - residual) / small
                return solve(change + on.mass().apply(direction) / pace, False)

            return gmres(apply, step, on.dofmap.layout, 1e-4, 40, 40)
        except np.linalg.LinAlgError:
            return None

    def unique(self, vector: np.ndarray, pace: float) -> tuple[np.ndarray, float]:
        """Start again from far below and far above. Only the compartments with no initial density vary."""
        on, comm = self.on, self.comm
        if set(on.system.initial) == set(on.population.compartments):
            return vector, pace
        sizes = _sizes(on, vector)
        for level in (np.where(sizes > 0, 1e-3 * sizes, 1e-3), np.where(sizes > 0, 30 * sizes, 1e9)):
            other = self.settled(self.start(level))[0]
            scale = np.maximum(np.maximum(sizes, _sizes(on, other)), 1e-6 * comm.max(sizes))
            if comm.max(_sizes(on, other - vector) > 1e-5 * scale):
                missing = [name for name in on.population.compartments if name not in on.system.initial]
                self.refuse(
                    "the disease-free state is not unique: it depends on where it starts. "
                    f"Give starting densities, as in\n[initial]\n{missing[0]} = 1000"
                )
        return vector, pace

    def require_stable(self, vector: np.ndarray) -> None:
        """Implicit steps also converge to the centre of a cycle, so small disturbances are followed in true time."""
        on, pieces, _ = self._at(vector)
        slopes, exact = linearised(on)
        rate = self._rate(pieces + on.pieces(slopes), vector)
        only_losses = self.linear and all(piece.role == "passage" for piece in pieces) and not on.pencil_of([]).signed
        if not rate or only_losses:
            return
        if on.time.steady:
            lags = [
                float(end({}))
                for part in on.population.parts
                if isinstance(part, Flow) and part.delay
                for end in (part.delay.high or part.delay.low,)
            ]
            time = TimeGrid(divided(np.array([0.0, max(8 / rate, *lags, 0)]), 12), 3)
            on = on.varied(resolution=replace(on.resolution, time=time))
        pencil: Pencil = on.pencil_of(on.pieces([*on.population.parts, *slopes]))
        try:
            period_map = PeriodMap(pencil, 1e-11)
            period_map.prepare(1.0)
            multiplier, _ = period_map.dominant(period_map.settle_levels(period_map.start()), 1e-9, by_modulus=True)
        except np.linalg.LinAlgError:
            multiplier, exact = 0j, False
        if not exact:
            notify(
                "The disease-free state attracted every start that was tried, but its stability could not be verified."
            )
            return
        growth = np.log(max(abs(multiplier), 1e-300)) + period_map.rises.sum()
        if growth > 1e-6 or (growth > -1e-8 and abs(multiplier.imag) > 1e-6 * abs(multiplier)):
            self.refuse(
                "the disease-free state does not settle: disturbances of it grow or cycle, so R0 is not defined. "
                "Change the rates, or give other starting densities under [initial]."
            )
