"""What a saved result holds, whatever its format."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from r0fem.analyses.findings import Findings
from r0fem.io.sampling import Samples
from r0fem.io.text import summary, versions

FORMAT = 1


@dataclass(frozen=True)
class Contents:
    """`fields` are (points,), or (times, points) where there are `times`. `description` is JSON.

    `coordinates` holds the `axes`, and on a map longitude and latitude too. `cells` is (simplices, corners).
    """

    r0: float
    description: str
    fields: Mapping[str, np.ndarray]
    axes: tuple[str, ...] = ()
    coordinates: Mapping[str, np.ndarray] = field(default_factory=dict)
    cells: np.ndarray = field(default_factory=lambda: np.empty((0, 1), int))
    times: np.ndarray | None = None

    @property
    def point_count(self) -> int:
        return next(iter(self.fields.values())).shape[-1]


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
    return Contents(
        r0=result.r0,
        description=_description(result, {"axes": list(system.axes), "period": system.period, "crs": crs}),
        fields=samples.everything(times),
        axes=tuple(system.axes),
        coordinates=samples.coordinates,
        cells=samples.cells,
        times=times,
    )


def _description(result: Findings, of_domain: Mapping[str, object]) -> str:
    of_run = {"parameters": result.parameters, "versions": versions(result.engine)}
    return json.dumps({"format": FORMAT, **summary(result), **of_run, **of_domain})
