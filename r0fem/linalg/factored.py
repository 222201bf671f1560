"""Matrices that are kept as their factors."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.sparse import Layout, Sparse


@dataclass(frozen=True, eq=False)
class Kronecker:
    """first ⊗ second. Every rank holds both factors, which are small."""

    rows: Layout
    first: sp.csr_matrix
    second: sp.csr_matrix

    @cached_property
    def _quickest(self) -> list[Any]:
        return [part.toarray() if part.nnz > 0.04 * part.shape[0] ** 2 else part for part in (self.first, self.second)]

    def apply(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        first, second = (factor.T if transposed else factor for factor in self._quickest)
        count, width = first.shape[0], second.shape[0]
        along = (first @ self.rows.comm.concatenate(vectors).reshape(count, -1)).reshape(count, width, -1)
        across = (second @ along.swapaxes(0, 1).reshape(width, -1)).reshape(width, count, -1)
        return across.swapaxes(0, 1).reshape(-1, *vectors.shape[1:])[self.rows.start : self.rows.stop]

    def explicit(self) -> Sparse:
        rows = sp.kron(self.first, self.second, format="csr")[self.rows.start : self.rows.stop]
        return Sparse(self.rows, self.rows, rows)

    def whole(self) -> Kronecker:
        return Kronecker(self.rows.whole(), self.first, self.second)


@dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix L C Rᵀ, kept as its factors: a kernel between two coarse bases."""

    left: Sparse
    core: Sparse | Kronecker
    right: Sparse

    @cached_property
    def entries(self) -> int:
        """A bound on the entries of the explicit matrix."""
        return self.left.rows.size * self.right.rows.size

    @cached_property
    def dense(self) -> np.ndarray:
        return self.explicit().dense

    def apply(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        first, last = (self.left, self.right) if transposed else (self.right, self.left)
        return last.apply(self.core.apply(first.apply(vectors, transposed=True), transposed))

    def projected(self, prolongation: Sparse) -> LowRank:
        if prolongation not in self._projections:
            left, right = (prolongation.times(side, transposed=True) for side in (self.left, self.right))
            self._projections[prolongation] = LowRank(left, self.core, right)
        return self._projections[prolongation]

    @cached_property
    def _projections(self) -> dict[Sparse, LowRank]:
        return {}

    def magnitudes(self, vectors: np.ndarray) -> np.ndarray:
        return np.abs(self.apply(vectors))

    def adjoint(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        image = self.apply(vectors, transposed=True)
        return image, np.abs(image)

    @cached_property
    def _explicit(self) -> Sparse:
        return self.left.times(self.core.explicit().times(self.right.transpose()))

    def explicit(self) -> Sparse:
        return self._explicit

    def whole(self) -> LowRank:
        return LowRank(self.left.whole(), self.core.whole(), self.right.whole())


Matrix = Sparse | LowRank
