"""The part of a kernel that couples its two ends, as a matrix between polynomials on panels.

A smooth kernel is interpolated, on panels bisected until that meets the accuracy. Where it kinks, jumps or is
too narrow for that, it is integrated against the source's polynomials instead. Negligible blocks are dropped.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from r0fem.discretisation.cutting import crossings, cut_rules, label_changes, labels
from r0fem.discretisation.elements import Cube, gauss, lattice
from r0fem.discretisation.features import scatter
from r0fem.discretisation.grid import Grid
from r0fem.discretisation.panels import Panels, divided, gauss_basis, interpolation_misfit
from r0fem.discretisation.points import located
from r0fem.engine.sparse import Layout, Sparse
from r0fem.model.coefficient import ZONE, Coefficient
from r0fem.model.scope import SOURCE

if TYPE_CHECKING:
    from r0fem.discretisation.discretisation import Discretisation

_DEGREES = (0, 1, 2, 3, 5, 7, 9)
_MOST_ENTRIES = 25e6
_VALUES_PER_BATCH = 400_000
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


def _candidates(on: Discretisation, axis: int) -> np.ndarray:
    """On a grid, panels are made of whole cells. On triangles they are no smaller than a typical cell."""
    if isinstance(on.mesh, Grid):
        return on.mesh.nodes[axis]
    return divided(on.breaks[on.setting.axes[axis]], int(np.sqrt(on.mesh.count / 2)))


def _evaluate(kernel: Coefficient, on: Discretisation, target: list[Any], source: list[Any], t: Any) -> np.ndarray:
    shape = np.broadcast_shapes(*map(np.shape, (*target, *source)))
    return np.broadcast_to(kernel(_variables(kernel, on, target, source, t)), shape)


def _variables(kernel: Coefficient, on: Discretisation, target: list[Any], source: list[Any], t: Any) -> dict[str, Any]:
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


def choose_panels(kernel: Coefficient, over: tuple[int, ...], on: Discretisation) -> PanelChoice:
    axes = on.setting.axes
    fields = bool(kernel.densities) or any(name.startswith(ZONE) for name in kernel.variables)
    varying = [axis for axis in over if fields or kernel.variables & {axes[axis], axes[axis] + SOURCE}]
    copies = np.prod([len(_candidates(on, axis)) * (on.degree + 1) for axis in range(len(axes)) if axis not in over])
    anchor = _anchor(kernel, on) if len(varying) == 2 and not fields else None
    budget = _MOST_ENTRIES**0.7 if anchor else (_MOST_ENTRIES / copies) ** (1 / max(len(varying), 1))
    found = {axis: _choose_along(kernel, on, axis, budget) for axis in varying}
    rough, limited = (any(choice[index] for choice in found.values()) for index in (2, 3))
    return PanelChoice({axis: choice[:2] for axis, choice in found.items()}, rough, limited, anchor)


def _anchor(kernel: Coefficient, on: Discretisation) -> tuple[float, ...] | None:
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
            _evaluate(kernel, on, pinned(here, free), pinned(there, free), t) for free in ((0, 1), (0,), (1,), ())
        )
        if not np.abs(whole * neither - first * second).max() < 1e-13 * np.abs(whole).max() * abs(neither):
            return None
    return anchor


def _choose_along(
    kernel: Coefficient, on: Discretisation, axis: int, budget: float
) -> tuple[np.ndarray, int, bool, bool]:
    name, candidates = on.setting.axes[axis], _candidates(on, axis)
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
            [_evaluate(kernel, on, *ends, t) for ends in ((moved[0], there), (here, moved[1])) for t in times]
        )

    def failing(nodes: np.ndarray, degree: int) -> np.ndarray:
        panels, samples = Panels(candidates[nodes], degree), max(2 * degree + 3, 512 // len(nodes))
        # The other end is sampled too, since a kernel of very short reach is 0 everywhere else.
        misfit = interpolation_misfit(lines, panels, samples, also=here[axis][::2, 0])
        return misfit > max(10 * on.accuracy, 1e-13)

    start = np.unique(Panels(candidates, 0).panel_of(on.breaks[name][:-1] + 1e-12 * np.ptp(candidates)))
    start = np.append(start, len(candidates) - 1)
    for degree in _DEGREES[:-1]:
        if not failing(start, degree).any():
            return start, degree, False, False
    sizes = np.abs(lines(np.linspace(candidates[0], candidates[-1], 402)[1:-1]))
    reach = (sizes > on.accuracy / 100 * sizes.max(axis=1, keepdims=True)).mean(axis=1).max() + 1 / 400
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


def _coupled_switches(kernel: Coefficient) -> list[Any]:
    return [
        switch
        for switch in kernel.formula.switches
        if len(switch.variables - {"t"}) > 1 and any(name.endswith(SOURCE) for name in switch.variables)
    ]


class Core:
    """The bases at both ends of a kernel, and the matrix between them. Its rows are shared among the ranks."""

    def __init__(self, kernel: Coefficient, over: tuple[int, ...], choice: PanelChoice, on: Discretisation) -> None:
        self.kernel, self.over, self.on, self.rough = kernel, over, on, choice.rough
        self.switches, self.anchor = _coupled_switches(kernel), choice.anchor
        self.targets: list[Panels] = []
        self.sources: list[Panels] = []
        fields = {
            name.endswith(SOURCE) for name in kernel.variables if name in kernel.densities or name.startswith(ZONE)
        }
        for axis, name in enumerate(on.setting.axes):
            candidates = _candidates(on, axis)
            constant = panels = Panels(candidates[[0, -1]], 0)
            if axis not in over:
                constant = panels = Panels(candidates, on.degree)
            elif axis in choice.axes:
                nodes, degree = choice.axes[axis]
                # The check on a discretisation changes the degree: down if the kernel is rough, which costs less.
                change = 0 if not on.enriched else -2 if choice.rough else 1
                panels = Panels(candidates[nodes], degree + change)
            self.targets.append(panels if name in kernel.variables or False in fields else constant)
            self.sources.append(panels if name + SOURCE in kernel.variables or True in fields else constant)
        self.rows, self.columns = (
            Layout.even(on.team, int(np.prod([axis.size for axis in side]))) for side in (self.targets, self.sources)
        )

    def matrices(self, t: float) -> tuple[Sparse, ...]:
        """The factors of the core: one, or one for each axis."""
        if self.anchor is None:
            return (self._matrix(self.over, t),)
        first, second = (self._matrix((axis,), t) for axis in self.over)
        places = [np.array(place) for place in self.anchor]
        first.csr.data /= _evaluate(self.kernel, self.on, places, places, t)
        return first, second

    def _matrix(self, over: tuple[int, ...], t: float) -> Sparse:
        """Along one axis of two the lines repeat each other, so one line is made and copied."""
        if self.anchor is not None:
            lines = [sp.identity(axis.size, format="csr") for axis in self.targets]
            stride = self.targets[1].size if over == (0,) else 1
            with self.on.team.together():
                lines[over[0]] = self._rows(np.arange(lines[over[0]].shape[0]) * stride, over, t)[:, ::stride][
                    :, : lines[over[0]].shape[0]
                ]
            width, first = self.targets[1].size, self.rows.start // self.targets[1].size
            strips = sp.kron(lines[0][first : -(-self.rows.stop // width)], lines[1], format="csr")
            return Sparse(
                self.rows, self.columns, strips[self.rows.start - first * width : self.rows.stop - first * width]
            )
        with self.on.team.together():
            rows = self._rows(np.arange(self.rows.start, self.rows.stop), over, t)
        return Sparse(self.rows, self.columns, rows)

    def _rows(self, rows: np.ndarray, over: tuple[int, ...], t: float) -> sp.csr_matrix:
        points, projection = list(self.targets), None
        if len(over) == 1 and self.switches and self.targets[over[0]].degree:
            points[over[0]], projection = self._split_at_kinks(over[0], rows, t)
            rows = np.unique(projection.indices)
        step = max(1, int(4 * _VALUES_PER_BATCH // np.prod([self.sources[axis].size for axis in over])))
        blocks = (_Rows(self, points, rows[at : at + step], over, t).matrix() for at in range(0, len(rows), step))
        matrix = sp.vstack([sp.csr_matrix((0, self.columns.size)), *blocks], format="csr")
        return matrix if projection is None else projection[:, rows] @ matrix

    def _split_at_kinks(self, axis: int, rows: np.ndarray, t: float) -> tuple[Panels, sp.csr_matrix]:
        """Finer target points, and some rows of the projection from them.

        An integral over a source's panel kinks where the kernel's edge passes the panel's ends.
        """
        targets, ends = self.targets[axis], self.sources[axis].nodes
        place = [np.array(x) for x in self.anchor or np.mean(self.on.system.bounds, axis=1)]

        def label(end: np.ndarray, x: np.ndarray) -> np.ndarray:
            here, there = (
                [moved if index == axis else fixed for index, fixed in enumerate(place)] for moved in (x, ends[end])
            )
            return labels(self.switches, _variables(self.kernel, self.on, here, there, t), x.shape)

        kinks = crossings(label, len(ends), np.linspace(targets.nodes[0], targets.nodes[-1], 65))[1]
        kinks = kinks[np.abs(kinks - targets.nodes[:, None]).min(axis=0) > 1e-12 * np.ptp(ends)]
        finer = Panels(np.union1d(targets.nodes, kinks), targets.degree + 1)
        factors = [sp.identity(panels.size, format="csr") for panels in self.targets]
        factors[axis] = sp.diags(1 / targets.weights) @ targets.evaluation(finer.points).T @ sp.diags(finer.weights)
        return finer, sp.csr_matrix(reduce(sp.kron, factors))[rows]


class _Rows:
    """Some rows of a core. A *pair* is a target node and a panel of the source."""

    def __init__(self, core: Core, targets: list[Panels], rows: np.ndarray, over: tuple[int, ...], t: float) -> None:
        self.core, self.over, self.t, self.count = core, over, t, len(rows)
        self.sources = [core.sources[axis] for axis in over]
        self.nodes = np.unravel_index(rows, [axis.size for axis in targets])
        self.x = [axis.points[index] for axis, index in zip(targets, self.nodes, strict=True)]
        if core.anchor:
            self.x = [x if axis in over else np.full(len(rows), core.anchor[axis]) for axis, x in enumerate(self.x)]
        pairs = np.indices((len(rows), *(axis.count for axis in self.sources))).reshape(1 + len(self.sources), -1)
        self._keep(pairs[0], pairs[1:])

    def _keep(self, row: np.ndarray, panel: np.ndarray) -> None:
        self.row, self.panel = row, panel
        self.low = np.array([axis.nodes[index] for axis, index in zip(self.sources, panel, strict=True)])
        self.width = np.array([axis.widths[index] for axis, index in zip(self.sources, panel, strict=True)])
        self.centre = (np.array([self.x[axis][row] for axis in self.over]) - self.low) / self.width

    def _ends(self, pairs: Any, within: Any) -> tuple[list[Any], list[Any], float]:
        target = [along[self.row[pairs]][None] for along in self.x]
        source = list(target)
        for index, axis in enumerate(self.over):
            source[axis] = self.low[index, pairs] + self.width[index, pairs] * within[index]
        return target, source, self.t

    def _values(self, pairs: Any, within: Any) -> np.ndarray:
        return _evaluate(self.core.kernel, self.core.on, *self._ends(pairs, within))

    def _labels(self, pairs: np.ndarray, within: np.ndarray) -> np.ndarray:
        variables = _variables(self.core.kernel, self.core.on, *self._ends(pairs, within))
        return labels(self.core.switches, variables, (within.shape[1], len(pairs)))

    def matrix(self) -> sp.csr_matrix:
        core, dim = self.core, len(self.sources)
        special = (np.abs(self.centre - 0.5) < 1.5).all(axis=0) & core.rough
        if core.switches:
            special |= label_changes(self._labels, len(self.row), dim, 4).any(axis=0)
        if len(self.row) > 8 * self.count and np.prod([axis.degree + 1 for axis in self.sources]) > 3**dim:
            probes = lattice([np.array([1e-6, 0.5, 1 - 1e-6])] * dim)[..., None]
            sizes = np.abs(self._values(slice(None), probes)).max(axis=0).reshape(self.count, -1)
            kept = special | (sizes >= core.on.accuracy / 100 * sizes.max(axis=1, keepdims=True)).ravel()
            self._keep(self.row[kept], self.panel[:, kept])
            special = special[kept]
        nodes = lattice([gauss(axis.degree + 1)[0] for axis in self.sources])
        values = np.zeros((len(self.row), nodes.shape[1]))
        values[~special] = self._values(np.flatnonzero(~special), nodes[..., None]).T
        for pairs, moments in self._integrated(np.flatnonzero(special)):
            np.add.at(values, pairs, moments)
        local = lattice([np.arange(axis.degree + 1) for axis in self.sources]).astype(int)
        columns: Any = 0
        for axis, panels in enumerate(core.sources):
            if axis in self.over:
                at = self.over.index(axis)
                index = self.panel[at, :, None] * (panels.degree + 1) + local[at]
            else:
                index = self.nodes[axis][self.row, None]
                values /= 1.0 if core.anchor else panels.weights[index]
            columns = columns * panels.size + index
        pointers = np.searchsorted(self.row, np.arange(self.count + 1)) * values.shape[1]
        matrix = sp.csr_matrix((values.ravel(), columns.ravel(), pointers), shape=(self.count, core.columns.size))
        matrix.eliminate_zeros()
        return matrix

    def _integrated(self, pairs: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Moments of the kernel, over boxes that meet at the target and whose points crowd towards it."""
        dim, degree = len(self.sources), max(axis.degree for axis in self.sources)
        order = (2 * degree + 8 if dim == 1 else degree + 5) + 2 * self.core.on.enriched
        weights = lattice([gauss(axis.degree + 1)[1] for axis in self.sources]).prod(axis=0)
        for corner in product((0.0, 1.0), repeat=dim):
            origins = np.clip(self.centre[:, pairs], 0, 1)
            spans = np.array(corner)[:, None] - origins
            real = spans.all(axis=0)
            boxes = _Boxes(pairs[real], origins[:, None, real], spans[:, None, real])
            for items, in_cube, rule in boxes.rules(self._labels if self.core.switches else None, order):
                within = boxes.placed(items, in_cube)
                values = (
                    self._values(boxes.pairs[items], within)
                    * rule
                    * np.abs(2 * boxes.spans[..., items] * in_cube).prod(axis=0)
                )
                first, *rest = (
                    gauss_basis(axis.degree, along.T) for axis, along in zip(self.sources, within, strict=True)
                )
                first = first * values.T[..., None]
                moments = first.transpose(0, 2, 1) @ rest[0] if rest else first.sum(axis=1)
                yield boxes.pairs[items], moments.reshape(len(items), -1) / weights


@dataclass(frozen=True)
class _Boxes:
    pairs: np.ndarray
    origins: np.ndarray
    spans: np.ndarray

    def placed(self, items: np.ndarray, in_cube: np.ndarray) -> np.ndarray:
        return self.origins[..., items] + self.spans[..., items] * in_cube**2

    def rules(self, label: Any, order: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        dim, whole = len(self.spans), np.arange(len(self.pairs))
        if label:
            # Squaring would put the first sample on the target itself, where round-off decides the label.
            cut, batches = cut_rules(
                lambda items, at: label(self.pairs[items], self.placed(items, np.maximum(at, 1e-4))),
                len(whole),
                dim,
                order,
                7,
            )
            whole = whole[~cut]
            yield from batches
        points, weights = Cube(dim).rule(order)
        for start in range(0, len(whole), step := max(1, _VALUES_PER_BATCH // 4 // len(weights))):
            yield whole[start : start + step], points[..., None], weights[:, None]
