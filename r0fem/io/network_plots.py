"""The figure of a result's fields on a network: each is the network itself, with its values as colours."""

from __future__ import annotations

from typing import Any

import numpy as np

from r0fem.data.networks.layout import outlets_of
from r0fem.io.field_plots import Sheet
from r0fem.io.figures import TITLES, plain, tidy
from r0fem.io.sampling import Samples

# Lines are this wide, in points, up to so many reaches. Further ones make them thinner, down to the least width.
_WIDTH = 5.0
_FEW_REACHES = 20
_LEAST_WIDTH = 0.5
# The free ends are named, if they are no more than this.
_MOST_NAMED = 12


class NetworkSheet(Sheet):
    """Seasons are drawn as they are for a map: the mean, above a curve of the total."""

    def __init__(self, samples: Samples, names: list[str], extras: bool) -> None:
        super().__init__(samples, names, extras)
        assert self.system.network is not None
        self.network = self.system.network
        self.planar = True
        self.maps = True

    @property
    def row_height(self) -> float:
        return 2.9

    def map(self, axes: Any, name: str, part: str) -> None:
        from matplotlib.collections import LineCollection

        samples = self.samples
        labels = samples.course.axes
        points = np.stack([self._by_cell(samples.coordinates[label])[:, 0, :, 0] for label in labels], axis=-1)
        values, remark = self._along_reaches(name, part)
        width = max(_WIDTH * min(1, np.sqrt(_FEW_REACHES / self.network.count)), _LEAST_WIDTH)
        segments = np.stack([points[:, :-1], points[:, 1:]], axis=2).reshape(-1, 2, 2)
        means = (values[:, :-1] + values[:, 1:]).ravel() / 2
        highest = values.max() or 1
        # The highest values come last and at full width, so that one reach among many can be seen.
        order = np.argsort(means)
        widths = width + (_WIDTH - width) * means[order] / highest
        lines = LineCollection(list(segments[order]), linewidths=widths, capstyle="round", rasterized=True)
        lines.set(array=means[order], cmap="magma_r", clim=(0, highest))
        axes.add_collection(lines)
        axes.set_facecolor("#dfe7ee")
        axes.margins(0.08)
        axes.figure.colorbar(lines, ax=axes, shrink=0.9).formatter.set_powerlimits((-2, 4))
        self._mark_ends(axes, name, part)

        title = f"{TITLES[name]}: {plain(part)}{remark}" + ("\n(mean over the period)" if self.periodic else "")
        if self.network.course is None:
            first, *others = outlets_of(self.network).tolist()
            tidy(axes, title, f"distance to {'the outlets' if others else plain(self.network.nodes[first])}")
            axes.set_yticks([])
            axes.xaxis.set_major_formatter(lambda x, _: f"{abs(x):g}")
        else:
            tidy(axes, title, *labels)
            axes.set_aspect(1 / np.cos(np.radians(points[..., 1].mean())) if labels[0] == "lon" else 1)

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """Values at the points, as (cells of the network, cells of a further axis, points of each of the two)."""
        counts = self.samples.solution.resolution.mesh.places.counts
        points = round(self.samples.points.shape[0] ** (1 / self.dim))
        return values.reshape(counts[0], -1, points, points if self.dim > 1 else 1)

    def _along_reaches(self, name: str, part: str) -> tuple[np.ndarray, str]:
        """A field as (cells of the network, points), and what has become of a further axis."""
        samples = self.samples
        values = self._by_cell(samples.values(name, part))
        own = [axis for axis in self.own_axes(part) if axis != "x"]
        if not own:
            return values[:, 0, :, 0], ""
        for edge in samples.solution.edges if name == "new_cases" and not values.any() else ():
            if edge not in self.network.edges:
                flux = np.nan_to_num(self._by_cell(samples.on_edge(edge, part, None)))
                return flux.sum(axis=(1, 3)), f", through {plain(edge)}"
        along = self._by_cell(samples.coordinates[own[0]])
        total = (np.diff(along) * (values[..., 1:] + values[..., :-1]) / 2).sum(axis=(1, 3))
        if name == "reproductive_value":
            return total / np.ptp(along), f", mean over {plain(own[0])}"
        return total, f", all {plain(own[0])}"

    def _mark_ends(self, axes: Any, name: str, part: str) -> None:
        """With the new cases that enter through each."""
        samples = self.samples
        inlets = samples.solution.edges if name == "new_cases" else []
        for edge in self.network.edges if len(self.network.edges) <= _MOST_NAMED else inlets:
            if edge not in self.network.edges:
                continue
            reach, side = np.divmod(self.network.edges[edge].item(), 2)
            text = plain(edge)
            if edge in inlets and self.dim == 1:
                text += f": {np.nanmax(samples.on_edge(edge, part, None)):.3g} enter"
            place = tuple(samples.course.at(reach, side).values())
            align = "right" if place[0] > np.mean(axes.dataLim.intervalx) else "left"
            axes.annotate(text, place, xytext=(0, 5), textcoords="offset points", fontsize=7, ha=align)
