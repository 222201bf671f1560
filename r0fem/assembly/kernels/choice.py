"""Chooses how a coupling is expanded: the format of its core, and its panels along each axis.

The choice is made once for a mesh. Discretisations that check or differentiate it keep the choice, so that they differ
from it only in what they are meant to.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import prod

import numpy as np

from r0fem.assembly.integrator import Integrator
from r0fem.assembly.kernels.axis_search import AxisChoice, AxisSearch, Lines
from r0fem.assembly.kernels.basis import Expansion, TensorBasis
from r0fem.assembly.kernels.core import CoreFormat, core_format
from r0fem.assembly.kernels.coupling import TARGET, Coupling
from r0fem.model.declarations import SOURCE
from r0fem.spaces.panels import Panels
from r0fem.tolerances import CompressionBudget

# The panels are chosen for about this many times in the period.
_SAMPLED_TIMES = 4
# What the richer rules add to the panels' degree. A rough core is costly, and any other degree serves as a check.
_CHECK_DEGREE = +1
_ROUGH_CHECK_DEGREE = -2


@dataclass(frozen=True, eq=False)
class PanelChoice:
    """The format of the core, and the panels of each integrated axis that the coupling varies along."""

    core: CoreFormat
    axes: dict[int, AxisChoice]

    @property
    def rough(self) -> bool:
        """Whether interpolation misses the accuracy."""
        return any(choice.rough for choice in self.axes.values())

    @property
    def limited(self) -> bool:
        """Whether the core's budget of memory, and not the mesh, keeps it from the accuracy."""
        return any(choice.limited for choice in self.axes.values())

    def expansion(self, coupling: Coupling, over: tuple[int, ...], integrator: Integrator) -> Expansion:
        """The chosen bases, on a mesh with the cells that they were chosen for."""
        richer = integrator.quality.richer_in_space

        def basis(end: str) -> TensorBasis:
            axes = []
            for axis in range(len(integrator.setting.axes)):
                candidates = _candidate_nodes(integrator, axis)
                if axis not in over:
                    axes.append(Panels(candidates, integrator.degree))
                elif axis in self.axes and coupling.varies(axis, end):
                    axes.append(Panels(candidates[self.axes[axis].nodes], self._degree(axis, richer)))
                else:
                    axes.append(Panels(candidates[[0, -1]], 0))
            return TensorBasis(tuple(axes))

        negligible = CompressionBudget(integrator.quality.accuracy).kernel_dropped
        return Expansion(basis(TARGET), basis(SOURCE), over, self.rough, negligible, richer)

    def _degree(self, axis: int, richer: bool) -> int:
        degree = self.axes[axis].degree
        if not richer:
            return degree
        return degree + (_ROUGH_CHECK_DEGREE if self.rough else _CHECK_DEGREE)


def choose_panels(coupling: Coupling, over: tuple[int, ...], integrator: Integrator, times: np.ndarray) -> PanelChoice:
    """The choice for a coupling that is integrated `over` some axes, and will be assembled at `times`."""
    names = integrator.setting.axes
    ranges = dict(zip(names, integrator.system.bounds, strict=True))
    accuracy = integrator.quality.accuracy
    core = core_format(coupling, np.array(integrator.system.bounds), times)

    varying = [axis for axis in over if coupling.varies(axis, TARGET) or coupling.varies(axis, SOURCE)]
    shared = [axis for axis in range(len(names)) if axis not in over]
    copies = prod(len(_candidate_nodes(integrator, axis)) * (integrator.degree + 1) for axis in shared)
    snapshots = [coupling.at(t) for t in _sampled_times(coupling, integrator)]

    choices = {}
    for axis in varying:
        search = AxisSearch(
            Lines(snapshots, axis, ranges),
            _candidate_nodes(integrator, axis),
            misfit=CompressionBudget(accuracy).kernel_misfit,
            negligible=CompressionBudget(accuracy).kernel_dropped,
            most_entries=core.entries_per_axis(len(varying), copies),
        )
        choices[axis] = search.choose(integrator.resolution.breaks[names[axis]], integrator.degree)
    return PanelChoice(core, choices)


def _sampled_times(coupling: Coupling, integrator: Integrator) -> np.ndarray:
    times = integrator.sample_times.ravel()
    if not coupling.reads_time:
        return times[:1]
    return times[:: max(1, len(times) // _SAMPLED_TIMES)]


def _candidate_nodes(integrator: Integrator, axis: int) -> np.ndarray:
    """Where panels may end: at a grid's nodes, or on triangles at nodes that are a typical cell apart."""
    breaks = integrator.resolution.breaks[integrator.setting.axes[axis]]
    return integrator.mesh.panel_nodes(axis, breaks)
