"""MSH 4, in which elements belong to entities (points, curves and surfaces), and entities to groups."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from r0fem.data.msh.contents import Contents, Elements, shape_of
from r0fem.data.msh.sections import Damaged, Kind, Numbers
from r0fem.messages import ModelError


class _Entity(NamedTuple):
    dim: int
    tag: int


class Version41:
    """`readers` holds the method that reads each section."""

    # The counts that begin $Nodes and $Elements: of blocks, of items, and the lowest and the highest tag.
    header_counts = 4
    # The numbers that say where a point entity is.
    point_extent = 3
    tag_kind: Kind = "size"

    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.groups: dict[_Entity, list[int]] = {}
        # Partitioning cuts each entity into pieces, and adds seams between the partitions.
        self.pieces: set[_Entity] = set()
        self.seams: set[_Entity] = set()
        self.ghost_tags: set[int] = set()
        self.meshed: set[_Entity] = set()
        self.readers: dict[str, Callable[[Numbers], None]] = {
            "Entities": self._read_entities,
            "PartitionedEntities": self._read_partitioned_entities,
            "Nodes": self._read_nodes,
            "Elements": self._read_elements,
        }

    def _read_entities(self, numbers: Numbers) -> None:
        for dim, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                entity = _Entity(dim, numbers.one("int"))
                self.groups[entity] = self._groups_of_entity(numbers, dim)

    def _read_partitioned_entities(self, numbers: Numbers) -> None:
        numbers.skip("size", 1)  # the number of partitions
        ghost_tags, _ = numbers.records(numbers.one("size"), ("int", 1), ("int", 1))
        self.ghost_tags.update(ghost_tags.ravel().tolist())
        for dim, count in enumerate(numbers.take("size", 4)):
            for _ in range(count):
                entity = _Entity(dim, numbers.one("int"))
                parent = _Entity(*numbers.take("int", 2).tolist())
                numbers.counted_ints()  # its partitions
                self.groups[entity] = self._groups_of_entity(numbers, dim) or self.groups.get(parent, [])
                if parent.dim > dim:
                    self.seams.add(entity)
                else:
                    self.pieces.add(entity)

    def _groups_of_entity(self, numbers: Numbers, dim: int) -> list[int]:
        """Take the rest of an entity: its bounding box, its groups, and the entities that bound it."""
        numbers.skip("real", 6 if dim else self.point_extent)
        groups = numbers.counted_ints()
        if dim:
            numbers.counted_ints()
        return groups

    def _block_count(self, numbers: Numbers) -> int:
        return int(numbers.take("size", self.header_counts)[0])

    def _block_entity(self, numbers: Numbers) -> _Entity:
        dim, tag = numbers.take("int", 2).tolist()
        return _Entity(dim, tag)

    def _read_nodes(self, numbers: Numbers) -> None:
        for _ in range(self._block_count(numbers)):
            entity = self._block_entity(numbers)
            is_parametric = numbers.one("int")
            # After x, y and z, a parametric node gives its place on its curve or surface.
            width = 3 + entity.dim if is_parametric else 3
            if not 3 <= width <= 6:
                raise numbers.miscounted()
            tags, coordinates = self._node_block(numbers, numbers.one("size"), width)
            self.contents.add_nodes(tags, coordinates[:, :3])

    def _node_block(self, numbers: Numbers, count: int, width: int) -> list[np.ndarray]:
        tags = numbers.take("size", count)
        return [tags, *numbers.records(count, ("real", width))]

    def _read_elements(self, numbers: Numbers) -> None:
        for _ in range(self._block_count(numbers)):
            entity = self._block_entity(numbers)
            shape = shape_of(numbers.one("int"))
            count = numbers.one("size")
            _, node_tags = numbers.records(count, (self.tag_kind, 1), (self.tag_kind, shape.nodes))
            self.meshed.add(entity)
            # A seam inherits the numbers of its surface's groups, which among curves mean other groups.
            if count and entity not in self.seams and not self._is_ghost(entity):
                groups = dict.fromkeys(self.groups.get(entity, []), np.ones(count, bool))
                self.contents.elements.append(Elements(shape, node_tags, groups))

    def _is_ghost(self, entity: _Entity) -> bool:
        """A ghost holds copies of the cells next to a partition."""
        return entity.tag in self.ghost_tags and entity not in self.groups

    def check_whole(self) -> None:
        """Refuse one of the files of a mesh that was saved partition by partition."""
        if self.groups and any(entity not in self.groups and not self._is_ghost(entity) for entity in self.meshed):
            raise Damaged("some elements belong to an entity that is not listed before them")
        saved = self.pieces & self.meshed
        if not saved:
            return
        dim = max(entity.dim for entity in saved)
        # Gmsh saves either everything, or only what is in a group.
        saves_all = any(not self.groups[entity] for entity in saved)
        if any(entity.dim == dim and (saves_all or self.groups[entity]) for entity in self.pieces - saved):
            raise ModelError(
                "this file holds only some of the mesh's partitions, and so only a piece of the domain. "
                "Save the whole mesh in one file, with Mesh.PartitionSplitMeshFiles = 0."
            )


class Version40(Version41):
    """The short-lived 4.0 has the same sections, with some numbers in other places."""

    header_counts = 2
    point_extent = 6
    tag_kind: Kind = "int"

    def _block_entity(self, numbers: Numbers) -> _Entity:
        tag, dim = numbers.take("int", 2).tolist()
        return _Entity(dim, tag)

    def _node_block(self, numbers: Numbers, count: int, width: int) -> list[np.ndarray]:
        return numbers.records(count, ("int", 1), ("real", width))
