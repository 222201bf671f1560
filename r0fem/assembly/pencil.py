"""The discrete problem B φ = λ M φ on space × time: all that the methods see of a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.factored import Matrix
from r0fem.linalg.operators import Coarsening, Operator, Product, no_coarsening
from r0fem.linalg.sparse import Layout, Sparse
from r0fem.model.system import Role
from r0fem.spaces.timegrid import STEADY, TimeGrid, folded


@dataclass(frozen=True, eq=False)
class KroneckerTerm:
    """matrix ⊗ timing, with the timing unrolled. Births and productions are gains; a passage stands as in M.

    Of a delayed piece, `retimed(r)` is the timing for a solution that grows as exp(r t).
    """

    matrix: Matrix
    role: Role
    time_matrix: sp.csr_matrix
    retimed: Callable[[float], sp.csr_matrix] | None = None


@dataclass(frozen=True, eq=False)
class Pencil:
    """`volumes` holds the integral of each basis function; `mass` is called only where it is needed.

    A `signed` pencil has the user's own passages, which might be gains.
    With a `gauge` g, a vector u stands for exp(g) u at each time node, which keeps wide swings in range.
    """

    layout: Layout
    time: TimeGrid
    terms: tuple[KroneckerTerm, ...]
    mass: Callable[[], Sparse]
    volumes: np.ndarray
    coarsening: Callable[[], Coarsening | None] = no_coarsening
    signed: bool = False
    gauge: np.ndarray | None = None

    def _product(self, matrix: Matrix, timing: sp.csr_matrix, derivative: bool = False) -> Product:
        time = folded(timing)
        if self.gauge is not None:
            rows = np.repeat(np.arange(self.time.size), np.diff(time.indptr))
            factors = np.exp(np.minimum(self.gauge[time.indices] - self.gauge[rows], 600))
            time = sp.csr_matrix((time.data * factors, time.indices, time.indptr), time.shape)
        return Product(matrix, time.toarray() if self.time.size <= 96 else time, derivative)

    def operator(self, weights: dict[Role, float], derivative: bool = False) -> Operator:
        """The pieces of some roles, each role with a weight, and perhaps d/dt."""
        products = (
            [self._product(self.mass(), self.time.derivative, True)] if derivative and not self.time.steady else []
        )
        for piece in self.terms:
            if weight := weights.get(piece.role):
                product = self._product(piece.matrix, piece.time_matrix)
                products.append(replace(product, time=weight * product.time))
        return Operator(self.layout, tuple(products), self.time.shares, self.coarsening, self.time.stages)

    @cached_property
    def B(self) -> Operator:
        return self.operator({"birth": 1.0})

    @cached_property
    def M(self) -> Operator:
        return self.operator({"passage": 1.0, "production": -1.0}, derivative=True)

    def inertia(self, rate: float, role: Role) -> KroneckerTerm:
        """The piece rate × u."""
        return KroneckerTerm(self.mass(), role, rate * sp.identity(self.time.size, format="csr"))

    def with_terms(self, pieces: list[KroneckerTerm]) -> Pencil:
        return replace(self, terms=tuple(pieces))

    def averaged(self) -> Pencil:
        """The steady pencil with every coefficient averaged over the period."""
        pieces = (
            KroneckerTerm(piece.matrix, piece.role, sp.csr_matrix([[np.sum(self.time.shares @ piece.time_matrix)]]))
            for piece in self.terms
        )
        return replace(self, time=STEADY, terms=tuple(pieces), gauge=None)

    def coarser(self, step: Coarsening) -> Pencil:
        prolongation = step.prolongation
        pieces = tuple(replace(piece, matrix=piece.matrix.projected(prolongation)) for piece in self.terms)
        volumes = prolongation.apply(self.volumes, transposed=True)
        return Pencil(
            prolongation.columns,
            self.time,
            pieces,
            lambda: self.mass().projected(prolongation),
            volumes,
            step.next,
            self.signed,
        )

    def whole(self) -> Pencil:
        """A full copy on every rank."""
        whole = cache(lambda matrix: matrix.whole())
        pieces = tuple(replace(piece, matrix=whole(piece.matrix)) for piece in self.terms)
        mass = whole(self.mass())
        return Pencil(
            self.layout.whole(),
            self.time,
            pieces,
            lambda: mass,
            self.layout.comm.concatenate(self.volumes),
            signed=self.signed,
        )
