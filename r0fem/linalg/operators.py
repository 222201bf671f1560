"""Operators on space × time: sums of Kronecker products. A steady operator has one time node."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.factored import LowRank, Matrix
from r0fem.linalg.sparse import Conservative, Layout, Sparse, combine

_DENSE_NODES = 96


@dataclass(frozen=True, eq=False)
class Coarsening:
    """A coarser space: its prolongation, and whether a point smoother suits the finer one."""

    prolongation: Sparse
    smooths: bool
    next: Callable[[], Coarsening | None]


def no_coarsening() -> None:
    return None


@dataclass(frozen=True, eq=False)
class Product:
    """S ⊗ T, which maps U (unknowns × time nodes) to S U Tᵀ. `derivative` marks mass ⊗ d/dt."""

    space: Matrix
    time: Any
    derivative: bool = False

    @cached_property
    def dense_time(self) -> np.ndarray:
        return self.time.toarray() if sp.issparse(self.time) else self.time

    @cached_property
    def compact(self) -> tuple[Any, Any]:
        """The time nodes that this product reaches, and their rows of T."""
        if max(self.time.shape) <= _DENSE_NODES or not sp.issparse(self.time):
            time, reached = self.dense_time, self.dense_time.any(axis=1)
        else:
            time = self.time.tocsr()
            reached = np.diff(time.indptr) > 0
        return (slice(None), time) if reached.all() else (np.flatnonzero(reached), time[reached])

    @property
    def time_entries(self) -> int:
        return int(self.time.nnz if sp.issparse(self.time) else np.count_nonzero(self.time))

    @cached_property
    def factors(self) -> np.ndarray | None:
        """The diagonal of T, if T has nothing else and reaches every node."""
        diagonal = self.time.diagonal()
        return diagonal if diagonal.all() and self.time_entries == len(diagonal) else None

    def add_to(self, total: np.ndarray, vectors: np.ndarray, transposed: bool) -> None:
        nodes, time = self.compact
        if self.factors is not None:
            image = self.space.apply(vectors, transposed)
            image *= self.factors
            total += image
        elif time.shape[0] == 0:
            return
        elif transposed:
            total += self.space.apply(vectors[:, nodes], transposed=True) @ time
        else:
            total[:, nodes] += self.space.apply(np.ascontiguousarray(vectors @ time.T))


@dataclass(frozen=True, eq=False)
class Operator:
    """A sum of products, acting on arrays of shape (local unknowns, time nodes). A step has `stages` nodes."""

    layout: Layout
    products: tuple[Product, ...]
    time_weights: np.ndarray
    coarsening: Callable[[], Coarsening | None] = no_coarsening
    stages: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of this rank's part of a vector."""
        return self.layout.local, len(self.time_weights)

    @property
    def size(self) -> int:
        return self.layout.size * len(self.time_weights)

    def apply(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        total = np.zeros(self.shape)
        for product in self.products:
            product.add_to(total, vectors, transposed)
        return total

    def magnitudes(self, vectors: np.ndarray) -> np.ndarray:
        """|A| |u|, entry by entry, which bounds the round-off in A u."""
        total = np.zeros(self.shape)
        for product in self.products:
            total += product.space.magnitudes(np.ascontiguousarray(np.abs(vectors) @ abs(product.time).T))
        return total

    def adjoint(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Aᵀz as accurately as it can be had, and the sum of magnitudes that bounds its round-off."""
        image, bound = np.zeros(self.shape), np.zeros(self.shape)
        for product in self.products:
            nodes, time = product.compact
            if time.shape[0]:
                part, sizes = product.space.adjoint(np.ascontiguousarray(vectors[:, nodes]))
                image += part @ time
                bound += sizes @ abs(time)
        return image, bound

    def form_terms(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Terms that add up to z·A u, free of the round-off of movement. A kernel's are shared between its ends."""
        local, moving, kernels = (
            replace(self, products=tuple(item for item in self.products if type(item.space) is kind))
            for kind in (Sparse, Conservative, LowRank)
        )
        at_target = local.apply(right) + kernels.apply(right) / 2
        return left * at_target + right * (moving.adjoint(left)[0] + kernels.apply(left, transposed=True) / 2)

    @property
    def is_conservative(self) -> bool:
        return any(isinstance(product.space, Conservative) for product in self.products)

    def minus(self, weight: float, other: Operator) -> Operator:
        """A − weight × other."""
        scaled = (replace(product, time=-weight * product.time) for product in other.products)
        return replace(self, products=(*self.products, *scaled))

    def coarser(self, step: Coarsening) -> Operator:
        projected = tuple(replace(item, space=item.space.projected(step.prolongation)) for item in self.products)
        return replace(self, layout=step.prolongation.columns, products=projected, coarsening=step.next)

    @cached_property
    def entries(self) -> int:
        """About how many entries the explicit matrix has."""
        return max(item.space.entries * item.time_entries for item in self.products)

    @property
    def rank(self) -> int:
        """A bound on the rank, which is low where there are only kernels."""
        widths = (
            item.space.right.columns.size if isinstance(item.space, LowRank) else self.size for item in self.products
        )
        return sum(widths) * len(self.time_weights)

    @property
    def is_autonomous(self) -> bool:
        """Whether it equals its average over time, beside d/dt."""
        return all(
            item.derivative
            or (isinstance(item.space, Sparse) and item.factors is not None and not np.ptp(item.factors))
            for item in self.products
        )

    def averaged(self) -> Sparse:
        """The sparse products without d/dt, averaged over time."""
        weights = self.time_weights / self.time_weights.sum()
        terms = [
            (float(np.sum(weights @ item.time)), item.space)
            for item in self.products
            if isinstance(item.space, Sparse) and not item.derivative
        ]
        zero = Sparse(self.layout, self.layout, sp.csr_matrix((self.layout.local, self.layout.size)))
        return combine(terms) if terms else zero

    def dense(self) -> np.ndarray:
        """The explicit matrix, in serial."""
        spaces = np.array([item.space.dense for item in self.products])
        times = np.array([item.dense_time for item in self.products])
        return np.tensordot(spaces, times, (0, 0)).transpose(0, 2, 1, 3).reshape(self.size, self.size)

    def explicit(self) -> Sparse:
        """The explicit matrix, with the time nodes of an unknown next to each other."""
        nodes = len(self.time_weights)
        if nodes == 1:
            return combine([(float(item.time[0, 0]), item.space.explicit()) for item in self.products])
        rows, columns, values = [], [], []
        for item in self.products:
            space, time = item.space.explicit().csr.tocoo(), sp.coo_matrix(item.time)
            rows.append(np.add.outer(space.row * nodes, time.row).ravel())
            columns.append(np.add.outer(space.col * nodes, time.col).ravel())
            values.append(np.multiply.outer(space.data, time.data).ravel())
        layout = self.layout.times(nodes)
        triples = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return Sparse(layout, layout, sp.csr_matrix(triples, shape=(layout.local, layout.size)))
