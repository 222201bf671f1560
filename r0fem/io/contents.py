"""What a saved result holds, whatever its format."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import prod

import numpy as np

from r0fem.analyses.findings import Findings
from r0fem.io.sampling import Samples
from r0fem.io.text import summary, versions
from r0fem.model.groups import Group

FORMAT = 1
# With more labels the shares would not fit in the cell of a CSV file that holds the description. They are data too.
_MOST_SHARES_DESCRIBED = 500


@dataclass(frozen=True)
class Contents:
    """`fields` are (points,), or (times, points) where there are `times`. `description` is JSON.

    `coordinates` holds the `axes`, and on a map longitude and latitude too. `cells` is (simplices, corners).
    With `groups`, the fields run through all the points in one combination of labels after another, and `shares` has
    the share of R0 of each, if there are any.
    """

    r0: float
    description: str
    fields: Mapping[str, np.ndarray]
    axes: tuple[str, ...] = ()
    coordinates: Mapping[str, np.ndarray] = field(default_factory=dict)
    cells: np.ndarray = field(default_factory=lambda: np.empty((0, 1), int))
    times: np.ndarray | None = None
    groups: tuple[Group, ...] = ()
    shares: np.ndarray | None = None

    @property
    def point_count(self) -> int:
        return next(iter(self.fields.values())).shape[-1] // self.combinations

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(group.count for group in self.groups)

    @property
    def combinations(self) -> int:
        return prod(self.counts)

    @property
    def share_name(self) -> str:
        """That of the shares in a file. An axis or a set of groups may have taken the plain one."""
        taken = {*self.coordinates, *(group.name for group in self.groups)}
        name = "group_share"
        while name in taken:
            name += "_"
        return name

    def positions(self) -> list[np.ndarray]:
        """For each set of groups, the position of the label in each combination."""
        return [along.ravel() for along in np.indices(self.counts)]


def vectors_of(result: Findings) -> Contents:
    """Those of `solve_pencil`, which has no mesh."""
    return Contents(result.r0, _description(result, {}), {"right": result.right, "left": result.left})


def fields_of(result: Findings, in_time: bool) -> Contents:
    """Unless they are wanted `in_time`, periodic fields are averaged."""
    samples = Samples(result)
    system = samples.solution.system
    crs = None
    if system.mesh is not None and system.mesh.crs is not None:
        crs = str(system.mesh.crs)
    times = samples.times if in_time else None
    of_domain: dict[str, object] = {"axes": list(system.axes), "period": system.period, "crs": crs}
    if system.groups:
        of_domain["groups"] = [group.name for group in system.groups]
    shown = [*samples.field("eigenfunction").compartments, *samples.field("background").compartments]
    if any(map(samples.lacks, shown)):
        # Their fields are repeated along what they lack.
        own = {name: [each for each in system.coordinates if each not in samples.lacks(name)] for name in shown}
        of_domain["axes_of"] = {name: own[name] for name in shown if samples.lacks(name)}
    return Contents(
        r0=result.r0,
        description=_description(result, of_domain),
        fields={name: values.reshape(*values.shape[:-2], -1) for name, values in samples.everything(times).items()},
        axes=(*samples.course.axes, *system.axes[1:]) if system.network else tuple(system.axes),
        coordinates=samples.coordinates,
        cells=samples.cells,
        times=times,
        groups=system.groups,
        shares=result._group_shares.joint.ravel() if result._group_shares else None,
    )


def _description(result: Findings, of_domain: Mapping[str, object]) -> str:
    of_run = {"parameters": result.parameters, "versions": versions(result.engine)}
    are_few = sum(group.count for group in result._groups) <= _MOST_SHARES_DESCRIBED
    return json.dumps({"format": FORMAT, **summary(result, with_group_shares=are_few), **of_run, **of_domain})
