"""The period map of du/dt = ν B u_t − M u: one period of implicit steps, acting on the history."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.eigenpair import positive_start
from r0fem.linalg.eigen import leading
from r0fem.linalg.factored import Matrix
from r0fem.linalg.linear import inverse
from r0fem.linalg.multigrid import Inverse
from r0fem.linalg.operators import Product


@dataclass(frozen=True)
class _Link:
    """How a step depends on the earlier time nodes `columns`, through one matrix."""

    matrix: Matrix
    birth: bool
    columns: np.ndarray
    weights: np.ndarray


class PeriodMap:
    """A state is the last `memory` time nodes. Each step is stored divided by exp(its level), so nothing overflows.

    `rises` holds each step's change of level: the true map is exp(sum(rises)) times the one applied.
    """

    def __init__(self, pencil: Pencil, tol: float) -> None:
        self.pencil, self.tol, time = pencil, tol, pencil.time
        signs = {"passage": 1.0, "production": -1.0, "birth": -1.0}
        terms: list[tuple[Matrix, str | None, sp.csr_matrix]] = [(pencil.mass(), None, time.derivative)]
        terms += [(piece.matrix, piece.role, signs[piece.role] * piece.time_matrix) for piece in pencil.terms]
        earliest = min(timing.indices.min(initial=timing.shape[1]) - timing.shape[1] for _, _, timing in terms)
        self.memory = int(-earliest - time.size)
        self.blocks: list[list[tuple[Product, bool]]] = [[] for _ in range(time.count)]
        self.links: list[list[_Link]] = [[] for _ in range(time.count)]
        for matrix, role, timing in terms:
            self._split(matrix, role, timing)
        self.rises = np.zeros(time.count)
        self.solvers: list[Inverse] = []
        self.weight = np.nan

    def _split(self, matrix: Matrix, role: str | None, timing: sp.csr_matrix) -> None:
        time, entries = self.pencil.time, timing.tocoo()
        kept = entries.data != 0
        rows, values = entries.row[kept], entries.data[kept]
        columns = entries.col[kept] - timing.shape[1] + time.size + self.memory
        cuts = np.searchsorted(rows, np.arange(time.count + 1) * time.stages)
        for step in np.flatnonzero(np.diff(cuts)).tolist():
            part, own = slice(cuts[step], cuts[step + 1]), self._columns(step)
            used = np.union1d(columns[part], np.arange(own.start, own.stop))
            weights = np.zeros((time.stages, len(used)))
            np.add.at(weights, (rows[part] % time.stages, np.searchsorted(used, columns[part])), values[part])
            if weights[:, -time.stages :].any():
                self.blocks[step].append((Product(matrix, weights[:, -time.stages :], role is None), role == "birth"))
            if len(used) > time.stages:
                self.links[step].append(
                    _Link(matrix, role == "birth", used[: -time.stages], weights[:, : -time.stages])
                )

    def _columns(self, step: int) -> slice:
        stages = self.pencil.time.stages
        return slice(self.memory + step * stages, self.memory + (step + 1) * stages)

    def prepare(self, weight: float) -> None:
        """Set ν and factorise. Steps with the same matrix share one solver."""
        pencil, self.weight, self.solvers = self.pencil, weight, []
        made: dict[tuple, Inverse] = {}
        for blocks in self.blocks:
            products = tuple(replace(item, time=weight * item.time) if birth else item for item, birth in blocks)
            key = tuple((item.space, _fingerprint(item.time)) for item in products)
            if key not in made:
                operator = replace(pencil.M, products=products, time_weights=pencil.time.weights[: pencil.time.stages])
                made[key] = inverse(operator, self.tol)
            self.solvers.append(made[key])

    def levels(self) -> np.ndarray:
        """The level of each node of the history and the period."""
        time = self.pencil.time
        periods, step = np.divmod(np.arange(-self.memory, time.size) // time.stages, time.count)
        return np.cumsum(self.rises)[step] + periods * self.rises.sum()

    def _weights(self, link: _Link, levels: np.ndarray, level: float) -> np.ndarray:
        return link.weights * (
            np.exp(np.minimum(levels[link.columns] - level, 600)) * (self.weight if link.birth else 1)
        )

    def trajectory(self, history: np.ndarray, relevel: bool = False) -> np.ndarray:
        """The history and one period after it. With `relevel`, the rises are set so that every step has size 1."""
        comm, levels = self.pencil.layout.comm, self.levels()
        nodes = np.zeros((len(history), len(levels)))
        nodes[:, : self.memory] = history
        for step, (links, solve) in enumerate(zip(self.links, self.solvers, strict=True)):
            own = self._columns(step)
            level = levels[own.start - relevel]
            load: Any = sum(
                link.matrix.apply(nodes[:, link.columns] @ self._weights(link, levels, level).T) for link in links
            )
            nodes[:, own] = solve(-load, False)
            if relevel:
                size = max(comm.max(np.abs(nodes[:, own])), 1e-100)
                nodes[:, own] /= size
                self.rises[step], levels[own] = np.log(size), level + np.log(size)
        return nodes

    def backward(self, final: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transposed map's image, and the adjoint solution at every node of the period."""
        levels = self.levels()
        loads = np.zeros((len(final), len(levels)))
        loads[:, -self.memory :] = final
        for step in reversed(range(len(self.links))):
            own = self._columns(step)
            loads[:, own] = solved = self.solvers[step](np.ascontiguousarray(loads[:, own]), True)
            for link in self.links[step]:
                loads[:, link.columns] -= link.matrix.apply(solved, True) @ self._weights(
                    link, levels, levels[own.start]
                )
        return loads[:, : self.memory], loads[:, self.memory :]

    def start(self) -> np.ndarray:
        return positive_start(self.pencil.M, self.memory)

    def dominant(
        self,
        start: np.ndarray,
        tol: float,
        scale: np.ndarray | float = 1.0,
        transposed: bool = False,
        by_modulus: bool = False,
    ) -> tuple[complex, np.ndarray]:
        """The leading multiplier of the levelled map, and its vector."""

        def apply(vector: np.ndarray) -> np.ndarray:
            if transposed:
                return self.backward(vector / scale)[0] * scale
            return self.trajectory(vector * scale)[:, -self.memory :] / scale

        start = start * scale if transposed else start / scale
        # A short basis suffices where one period separates the modes well, which is usual.
        for basis, restarts in ((6, 2), (24, 60)):
            if found := leading(
                apply, start, self.pencil.layout, tol, basis=basis, restarts=restarts, by_modulus=by_modulus
            ):
                value, vector = found[0]
                return value, vector / scale if transposed else vector * scale
        raise np.linalg.LinAlgError("the eigensolver did not converge on the period map")

    def settle_levels(self, history: np.ndarray) -> np.ndarray:
        """Follow one period to learn its levels. Returns the new history, of size 1."""
        history = history / (self.pencil.layout.comm.max(np.abs(history)) or 1.0)
        return self.trajectory(history, relevel=True)[:, -self.memory :]


def _fingerprint(block: np.ndarray) -> bytes:
    mantissas, exponents = np.frexp(block)
    return np.round(mantissas, 13).tobytes() + exponents.tobytes()
