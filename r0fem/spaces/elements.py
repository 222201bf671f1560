"""Reference cells, with scikit-fem's quadrature and nodal elements of any degree.

The basis is nodal so that a vector's signs are those of its function. Points have shape (dim, ...).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import prod
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre
from skfem.element import ElementLinePp
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine

# A basis function below this is at another function's node. Making it exactly 0 keeps matrices sparse.
BASIS_ROUND_OFF = 1e-14
# Below this degree ElementLinePp logs a warning. Its basis is hierarchical, so a higher degree holds the lower.
_LEAST_SKFEM_DEGREE = 3


class Quadrature(NamedTuple):
    """Points (dim, n) and their weights (n,)."""

    points: np.ndarray
    weights: np.ndarray


class ReferenceCell(Protocol):
    """The cell that all the cells of a factor are images of, with its polynomials."""

    def __hash__(self) -> int:
        """Rules and tables are cached by their cell."""

    @property
    def dim(self) -> int: ...

    @property
    def sides(self) -> int:
        """How many sides there are."""

    def rule(self, count: int) -> Quadrature:
        """A rule like Gauss's with `count` points along each axis. Its order is 2 count − 2 or more."""

    def side_rule(self, side: int, count: int) -> Quadrature:
        """The same on one side. The weights add up to the side's measure over the length of `normal`."""

    def normal(self, side: int) -> np.ndarray:
        """An outward normal (dim,)."""

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which points of the unit cube lie in the cell."""

    def from_cube(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Map the unit cube onto the cell. Also gives the map's determinant."""

    def to_cube(self, points: np.ndarray) -> np.ndarray:
        """The inverse of that map."""

    def nodes(self, degree: int) -> np.ndarray:
        """The point (dim, functions) at which each basis function is 1 and the others are 0."""

    def tabulate(self, degree: int, points: np.ndarray, derivatives: bool = True) -> np.ndarray:
        """The basis (1 + dim, functions, ...): its values, then, if wanted, its derivative along each axis."""


@cache
def gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights (count,) of Gauss's rule on [0, 1]."""
    if count == 1:
        return np.array([0.5]), np.array([1.0])
    points, weights = get_quadrature(RefLine, 2 * count - 1)
    return points[0], weights


@cache
def lobatto(degree: int) -> np.ndarray:
    """The degree + 1 Gauss–Lobatto points of [0, 1]: its ends, and the extrema of Legendre's polynomial."""
    extrema = legendre.Legendre.basis(degree).deriv().roots().real
    symmetric = (extrema - extrema[::-1]) / 2
    return np.concatenate([[0.0], (1 + symmetric) / 2, [1.0]])


def lattice(axes: Sequence[np.ndarray]) -> np.ndarray:
    """All combinations (axes, n) of the given coordinates, the last axis running fastest."""
    return _combinations([np.asarray(axis)[None] for axis in axes])


def _combinations(point_sets: Sequence[np.ndarray]) -> np.ndarray:
    """The Cartesian product of sets of points (dim, n), the last set running fastest."""
    if not point_sets:
        return np.empty((0, 1))
    combined = point_sets[0].copy()
    for points in point_sets[1:]:
        slow = np.repeat(combined, points.shape[1], axis=1)
        fast = np.tile(points, combined.shape[1])
        combined = np.concatenate([slow, fast])
    return combined


def line_basis(degree: int, points: np.ndarray) -> np.ndarray:
    """Values and derivatives (2, degree + 1, ...) of the basis on [0, 1] that is nodal at the Lobatto points."""
    hierarchical = _hierarchical_basis(degree, points.ravel())
    table = np.tensordot(_hierarchical_to_nodal(degree), hierarchical, (1, 1)).swapaxes(0, 1)
    values = table[0]
    values[np.abs(values) < BASIS_ROUND_OFF] = 0.0
    return table.reshape(2, degree + 1, *points.shape)


def line_mass(degree: int) -> np.ndarray:
    """The mass matrix of that basis."""
    points, weights = gauss(degree + 1)
    values = line_basis(degree, points)[0]
    return (values * weights) @ values.T


def _hierarchical_basis(degree: int, points: np.ndarray) -> np.ndarray:
    """Values and derivatives (2, degree + 1, points) of scikit-fem's integrated Legendre polynomials."""
    if degree == 1:
        slope = np.ones_like(points)
        return np.array([[1 - points, points], [-slope, slope]])
    # A fresh element each time, since it caches its values by the number of points alone.
    element = ElementLinePp(max(degree, _LEAST_SKFEM_DEGREE))
    functions = [element.lbasis(points[None], index) for index in range(degree + 1)]
    values = [value for value, _ in functions]
    slopes = [gradient[0] for _, gradient in functions]
    return np.array([values, slopes])


@cache
def _hierarchical_to_nodal(degree: int) -> np.ndarray:
    return np.linalg.inv(_hierarchical_basis(degree, lobatto(degree))[0])


@dataclass(frozen=True)
class Segment:
    """The reference cell [0, 1]. Side 0 lies at 0, and side 1 at 1."""

    dim: ClassVar[int] = 1
    sides: ClassVar[int] = 2

    def rule(self, count: int) -> Quadrature:
        points, weights = gauss(count)
        return Quadrature(points[None], weights)

    def side_rule(self, side: int, count: int) -> Quadrature:
        return Quadrature(np.array([[float(side)]]), np.ones(1))

    def normal(self, side: int) -> np.ndarray:
        return np.array([2.0 * side - 1])

    def contains(self, points: np.ndarray) -> np.ndarray:
        return np.ones(points.shape[1:], bool)

    def from_cube(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        return points, 1.0

    def to_cube(self, points: np.ndarray) -> np.ndarray:
        return points

    def nodes(self, degree: int) -> np.ndarray:
        return lobatto(degree)[None]

    def tabulate(self, degree: int, points: np.ndarray, derivatives: bool = True) -> np.ndarray:
        table = line_basis(degree, points[0])
        return table if derivatives else table[:1]


class FactorSide(NamedTuple):
    """A side of a product: one side of one factor, times the whole of the others."""

    factor: int
    side: int


@dataclass(frozen=True)
class ProductCell:
    """The product of reference cells; of none, a point.

    Axes and sides are numbered factor by factor. In points and basis functions the last factor runs fastest.
    """

    factors: tuple[ReferenceCell, ...]

    @cached_property
    def dim(self) -> int:
        return sum(factor.dim for factor in self.factors)

    @cached_property
    def axis_slices(self) -> list[slice]:
        """Which of the product's axes belong to each factor."""
        slices = []
        start = 0
        for factor in self.factors:
            slices.append(slice(start, start + factor.dim))
            start += factor.dim
        return slices

    @cached_property
    def factor_sides(self) -> list[FactorSide]:
        """Which side of which factor each of the product's sides is."""
        return [FactorSide(index, side) for index, factor in enumerate(self.factors) for side in range(factor.sides)]

    @property
    def sides(self) -> int:
        return len(self.factor_sides)

    def first_side(self, factor: int) -> int:
        """The product's number for side 0 of a factor."""
        return sum(earlier.sides for earlier in self.factors[:factor])

    def rule(self, count: int) -> Quadrature:
        return _product_rule([factor.rule(count) for factor in self.factors])

    def side_rule(self, side: int, count: int) -> Quadrature:
        index, own_side = self.factor_sides[side]
        rules = [factor.rule(count) for factor in self.factors]
        rules[index] = self.factors[index].side_rule(own_side, count)
        return _product_rule(rules)

    def normal(self, side: int) -> np.ndarray:
        index, own_side = self.factor_sides[side]
        normal = np.zeros(self.dim)
        normal[self.axis_slices[index]] = self.factors[index].normal(own_side)
        return normal

    def contains(self, points: np.ndarray) -> np.ndarray:
        inside = np.ones(points.shape[1:], bool)
        for factor, axes in zip(self.factors, self.axis_slices, strict=True):
            inside &= factor.contains(points[axes])
        return inside

    def from_cube(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        mapped = np.empty(points.shape)
        determinant: np.ndarray | float = 1.0
        for factor, axes in zip(self.factors, self.axis_slices, strict=True):
            mapped[axes], own_determinant = factor.from_cube(points[axes])
            determinant = determinant * own_determinant
        return mapped, determinant

    def to_cube(self, points: np.ndarray) -> np.ndarray:
        parts = [factor.to_cube(points[axes]) for factor, axes in zip(self.factors, self.axis_slices, strict=True)]
        return np.concatenate(parts) if parts else points

    def nodes(self, degree: int) -> np.ndarray:
        return _combinations([factor.nodes(degree) for factor in self.factors])

    def tabulate(self, degree: int, points: np.ndarray, derivatives: bool = True) -> np.ndarray:
        if len(self.factors) == 1:
            return self.factors[0].tabulate(degree, points, derivatives)
        rows = 1 + self.dim if derivatives else 1
        table = np.ones((rows, 1, *points.shape[1:]))
        for factor, axes in zip(self.factors, self.axis_slices, strict=True):
            # A factor gives its derivative to the rows of its own axes, and its value to all the others.
            own_rows = np.zeros(1 + self.dim, int)
            own_rows[1:][axes] = 1 + np.arange(factor.dim)
            own = factor.tabulate(degree, points[axes], derivatives)[own_rows[:rows]]
            functions = table.shape[1] * own.shape[1]
            table = (table[:, :, None] * own[:, None]).reshape(rows, functions, *points.shape[1:])
        return table

    def lowerings(self, degree: int, lower: int) -> list[np.ndarray]:
        """For each factor, the matrix (functions, functions) that interpolates at a lower degree along it alone."""
        matrices = [_lowering(factor, degree, lower) for factor in self.factors]
        if len(matrices) == 1:
            return matrices
        sizes = [len(matrix) for matrix in matrices]
        lowerings = []
        for index, matrix in enumerate(matrices):
            before = np.eye(prod(sizes[:index]))
            after = np.eye(prod(sizes[index + 1 :]))
            lowerings.append(np.kron(np.kron(before, matrix), after))
        return lowerings


class Cube(ProductCell):
    """The unit cube of any dimension. Side 2k lies at ξ_k = 0, and side 2k + 1 at ξ_k = 1."""

    def __init__(self, dim: int) -> None:
        super().__init__((Segment(),) * dim)


def _product_rule(rules: Sequence[Quadrature]) -> Quadrature:
    points = _combinations([rule.points for rule in rules])
    weights = lattice([rule.weights for rule in rules]).prod(axis=0)
    return Quadrature(points, weights)


@cache
def _lowering(cell: ReferenceCell, degree: int, lower: int) -> np.ndarray:
    to_lower_nodes = cell.tabulate(degree, cell.nodes(lower))[0].T
    back_to_own_nodes = cell.tabulate(lower, cell.nodes(degree))[0].T
    return back_to_own_nodes @ to_lower_nodes
