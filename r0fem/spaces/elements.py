"""Reference cells, with scikit-fem's quadrature and nodal elements of any degree.

The basis is nodal so that a vector's signs are those of its function. Points have shape (dim, ...).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from skfem.element import ElementH1, ElementLinePp
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTri

from r0fem.data.meshdata import SIDES

_TABULATED_TRIANGLE_ORDER = 8


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule with `count` points on [0, 1]."""
    if count == 1:
        return np.array([0.5]), np.array([1.0])
    points, weights = get_quadrature(RefLine, 2 * count - 1)
    return points[0], weights


@cache
def lobatto(degree: int) -> np.ndarray:
    inner = legendre.Legendre.basis(degree).deriv().roots().real
    return np.concatenate([[0.0], (1 + (inner - inner[::-1]) / 2) / 2, [1.0]])


def lattice(axes: list[np.ndarray]) -> np.ndarray:
    """All combinations of the given coordinates, the last axis running fastest."""
    return np.array(list(product(*axes))).T.reshape(len(axes), int(np.prod([len(axis) for axis in axes])))


def line_basis(degree: int, points: np.ndarray) -> np.ndarray:
    """Values and derivatives (2, degree + 1, ...) of the basis that is nodal at the Lobatto points."""
    table = np.tensordot(_to_nodal(degree), _hierarchical(degree, points.ravel()), (1, 1)).swapaxes(0, 1)
    table[0][np.abs(table[0]) < 1e-14] = 0.0
    return table.reshape(2, degree + 1, *points.shape)


def _hierarchical(degree: int, points: np.ndarray) -> np.ndarray:
    if degree == 1:
        return np.array([[1 - points, points], [-np.ones_like(points), np.ones_like(points)]])
    # A fresh element each time, since it caches by the number of points. Below degree 3 it would log a warning.
    element = ElementLinePp(max(degree, 3))
    pairs = [element.lbasis(points[None], index) for index in range(degree + 1)]
    return np.array([[value for value, _ in pairs], [gradient[0] for _, gradient in pairs]])


@cache
def _to_nodal(degree: int) -> np.ndarray:
    return np.linalg.inv(_hierarchical(degree, lobatto(degree))[0])


@dataclass(frozen=True)
class Cube:
    """The point, the unit interval or the unit square. Side 2k lies at ξ_k = 0, and side 2k + 1 at ξ_k = 1."""

    dim: int

    @property
    def sides(self) -> int:
        return 2 * self.dim

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        points, weights = gauss(count)
        return lattice([points] * self.dim), lattice([weights] * self.dim).prod(axis=0)

    def side_rule(self, side: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        points, weights = Cube(self.dim - 1).rule(count)
        return np.insert(points, side // 2, side % 2, axis=0), weights

    def normal(self, side: int) -> np.ndarray:
        return np.eye(self.dim)[side // 2] * (2 * (side % 2) - 1)

    def from_cube(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Map the unit cube onto this cell. Also gives the map's determinant."""
        return points, 1.0

    def nodes(self, degree: int) -> np.ndarray:
        return lattice([lobatto(degree)] * self.dim)

    def tabulate(self, degree: int, points: np.ndarray, derivatives: bool = True) -> np.ndarray:
        """The basis (1 + dim, functions, ...): its values, then its derivative along each axis."""
        table = np.ones((1 + self.dim * derivatives, 1, *points.shape[1:]))
        for axis, along in enumerate(points):
            factors = line_basis(degree, along)[[int(row == axis + 1) for row in range(len(table))]]
            table = (table[:, :, None] * factors[:, None]).reshape(len(table), -1, *along.shape)
        return table

    def lowerings(self, degree: int, lower: int) -> list[np.ndarray]:
        """For each axis, the matrix that interpolates nodal values at a lower degree along it."""
        line = _lowering(Cube(1), degree, lower)
        return (
            [line]
            if self.dim == 1
            else [np.kron(line, np.eye(degree + 1)), np.kron(np.eye(degree + 1), line)][: self.dim]
        )


class ElementTriLagrange(ElementH1):
    """scikit-fem's ElementTriP1 to P4, continued to any degree: corners, sides, then inner nodes."""

    refdom = RefTri
    nodal_dofs = 1

    def __init__(self, degree: int) -> None:
        self.maxdeg, self.facet_dofs, self.interior_dofs = degree, degree - 1, (degree - 1) * (degree - 2) // 2
        self.dofnames = ["u"] * (1 + self.facet_dofs + self.interior_dofs)
        corners = np.eye(3, dtype=int)
        sides = [(degree - step) * corners[a] + step * corners[b] for a, b in SIDES for step in range(1, degree)]
        inner = [(degree - i - j, i, j) for i in range(1, degree) for j in range(1, degree - i)]
        self.powers = np.array([*degree * corners, *sides, *inner])
        self.doflocs = self.powers[:, 1:] / degree

    def table(self, points: np.ndarray, derivatives: bool = True) -> np.ndarray:
        """Silvester's products of one polynomial in each barycentric coordinate."""
        degree, scaled = self.maxdeg, self.maxdeg * np.array([1 - points[0] - points[1], *points])
        values, slopes = [np.ones_like(scaled)], [np.zeros_like(scaled)]
        for order in range(degree):
            slopes.append((slopes[-1] * (scaled - order) + degree * values[-1]) / (order + 1))
            values.append(values[-1] * (scaled - order) / (order + 1))
        a, b, c = (np.array(values)[self.powers[:, axis], axis] for axis in range(3))
        basis = a * b * c
        basis[np.abs(basis) < 1e-14] = 0.0
        if not derivatives:
            return basis[None]
        da, db, dc = (np.array(slopes)[self.powers[:, axis], axis] for axis in range(3))
        return np.array([basis, (a * db - da * b) * c, (a * dc - da * c) * b])

    def lbasis(self, X: np.ndarray, i: int) -> tuple[np.ndarray, np.ndarray]:
        table = self.table(X)
        return table[0, i], table[1:, i]


@dataclass(frozen=True)
class Triangle:
    """The triangle with corners (0, 0), (1, 0) and (0, 1), and its sides in the order of SIDES."""

    dim: int = 2
    sides: int = 3

    def rule(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A rule of order 2 count − 2. Beyond scikit-fem's low-order tables, a collapsed Gauss rule."""
        order = max(2 * count - 2, 2)
        if order <= _TABULATED_TRIANGLE_ORDER:
            return get_quadrature(RefTri, order)
        points, weights = Cube(2).rule(count)
        points, determinant = self.from_cube(points)
        return points, weights * determinant

    def side_rule(self, side: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        along, weights = gauss(count)
        start, end = RefTri.p[:, SIDES[side]].T
        return np.outer(start, 1 - along) + np.outer(end, along), weights

    def normal(self, side: int) -> np.ndarray:
        """The outward normal, as long as the side."""
        return RefTri.normals[side]

    def from_cube(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        return np.array([points[0] * (1 - points[1]), points[1]]), 1 - points[1]

    @cached_property
    def _elements(self) -> dict[int, ElementTriLagrange]:
        return {}

    def element(self, degree: int) -> ElementTriLagrange:
        if degree not in self._elements:
            self._elements[degree] = ElementTriLagrange(degree)
        return self._elements[degree]

    def nodes(self, degree: int) -> np.ndarray:
        return self.element(degree).doflocs.T

    def tabulate(self, degree: int, points: np.ndarray, derivatives: bool = True) -> np.ndarray:
        return self.element(degree).table(points, derivatives)

    def lowerings(self, degree: int, lower: int) -> list[np.ndarray]:
        return [_lowering(self, degree, lower)]


Shape = Cube | Triangle


@cache
def _lowering(shape: Shape, degree: int, lower: int) -> np.ndarray:
    return shape.tabulate(lower, shape.nodes(degree))[0].T @ shape.tabulate(degree, shape.nodes(lower))[0].T


@cache
def standard_rule(shape: Shape, count: int, side: int | None) -> tuple[np.ndarray, np.ndarray]:
    return shape.rule(count) if side is None else shape.side_rule(side, count)


@cache
def standard_table(shape: Shape, count: int, side: int | None, degree: int) -> np.ndarray:
    return shape.tabulate(degree, standard_rule(shape, count, side)[0][..., None])
