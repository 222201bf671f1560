"""Chooses the panels between which the coupling part of a kernel is interpolated.

They are bisected until interpolation meets the accuracy, they are single cells, or the core would be too large.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from r0fem.assembly.integrator import Integrator
from r0fem.model.coefficient import ZONE, Coefficient
from r0fem.model.features import scatter
from r0fem.model.scope import SOURCE
from r0fem.spaces.panels import Panels, interpolation_misfit
from r0fem.spaces.points import located

_DEGREES = (0, 1, 2, 3, 5, 7, 9)
_MOST_ENTRIES = 25e6
_LINES = 24


@dataclass(frozen=True)
class PanelChoice:
    """For each axis that the kernel varies along: which candidate nodes bound the panels, and their degree.

    `rough` says that interpolation missed the accuracy, and `limited` that memory, not the mesh, stopped it.
    A kernel that is a product of one factor for each axis, as a Gaussian is, has an `anchor`: a place where
    it is not 0 with both its ends there.
    """

    axes: dict[int, tuple[np.ndarray, int]]
    rough: bool
    limited: bool
    anchor: tuple[float, ...] | None = None


def candidate_nodes(on: Integrator, axis: int) -> np.ndarray:
    """On a grid, panels are made of whole cells. On triangles they are no smaller than a typical cell."""
    return on.mesh.panel_nodes(axis, on.resolution.breaks[on.setting.axes[axis]])


def evaluate(kernel: Coefficient, on: Integrator, target: list[Any], source: list[Any], t: Any) -> np.ndarray:
    shape = np.broadcast_shapes(*map(np.shape, (*target, *source)))
    return np.broadcast_to(kernel(variables_at(kernel, on, target, source, t)), shape)


def variables_at(kernel: Coefficient, on: Integrator, target: list[Any], source: list[Any], t: Any) -> dict[str, Any]:
    values = {"t": t}
    for suffix, x in (("", target), (SOURCE, source)):
        values |= {axis + suffix: along for axis, along in zip(on.setting.axes, x, strict=True)}
        fields = [
            name
            for name in kernel.densities | (kernel.variables & {ZONE + suffix})
            if name.endswith(SOURCE) == bool(suffix)
        ]
        if fields:
            stacked = np.array(np.broadcast_arrays(*x))
            points, _ = located(on.mesh, stacked.reshape(len(x), -1))
            there = on.setting.variables(points, t, kernel.densities.intersection(fields), source=True)
            values |= {name: np.broadcast_to(there[name], points.shape).reshape(stacked.shape[1:]) for name in fields}
    return values


def choose_panels(kernel: Coefficient, over: tuple[int, ...], on: Integrator) -> PanelChoice:
    axes = on.setting.axes
    fields = bool(kernel.densities) or any(name.startswith(ZONE) for name in kernel.variables)
    varying = [axis for axis in over if fields or kernel.variables & {axes[axis], axes[axis] + SOURCE}]
    copies = np.prod(
        [len(candidate_nodes(on, axis)) * (on.degree + 1) for axis in range(len(axes)) if axis not in over]
    )
    anchor = _anchor(kernel, on) if len(varying) == 2 and not fields else None
    budget = _MOST_ENTRIES**0.7 if anchor else (_MOST_ENTRIES / copies) ** (1 / max(len(varying), 1))
    found = {axis: _choose_along(kernel, on, axis, budget) for axis in varying}
    rough, limited = (any(choice[index] for choice in found.values()) for index in (2, 3))
    return PanelChoice({axis: choice[:2] for axis, choice in found.items()}, rough, limited, anchor)


def _anchor(kernel: Coefficient, on: Integrator) -> tuple[float, ...] | None:
    """The place to factor the kernel about, if k(x, y) k(x0, y0) = k(x, y0) k(x0, y) for both ends at all distances."""
    axes, bounds = on.setting.axes, np.array(on.system.bounds)
    if not all({axis, axis + SOURCE} <= kernel.variables for axis in axes):
        return None
    anchor, fractions = (
        tuple(bounds @ [0.53, 0.47]),
        np.array(list(scatter(20_000, dict.fromkeys("abcde", (0, 1))).values())),
    )
    here = bounds[:, :1] + np.ptp(bounds, axis=1)[:, None] * fractions[:2]
    there = here + 1e-4 ** fractions[4] ** 2 * (bounds[:, :1] + np.ptp(bounds, axis=1)[:, None] * fractions[2:4] - here)

    def pinned(end: np.ndarray, free: tuple[int, ...]) -> list[np.ndarray]:
        return [end[axis] if axis in free else np.array(anchor[axis]) for axis in (0, 1)]

    for t in on.sample_times[:: 5 if "t" in kernel.variables else len(on.sample_times), 0, 0]:
        whole, first, second, neither = (
            evaluate(kernel, on, pinned(here, free), pinned(there, free), t) for free in ((0, 1), (0,), (1,), ())
        )
        if not np.abs(whole * neither - first * second).max() < 1e-13 * np.abs(whole).max() * abs(neither):
            return None
    return anchor


def _choose_along(kernel: Coefficient, on: Integrator, axis: int, budget: float) -> tuple[np.ndarray, int, bool, bool]:
    name, candidates = on.setting.axes[axis], candidate_nodes(on, axis)
    ranges = dict(zip(on.setting.axes, on.system.bounds, strict=True))
    spread = scatter(_LINES, ranges | {key + SOURCE: ends for key, ends in ranges.items()})
    here, there = ([spread[key + suffix][:, None].copy() for key in ranges] for suffix in ("", SOURCE))
    for near, far in zip(here, there, strict=True):
        far[::2] = near[::2]
    times = (
        on.sample_times[:: max(1, len(on.sample_times) // 4), 0, 0]
        if "t" in kernel.variables
        else on.sample_times[:1, 0, 0]
    )

    def lines(x: np.ndarray) -> np.ndarray:
        """The kernel along lines of either end; half of them pass through the other end."""
        moved = [[x if index == axis else along for index, along in enumerate(end)] for end in (here, there)]
        return np.concatenate(
            [evaluate(kernel, on, *ends, t) for ends in ((moved[0], there), (here, moved[1])) for t in times]
        )

    def failing(nodes: np.ndarray, degree: int) -> np.ndarray:
        panels, samples = Panels(candidates[nodes], degree), max(2 * degree + 3, 512 // len(nodes))
        # The other end is sampled too, since a kernel of very short reach is 0 everywhere else.
        misfit = interpolation_misfit(lines, panels, samples, also=here[axis][::2, 0])
        return misfit > max(10 * on.quality.accuracy, 1e-13)

    start = np.unique(Panels(candidates, 0).panel_of(on.resolution.breaks[name][:-1] + 1e-12 * np.ptp(candidates)))
    start = np.append(start, len(candidates) - 1)
    for degree in _DEGREES[:-1]:
        if not failing(start, degree).any():
            return start, degree, False, False
    sizes = np.abs(lines(np.linspace(candidates[0], candidates[-1], 402)[1:-1]))
    reach = (sizes > on.quality.accuracy / 100 * sizes.max(axis=1, keepdims=True)).mean(axis=1).max() + 1 / 400
    for degree in dict.fromkeys((_DEGREES[-1], int(np.clip(on.degree + 1, 4, _DEGREES[-1])))):
        # The most nodes n for which n min(n, n reach + two panels) entries stay within the budget.
        most = max(budget**0.5, (np.sqrt((degree + 1) ** 2 + reach * budget) - degree - 1) / reach) // (degree + 1)
        nodes, limited = start, False
        while (failed := failing(nodes, degree)).any():
            # What fails on the sampled lines, such as a kink on the diagonal, may run through any panel.
            widths = np.diff(candidates[nodes])
            wanted = (np.diff(nodes) > 1) & (
                (widths > 0.7 * widths[failed].min()) | (np.diff(nodes)[failed] == 1).any()
            )
            widest = np.argsort(-np.round(widths / np.ptp(candidates), 9) * wanted, kind="stable")
            split = widest[: int(np.clip(most - len(wanted), 0, wanted.sum()))]
            if not len(split):
                limited = bool(wanted.any())
                break
            middles = np.searchsorted(
                candidates, (candidates[nodes[split]] + candidates[nodes[split + 1]]) / 2 - 1e-9 * np.ptp(candidates)
            )
            nodes = np.union1d(nodes, np.clip(middles, nodes[split] + 1, nodes[split + 1] - 1))
        if not failed.any():
            return nodes, degree, False, False
    return nodes, degree, True, limited


def coupled_switches(kernel: Coefficient) -> list[Any]:
    return [
        switch
        for switch in kernel.formula.switches
        if len(switch.variables - {"t"}) > 1 and any(name.endswith(SOURCE) for name in switch.variables)
    ]
