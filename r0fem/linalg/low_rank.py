"""Matrices that are kept as their factors, because they would be dense."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.engines import sparse_matrix
from r0fem.linalg.layout import Layout
from r0fem.linalg.sparse import Bounded, Sparse

# Above this share of non-zeros, a dense product (BLAS) is faster than a sparse one.
_DENSE_FILL = 0.04


@dataclass(frozen=True, eq=False)
class Kronecker:
    """The Kronecker product of some small square `factors`, which every rank holds whole."""

    rows: Layout
    factors: Sequence[sp.csr_matrix]

    @cached_property
    def _fastest_factors(self) -> list[np.ndarray | sp.csr_matrix]:
        return [part.toarray() if part.nnz > _DENSE_FILL * part.shape[0] ** 2 else part for part in self.factors]

    def apply(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """One factor at a time, along its own axis of the vector."""
        sizes = [factor.shape[0] for factor in self.factors]
        tensor = self.rows.comm.concatenate(vectors).reshape(*sizes, -1)
        for axis, factor in enumerate(self._fastest_factors):
            lines = np.moveaxis(tensor, axis, 0)
            image = (factor.T if transposed else factor) @ lines.reshape(len(lines), -1)
            tensor = np.moveaxis(image.reshape(lines.shape), 0, axis)
        return tensor.reshape(-1, *vectors.shape[1:])[self.rows.own]

    def explicit(self) -> Sparse:
        product = reduce(partial(sp.kron, format="csr"), self.factors)
        return sparse_matrix(self.rows, self.rows, product[self.rows.own])

    def whole(self) -> Kronecker:
        return Kronecker(self.rows.whole(), self.factors)


@dataclass(frozen=True, eq=False)
class LowRank:
    """The `SpaceMatrix` L C Rᵀ: an integral operator, with its kernel C given between two small bases."""

    left: Sparse
    core: Sparse | Kronecker
    right: Sparse

    is_sparse = False
    is_conservative = False

    @property
    def entries(self) -> int:
        return self.left.rows.size * self.right.rows.size

    @property
    def rank_bound(self) -> int:
        return self.right.columns.size

    @cached_property
    def dense(self) -> np.ndarray:
        return self.explicit().dense

    def apply(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        if transposed:
            moments = self.left.apply(vectors, transposed=True)
            return self.right.apply(self.core.apply(moments, transposed=True))
        moments = self.right.apply(vectors, transposed=True)
        return self.left.apply(self.core.apply(moments))

    def magnitudes(self, vectors: np.ndarray) -> np.ndarray:
        # A kernel has one sign, so little cancels in its product.
        return np.abs(self.apply(vectors))

    def accurate_transpose(self, vectors: np.ndarray) -> Bounded:
        image = self.apply(vectors, transposed=True)
        return Bounded(image, np.abs(image))

    def projected(self, prolongation: Sparse) -> LowRank:
        if prolongation not in self._projections:
            left = prolongation.times(self.left, transposed=True)
            right = prolongation.times(self.right, transposed=True)
            self._projections[prolongation] = LowRank(left, self.core, right)
        return self._projections[prolongation]

    @cached_property
    def _projections(self) -> dict[Sparse, LowRank]:
        return {}

    def explicit(self) -> Sparse:
        return self._explicit

    @cached_property
    def _explicit(self) -> Sparse:
        return self.left.times(self.core.explicit().times(self.right.transpose()))

    def whole(self) -> LowRank:
        return LowRank(self.left.whole(), self.core.whole(), self.right.whole())
