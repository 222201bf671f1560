"""Pulses as one more kind of time matrix.

A discontinuous Galerkin step starts with the upwind term (u(start⁺) − u(start⁻)) v(start⁺). Where a pulse falls on its
start, u(start⁻) gives way to P u(start⁻). So each flow of a pulse has the time matrix of u(start⁻) v(start⁺): that of
a rate which is Dirac's delta, and reads its source just before. With no period, updates are a steady model in which
everyone leaves at the rate 1, so that M = I − T and B = F.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from r0fem.assembly.integrator import Integrator
from r0fem.assembly.pencil import KroneckerTerm
from r0fem.linalg.varying import VaryingMatrix
from r0fem.spaces.resolution import sample_times
from r0fem.spaces.timegrid import TimeGrid

AnIntegrator = TypeVar("AnIntegrator", bound=Integrator)


@dataclass(frozen=True, eq=False)
class _JustBefore(TimeGrid):
    """Stands in for the time grid while coefficients are sampled. It has one node just before the end of each step."""

    discrete: bool = True

    @cached_property
    def points(self) -> np.ndarray:
        return np.nextafter(self.nodes[1:], 0)


class AtPulse(Generic[AnIntegrator]):
    """The pulse at one `time` of the period; in discrete time, those at the start of every step.

    Its parts are lowered as any others, by `integrator`, which has only a time node just before each pulse.
    """

    def __init__(self, base: AnIntegrator, time: float) -> None:
        grid = base.time
        ends = np.arange(1, grid.count + 1) if grid.discrete else np.array([grid.border_at(time)])
        self.lifting, self.trace = grid.across_borders(ends)
        just_before = _JustBefore(np.append(0.0, grid.nodes[ends]), 0)
        self.integrator = copy(base)
        with base.comm.together():
            self.integrator.cell_rules = base.cell_rules
        self.integrator.resolution = replace(base.resolution, time=just_before)
        self.integrator.time = self.integrator.time_rule = just_before
        self.integrator.sample_times = sample_times(just_before)

    def term(self, sampled: KroneckerTerm) -> KroneckerTerm:
        """A term of `integrator`, on the whole period."""
        matrix = sampled.matrix
        if isinstance(matrix, VaryingMatrix):
            # Only updates have several nodes, and theirs are those of the period.
            matrix = replace(matrix, at_source=True)
        time_matrix = (self.lifting @ sampled.time_matrix @ self.trace).tocsr()
        return KroneckerTerm(matrix, sampled.role, time_matrix, is_pulse=True)

    def load(self, sampled: np.ndarray) -> np.ndarray:
        """A load of `integrator`, on the whole period."""
        return sampled @ self.lifting.T
