"""Time as one more discretised axis: discontinuous Galerkin steps on a circle.

Degree q is L-stable and has order 2q + 1, as Radau IIA with q + 1 stages. A time matrix is *unrolled*: its
last block of columns is the present period, and the blocks before it are earlier periods.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from r0fem.spaces.elements import Cube, gauss, lobatto
from r0fem.spaces.panels import Panels, bisected, gauss_basis, gauss_derivative, rows_matrix


@dataclass(frozen=True, eq=False)
class TimeGrid(Panels):
    """The steps of one period. A steady model has one step of degree 0."""

    steady: bool = False

    @property
    def period(self) -> float:
        return float(self.nodes[-1])

    @property
    def stages(self) -> int:
        return self.degree + 1

    @cached_property
    def shares(self) -> np.ndarray:
        """The weights of an average over the period."""
        return self.weights / self.period

    def refined(self, marked: np.ndarray) -> TimeGrid:
        return replace(self, nodes=bisected(self.nodes, marked))

    def subdivided(self, parts: np.ndarray) -> TimeGrid:
        """Each step split into its number of equal parts."""
        return replace(self, nodes=np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), self.nodes))

    @cached_property
    def derivative(self) -> sp.csr_matrix:
        """d/dt, unrolled, with the jump from the end of the step before."""
        start, end = gauss_basis(self.degree, np.array([0.0, 1.0]))
        lift = start / gauss(self.stages)[1]
        block = np.hstack([-np.outer(lift, end), gauss_derivative(self.degree) + np.outer(lift, start)])
        first = self.size + self.stages * (np.repeat(np.arange(self.count), self.stages) - 1)
        values = (block / self.widths[:, None, None]).reshape(self.size, -1)
        return rows_matrix(np.add.outer(first, np.arange(2 * self.stages)), values, 2 * self.size)

    def samples(self, extra: int) -> Panels:
        """Where coefficients are sampled: the nodes themselves, or a richer rule."""
        return Panels(self.nodes, self.degree + extra) if extra and not self.steady else self

    def multiplication(self, factor: np.ndarray, samples: Panels) -> sp.csr_matrix:
        """The matrix that multiplies by a function, given at the points of `samples`."""
        if samples is self:
            return rows_matrix(np.arange(self.size)[:, None], factor.copy(), self.size)
        points, weights = gauss(samples.degree + 1)
        basis = gauss_basis(self.degree, points)
        blocks = (basis.T * weights / gauss(self.stages)[1][:, None]) * factor.reshape(self.count, 1, -1) @ basis
        columns = np.add.outer(np.arange(self.size) // self.stages * self.stages, np.arange(self.stages))
        return rows_matrix(columns, blocks, self.size)

    def lowering(self, lower: int) -> np.ndarray:
        """The matrix that interpolates one step's values at a lower degree, keeping its ends."""
        coarse = Cube(1).tabulate(lower, gauss(self.stages)[0][None])[0].T
        return coarse @ gauss_basis(self.degree, lobatto(lower))


STEADY = TimeGrid(np.array([0.0, 1.0]), 0, steady=True)


def folded(unrolled: sp.csr_matrix) -> sp.csr_matrix:
    """A time matrix as it acts on periodic functions."""
    size = unrolled.shape[0]
    if unrolled.shape[1] == size:
        return unrolled
    matrix = sp.csr_matrix((unrolled.data.copy(), unrolled.indices % size, unrolled.indptr.copy()), shape=(size, size))
    matrix.sum_duplicates()
    return matrix
