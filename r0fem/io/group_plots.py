"""The figure of a result that has groups. It has a column for each field, and one for the groups' shares of R0.

| beside the groups | a row for | shows |
|---|---|---|
| nothing | each compartment | bars; with two sets, a grid of colours |
| one axis, or seasons | each compartment | a curve for each group; with many, a band of colours for each |
| more | each compartment in each group | maps: of all groups together, and of those with the largest shares |
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from r0fem.io.field_plots import Sheet
from r0fem.io.figures import TITLES, elasticity_bars, new_figure, plain, tidy
from r0fem.io.sampling import pooled
from r0fem.messages import ModelError, quoted, suggestion
from r0fem.model.groups import Group

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# So many labels can be read along an axis, and so many curves told apart by their colours.
_MOST_NAMED = 20
_MOST_CURVES = 8
# Beyond this a band of colour would be thinner than a pixel.
_MOST_BANDS = 300
_MOST_ROWS_OF_MAPS = 4
_LONGEST_LABEL = 24
_COLUMN_WIDTH = 3.6
_COLOURS = {"cmap": "magma_r", "vmin": 0, "rasterized": True}


def chosen_groups(groups: Sequence[Group], labels: Mapping[str, object]) -> list[np.ndarray]:
    """For each set, the positions of the groups to draw."""
    names = [group.name for group in groups]
    for name in labels:
        if name not in names:
            raise ModelError(f"plot: there is no set of groups {quoted(name)}. {suggestion(name, names)}")
    chosen = []
    for group in groups:
        positions = np.argsort(group.values, kind="stable")
        if group.name in labels:
            positions = positions[np.isin(positions, group.positions_of(labels[group.name]))]
        if not len(positions):
            raise ModelError(f"plot: the list for {group.name} is empty. Give some labels, or leave it out.")
        chosen.append(positions)
    return chosen


@dataclass(frozen=True)
class _Side:
    """Some groups of one set, by their `positions`, with their `shares` of R0."""

    group: Group
    positions: np.ndarray
    shares: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def label(self, index: int) -> str:
        text = self.group.labels[self.positions[index]]
        return plain(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…")

    @cached_property
    def shown(self) -> np.ndarray:
        """Which to draw. Numbers that rise evenly, as ages do, make a picture together. Names and codes do not."""
        steps = np.diff(self.group.values[self.positions])
        is_scale = (
            not self.group.is_text
            and len(self) <= _MOST_BANDS
            and steps.max(initial=0) <= 10 * steps.min(initial=np.inf)
        )
        if len(self) <= _MOST_NAMED or is_scale:
            return np.arange(len(self))
        return np.argsort(-self.shares, kind="stable")[:_MOST_NAMED]

    @property
    def title(self) -> str:
        name = self.group.name
        return name if len(self.shown) == len(self) else f"{name}: {len(self.shown)} leading of {len(self):,}"

    def name_ticks(self, axis: Any) -> None:
        """Of an axis along which the groups that are shown stand at 0, 1, ..."""
        most = _MOST_NAMED if axis.axis_name == "y" or self.group.is_text or len(self.shown) < len(self) else 8
        ticks = range(0, len(self.shown), -(-len(self.shown) // most))
        labels = [self.label(self.shown[tick]) for tick in ticks]
        is_crowded = axis.axis_name == "x" and len(labels) * max(map(len, labels)) > 24
        axis.set_ticks(list(ticks), labels, fontsize=8, rotation=90 if is_crowded else 0)


class GroupSheet:
    """Draws the `chosen` groups of each set, with what `sheet` knows of the fields and of maps."""

    def __init__(self, sheet: Sheet, chosen: Sequence[np.ndarray], with_shares: bool) -> None:
        self.sheet = sheet
        self.samples = sheet.samples
        groups = sheet.system.groups
        self.combinations = np.asarray(np.ravel_multi_index(np.ix_(*chosen), [group.count for group in groups]))
        found = self.samples.result._group_shares
        self.with_shares = with_shares and found is not None
        self.shares = found.joint.ravel()[self.combinations] if found else np.ones(self.combinations.shape)
        self.sides = [
            _Side(group, positions, self.shares.sum(axis=self._others(index)))
            for index, (group, positions) in enumerate(zip(groups, chosen, strict=True))
        ]
        # The sets that have several groups to draw, the largest first.
        by_size = sorted(range(len(groups)), key=lambda index: -len(chosen[index]))
        self.varying = [index for index in by_size if len(chosen[index]) > 1] or [0]

    def _others(self, *kept: int) -> tuple[int, ...]:
        return tuple(index for index in range(self.combinations.ndim) if index not in kept)

    def draw(self) -> Figure:
        sheet = self.sheet
        by_field = sheet.compartments()
        selections = self._selections(max(map(len, by_field))) if sheet.maps else []
        rows = max(map(len, by_field)) * max(len(selections), 1)
        heights = [sheet.row_height if sheet.maps else 2.9] * rows + [1.9] * (sheet.planar and sheet.periodic)
        extras = self.with_shares + bool(sheet.elasticities)
        figure = new_figure(max(_COLUMN_WIDTH * (len(by_field) + extras), 4.2), sum(heights) + 0.6)
        grid = figure.add_gridspec(len(heights), len(by_field) + extras, height_ratios=heights)
        for column, (name, parts) in enumerate(zip(sheet.names, by_field, strict=True)):
            for index, part in enumerate(parts):
                if self._has_no_groups(part):
                    self._without_groups(figure.add_subplot(grid[index * max(len(selections), 1), column]), name, part)
                    continue
                if not sheet.maps:
                    draw = self._along if sheet.own_axes(part) or sheet.periodic else self._alone
                    draw(figure.add_subplot(grid[index, column]), name, part)
                for row, (title, within) in enumerate(selections, index * len(selections)):
                    axes = figure.add_subplot(grid[row, column])
                    within.panel(axes, name, part)
                    axes.set_title(f"{axes.get_title()}\n{title}", fontsize=10)
            if len(heights) > rows:
                selections[0][1].curves(figure.add_subplot(grid[rows, column]), name, parts)
        if extras:
            # Beside a long column, bars would be stretched out of shape.
            self._draw_extras(figure, grid[: min(rows, len(self.varying)), len(by_field) :].subgridspec(1, extras))
        return figure

    def _has_no_groups(self, part: str) -> bool:
        return all(side.group.name in self.samples.lacks(part) for side in self.sides)

    def _without_groups(self, axes: Any, name: str, part: str) -> None:
        sheet = self.sheet.within(self.combinations.ravel()[:1])
        if sheet.maps or (sheet.dim and not sheet.own_axes(part)):
            sheet.panel(axes, name, part)
        elif sheet.dim or sheet.periodic:
            sheet.curves(axes, name, [part])
        else:
            sheet.bars(axes, name, [part])
            axes.set_xlim(-1.5, 1.5)

    def _varying(self, part: str) -> list[int]:
        """Those of the `varying` sets that a compartment has, or else the first that it has."""
        own = [index for index, side in enumerate(self.sides) if side.group.name not in self.samples.lacks(part)]
        return [index for index in self.varying if index in own] or own[:1]

    def _draw_extras(self, figure: Figure, grid: Any) -> None:
        if self.with_shares:
            places = grid[0].subgridspec(len(self.varying), 1)
            for place, index in zip(places, self.varying, strict=True):
                side = self.sides[index]
                _bars(figure.add_subplot(place), side, 100 * side.shares, "share of $R_0$ (%)", "#b2182b")
        if self.sheet.elasticities:
            elasticity_bars(figure.add_subplot(grid[-1]), self.sheet.elasticities)

    def _name(self, combination: tuple[int, ...], sets: Sequence[int]) -> str:
        return ", ".join(
            f"{self.sides[index].group.name} = {self.sides[index].label(combination[index])}" for index in sets
        )

    def _selections(self, compartments: int) -> list[tuple[str, Sheet]]:
        """The rows of maps for one compartment, each with its title."""
        count = self.combinations.size
        room = max(_MOST_ROWS_OF_MAPS // compartments, 2)
        shown = np.arange(count)
        selections = []
        if count > room or (count > 1 and self.sheet.planar and self.sheet.periodic):
            selections.append((f"{count:,} groups together", self.sheet.within(self.combinations.ravel())))
        if count > room:
            shown = np.argsort(-self.shares.ravel(), kind="stable")[: room - 1]
        for index in shown:
            combination = tuple(map(int, np.unravel_index(index, self.combinations.shape)))
            title = self._name(combination, range(len(self.sides)))
            selections.append((title, self.sheet.within(self.combinations.flat[[index]])))
        return selections

    def _title(self, name: str, part: str, drawn: Sequence[int]) -> str:
        """It says what has become of the sets that are not `drawn`."""
        title = f"{TITLES[name]}: {plain(part)}"
        others = [
            index for index in self._others(*drawn) if self.sides[index].group.name not in self.samples.lacks(part)
        ]
        fixed = [index for index in others if len(self.sides[index]) == 1]
        summed = [self.sides[index].group.name for index in others if index not in fixed]
        if fixed:
            title += "\n" + self._name((0,) * len(self.sides), fixed)
        if summed:
            title += f"\n({'mean' if name == 'reproductive_value' else 'sum'} over {', '.join(summed)})"
        return title

    def _values(self, name: str, part: str, drawn: Sequence[int], edge: str | None = None) -> np.ndarray:
        """With an axis for the groups that are shown of each set that is `drawn`, and a last for places or times."""
        combinations = self.combinations
        for index in drawn:
            combinations = combinations.take(self.sides[index].shown, index)
        for index, side in enumerate(self.sides):
            if side.group.name in self.samples.lacks(part):
                combinations = combinations.take([0], index)
        samples = self.samples.within(combinations.ravel())
        if self.sheet.periodic:
            values = samples.by_group(name, part, self.sheet.times)[..., 0].T
        else:
            values = samples.by_group(name, part, None, edge)
        values = np.moveaxis(values.reshape(*combinations.shape, -1), drawn, range(len(drawn)))
        return pooled(name, values, tuple(range(len(drawn), combinations.ndim)))

    def _alone(self, axes: Any, name: str, part: str) -> None:
        drawn = self._varying(part)[:2]
        values = self._values(name, part, drawn)[..., 0]
        sides = [self.sides[index] for index in drawn]
        title = self._title(name, part, drawn)
        if not values.any():
            _none(axes, title)
            return
        if len(drawn) == 1:
            heights = np.zeros(len(sides[0]))
            heights[sides[0].shown] = values
            _bars(axes, sides[0], heights, title, "C0")
            return
        image = axes.pcolormesh(*map(np.arange, values.T.shape), values, vmax=values.max(), **_COLOURS)
        _colour_bar(axes, image)
        sides[0].name_ticks(axes.yaxis)
        sides[1].name_ticks(axes.xaxis)
        axes.invert_yaxis()
        tidy(axes, title, sides[1].title, sides[0].title)

    def _along(self, axes: Any, name: str, part: str) -> None:
        """Along the one axis, or through the seasons."""
        sheet = self.sheet
        axis = "t" if sheet.periodic else sheet.system.axes[0]
        x = sheet.times if sheet.periodic else self.samples.coordinates[axis]
        are_few = self.combinations.size <= _MOST_CURVES
        varying = self._varying(part)
        drawn = sorted(varying) if are_few else varying[:1]
        values = self._values(name, part, drawn)
        title = self._title(name, part, drawn)
        for edge in self.samples.solution.edges if name == "new_cases" and not values.any() else ():
            side = self.sides[varying[0]]
            flux = np.zeros(len(side))
            through = self._values(name, part, varying[:1], edge)
            flux[side.shown] = through[:, self.samples.lies_on(edge)].sum(axis=1)
            if flux.any():
                _bars(axes, side, flux, f"{self._title(name, part, varying[:1])}, through {plain(edge)}", "C0")
                return
        if not values.any():
            _none(axes, title)
            return
        if values[..., 0].size <= _MOST_CURVES:
            for place in np.ndindex(values.shape[:-1]):
                labels = [self.sides[index].label(at) for index, at in zip(drawn, place, strict=True)]
                # A leading underscore would hide a label.
                axes.plot(x, values[place], label=" " + ", ".join(labels))
            names = ", ".join(self.sides[index].group.name for index in drawn)
            axes.legend(frameon=False, fontsize=8, title=names, title_fontsize=8)
            axes.set(xlim=(x.min(), x.max()), ylim=(0, 1.08 * values.max()))
            tidy(axes, title, axis)
            return
        side = self.sides[drawn[0]]
        # Each group has two rows, so that colours blend along the axis and not from one group to the next.
        y = np.repeat(np.arange(len(values) + 1) - 0.5, 2)[1:-1]
        bands = np.repeat(values, 2, axis=0)
        _colour_bar(axes, axes.pcolormesh(x, y, bands, vmax=values.max(), shading="gouraud", **_COLOURS))
        side.name_ticks(axes.yaxis)
        axes.invert_yaxis()
        tidy(axes, title, axis, side.title)


def _none(axes: Any, title: str) -> None:
    """As for new cases in a later stage."""
    axes.text(0.5, 0.5, "none", color="grey", ha="center", va="center")
    axes.set_axis_off()
    tidy(axes, title)


def _colour_bar(axes: Any, image: Any) -> None:
    axes.figure.colorbar(image, ax=axes, shrink=0.9).formatter.set_powerlimits((-2, 4))


def _bars(axes: Any, side: _Side, values: np.ndarray, title: str, colour: str) -> None:
    """Bars rise over a scale of numbers, and lie beside names."""
    places = np.arange(len(side.shown))
    if side.group.is_text or len(side.shown) < len(side):
        axes.barh(places, values[side.shown], color=colour)
        axes.set_ylim(len(places) - 0.4, -0.6)
        side.name_ticks(axes.yaxis)
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
        tidy(axes, title, y=side.title)
    else:
        axes.bar(places, values[side.shown], 0.8 if len(places) <= _MOST_NAMED else 1, color=colour)
        side.name_ticks(axes.xaxis)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4))
        tidy(axes, title, side.title)
