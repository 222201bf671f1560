"""What an MSH file holds, in any version, and how that becomes blocks of cells with named groups."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from r0fem.data.meshdata import Block
from r0fem.data.msh.sections import Damaged
from r0fem.messages import ModelError


class Shape(NamedTuple):
    """A type of element. `kind` is meshio's name, and for these types its order of nodes is Gmsh's."""

    kind: str
    dim: int
    nodes: int


SHAPES = {
    15: Shape("vertex", 0, 1),
    1: Shape("line", 1, 2),
    8: Shape("line3", 1, 3),
    2: Shape("triangle", 2, 3),
    9: Shape("triangle6", 2, 6),
    3: Shape("quad", 2, 4),
    16: Shape("quad8", 2, 8),
    10: Shape("quad9", 2, 9),
}
# Tetrahedra, hexahedra, prisms and pyramids, of order 1 and 2.
_SOLID_TYPES = {4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19}
# Tags are looked up in an array, unless that would be so many times as long as the list of nodes.
_SPARSEST = 8
# When it partitions a mesh, Gmsh may replace each group by its pieces, under such names.
_PIECE_OF_GROUP = re.compile(r"_part\{(?P<partitions>[\d,]+)\}_physical\{-?(?P<group>\d+)\}_dim\{\d\}")


def shape_of(element_type: int) -> Shape:
    if element_type in _SOLID_TYPES:
        raise ModelError("this is a 3D mesh. Give a 1D or 2D mesh.")
    if element_type not in SHAPES:
        raise ModelError(
            f"cells of Gmsh's type {element_type} are not supported. Use triangles or quadrilaterals of order 1 or 2."
        )
    return SHAPES[element_type]


@dataclass(frozen=True)
class Elements:
    """Elements of one shape, as rows of node tags. `groups` marks the members of each group, by its number."""

    shape: Shape
    node_tags: np.ndarray
    groups: dict[int, np.ndarray]


@dataclass
class Contents:
    """Gathered section by section, since a section may be repeated.

    Groups are numbered separately in each dimension, so `names` goes by (dimension, number).
    """

    node_tags: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)

    def add_nodes(self, tags: np.ndarray, points: np.ndarray) -> None:
        self.node_tags.append(tags.ravel())
        self.points.append(points)

    def as_blocks(self) -> tuple[np.ndarray, list[Block]]:
        """The points, and the blocks of cells that refer to them by position."""
        if not self.elements:
            raise ModelError("the file has no elements. Mesh the domain before saving, or copy the whole file again.")
        if not sum(map(len, self.node_tags)):
            raise Damaged("it has no nodes")
        points = np.concatenate(self.points, dtype=float)
        positions = _Positions(np.concatenate(self.node_tags, dtype=np.int64), points)
        blocks = [Block(part.shape.kind, positions(part.node_tags), self._named(part)) for part in self.elements]
        return points, blocks

    def _named(self, elements: Elements) -> dict[str, np.ndarray]:
        named: dict[str, np.ndarray] = {}
        for number, members in elements.groups.items():
            name = self._group_name(elements.shape.dim, number)
            if name is not None:
                named[name] = named.get(name, False) | members
        return named

    def _group_name(self, dim: int, number: int) -> str | None:
        """None for what is no group of the user's."""
        # A minus sign only says that the group lists the curve or the surface backwards.
        number = abs(number)
        piece = _PIECE_OF_GROUP.fullmatch(self.names.get((dim, number), ""))
        if piece:
            lies_between_partitions = "," in piece["partitions"]
            number = 0 if lies_between_partitions else int(piece["group"])
        if number == 0:
            return None
        if (dim, number) in self.names:
            return self.names[dim, number]
        is_taken = any(name == str(number) and other_dim == dim for (other_dim, _), name in self.names.items())
        return f"unnamed {number}" if is_taken else str(number)


class _Positions:
    """Finds nodes by their tags, which may have gaps and come in any order."""

    def __init__(self, tags: np.ndarray, points: np.ndarray) -> None:
        self.highest = int(tags.max())
        self.order = np.argsort(tags, kind="stable")
        self.sorted_tags = tags[self.order]
        self._refuse_repeats(points)
        self.by_tag: np.ndarray | None = None
        if tags.min() >= 0 and self.highest < _SPARSEST * len(tags):
            self.by_tag = np.full(self.highest + 1, -1, np.int32)
            self.by_tag[tags] = np.arange(len(tags))

    def _refuse_repeats(self, points: np.ndarray) -> None:
        repeats = np.flatnonzero(self.sorted_tags[1:] == self.sorted_tags[:-1])
        if (points[self.order[repeats]] != points[self.order[repeats + 1]]).any():
            raise Damaged("two different nodes have the same tag")

    def __call__(self, tags: np.ndarray) -> np.ndarray:
        missing = Damaged("an element names a node that is not in the file")
        if tags.min() < self.sorted_tags[0] or tags.max() > self.highest:
            raise missing
        if self.by_tag is not None:
            positions = self.by_tag[tags]
            if positions.min() < 0:
                raise missing
            return positions
        ranks = np.searchsorted(self.sorted_tags, tags)
        if (self.sorted_tags[ranks] != tags).any():
            raise missing
        return self.order[ranks]
