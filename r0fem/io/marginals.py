"""Fields in three dimensions, drawn as a map that is integrated over age and a curve that is integrated over space.

"Age" stands for the extruded axis. The reproductive value is no density, so it is averaged instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from r0fem.assembly.functions import Setting
from r0fem.io.figures import TITLES, plain, tidy
from r0fem.io.sampling import FIELDS, Samples, pooled, subdivide
from r0fem.spaces.elements import Quadrature, Segment
from r0fem.spaces.points import Points, at_reference, extruded, in_cells

# So many points look smooth on a map, and along a curve.
_POINTS_OF_MAP = 6000
_POINTS_OF_CURVE = 60


class Marginals:
    """Of the mean over the period, in the groups that `samples` has chosen."""

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.solution = samples.solution
        self.system = samples.solution.system
        self.mesh = samples.solution.resolution.mesh
        self.degree = samples.solution.resolution.degree
        assert self.mesh.extruded is not None
        self.factor = self.mesh.factors[self.mesh.extruded]
        self.axis = self.system.axes[self.mesh.extruded_axis]
        self.places = self.mesh.places.section
        self.layers = np.arange(self.factor.count)

    def _values(self, name: str, part: str, places: Points, along: Quadrature, edge: str | None = None) -> np.ndarray:
        """At some points of the section, as (those points, points along the axis, their cells, layers)."""
        by_group = []
        for combination in self.samples.combinations:
            in_group = replace(places, cells=places.cells * self.mesh.combinations + combination)
            points = extruded(self.mesh, in_group, self.layers, along)
            by_group.append(self.solution.mean(FIELDS[name], part, points, edge))
        values = pooled(name, np.array(by_group)) / self.samples.repeats(name, part)
        return values.reshape(places.shape[0], len(along.weights), -1, len(self.layers))

    def over_axis(self, name: str, part: str, places: Points) -> np.ndarray:
        """The integral (points, cells), with the new cases that enter through an end of the axis."""
        rule = Segment().rule(self.degree + 1)
        widths = self.factor.geometry(self.layers, rule.points[..., None]).determinant[0]
        is_mean = name == "reproductive_value" or self.axis in self.samples.lacks(part)
        weights = widths / widths.sum() if is_mean else widths
        total = np.einsum("qacl,a,l->qc", self._values(name, part, places, rule), rule.weights, weights)
        for edge in self._edges(name):
            for side, layers in self.factor.facets(edge).items() if edge in self.factor.edge_names else ():
                total += self._values(name, part, places, Segment().side_rule(side, 1), edge)[:, 0, :, layers[0]]
        return total

    def over_section(self, name: str, part: str, along: Quadrature) -> np.ndarray:
        """The integral (points along the axis, layers), with the new cases that enter through the section's edges."""
        cells = in_cells(self.places, np.arange(self.places.count), self.degree + 1)
        regions: list[tuple[Points, str | None]] = [(cells, None)]
        for edge in self._edges(name):
            for side, own in self.places.facets(edge).items() if edge not in self.factor.edge_names else ():
                regions.append((in_cells(self.places, own, self.degree + 1, side), edge))
        total = np.zeros((len(along.weights), len(self.layers)))
        for places, through in regions:
            values = self._values(name, part, places, along, through)
            points = extruded(self.mesh.places, places, self.layers, along)
            weight = np.broadcast_to(Setting.of(self.system).weight_at(points), points.shape).reshape(values.shape)
            weights = weight * (places.rule * places.measure)[:, None, :, None]
            total += (values * weights).sum(axis=(0, 2))
        if name == "reproductive_value":
            return total / weights.sum(axis=(0, 2))
        return total / self.solution.extent(part, apart_from={self.axis, *(group.name for group in self.system.groups)})

    def _edges(self, name: str) -> list[str]:
        return self.solution.edges if name == "new_cases" else []

    def draw_map(self, axes: Any, name: str, part: str) -> None:
        divisions = max(2, int(np.sqrt(_POINTS_OF_MAP / self.places.count)))
        reference, simplices = subdivide(self.places.shape, divisions)
        places = at_reference(self.places, np.arange(self.places.count), reference[..., None])
        values = self.over_axis(name, part, places).T.ravel()
        triangles = np.add.outer(places.cells * places.shape[0], simplices).reshape(-1, 3)
        x, y = (np.broadcast_to(along, places.shape).T.ravel() for along in places.x)
        labels = [self.system.axes[axis] for axis in self.mesh.section_axes]
        mesh = self.system.mesh
        if mesh is not None and len(self.system.mesh_axes) == 2:
            if mesh.crs is not None:
                labels = ["lon", "lat"]
                x, y = mesh.to_degrees(x, y)
                x = x[0] + (x - x[0] + 180) % 360 - 180
            axes.set_aspect(1 if mesh.crs is None else 1 / np.cos(np.radians(y.mean())))
            axes.set_facecolor("#dfe7ee")
        style = {"cmap": "magma_r", "vmin": 0, "vmax": values.max() or 1, "rasterized": True, "shading": "gouraud"}
        image = axes.tripcolor(x, y, triangles, values, **style)
        axes.margins(0.02 if mesh else 0)
        axes.figure.colorbar(image, ax=axes, shrink=0.9).formatter.set_powerlimits((-2, 4))
        pooling = "" if self.axis in self.samples.lacks(part) else f"\n({self._pooling(name)} over {self.axis})"
        seasons = "\n(mean over the period)" if self.system.period else ""
        tidy(axes, f"{TITLES[name]}: {plain(part)}{pooling}{seasons}", *labels)

    def draw_curves(self, axes: Any, name: str, parts: Sequence[str]) -> None:
        count = max(2, _POINTS_OF_CURVE // len(self.layers))
        along = Quadrature(np.linspace(0, 1, count)[None], np.ones(count))
        (x,) = self.factor.geometry(self.layers, along.points[..., None]).x
        for part in parts:
            is_level = self.axis in self.samples.lacks(part)
            label = f" {plain(part)}" + f" (no {plain(self.axis)})" * is_level
            axes.plot(
                x.T.ravel(), self.over_section(name, part, along).T.ravel(), "--" if is_level else "-", label=label
            )
        for edge in self._edges(name):
            for position in self.factor.edge_position(edge).values() if edge in self.factor.edge_names else ():
                axes.axvline(position, linewidth=6, color="0.4", label=f"through {plain(edge)}")
        axes.legend(frameon=False, fontsize=9)
        axes.set(xlim=(x.min(), x.max()), ylim=(0, None))
        others = " and ".join(self.system.axes[axis] for axis in self.mesh.section_axes)
        tidy(axes, f"{self._pooling(name)} over {others}", self.axis)

    def _pooling(self, name: str) -> str:
        return "mean" if name == "reproductive_value" else "total"
