"""Figures of results and sweeps. They need no display, and leave pyplot's state alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from r0fem.io.digits import trusted
from r0fem.io.sampling import Samples
from r0fem.messages import ModelError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from r0fem.analyses.findings import Findings

_TITLES = {
    "eigenfunction": "eigenfunction",
    "new_cases": "new cases",
    "reproductive_value": "reproductive value",
    "control_map": "effect of control",
    "background": "disease-free state",
}
_MOST_BARS = 20


@cache
def _figure_class() -> Any:
    import io

    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        """Shows itself in a notebook without pyplot."""

        def _repr_png_(self) -> bytes:
            buffer = io.BytesIO()
            self.savefig(buffer, format="png", dpi=100)
            return buffer.getvalue()

    return NotebookFigure


def _figure(width: float, height: float) -> Figure:
    return _figure_class()(figsize=(width, height), dpi=150, layout="constrained")


def _plain(name: object) -> str:
    """The user's name as text, never as mathematics."""
    return str(name).replace("$", r"\$")


def _tidy(axes: Any, title: str = "", x: str = "", y: str = "") -> None:
    axes.set(xlabel=_plain(x), ylabel=_plain(y))
    axes.set_title(title, fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)


def plot_result(result: Findings, names: Sequence[str]) -> Figure:
    if result._vectors is not None:
        figure = _figure(7, 3)
        for axes, name in zip(figure.subplots(1, 2), ("right", "left"), strict=True):
            axes.plot(getattr(result, name), marker=".")
            _tidy(axes, f"{name} eigenvector", "unknown")
    else:
        samples = Samples(result)
        defaults = ["eigenfunction", "new_cases", "control_map"] + ["background"] * bool(samples.solution.background)
        figure = _Sheet(samples, list(names) or defaults, not names).draw()
    figure.suptitle(
        f"$R_0$ = {trusted(result.r0, result.error, result._tol)}" + ("" if result.converged else " (not converged)")
    )
    return figure


class _Sheet:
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

    def draw(self) -> Figure:
        groups = [self.samples.field(name).compartments for name in self.names]
        if not all(groups):
            raise ModelError("The model has no background to draw. Leave that field out.")
        rows, seasons = max(map(len, groups)) if self.maps else 1, self.planar and self.periodic
        lengths = [high - low for low, high in self.system.bounds]
        tall = float(np.clip(lengths[1] / lengths[0], 0.5, 1.5)) if self.planar and self.system.mesh else 0.9
        heights, widths = (
            [2.9 * tall] * rows + [1.9] * seasons,
            [3.4] * len(self.names) + [3.0] * bool(self.elasticities),
        )
        figure = _figure(max(sum(widths), 4.2), sum(heights) + 0.6)
        grid = figure.add_gridspec(len(heights), len(widths), height_ratios=heights, width_ratios=widths)
        for column, (name, parts) in enumerate(zip(self.names, groups, strict=True)):
            if self.maps:
                for row, part in enumerate(parts):
                    self.map(figure.add_subplot(grid[row, column]), name, part)
            else:
                (self.curves if self.dim or self.periodic else self.bars)(
                    figure.add_subplot(grid[0, column]), name, parts
                )
            if seasons:
                self.curves(figure.add_subplot(grid[rows, column]), name, parts)
        if self.elasticities:
            _elasticity_bars(figure.add_subplot(grid[:rows, -1]), self.elasticities)
        return figure

    def bars(self, axes: Any, name: str, parts: Sequence[str]) -> None:
        positions = np.arange(len(parts))
        axes.bar(
            positions, [self.samples.values(name, part)[0] for part in parts], color=[f"C{at % 10}" for at in positions]
        )
        axes.set_xticks(positions, list(map(_plain, parts)), rotation=0 if sum(map(len, parts)) < 28 else 45)
        _tidy(axes, _TITLES[name])

    def curves(self, axes: Any, name: str, parts: Sequence[str]) -> None:
        samples, axis = self.samples, "t" if self.periodic else self.system.axes[0]
        x = self.times if self.periodic else samples.coordinates[axis]
        curves = [samples.totals(name, part, x) if self.periodic else samples.values(name, part) for part in parts]
        lines, labels = [axes.plot(x, curve)[0] for curve in curves], list(map(_plain, parts))
        for edge in samples.solution.edges if name == "new_cases" and not self.periodic else ():
            for line, part in zip(lines[: len(parts)], parts, strict=True):
                if np.nanmax(flux := samples.on_edge(edge, part, None)) > 0:
                    lines.append(axes.plot(x, flux, "o", color=line.get_color(), clip_on=False)[0])
                    labels.append(_plain(f"{part}, through {edge}"))
        # A leading underscore would hide a label.
        axes.legend(
            lines, [" " + label if label.startswith("_") else label for label in labels], frameon=False, fontsize=9
        )
        axes.set(xlim=(x.min(), x.max()), ylim=(0, 1.08 * axes.dataLim.y1 or 1))
        _tidy(axes, f"total {_TITLES[name]}" if self.planar else _TITLES[name], axis)

    def map(self, axes: Any, name: str, part: str) -> None:
        samples, coordinates = self.samples, self.samples.coordinates
        times = self.times if self.dim == 1 else None
        values, title = samples.values(name, part, times), f"{_TITLES[name]}: {_plain(part)}"
        for edge in samples.solution.edges if name == "new_cases" and not values.any() else ():
            if np.nanmax(flux := samples.on_edge(edge, part, times)) > 0:
                return self.edge_curve(axes, flux, f"{title}, through {_plain(edge)}")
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
        return _tidy(axes, title + ("\n(mean over the period)" if self.planar and self.periodic else ""), *labels)

    def edge_curve(self, axes: Any, flux: np.ndarray, title: str) -> None:
        if self.dim == 1:
            label, x, y = "t", self.times, np.nansum(flux, axis=1)
        else:
            lies = np.isfinite(flux)
            label = max(self.system.axes, key=lambda axis: np.ptp(self.samples.coordinates[axis][lies]))
            x, y = self.samples.coordinates[label][lies], flux[lies]
        axes.plot(x, y, "." if self.planar and self.system.mesh else "-")
        axes.set(xlim=(x.min(), x.max()), ylim=(0, None))
        _tidy(axes, title, label)


def _elasticity_bars(axes: Any, elasticities: dict[str, float]) -> None:
    names = sorted(elasticities, key=lambda name: abs(elasticities[name]))[-_MOST_BARS:]
    values = [elasticities[name] for name in names]
    axes.barh(range(len(names)), values, 0.6, color=["#b2182b" if value > 0 else "#2166ac" for value in values])
    axes.set_yticks(range(len(names)), list(map(_plain, names)))
    axes.set_ylim(-0.7 - max(0, 5 - len(names)) / 2, len(names) - 0.3 + max(0, 5 - len(names)) / 2)
    axes.axvline(0, color="black", linewidth=0.8)
    _tidy(axes, "elasticities")
    axes.set_xlabel(r"d ln $R_0$ / d ln $p$")


def plot_sweep(table: pd.DataFrame) -> Figure:
    """The figure of a sweep's table: a curve for one varied parameter or a map for two, with R0 = 1 drawn."""
    columns = list(table.columns)
    names = columns[: columns.index("r0")] if "r0" in columns else []
    names = [name for name in names if table[name].nunique() > 1] or names[:1]
    if len(names) not in (1, 2):
        raise ModelError(f"A sweep can be drawn over one or two parameters, not {len(names)}. Select some rows.")
    figure = _figure(5.2, 3.9)
    axes, doubtful = figure.subplots(), table[~table["converged"].astype(bool) & table["r0"].notna()]
    if len(names) == 1:
        table = table.sort_values(names[0])
        axes.plot(table[names[0]], table["r0"], marker="." if len(table) < 30 else None)
        if table["r0"].min() < 1.25 and table["r0"].max() > 0.8:
            axes.axhline(1, color="black", linestyle="--", linewidth=0.8, label="$R_0$ = 1")
        _tidy(axes, x=names[0])
        axes.set_ylabel("$R_0$")
    else:
        _sweep_map(axes, table.groupby(names[::-1])["r0"].first().unstack())
        _tidy(axes, "", *names)
    if len(doubtful):
        axes.plot(doubtful[names[0]], doubtful[[*names, "r0"][1]], "x", color="black", label="not converged")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False)
    return figure


def _sweep_map(axes: Any, grid: pd.DataFrame) -> None:
    from matplotlib.colors import TwoSlopeNorm

    values = np.ma.masked_invalid(grid.to_numpy(float))
    crosses = bool(values.count()) and values.min() < 1 < values.max()
    style = {"cmap": "RdBu_r", "norm": TwoSlopeNorm(1)} if crosses else {"cmap": "viridis"}
    image = axes.pcolormesh(grid.columns, grid.index, values, shading="nearest", rasterized=True, **style)
    bar = axes.figure.colorbar(image, ax=axes, label="$R_0$")
    if crosses:
        ticks = np.interp(np.linspace(-1, 1, 5), [-1, 0, 1], [values.min(), 1, values.max()])
        bar.set_ticks(ticks, labels=[f"{tick:.3g}" for tick in ticks])
        axes.clabel(axes.contour(grid.columns, grid.index, values, [1], colors="black"), fmt={1: "$R_0$ = 1"})
