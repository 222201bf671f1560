"""A network as a model holds it, and the look-up of a column by reach."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from r0fem.data.meshdata import MeshData
from r0fem.messages import ModelError
from r0fem.symbolic.expression import Expression, Operation
from r0fem.symbolic.notation import NAME, Text


class Course(NamedTuple):
    """The reaches as lines on a map: `points` (n, 2) in one reach after another, which are named as `axes`.

    Each point has its `reach`, and the `share` of that reach's length that lies before it.
    """

    axes: tuple[str, str]
    points: np.ndarray
    reach: np.ndarray
    share: np.ndarray

    def at(self, reach: np.ndarray, share: np.ndarray) -> dict[str, np.ndarray]:
        """The coordinates on the map of some places."""
        # The gaps keep the end of one reach from the start of the next.
        known = 2 * self.reach + self.share
        wanted = 2 * reach + np.clip(share, 0, 1)
        return {axis: np.interp(wanted, known, along) for axis, along in zip(self.axes, self.points.T, strict=True)}


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkData(MeshData):
    """A mesh of one axis, in which each reach is a cell from 0 to its length, and a zone of its own.

    `ends` (reaches, 2) has the nodes at x = 0 and at the far end, whose names are `nodes`. The edges are the free ends.
    `columns` has the numbers of each reach, with its length, and NaN in a gap; `gaps` says what is wrong with those.

    A *position* is the number of a reach plus a share of its length. So it runs through the reaches one after
    another, and tells all places apart, as x does not.
    """

    ends: np.ndarray
    nodes: Sequence[str]
    columns: Mapping[str, np.ndarray]
    gaps: Mapping[str, str]
    course: Course | None

    @classmethod
    def of(
        cls,
        ends: np.ndarray,
        nodes: Sequence[str],
        regions: Sequence[str | None],
        columns: Mapping[str, np.ndarray],
        gaps: Mapping[str, str],
        course: Course | None = None,
    ) -> NetworkData:
        """Columns that no expression could name are left out."""
        count = len(ends)
        free = np.flatnonzero(np.bincount(ends.ravel())[ends.ravel()] == 1)
        edges = dict(zip((nodes[node] for node in ends.ravel()[free]), free[:, None, None], strict=True))
        if "all" in edges:
            raise ModelError("a free end is called 'all', which stands for all the edges. Rename that node.")
        return cls(
            points=np.column_stack([np.zeros(count), columns["length"]]).reshape(-1, 1),
            cells=np.arange(2 * count).reshape(count, 2),
            midpoints=None,
            edges=edges,
            zone=np.arange(count),
            zones=[(region,) if region else () for region in regions],
            ends=ends,
            nodes=nodes,
            columns={name: values for name, values in columns.items() if NAME.fullmatch(name)},
            gaps=gaps,
            course=course,
        )

    @property
    def count(self) -> int:
        return len(self.ends)

    @property
    def lengths(self) -> np.ndarray:
        return self.columns["length"]

    @cached_property
    def meeting(self) -> sp.csr_matrix:
        """A row for each node, whose columns are the ends that meet there. Reach k has the ends 2k and 2k + 1."""
        count = self.ends.size
        return sp.csr_matrix((np.ones(count, bool), (self.ends.ravel(), np.arange(count))))

    @cached_property
    def degrees(self) -> np.ndarray:
        """How many ends meet at each node."""
        return np.diff(self.meeting.indptr)

    def graph(self, forward: np.ndarray | bool = True) -> sp.csr_matrix:
        """The nodes' adjacency matrix, with each reach leading `forward` from x = 0, or else back."""
        starts, stops = np.where(forward, self.ends.T, self.ends.T[::-1])
        return sp.csr_matrix((np.ones(self.count), (starts, stops)), (len(self.nodes),) * 2)

    def position(self, reach: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A place beyond an end of its reach counts as that end."""
        return np.clip(reach + x / self.lengths[reach], reach, np.nextafter(reach + 1.0, 0))

    def place(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reach and the x of some positions."""
        reach = np.clip(np.floor(position).astype(int), 0, self.count - 1)
        return reach, (position - reach) * self.lengths[reach]


@dataclass(frozen=True, eq=False)
class ByReach(Operation):
    """The one of some `values` that belongs to its argument, the number of a reach. `zone` is that variable's name."""

    name: str
    values: np.ndarray
    zone: str

    def evaluate(self, reach: np.ndarray) -> np.ndarray:
        return self.values.take(np.asarray(reach, int), mode="clip")

    @cached_property
    def identity(self) -> Hashable:
        return type(self).__qualname__, self.name, hashlib.sha256(self.values.tobytes()).digest()

    def partial(self, node: Expression, index: int) -> Expression:
        raise TypeError("a reach's number has no derivative")

    def write(self, arguments: Sequence[Text]) -> Text:
        """It takes the ending of its argument, as at a kernel's source."""
        return Text(self.name + arguments[0].string.removeprefix(self.zone))
