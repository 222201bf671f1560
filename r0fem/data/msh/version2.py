"""MSH 2, in which each element states its own group. An element of several groups is written once for each."""

from array import array
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from r0fem.data.msh.contents import SHAPES, Contents, Elements, shape_of
from r0fem.data.msh.sections import Numbers
from r0fem.messages import notify

# An element's tags are its group, its entity, the number of its partitions, and then those, its own first.
_PARTITION_TAG = 3
# In text, an element begins: number, type, count of tags. In binary, a run of them: type, length, count of tags.
_HEADER = 3


class _Layout(NamedTuple):
    """For each element: its type, where its tags start among the section's integers, and how many it has.

    Its nodes follow its tags. `length` is the number of integers in all.
    """

    types: np.ndarray
    starts: np.ndarray
    tag_counts: np.ndarray
    length: int


class Version2:
    """`readers` holds the method that reads each section."""

    def __init__(self, contents: Contents, binary: bool) -> None:
        self.contents = contents
        self.layout_of = _binary_layout if binary else _text_layout
        self.partitions: set[int] = set()
        self.readers: dict[str, Callable[[Numbers], None]] = {
            "Nodes": self._read_nodes,
            "ParametricNodes": self._read_parametric_nodes,
            "Elements": self._read_elements,
        }

    def _read_nodes(self, numbers: Numbers) -> None:
        tags, points = numbers.records(numbers.stated_count(), ("int", 1), ("real", 3))
        self.contents.add_nodes(tags, points)

    def _read_parametric_nodes(self, numbers: Numbers) -> None:
        """Each node also states its entity, and on a curve or a surface its place there, so their lengths differ."""
        for _ in range(numbers.stated_count()):
            tag, point, entity = numbers.records(1, ("int", 1), ("real", 3), ("int", 2))
            self.contents.add_nodes(tag, point)
            dim = int(entity[0, 0])
            if dim in (1, 2):
                numbers.skip("real", dim)

    def _read_elements(self, numbers: Numbers) -> None:
        count = numbers.stated_count()
        values = numbers.upcoming_ints()
        try:
            layout = self.layout_of(values, count)
        except IndexError:
            raise numbers.miscounted() from None
        numbers.skip("int", layout.length)
        for element_type in np.unique(layout.types):
            chosen = layout.types == element_type
            self._add(int(element_type), values, layout.starts[chosen], layout.tag_counts[chosen])

    def _add(self, element_type: int, values: np.ndarray, starts: np.ndarray, tag_counts: np.ndarray) -> None:
        shape = SHAPES[element_type]
        node_tags = values[(starts + tag_counts)[:, None] + np.arange(shape.nodes)]
        group_of = np.where(tag_counts > 0, values[starts], 0)
        groups = {int(number): group_of == number for number in np.unique(group_of)}
        self.contents.elements.append(Elements(shape, node_tags, groups))
        partitioned = starts[tag_counts > _PARTITION_TAG]
        self.partitions.update(np.unique(values[partitioned + _PARTITION_TAG]).tolist())

    def check_whole(self) -> None:
        """The file does not say how many partitions there are, so a lone one can only be suspected."""
        if len(self.partitions) == 1 and min(self.partitions) > 0:
            notify(
                f"every cell of the mesh is in partition {min(self.partitions)}, so the file may hold only one piece "
                "of the domain. Save the whole mesh in one file, with Mesh.PartitionSplitMeshFiles = 0."
            )


def _text_layout(values: np.ndarray, count: int) -> _Layout:
    """Where an element starts depends on all before it, so this takes a loop. An IndexError means a wrong count."""
    integers = values.data
    found = array("q")
    position = 0
    for _ in range(count):
        found.append(position)
        position += _HEADER + _width(integers[position + 1], integers[position + 2])
    headers = np.asarray(found)
    return _Layout(values[headers + 1], headers + _HEADER, values[headers + 2], position)


def _binary_layout(values: np.ndarray, count: int) -> _Layout:
    """Elements come in runs of one type. Each has its own number before its tags."""
    integers = values.data
    found = array("q")
    position = 0
    left = count
    while left:
        found.append(position)
        length = integers[position + 1]
        if not 0 <= length <= left:
            raise IndexError
        left -= length
        position += _HEADER + length * (1 + _width(integers[position], integers[position + 2]))
    if position > len(values):
        raise IndexError

    headers = np.asarray(found)
    lengths = values[headers + 1]
    run = np.repeat(np.arange(len(headers)), lengths)
    place_in_run = np.arange(count) - (np.cumsum(lengths) - lengths)[run]
    run_sizes = np.diff(headers, append=position) - _HEADER
    strides = run_sizes[run] // lengths[run]
    starts = headers[run] + _HEADER + place_in_run * strides + 1
    return _Layout(values[headers][run], starts, values[headers + 2][run], position)


def _width(element_type: int, tag_count: int) -> int:
    """The number of an element's tags and nodes."""
    if tag_count < 0:
        raise IndexError
    return tag_count + shape_of(element_type).nodes
