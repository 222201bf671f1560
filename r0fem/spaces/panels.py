"""Discontinuous polynomials on intervals, nodal at Gauss points: the basis for time and for kernels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre

from r0fem.spaces.elements import gauss


@cache
def _from_legendre(degree: int) -> np.ndarray:
    return np.linalg.inv(legendre.legvander(2 * gauss(degree + 1)[0] - 1, degree))


def gauss_basis(degree: int, points: np.ndarray) -> np.ndarray:
    """The basis (..., degree + 1) at points of [0, 1]."""
    modes = legendre.legvander(2 * points.ravel() - 1, degree)
    return (modes @ _from_legendre(degree)).reshape(*points.shape, degree + 1)


def gauss_derivative(degree: int) -> np.ndarray:
    """The matrix that differentiates nodal values on [0, 1]."""
    return 2 * legendre.legval(2 * gauss(degree + 1)[0] - 1, legendre.legder(_from_legendre(degree))).T


@dataclass(frozen=True, eq=False)
class Panels:
    """Polynomials of one degree between `nodes`."""

    nodes: np.ndarray
    degree: int

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.nodes)

    @property
    def count(self) -> int:
        return len(self.nodes) - 1

    @property
    def size(self) -> int:
        return self.count * (self.degree + 1)

    @cached_property
    def points(self) -> np.ndarray:
        return (self.nodes[:-1, None] + np.outer(self.widths, gauss(self.degree + 1)[0])).ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        return np.outer(self.widths, gauss(self.degree + 1)[1]).ravel()

    def refined(self, marked: np.ndarray) -> Self:
        return replace(self, nodes=bisected(self.nodes, marked))

    def panel_of(self, x: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(self.nodes, x, side="right") - 1, 0, self.count - 1)

    def basis(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and the values (points × degree + 1) of the functions that do not vanish at x."""
        panel = self.panel_of(x)
        values = gauss_basis(self.degree, (x - self.nodes[panel]) / self.widths[panel])
        return np.add.outer(panel * (self.degree + 1), np.arange(self.degree + 1)), values

    def evaluation(self, x: np.ndarray) -> sp.csr_matrix:
        return rows_matrix(*self.basis(x), self.size)


def rows_matrix(columns: np.ndarray, values: np.ndarray, width: int) -> sp.csr_matrix:
    """The matrix with values[i] in the columns[i] of row i."""
    count, each = columns.shape
    return sp.csr_matrix((values.ravel(), columns.ravel(), np.arange(count + 1) * each), shape=(count, width))


def bisected(nodes: np.ndarray, marked: np.ndarray) -> np.ndarray:
    return np.union1d(nodes, ((nodes[:-1] + nodes[1:]) / 2)[marked])


def divided(breaks: np.ndarray, count: int) -> np.ndarray:
    """About `count` intervals (exactly, if the breaks allow) of similar length, with a node at every break."""
    lengths = np.diff(breaks)
    parts = np.maximum(np.floor(count * lengths / lengths.sum() - 1 + 1e-9), 1).astype(int)
    while parts.sum() < count:
        # Rounded, so that equal lengths are served in order whatever their round-off.
        parts[np.argmax(np.round(lengths / parts * count / lengths.sum(), 9))] += 1
    pieces = [np.linspace(low, high, n + 1)[:-1] for low, high, n in zip(breaks, breaks[1:], parts, strict=False)]
    return np.concatenate([*pieces, breaks[-1:]])


@cache
def misfit_matrix(samples: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Sample points in (0, 1), and an orthonormal basis (samples × degree + 1) of the polynomials on them."""
    points = (np.arange(samples) + 0.5) / samples
    return points, np.linalg.qr(legendre.legvander(2 * points - 1, degree))[0]


def interpolation_misfit(
    function: Callable[[np.ndarray], np.ndarray], panels: Panels, samples: int, also: Any = ()
) -> np.ndarray:
    """On each panel, the largest error in interpolating the rows of function(x), each relative to its own size."""
    x = np.append(panels.nodes[:-1, None] + np.outer(panels.widths, (np.arange(samples) + 0.5) / samples), also)
    exact = function(x)
    errors = np.abs(exact - function(panels.points) @ panels.evaluation(x).T)
    misfit = np.zeros(panels.count)
    np.maximum.at(
        misfit, panels.panel_of(x), (errors / np.maximum(np.abs(exact).max(axis=1), 1e-300)[:, None]).max(axis=0)
    )
    return misfit
