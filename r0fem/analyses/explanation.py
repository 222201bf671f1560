"""What was understood of a model, in numbers: its disease-free state, its rates there, and F and V."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from r0fem.analyses.options import Options
from r0fem.analyses.solve import computing
from r0fem.analyses.study import Study
from r0fem.assembly.discretisation import Discretisation
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.operators import Operator
from r0fem.model.coefficient import Coefficient
from r0fem.model.system import System
from r0fem.spaces.resolution import sample_in_all_groups

# Ranges are those at so many points along each axis of at most so many cells.
_SAMPLED_POINTS = 8
_SAMPLED_CELLS = 2000


class Range(NamedTuple):
    """The least and the greatest value."""

    low: float
    high: float


@dataclass(frozen=True)
class FirstLook:
    """A model on its first mesh and steps, with the disease-free state solved there."""

    discretisation: Discretisation
    warnings: list[str]

    @classmethod
    def at(cls, system: System, comm: Communicator) -> FirstLook:
        """Each rank does this alone."""
        with computing(comm.alone) as notices:
            notices += system.warnings
            study = Study(system, Options(), comm.alone)
            discretisation = study.discretise(system, study.first_resolution)
            # Assembling checks the rates.
            discretisation.pencil  # noqa: B018
        return cls(discretisation, notices)

    def range_of(self, quantity: Coefficient | str) -> Range:
        """Of a rate, or of a background compartment."""
        setting = self.discretisation.setting
        points = sample_in_all_groups(self.discretisation.mesh, _SAMPLED_CELLS, _SAMPLED_POINTS)
        times = self.discretisation.sample_times
        if isinstance(quantity, str):
            values = setting.background[quantity].at(points, times)
        else:
            values = setting.evaluate(quantity, points, times)
        return Range(float(np.min(values)), float(np.max(values)))

    def matrices(self) -> tuple[np.ndarray, np.ndarray] | None:
        """F and V, if the model has no axes, groups or period. Delays count as in R0, with their lengths left out."""
        system = self.discretisation.system
        if system.axes or system.groups or system.period is not None:
            return None
        pencil = self.discretisation.pencil
        return _dense(pencil.B, pencil.layout.size), _dense(pencil.M, pencil.layout.size)


def _dense(operator: Operator, size: int) -> np.ndarray:
    return np.hstack([operator.apply(column[:, None]) for column in np.eye(size)])
