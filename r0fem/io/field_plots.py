"""The figure of a result's fields in space and time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from r0fem.io.figures import TITLES, elasticity_bars, new_figure, plain, tidy
from r0fem.io.marginals import Marginals
from r0fem.io.sampling import Samples
from r0fem.messages import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sheet:
    """A column for each field. Maps take a row for each compartment; curves and bars share one."""

    def __init__(self, samples: Samples, names: list[str], extras: bool) -> None:
        self.samples, self.names, self.system = samples, names, samples.solution.system
        self.dim, self.periodic = len(self.system.axes), self.system.period is not None
        self.planar = self.dim > 1
        self.maps = self.dim + self.periodic > 1
        elasticities = {
            name: value for name, value in (samples.result.elasticities or {}).items() if np.isfinite(value)
        }
        self.elasticities = elasticities if extras else {}
        self.times = np.linspace(0, samples.solution.time.period * (1 - 1e-12), 49 if self.planar else 241)

    def compartments(self) -> list[Sequence[str]]:
        """Those of each field."""
        found: list[Sequence[str]] = [self.samples.field(name).compartments for name in self.names]
        if not all(found):
            raise ModelError("The model has no background to draw. Leave that field out.")
        return found

    @property
    def row_height(self) -> float:
        lengths = [high - low for low, high in self.system.bounds]
        return 2.9 * (float(np.clip(lengths[1] / lengths[0], 0.5, 1.5)) if self.planar and self.system.mesh else 0.9)

    def within(self, combinations: np.ndarray) -> Sheet:
        """The same for some groups."""
        return type(self)(self.samples.within(combinations), self.names, extras=False)

    def draw(self) -> Figure:
        by_field = self.compartments()
        rows, seasons = max(map(len, by_field)) if self.maps else 1, self.planar and self.periodic
        profiles = self.dim == 3
        heights, widths = (
            [self.row_height] * rows + [1.9] * (seasons + profiles),
            [3.4] * len(self.names) + [3.0] * bool(self.elasticities),
        )
        figure = new_figure(max(sum(widths), 4.2), sum(heights) + 0.6)
        grid = figure.add_gridspec(len(heights), len(widths), height_ratios=heights, width_ratios=widths)
        for column, (name, parts) in enumerate(zip(self.names, by_field, strict=True)):
            if self.maps:
                for row, part in enumerate(parts):
                    self.panel(figure.add_subplot(grid[row, column]), name, part)
            else:
                (self.curves if self.dim or self.periodic else self.bars)(
                    figure.add_subplot(grid[0, column]), name, parts
                )
            if profiles:
                Marginals(self.samples).draw_curves(figure.add_subplot(grid[-1, column]), name, parts)
            if seasons:
                self.curves(figure.add_subplot(grid[rows, column]), name, parts)
        if self.elasticities:
            elasticity_bars(figure.add_subplot(grid[:rows, -1]), self.elasticities)
        return figure

    def bars(self, axes: Any, name: str, parts: Sequence[str]) -> None:
        positions = np.arange(len(parts))
        axes.bar(
            positions, [self.samples.values(name, part)[0] for part in parts], color=[f"C{at % 10}" for at in positions]
        )
        axes.set_xticks(positions, list(map(plain, parts)), rotation=0 if sum(map(len, parts)) < 28 else 45)
        tidy(axes, TITLES[name])

    def curves(self, axes: Any, name: str, parts: Sequence[str]) -> None:
        samples, axis = self.samples, "t" if self.periodic else self.system.axes[0]
        x = self.times if self.periodic else samples.coordinates[axis]
        curves = [samples.totals(name, part, x) if self.periodic else samples.values(name, part) for part in parts]
        lines, labels = [axes.plot(x, curve)[0] for curve in curves], list(map(plain, parts))
        for index, part in enumerate(parts):
            if axis in samples.lacks(part):
                lines[index].set_linestyle("--")
                labels[index] += f" (no {plain(axis)})"
        for edge in samples.solution.edges if name == "new_cases" and not self.periodic else ():
            for line, part in zip(lines[: len(parts)], parts, strict=True):
                if np.nanmax(flux := samples.on_edge(edge, part, None)) > 0:
                    lines.append(axes.plot(x, flux, "o", color=line.get_color(), clip_on=False)[0])
                    labels.append(plain(f"{part}, through {edge}"))
        # A leading underscore would hide a label.
        axes.legend(
            lines, [" " + label if label.startswith("_") else label for label in labels], frameon=False, fontsize=9
        )
        axes.set(xlim=(x.min(), x.max()), ylim=(0, 1.08 * axes.dataLim.y1 or 1))
        tidy(axes, f"total {TITLES[name]}" if self.planar else TITLES[name], axis)

    def own_axes(self, part: str) -> list[str]:
        return [axis for axis in self.system.axes if axis not in self.samples.lacks(part)]

    def panel(self, axes: Any, name: str, part: str) -> None:
        """A map, unless the compartment lacks the axes for one."""
        own = self.own_axes(part)
        if len(own) == self.dim or len(own) > 1 or (own and self.system.mesh and own[0] == self.system.axes[0]):
            self.map(axes, name, part)
        elif own:
            self._along_own_axis(axes, name, part, own[0])
        elif self.periodic:
            axes.plot(self.times, self.samples.totals(name, part, self.times))
            axes.set(xlim=(0, self.times[-1]), ylim=(0, 1.08 * axes.dataLim.y1 or 1))
            tidy(axes, f"{TITLES[name]}: {plain(part)}", "t")
        else:
            self.bars(axes, name, [part])
            axes.set(xlim=(-1.5, 1.5), ylim=(0, 1.08 * axes.dataLim.y1 or 1))

    def _along_own_axis(self, axes: Any, name: str, part: str, axis: str) -> None:
        """Of the points at one coordinate, the first stands for all."""
        x, first = np.unique(self.samples.coordinates[axis], return_index=True)
        values = self.samples.values(name, part)[first]
        (line,) = axes.plot(x, values)
        for edge in self.samples.solution.edges if name == "new_cases" else ():
            flux = self.samples.on_edge(edge, part, None)
            if np.nanmax(flux) > 0:
                axes.plot(self.samples.coordinates[axis], flux, "o", color=line.get_color(), clip_on=False)
        axes.set(xlim=(x.min(), x.max()), ylim=(0, 1.08 * axes.dataLim.y1 or 1))
        tidy(axes, f"{TITLES[name]}: {plain(part)}" + "\n(mean over the period)" * self.periodic, axis)

    def map(self, axes: Any, name: str, part: str) -> None:
        if self.dim == 3:
            return Marginals(self.samples).draw_map(axes, name, part)
        samples, coordinates = self.samples, self.samples.coordinates
        times = self.times if self.dim == 1 else None
        values, title = samples.values(name, part, times), f"{TITLES[name]}: {plain(part)}"
        for edge in samples.solution.edges if name == "new_cases" and not values.any() else ():
            if np.nanmax(flux := samples.on_edge(edge, part, times)) > 0:
                return self.edge_curve(axes, flux, f"{title}, through {plain(edge)}")
        style = {"cmap": "magma_r", "vmin": 0, "vmax": values.max() or 1, "rasterized": True, "shading": "gouraud"}
        if self.dim == 1:
            labels = ["t", self.system.axes[0]]
            image = axes.pcolormesh(self.times, coordinates[labels[1]], values.T, **style)
        else:
            labels = ["lon", "lat"] if "lon" in coordinates and self.system.mesh else list(self.system.axes)
            x, y = (coordinates[label] for label in labels)
            if labels[0] == "lon" and self.system.mesh:
                x = x[0] + (x - x[0] + 180) % 360 - 180
            image = axes.tripcolor(x, y, samples.cells, values, **style)
            axes.margins(0.02 if self.system.mesh else 0)
            if self.system.mesh:
                axes.set_aspect(1 / np.cos(np.radians(y.mean())) if labels[0] == "lon" else 1)
                axes.set_facecolor("#dfe7ee")
        axes.figure.colorbar(image, ax=axes, shrink=0.9).formatter.set_powerlimits((-2, 4))
        return tidy(axes, title + ("\n(mean over the period)" if self.planar and self.periodic else ""), *labels)

    def edge_curve(self, axes: Any, flux: np.ndarray, title: str) -> None:
        if self.dim == 1:
            label, x, y = "t", self.times, np.nansum(flux, axis=1)
        else:
            lies = np.isfinite(flux)
            label = max(self.system.axes, key=lambda axis: np.ptp(self.samples.coordinates[axis][lies]))
            x, y = self.samples.coordinates[label][lies], flux[lies]
        axes.plot(x, y, "." if self.planar and self.system.mesh else "-")
        axes.set(xlim=(x.min(), x.max()), ylim=(0, None))
        tidy(axes, title, label)
