"""The disease-free state: where the background settles without infection.

`background_equation.py` states its equation, `continuation.py` solves it, and `background_checks.py` makes sure that
the solution is the one that R0 needs.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from r0fem.adapt.indicators import DEGREES_DROPPED, Estimator, Indicators
from r0fem.analyses.background_checks import require_stable, require_unique
from r0fem.analyses.background_equation import TINY, BackgroundEquation, compartment_sizes
from r0fem.analyses.background_halo import Halo
from r0fem.analyses.continuation import settle
from r0fem.assembly.discretisation import Discretisation
from r0fem.assembly.functions import Function
from r0fem.assembly.quality import Quality
from r0fem.linalg.communicator import Communicator
from r0fem.messages import notify, phase
from r0fem.model.system import System
from r0fem.spaces.resolution import Resolution
from r0fem.spaces.timegrid import STEADY

# The checks cost several solves. So above this many unknowns they run on a mesh of about this many cells, or, where
# the mesh cannot be coarsened, at this degree.
_CHECKED_UNKNOWNS = 6000
_CHECKED_CELLS = 400
_CHECKED_DEGREE = 2
# Newton's method needs the coefficients separated in space and time to nearly round-off.
_SEPARATION_ACCURACY = 1e-11
# Where a compartment starts, if nothing else is known.
_START_DENSITY = 1.0


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """The state `vector` on `discretisation`.

    `resolution` is the infected compartments', and `time_step` the last step of the continuation.
    """

    discretisation: Discretisation
    resolution: Resolution
    vector: np.ndarray
    time_step: float

    @cached_property
    def functions(self) -> Mapping[str, Function]:
        return Halo(self.discretisation).functions(self.vector)

    def whole(self) -> Mapping[str, Function]:
        return self.discretisation.functions(self.vector)

    def at_lower_degree(self, estimator: Estimator) -> tuple[Mapping[str, Function], Indicators]:
        """For error control: the state solved at the lower degrees, and where this one is rough."""
        lower = self.resolution
        if estimator.space:
            lower = replace(lower, degree=lower.degree - estimator.space.drop)
        if estimator.time:
            lower = replace(lower, time=replace(lower.time, degree=lower.time.degree - DEGREES_DROPPED))
        own = self.discretisation
        # With a richer rule, the difference also shows the error in integrating rough data.
        quality = replace(own.quality, richer_in_space=bool(estimator.space and own.projects_rough_data))
        state = disease_free(own.system, lower, own.comm, quality, self)
        return state.functions, self._roughness(estimator)

    def _roughness(self, estimator: Estimator) -> Indicators:
        """Each compartment counts alike, whatever its size."""
        own = self.discretisation
        in_time = estimator.time is not None and not own.time.steady
        drop = estimator.space.drop if estimator.space else DEGREES_DROPPED
        on_own_unknowns = Estimator.of(own.dofmap, own.time, drop, estimator.space is not None, in_time)
        relative = self.vector / np.maximum(compartment_sizes(own, self.vector), TINY)
        roughness = on_own_unknowns.roughness(relative, own.volumes)
        if in_time:
            return roughness
        return replace(roughness, time=np.zeros(self.resolution.time.count))

    def varied(self, system: System, resolution: Resolution) -> Mapping[str, Function]:
        """The state of a slightly different model, on the same unknowns."""
        discretisation = self.discretisation.varied(system, _own_resolution(system, resolution))
        equation = BackgroundEquation(discretisation)
        if system.initial:
            # The state may depend on its start, as a conserved total does.
            settled = settle(equation, equation.start(_START_DENSITY))
        else:
            settled = settle(equation, self.vector, self.time_step)
        return equation.halo.functions(settled.vector)


def disease_free(
    system: System, resolution: Resolution, comm: Communicator, quality: Quality, known: DiseaseFree | None
) -> DiseaseFree:
    """Solve for the state. The first time, with none `known`, also make sure that it is unique and stable."""
    if known is None:
        smaller = _smaller(resolution, system.background.compartments)
        if smaller is not None:
            known = disease_free(system, smaller, comm, quality, None)

    quality = replace(quality, accuracy=min(quality.accuracy, _SEPARATION_ACCURACY))
    discretisation = Discretisation(system, system.background, _own_resolution(system, resolution), comm, quality)
    with phase("finding the disease-free state"):
        equation = BackgroundEquation(discretisation)
        if known is None or system.initial:
            settled = settle(equation, equation.start(_START_DENSITY))
        else:
            settled = settle(equation, equation.projected(known.discretisation, known.vector), known.time_step)
        if known is None:
            require_unique(equation, settled.vector)
            require_stable(equation, settled.vector)
            if not comm.max(settled.vector):
                notify("The background dies out. If it should not, give it a supply or births.")
    return DiseaseFree(discretisation, resolution, settled.vector, settled.time_step)


def _own_resolution(system: System, resolution: Resolution) -> Resolution:
    """The background is steady unless its own terms may depend on time."""
    population = system.background
    seasonal = any("t" in coefficient.variables for coefficient in population.coefficients())
    if seasonal or population.forms:
        return resolution
    return replace(resolution, time=STEADY)


def _smaller(resolution: Resolution, compartments: tuple[str, ...]) -> Resolution | None:
    """Where a large problem's uniqueness and stability are checked, and its start is found."""
    if resolution.unknowns(compartments) <= _CHECKED_UNKNOWNS:
        return None
    cells_along_an_axis = int(_CHECKED_CELLS ** (1 / resolution.mesh.dim))
    mesh = resolution.mesh.coarsened(cells_along_an_axis)
    if mesh is not None:
        return replace(resolution, mesh=mesh)
    if resolution.degree > _CHECKED_DEGREE:
        return replace(resolution, degree=_CHECKED_DEGREE)
    return None
