"""What is asked of an engine: linear solvers, and the eigenproblems that it is handed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.layout import Layout
from r0fem.linalg.scaling import UNSCALED, LogScaling
from r0fem.linalg.sparse import Sparse

Map = Callable[[np.ndarray], np.ndarray]


class Singular(np.linalg.LinAlgError):
    """A factorisation met a pivot of 0."""


class TooLarge(np.linalg.LinAlgError):
    """A factorisation ran out of memory, and every rank knows it."""


class Solver(ABC):
    """A⁻¹, or an approximation to it. Making one, and calling it, raise LinAlgError where they fail."""

    name: str

    @abstractmethod
    def __call__(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A⁻¹ b or A⁻ᵀ b, in the shape of b."""


class LinearOperator(Protocol):
    """A square operator on vectors of `shape` (local unknowns, time nodes)."""

    @property
    def layout(self) -> Layout: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def is_sparse(self) -> bool:
        """Whether it is one sparse matrix in space, so that `explicit` is cheap."""

    def apply(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray: ...

    def explicit(self) -> Sparse: ...


class RitzPair(NamedTuple):
    """An approximate eigenvalue, and the real part of its vector."""

    value: complex
    vector: np.ndarray


@dataclass(frozen=True)
class Iteration:
    """Where an eigensolver stops: at `count` pairs with the relative residual `tol`, or after `limit` rounds.

    A round is a restart of Krylov–Schur, or a step of Davidson's method. Each keeps at most `basis` vectors.
    """

    tol: float
    basis: int
    limit: int
    count: int = 1


@dataclass(frozen=True)
class ShellProblem:
    """A x = λ x, where A is known by its action on flat vectors. The λ of largest real part is wanted, or modulus."""

    apply: Map
    layout: Layout
    by_modulus: bool = False


@dataclass(frozen=True)
class PencilProblem:
    """B x = λ M x or its transpose, in the variables of `scaling`. Vectors are flat.

    `solver` solves with M − B/σ, exactly or roughly, where σ is the `shift`. With a finite shift the λ nearest
    to it is wanted, and otherwise the one of largest real part.
    """

    B: LinearOperator
    M: LinearOperator
    solver: Solver
    shift: float = np.inf
    scaling: LogScaling = UNSCALED
    transposed: bool = False

    @property
    def layout(self) -> Layout:
        """Of the flat vectors."""
        return self.M.layout.times(self.M.shape[1])

    @property
    def is_shifted(self) -> bool:
        return self.shift < np.inf

    def action(self, operation: Callable[[np.ndarray, bool], np.ndarray]) -> Map:
        """An operator's product, or a solve, as it acts on this problem's vectors."""
        scaling = self.scaling.of_side(self.transposed)

        def apply(flat: np.ndarray) -> np.ndarray:
            vector = scaling.unscaled(flat.reshape(self.M.shape))
            return scaling.scaled(operation(vector, self.transposed)).ravel()

        return apply

    def transformed(self) -> ShellProblem:
        """The spectral transformation K = (M − B/σ)⁻¹ B, or Kᵀ. With no shift, K is the next-generation operator."""

        def apply(vector: np.ndarray, transposed: bool) -> np.ndarray:
            if transposed:
                return self.B.apply(self.solver(vector, True), True)
            return self.solver(self.B.apply(vector), False)

        return ShellProblem(self.action(apply), self.layout, by_modulus=self.is_shifted)

    def back_transformed(self, pairs: list[RitzPair]) -> list[RitzPair]:
        """The pencil's eigenvalues from those of K."""
        return [RitzPair(value / (1 + value / self.shift), vector) for value, vector in pairs]


class Level(NamedTuple):
    """A level of a multigrid hierarchy, with the prolongation from the next coarser one, if there is any."""

    matrix: Sparse
    prolongation: Sparse | None


class Engine(Protocol):
    """A library that holds matrices and solves with them. An eigensolver that does not converge returns no pairs."""

    @property
    def matrix_type(self) -> type[Sparse]: ...

    @property
    def smooths_by_incomplete_lu(self) -> bool:
        """Whether its V-cycle does. Otherwise that has a point smoother."""

    def factorise(self, matrix: Sparse) -> Solver:
        """A sparse direct solver."""

    def incomplete(self, matrix: Sparse) -> Solver:
        """A preconditioner with no more entries than the matrix."""

    def multigrid(self, levels: Sequence[Level]) -> Solver:
        """A V-cycle on these levels, the finest first."""

    def aggregation(self, matrix: Sparse) -> list[Sparse]:
        """The prolongations of algebraic multigrid, the finest first. There may be none."""

    def gmres(
        self, apply: Map, load: np.ndarray, layout: Layout, tol: float, basis: int, limit: int
    ) -> np.ndarray | None:
        """Solve A x = b to the relative residual `tol` within `limit` iterations, or return None."""

    def krylov_schur(self, problem: ShellProblem, start: np.ndarray, iteration: Iteration) -> list[RitzPair]: ...

    def krylov_schur_on_pencil(self, problem: PencilProblem, start: np.ndarray, iteration: Iteration) -> list[RitzPair]:
        """With the problem's solver as the exact inverse in a spectral transformation."""

    def davidson(self, problem: PencilProblem, start: np.ndarray, iteration: Iteration) -> list[RitzPair]:
        """With the problem's solver as a preconditioner. The residual is relative to B times `start`."""

    def release(self, comm: Communicator) -> None:
        """Free what all ranks have dropped. Collective."""

    def versions(self) -> dict[str, str]: ...


def real_direction(vector: np.ndarray) -> np.ndarray:
    """A complex vector, turned so that its largest entry is 1, and its real part taken."""
    return (vector / vector[np.argmax(np.abs(vector))]).real.copy()
