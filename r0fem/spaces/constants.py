"""The space of a compartment along a factor that it lacks: the constants.

Galerkin's method then multiplies the compartment's equation by the measure of that factor, and changes nothing else.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from r0fem.spaces.factor import Facets, SpaceFactor
from r0fem.spaces.partition import Division


@dataclass(frozen=True, eq=False)
class Constants:
    """All the `nodes` of every cell share one degree of freedom, since a nodal basis adds up to 1."""

    nodes: int

    size: ClassVar[int] = 1
    continuous: ClassVar[bool] = True
    fixed: ClassVar[Facets] = {}

    @classmethod
    def on(cls, factor: SpaceFactor, degree: int) -> Constants:
        return cls(factor.shape.nodes(degree).shape[1])

    def dofs(self, cells: np.ndarray) -> np.ndarray:
        return np.zeros((len(cells), self.nodes), int)

    def divided(self, cells: Division) -> Division:
        return Division(np.array([0, 1]), np.zeros(1, int), cells.parts)

    def interpolation(self, coarse: Constants, rows: np.ndarray) -> sp.csr_matrix:
        return sp.csr_matrix(np.ones((len(rows), 1)))
