"""The error indicators of one solved resolution."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from r0fem.adapt.indicators import Estimator, Indicators
from r0fem.assembly.discretisation import Discretisation
from r0fem.assembly.functions import Function
from r0fem.assembly.pencil import Pencil
from r0fem.eigen.direct import near_resolvent
from r0fem.eigen.eigenpair import Eigenpair

_NEGLECTED = 1e-4
_RIVAL_GAIN = 5.0
_PROBED_SIZE = 100_000


class Background(Protocol):
    """A disease-free state, as error control sees it."""

    @property
    def functions(self) -> Mapping[str, Function]: ...

    def lowered(self, estimator: Estimator) -> tuple[Mapping[str, Function], Indicators]:
        """The state solved at the lower degrees, and where it is rough."""


@dataclass(frozen=True, eq=False)
class Level:
    """A solved resolution. `recast` turns a discretisation's pencil into the one that was solved."""

    discretisation: Discretisation
    pair: Eigenpair
    background: Background | None = None
    recast: Callable[[Pencil], Pencil] = lambda pencil: pencil

    def defect_on(self, pencil: Pencil) -> np.ndarray:
        """The terms of z·(B/λ − M) u, for a pencil on the same unknowns."""
        pair = self.pair
        pencil = replace(self.recast(pencil), gauge=pair.pencil.gauge)
        return -pencil.M.minus(1 / pair.value, pencil.B).form_terms(pair.left, pair.right)


@dataclass(frozen=True, eq=False)
class Assessment:
    """`negligible` is an error too small to be worth tracing to space or time."""

    level: Level
    estimator: Estimator
    negligible: float

    @cached_property
    def _own_defect(self) -> np.ndarray:
        return self.level.defect_on(self.level.discretisation.pencil)

    def _change(self, **changes: Any) -> np.ndarray:
        return self.level.defect_on(self.level.discretisation.varied(**changes).pencil) - self._own_defect

    def indicators(self, quadrature: bool = True) -> Indicators:
        pair, estimator = self.level.pair, self.estimator
        found = estimator.interpolation(pair.defect, pair.right, pair.left)
        if not (estimator.in_space or estimator.in_time):
            return found
        if quadrature:
            found += self._quadrature()
        if self.level.background:
            # The lower degree's effect on λ says how much, and the state's own roughness says where.
            functions, roughness = self.level.background.lowered(estimator)
            effect = estimator.size(self._change(background=functions))
            found += roughness * (effect / roughness.total) if roughness.total else roughness
        return found

    def _quadrature(self) -> Indicators:
        estimator = self.estimator
        change = self._change(richer_in_space=estimator.in_space, richer_in_time=estimator.in_time)
        found = estimator.quadrature(change if estimator.in_space else None, change if estimator.in_time else None)
        if not (estimator.in_space and estimator.in_time) or found.total <= self.negligible:
            return found
        spatial = self._change(richer_in_space=True)
        return estimator.quadrature(spatial, change - spatial)

    def compression(self) -> float:
        """On a fixed mesh, the error of kernels that memory kept from their accuracy."""
        choices = self.level.discretisation.panel_choices.values()
        if self.estimator.in_space or not any(choice.limited for choice in choices):
            return 0.0
        return abs(self.estimator.dofmap.comm.sum(self._change(richer_in_space=True).sum()))

    def roughness(self) -> tuple[Indicators, Indicators]:
        pair, estimator = self.level.pair, self.estimator
        volumes = pair.pencil.volumes
        return estimator.roughness(pair.right, volumes), estimator.roughness(pair.left, volumes, weighted=True)

    def rivals(self, margin: float) -> Indicators | None:
        """Where another mode, badly resolved and far from this one, might exceed it.

        The eigenfunctions say nothing about places where they vanish. The resolvent just above λ does: it is
        large wherever a mode comes close, and its own error indicator is then that mode's error over its gap.
        """
        pair, estimator, unknowns = self.level.pair, self.estimator, self.estimator.dofmap
        pencil, comm = pair.pencil, unknowns.comm
        if not estimator.in_space or pencil.M.size > _PROBED_SIZE or pencil.gauge is not None:
            return None
        density = np.abs(unknowns.in_cells(pair.right * pair.left)).sum(axis=(0, 3)).mean(axis=1)
        if not comm.max(density < _NEGLECTED * comm.max(density)) or (solve := near_resolvent(pair, margin)) is None:
            return None
        flat = [np.empty(pencil.M.shape), np.empty(pencil.M.shape)]
        for level, vector, weights in zip(flat, (pair.right, pair.left), (np.ones(1), pencil.time.shares), strict=True):
            for name in unknowns.spaces:
                level[unknowns.own(name)] = comm.max(np.abs(vector / weights)[unknowns.own(name)]) * weights
        responses = []
        for transposed, (own, other) in enumerate(((pair.right, pair.left), (pair.left, pair.right))):
            load = pencil.B.apply(flat[transposed], bool(transposed)) / pair.value
            response = solve(load - comm.dot(other, load) * pencil.M.apply(own, bool(transposed)), bool(transposed))
            responses.append(response - comm.dot(other, pencil.M.apply(response, bool(transposed))) * own)
        load = np.abs(pencil.B.apply(flat[0])) / pair.value + np.abs(pencil.M.apply(flat[0]))
        share, base = (unknowns.cell_sums(np.abs(vector) * load).sum(axis=0) for vector in (responses[1], flat[1]))
        tails = zip(*map(estimator.spatial_tails, responses), strict=True)
        errors = [np.abs(unknowns.cell_sums(z * pair.defect(u))).sum(axis=0) for u, z in tails]
        found = estimator.collect(
            [((share > _RIVAL_GAIN * base) & (error > share / 5))[None] * 1.0 for error in errors]
        )
        return found if found.total else None
