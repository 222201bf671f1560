"""What a factor must offer. Space × time is a product of factors, and nothing else tells one kind from another.

A new kind of domain is one more `SpaceFactor`, with its `FactorSpace`. A factor numbers its own cells, axes and
sides from 0, and `ProductMesh` translates.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.communicator import Communicator
from r0fem.spaces.elements import ReferenceCell
from r0fem.spaces.partition import Division

# Some facets: for each side of the reference cell, the cells whose side of that number is one of them.
Facets = dict[int, np.ndarray]
# For each axis, its ends and the places between them that must be nodes.
Breaks = Sequence[np.ndarray]
# Stands for the cell across the boundary, and for the degree of freedom of a function that is held at 0.
ABSENT = -1


class Geometry(NamedTuple):
    """The map ξ → x from the reference cell. Each array is (points, cells), or (1, cells) if it is constant in a cell.

    `inverse[a][k]` is dξ_a/dx_k, or None where that is 0 throughout. `determinant` is |dx/dξ|.
    """

    x: list[np.ndarray]
    inverse: list[list[np.ndarray | None]]
    determinant: np.ndarray


class Neighbours(NamedTuple):
    """The cells across one side of some cells, ABSENT at the boundary, and which of their own sides that is."""

    cells: np.ndarray
    sides: np.ndarray


class Location(NamedTuple):
    """For n places: the nearest cells (n,), the reference points (dim, n) in them, and which are in the domain."""

    cells: np.ndarray
    reference: np.ndarray
    inside: np.ndarray


class Factor(Protocol):
    """A set that is divided into cells. It is immutable. In time the cells are steps."""

    @property
    def dim(self) -> int:
        """How many continuous axes it has."""

    @property
    def count(self) -> int:
        """How many cells it has."""

    def refinable(self) -> np.ndarray:
        """Which cells are wide enough to be halved without round-off taking over."""

    def refined(self, marks: np.ndarray, /) -> Self:
        """With the marked cells halved along each axis, and as many others as it takes to conform."""

    def moved(self, old: Breaks, new: Breaks) -> Self:
        """The same cells, stretched so that the nodes at the old breaks come to lie at the new ones."""


class FactorSpace(Protocol):
    """Polynomials on the cells of one factor."""

    @property
    def continuous(self) -> bool: ...

    @property
    def fixed(self) -> Facets:
        """Where every function is 0."""

    @property
    def size(self) -> int:
        """How many degrees of freedom there are. If it is not continuous, they are numbered cell by cell."""

    def dofs(self, cells: np.ndarray) -> np.ndarray:
        """The degrees of freedom (cells, functions), in the order of the reference cell's nodes; ABSENT if fixed."""

    def divided(self, cells: Division) -> Division:
        """The degrees of freedom in the same parts as the cells. Each goes to a part that has or touches it."""

    def interpolation(self, coarse: Self, rows: np.ndarray) -> sp.csr_matrix:
        """Some rows of the prolongation from a space of lower degree, or on a coarsened factor."""


class SpaceFactor(Factor, Protocol):
    """A factor of the domain."""

    @property
    def shape(self) -> ReferenceCell: ...

    @property
    def is_tensor_grid(self) -> bool:
        """Whether each break of each axis is a border of cells, so that a jump there needs no cut cells."""

    @property
    def is_curved(self) -> bool: ...

    def geometry(self, cells: np.ndarray, reference: np.ndarray) -> Geometry:
        """The map at reference points (dim, points, cells or 1)."""

    def nudge(self, height: np.ndarray) -> np.ndarray:
        """How far to step off a facet, in cells of this height, to be clear of a jump on it."""

    def locate(self, x: np.ndarray) -> Location:
        """Find the places x (dim, n)."""

    def panel_nodes(self, breaks: np.ndarray) -> np.ndarray:
        """Where a kernel's panels may end, along an axis with these breaks. They are no narrower than cells."""

    @property
    def has_zones(self) -> bool:
        """Whether any cell has a zone other than 0."""

    def zone(self, cells: np.ndarray) -> np.ndarray:
        """The zone of each cell. Cells of one zone lie in the same named regions."""

    def neighbours(self, cells: np.ndarray, side: int) -> Neighbours: ...

    @property
    def edge_names(self) -> Collection[str]: ...

    def facets(self, name: str | None) -> Facets:
        """The facets of a named edge, or of the whole boundary for None."""

    def edge_position(self, name: str) -> dict[int, float]:
        """The coordinates that an edge's name settles, by axis."""

    @property
    def spacing(self) -> float:
        """The width of a typical cell, over that of the whole."""

    def coarsened(self, count: int) -> Self:
        """With some cells merged to leave `count`, or itself if it cannot. Its `space` takes the same `fixed`."""

    def divided(self, parts: int, comm: Communicator) -> Division:
        """Its cells in compact parts of about one size, the same on all ranks. Collective."""

    def space(self, degree: int, continuous: bool, fixed: Facets) -> FactorSpace: ...

    def estimated_dofs(self, degree: int, continuous: bool) -> float:
        """The size of a space with nothing fixed, or a little less, at no cost."""
