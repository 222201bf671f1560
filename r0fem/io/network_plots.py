"""The figure of a result's fields on a network: each is the network itself, with its values as colours."""

from __future__ import annotations

from typing import Any

import numpy as np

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
        points = np.column_stack([samples.coordinates[label] for label in labels])
        values = samples.values(name, part)
        width = max(_WIDTH * min(1, np.sqrt(_FEW_REACHES / self.network.count)), _LEAST_WIDTH)
        segments = points[samples.cells]
        style: dict[str, Any] = {"capstyle": "round", "rasterized": True}
        lines = LineCollection(list(segments), linewidths=width, cmap="magma_r", **style)
        lines.set(array=values[samples.cells].mean(axis=1), clim=(0, values.max() or 1))
        axes.add_collection(lines)
        axes.set_facecolor("#dfe7ee")
        axes.margins(0.08)
        axes.figure.colorbar(lines, ax=axes, shrink=0.9).formatter.set_powerlimits((-2, 4))
        self._mark_ends(axes, name, part)

        title = f"{TITLES[name]}: {plain(part)}" + ("\n(mean over the period)" if self.periodic else "")
        if self.network.course is None:
            tidy(axes, title, "distance to the outlet")
            axes.set_yticks([])
            axes.xaxis.set_major_formatter(lambda x, _: f"{abs(x):g}")
        else:
            tidy(axes, title, *labels)
            axes.set_aspect(1 / np.cos(np.radians(points[:, 1].mean())) if labels[0] == "lon" else 1)

    def _mark_ends(self, axes: Any, name: str, part: str) -> None:
        """With the new cases that enter through each."""
        samples = self.samples
        inlets = samples.solution.edges if name == "new_cases" else []
        for edge in self.network.edges if len(self.network.edges) <= _MOST_NAMED else inlets:
            if edge not in self.network.edges:
                continue
            reach, side = np.divmod(self.network.edges[edge].item(), 2)
            text = plain(edge)
            if edge in inlets:
                text += f": {np.nanmax(samples.on_edge(edge, part, None)):.3g} enter"
            place = tuple(samples.course.at(reach, side).values())
            align = "right" if side else "left"
            axes.annotate(text, place, xytext=(0, 5), textcoords="offset points", fontsize=7, ha=align)
