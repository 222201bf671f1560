"""A V-cycle for the whole family A + s·mass at once, one column for each complex frequency s.

PETSc's cycle is real and takes one matrix, so a period would need a hierarchy for each frequency. This one
reads each matrix once for all of them; `benchmarks/solvers.py` compares the two. With no frequencies, it is
also the SciPy engine's cycle.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import daxpy

from r0fem.linalg.problems import Level, Solver
from r0fem.linalg.sparse import Sparse

# Chebyshev smoothing of this degree damps the eigenvalues from 1/_SMOOTHED_RANGE of the largest up to it. That
# range is what a mesh three times as coarse cannot represent.
_SMOOTHING_DEGREE = 2
_SMOOTHED_RANGE = 6.0


@dataclass(frozen=True)
class Inertia:
    """The term s·mass: the mass matrix of each level, and the frequencies."""

    masses: Sequence[Sparse]
    frequencies: np.ndarray


def _apply(matrix: Sparse, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
    """A real matrix times vectors that may be complex, as twice as many real ones."""
    real = np.ascontiguousarray(vectors).view(float)
    return matrix.apply(real, transposed).view(vectors.dtype)


def _chebyshev_roots() -> np.ndarray:
    lowest = 1 / _SMOOTHED_RANGE
    angles = np.pi * (np.arange(_SMOOTHING_DEGREE) + 0.5) / _SMOOTHING_DEGREE
    return (1 + lowest) / 2 + (1 - lowest) / 2 * np.cos(angles)


_ROOTS = _chebyshev_roots()


class VCycle(Solver):
    """Smoothing is Chebyshev on ℓ1-Jacobi, whose spectrum lies below 1 with no estimate.

    See Baker, Falgout, Kolev and Yang, "Multigrid smoothers for ultraparallel computing".
    """

    name = "multigrid"

    def __init__(self, levels: Sequence[Level], coarsest: Solver, inertia: Inertia | None = None) -> None:
        self.matrix, prolongation = levels[0]
        assert prolongation is not None
        self.prolongation = prolongation
        self.inertia = inertia
        self.coarse = coarsest
        if len(levels) > 2:
            below = Inertia(inertia.masses[1:], inertia.frequencies) if inertia else None
            self.coarse = VCycle(levels[1:], coarsest, below)

        ones = np.ones((self.matrix.rows.local, 1))
        row_sums = self.matrix.magnitudes(ones)
        if inertia:
            row_sums = row_sums + inertia.frequencies * inertia.masses[0].magnitudes(ones)
        self.jacobi = 1 / row_sums

    def __call__(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        # From a start of 0, the first residual is the load.
        solution = np.multiply(self.jacobi, load, order="C")
        solution /= _ROOTS[0]
        self._smooth(solution, load, transposed, _ROOTS[1:])
        restricted = _apply(self.prolongation, self._residual(solution, load, transposed), transposed=True)
        solution += _apply(self.prolongation, self.coarse(restricted, transposed))
        self._smooth(solution, load, transposed, _ROOTS)
        return solution

    def _residual(self, solution: np.ndarray, load: np.ndarray, transposed: bool) -> np.ndarray:
        """In place wherever it can be, since a vector holds the whole period."""
        image = _apply(self.matrix, solution, transposed)
        if self.inertia:
            change = _apply(self.inertia.masses[0], solution)
            change *= self.inertia.frequencies
            image += change
        return np.subtract(load, image, out=image)

    def _smooth(self, solution: np.ndarray, load: np.ndarray, transposed: bool, roots: np.ndarray) -> None:
        for root in roots:
            correction = self._residual(solution, load, transposed)
            correction *= self.jacobi
            # One pass over memory, for solution += correction / root. SciPy's BLAS refuses a rank with no rows.
            if solution.size:
                daxpy(correction.view(float).ravel(), solution.view(float).ravel(), a=1 / root)
