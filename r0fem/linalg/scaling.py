"""Logarithmic scaling: the one way in which r0fem keeps an eigenfunction of wide range within reach."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

# exp overflows at 709. This leaves room for the entries that the factor multiplies.
_LARGEST_EXPONENT = 600.0


@dataclass(frozen=True, eq=False)
class LogScaling:
    """The change of variables u = S w, where S = diag(exp(`log`)). An operator A becomes S⁻¹ A S.

    That leaves eigenvalues as they are. `log` broadcasts against a vector, of shape (local unknowns, time nodes).
    A scaling in time alone goes into the time matrices, where only differences of `log` between nearby times
    occur, so its range is unlimited. Any other is applied to vectors, and must keep within floating point.
    """

    log: np.ndarray

    @property
    def is_identity(self) -> bool:
        return self.log.ndim == 0

    @cached_property
    def dual(self) -> LogScaling:
        """The scaling of left vectors, z = S⁻¹ y, which keeps z·u."""
        return self if self.is_identity else LogScaling(-self.log)

    def of_side(self, transposed: bool) -> LogScaling:
        return self.dual if transposed else self

    @cached_property
    def _factors(self) -> np.ndarray:
        return np.exp(self.log)

    def unscaled(self, vector: np.ndarray) -> np.ndarray:
        """u = S w"""
        return vector if self.is_identity else vector * self._factors

    def scaled(self, vector: np.ndarray) -> np.ndarray:
        """w = S⁻¹ u"""
        return vector if self.is_identity else vector / self._factors

    def ratios(self, source: np.ndarray | slice, target: np.ndarray | int) -> np.ndarray:
        """For a scaling in time: the factors in S⁻¹ T S of the entries from the nodes `source` to `target`."""
        return np.exp(np.minimum(self.log[source] - self.log[target], _LARGEST_EXPONENT))

    def time_matrix(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        """For a scaling in time: S⁻¹ T S."""
        if self.is_identity:
            return matrix
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        values = matrix.data * self.ratios(matrix.indices, rows)
        return sp.csr_matrix((values, matrix.indices, matrix.indptr), matrix.shape)

    def below_peak(self, nodes: int) -> np.ndarray:
        """For a scaling in time: `log` at each time node, less its largest value."""
        return np.broadcast_to(self.log - self.log.max(), nodes)


UNSCALED = LogScaling(np.zeros(()))
