"""The eigenfunctions and what follows from them, as functions of place and time.

Every rank holds them whole, so using them is not collective.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from r0fem.adapt.assessment import Level
from r0fem.assembly.discretisation import Discretisation, mass_matrix
from r0fem.assembly.functions import Function
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.scipy_backend import superlu
from r0fem.messages import ModelError, quoted, suggestion
from r0fem.spaces.dofmap import DofMap
from r0fem.spaces.points import Points, located

_POINTS_PER_BATCH = 20_000


class Solution:
    """Scaled so that new cases come to 1, and so do new cases times reproductive value."""

    def __init__(self, level: Level) -> None:
        on, pair = level.discretisation, level.pair
        self.system, self.resolution, self.time, self.r0 = on.system, on.resolution, on.time, pair.value
        self.background = dict(on.setting.background)
        self._quality = on.quality
        gauge = np.zeros(on.time.size) if pair.pencil.gauge is None else pair.pencil.gauge
        self._gauge = gauge - gauge.max()
        self._right, self._left = on.functions(pair.right), on.functions(pair.left / on.time.shares)

    @cached_property
    def _projection(self) -> tuple[dict[str | None, dict[str, Function]], float]:
        """B φ, unscaled, inside the domain (None) and on each edge, as discontinuous polynomials; and its total."""
        system, comm = self.system, Communicator("scipy")
        on = Discretisation(system, system.infected, self.resolution, comm, self._quality, self.background)
        broken = on.mesh.space(on.degree, (False,) * on.mesh.dim, {})
        on.tests = DofMap(dict.fromkeys(on.dofmap.spaces, broken), comm)
        right = np.concatenate([function.values for function in self._right.values()]) * np.exp(self._gauge)
        births = [part for part in system.infected.couplings if part.role == "birth"]
        found, total = {}, 0.0
        for edge in dict.fromkeys([None, *(getattr(part, "on", None) for part in births)]):
            pieces = on.pieces([part for part in births if getattr(part, "on", None) == edge])
            load = replace(on.pencil_of(pieces), layout=on.tests.layout).B.apply(right)
            total += float(load.sum(axis=0) @ on.time.shares)
            mass = mass_matrix(on.tests, on.edge_rules(edge)) if edge else on.mass()
            reached = np.flatnonzero(mass.diagonal())
            solve = superlu(mass.csr[reached][:, reached])
            load[reached] = np.transpose([solve(column, False) for column in load[reached].T])
            found[edge] = on.functions(load)
        return found, total

    @property
    def edges(self) -> list[str]:
        """The edges through which births enter."""
        return [edge for edge in self._projection[0] if edge]

    @cached_property
    def total(self) -> float:
        """The new cases of the unscaled eigenfunction."""
        return self._projection[1] or np.inf

    def _level(self, t: np.ndarray) -> np.ndarray:
        return self._gauge[self.time.panel_of(t) * self.time.stages]

    def eigenfunction(self, name: str, points: Points, t: np.ndarray) -> np.ndarray:
        return self._right[name].at(points, t) * np.exp(self._level(t)) / self.total

    def reproductive_value(self, name: str, points: Points, t: np.ndarray) -> np.ndarray:
        if not self.r0:
            return self._left[name].at(points, t)
        return self._left[name].at(points, t) * np.exp(np.minimum(-self._level(t), 690)) * self.total / self.r0

    def new_cases(self, name: str, points: Points, t: np.ndarray, edge: str | None = None) -> np.ndarray:
        return self._projection[0][edge][name].at(points, t) / self.total

    def control(self, name: str, points: Points, t: np.ndarray) -> np.ndarray:
        return self._right[name].at(points, t) * self._left[name].at(points, t)

    def disease_free(self, name: str, points: Points, t: np.ndarray) -> np.ndarray:
        return self.background[name].at(points, t)


class Field:
    """A density for each compartment: `field("I", x=..., t=...)`.

    Coordinates are numbers or arrays that broadcast together; `lon` and `lat` serve where the domain has them.
    Without `t`, a periodic field is averaged over the period. The compartment may be left out if there is one.
    A point outside the domain is an error, unless `outside` gives the value to return there.
    """

    def __init__(self, solution: Solution, kind: str) -> None:
        self._solution, self._kind = solution, kind
        system = solution.system
        self.compartments = (system.background if kind == "disease_free" else system.infected).compartments

    def __repr__(self) -> str:
        return f"<{self._kind} of {', '.join(self.compartments)}>"

    def __call__(self, compartment: str | None = None, /, **place: Any) -> Any:
        solution, axes = self._solution, self._solution.system.axes
        if compartment is None and len(self.compartments) == 1:
            compartment = self.compartments[0]
        if compartment not in self.compartments:
            raise ModelError(
                f"{self._kind}: there is no compartment {quoted(compartment)}. "
                + suggestion(compartment, self.compartments)
            )
        extra = {name: place.pop(name, None) for name in ("t", "on", "outside") if name not in axes}
        edge = extra.get("on")
        coordinates = self._coordinates(place, edge)
        try:
            arrays = np.broadcast_arrays(
                *(np.asarray(item, float) for item in (*coordinates, 0.0 if extra["t"] is None else extra["t"]))
            )
        except (TypeError, ValueError) as error:
            raise ModelError(f"{self._kind}: the coordinates are not numbers of matching shapes ({error}).") from None
        flat = np.array([array.ravel() for array in arrays])
        if not np.isfinite(flat).all():
            raise ModelError(f"{self._kind}: a coordinate is not a number. Remove those points.")
        values = np.empty(flat.shape[1])
        for start in range(0, len(values), _POINTS_PER_BATCH):
            part = slice(start, start + _POINTS_PER_BATCH)
            points, inside = located(solution.resolution.mesh, flat[:-1, part])
            if not inside.all() and extra.get("outside") is None:
                where = ", ".join(
                    f"{axis} = {x:g}" for axis, x in zip(axes, flat[:-1, part][:, np.argmin(inside)], strict=True)
                )
                raise ModelError(f"{self._kind}: {where} is outside the domain. Pass outside=np.nan to get NaN there.")
            found = (
                self._mean(compartment, points, edge)
                if extra["t"] is None
                else self._sample(compartment, points, flat[-1, part][None], edge)
            )
            values[part] = np.where(inside, found[0], extra.get("outside") or 0.0)
        return values.reshape(arrays[0].shape) if arrays[0].ndim else float(values[0])

    def _coordinates(self, place: Mapping[str, Any], edge: str | None) -> list[Any]:
        system = self._solution.system
        if edge is not None:
            edges = self._solution.edges if self._kind == "new_cases" else []
            if edge not in edges:
                raise ModelError(f"{self._kind}: no births enter through {quoted(edge)}. {suggestion(edge, edges)}")
            sides = getattr(self._solution.resolution.mesh, "edges", {})[edge]
            if isinstance(sides, tuple) and len(sides) == 1:
                place = {system.axes[sides[0] // 2]: system.bounds[sides[0] // 2][sides[0] % 2], **place}
        if set(place) == {"lon", "lat"} and system.mesh is not None and system.mesh.crs is not None:
            from r0fem.data.geography import transformer

            return list(transformer(4326, system.mesh.crs)(place["lon"], place["lat"]))
        if set(place) != set(system.axes):
            raise ModelError(
                f"{self._kind}: the coordinates are {', '.join(system.axes) or 'none'}, "
                f"not {', '.join(place) or 'none'}. Give each by name."
            )
        return [place[axis] for axis in system.axes]

    def _sample(self, name: str, points: Points, t: Any, edge: str | None = None) -> np.ndarray:
        """Values at points, for times shaped as (times, 1, 1) or as the points. Undershoots are cut off."""
        sampler, t = getattr(self._solution, self._kind), np.mod(t, self._solution.time.period)
        values = sampler(name, points, t, edge) if edge else sampler(name, points, t)
        return np.maximum(np.broadcast_to(values, np.broadcast_shapes(np.shape(t), points.shape)), 0)

    def _mean(self, name: str, points: Points, edge: str | None = None) -> np.ndarray:
        time = self._solution.time
        return np.tensordot(time.shares, self._sample(name, points, time.points[:, None, None], edge), 1)
