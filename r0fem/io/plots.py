"""Figures of results and sweeps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from r0fem.io.digits import trusted
from r0fem.io.field_plots import Sheet
from r0fem.io.figures import new_figure, tidy
from r0fem.io.group_plots import GroupSheet, chosen_groups
from r0fem.io.network_plots import NetworkSheet
from r0fem.io.sampling import Samples
from r0fem.messages import ModelError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from r0fem.analyses.findings import Findings


def plot_result(result: Findings, names: Sequence[str], labels: Mapping[str, object]) -> Figure:
    chosen = chosen_groups(result._groups, labels)
    if result._vectors is not None:
        figure = new_figure(7, 3)
        for axes, name in zip(figure.subplots(1, 2), ("right", "left"), strict=True):
            axes.plot(getattr(result, name), marker=".")
            tidy(axes, f"{name} eigenvector", "unknown")
    else:
        samples = Samples(result)
        defaults = ["eigenfunction", "new_cases", "control_map"]
        if samples.field("background").compartments:
            defaults.append("background")
        kind = NetworkSheet if samples.solution.system.network else Sheet
        sheet = kind(samples, list(names) or defaults, not names)
        figure = GroupSheet(sheet, chosen, with_shares=not names).draw() if chosen else sheet.draw()
    figure.suptitle(
        f"$R_0$ = {trusted(result.r0, result.error, result._tol)}" + ("" if result.converged else " (not converged)")
    )
    return figure


def plot_sweep(table: pd.DataFrame) -> Figure:
    """The figure of a sweep's table: a curve for one varied parameter or a map for two, with R0 = 1 drawn."""
    columns = list(table.columns)
    names = columns[: columns.index("r0")] if "r0" in columns else []
    names = [name for name in names if table[name].nunique() > 1] or names[:1]
    if len(names) not in (1, 2):
        raise ModelError(f"A sweep can be drawn over one or two parameters, not {len(names)}. Select some rows.")
    figure = new_figure(5.2, 3.9)
    axes, doubtful = figure.subplots(), table[~table["converged"].astype(bool) & table["r0"].notna()]
    if len(names) == 1:
        table = table.sort_values(names[0])
        axes.plot(table[names[0]], table["r0"], marker="." if len(table) < 30 else None)
        if table["r0"].min() < 1.25 and table["r0"].max() > 0.8:
            axes.axhline(1, color="black", linestyle="--", linewidth=0.8, label="$R_0$ = 1")
        tidy(axes, x=names[0])
        axes.set_ylabel("$R_0$")
    else:
        _sweep_map(axes, table.groupby(names[::-1])["r0"].first().unstack())
        tidy(axes, "", *names)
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
