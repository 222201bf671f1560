"""Product integration of rough coefficients: exact integrals from a rule that does not follow their pieces.

Let ℓ_q be the Lagrange polynomials of a cell's Gauss points x_q, whose weights are w_q. In place of f(x_q), take

    f_q = ∫ f ℓ_q / w_q,

the value of the L2 projection of f. Then Σ w_q f_q g(x_q) = ∫ f g for every polynomial g that the points interpolate,
however rough f is (Atkinson, "The Numerical Solution of Integral Equations of the Second Kind"). So every form is
assembled as usual, and only these integrals visit the pixels. A triangle is taken as the image of the unit square.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial.legendre import legvander

from r0fem.spaces.elements import Cube, ProductCell, Quadrature, gauss
from r0fem.spaces.points import Points

# The rows of a summary that follow the values.
_SQUARE = -4
_LOW = -3
_HIGH = -2
_PIECES = -1
_FURTHER_ROWS = 4


@cache
def projection_rule(shape: ProductCell, count: int) -> Quadrature:
    """Gauss's rule with `count` points along each axis of the unit cube, mapped onto a reference cell."""
    cube = Cube(shape.dim).rule(count)
    points, determinant = shape.from_cube(cube.points)
    return Quadrature(points, cube.weights * determinant)


@dataclass(frozen=True)
class Summary:
    """What is known of a coefficient in some cells, as one array (times, rows, cells)."""

    rows: np.ndarray

    @property
    def values(self) -> np.ndarray:
        """The projection (times, points, cells) at the points of the rule."""
        return self.rows[:, :_SQUARE]

    @property
    def square(self) -> np.ndarray:
        """∫ f² over the reference cell. This and the rest are (times, cells)."""
        return self.rows[:, _SQUARE]

    @property
    def low(self) -> np.ndarray:
        return self.rows[:, _LOW]

    @property
    def high(self) -> np.ndarray:
        return self.rows[:, _HIGH]

    @property
    def pieces(self) -> np.ndarray:
        """How many fragments the cell was cut into."""
        return self.rows[:, _PIECES]


class Moments:
    """Gathers the Legendre moments of a coefficient in `cells`, whose numbers rise, from rules on its pieces."""

    def __init__(self, shape: ProductCell, count: int, cells: np.ndarray, times: int) -> None:
        self.shape = shape
        self.count = count
        self.cells = cells
        self.sums = np.zeros((len(cells), times, count**shape.dim + _FURTHER_ROWS))
        self.sums[..., _LOW] = np.inf
        self.sums[..., _HIGH] = -np.inf

    def add(self, points: Points, values: np.ndarray) -> None:
        """`values` (times, points, columns) are those at `points`, whose columns may repeat a cell."""
        values = np.broadcast_to(values, (self.sums.shape[1], *points.shape))
        in_cube = np.broadcast_to(self.shape.to_cube(points.reference), (self.shape.dim, *points.shape))
        weighted = (values * points.rule).transpose(2, 0, 1)  # (columns, times, points)
        last = _legendre(in_cube[-1].T, self.count).transpose(1, 2, 0)  # (columns, points, polynomials)
        if self.shape.dim == 2:
            first = _legendre(in_cube[0].T, self.count).transpose(1, 0, 2)
            weighted = (weighted[:, :, None] * first[:, None]).reshape(len(weighted), -1, len(points.rule))
        moments = (weighted @ last).reshape(len(weighted), len(values), -1)
        self._gather(np.add, points.cells, slice(_SQUARE), moments)
        self._gather(np.add, points.cells, _SQUARE, (values**2 * points.rule).sum(axis=1).T)
        self.add_extremes(points.cells, values)

    def add_extremes(self, cells: np.ndarray, values: np.ndarray) -> None:
        self._gather(np.minimum, cells, _LOW, values.min(axis=1).T)
        self._gather(np.maximum, cells, _HIGH, values.max(axis=1).T)

    def add_pieces(self, owners: np.ndarray) -> None:
        self.sums[..., _PIECES] += np.bincount(owners, minlength=len(self.cells))[:, None]

    def _gather(self, combine: np.ufunc, cells: np.ndarray, rows: slice | int, by_column: np.ndarray) -> None:
        order = np.argsort(cells, kind="stable")
        distinct, starts = np.unique(cells[order], return_index=True)
        positions = np.searchsorted(self.cells, distinct)
        self.sums[positions, :, rows] = combine(
            self.sums[positions, :, rows], combine.reduceat(by_column[order], starts)
        )

    def summary(self) -> Summary:
        rows = self.sums.copy()
        rows[..., :_SQUARE] = self.sums[..., :_SQUARE] @ _moments_to_values(self.shape, self.count)
        return Summary(rows.transpose(1, 2, 0))


def _legendre(x: np.ndarray, count: int) -> np.ndarray:
    """Legendre's polynomials on [0, 1], as (count, ...)."""
    return np.moveaxis(legvander(2 * x - 1, count - 1), -1, 0)


@cache
def _moments_to_values(shape: ProductCell, count: int) -> np.ndarray:
    nodes, _ = gauss(count)
    # The squared norm of the polynomial of degree k is 1/(2k + 1).
    along_axis = _legendre(nodes, count) * (2 * np.arange(count) + 1)[:, None]
    in_cube = along_axis if shape.dim == 1 else np.kron(along_axis, along_axis)
    _, determinant = shape.from_cube(Cube(shape.dim).rule(count).points)
    return in_cube / determinant
