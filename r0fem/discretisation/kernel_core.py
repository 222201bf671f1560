"""The part of a kernel that couples its two ends, as a matrix between polynomials on panels.

A smooth kernel is interpolated, on panels bisected until that meets the accuracy. Where it kinks, jumps or is
too narrow for that, it is integrated against the source's polynomials instead. Negligible blocks are dropped.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from r0fem.discretisation.cutting import cut_rules, label_changes, labels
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
    """

    axes: dict[int, tuple[np.ndarray, int]]
    rough: bool
    limited: bool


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
    found = {axis: _choose_along(kernel, on, axis, (_MOST_ENTRIES / copies) ** (1 / len(varying))) for axis in varying}
    rough, limited = (any(choice[index] for choice in found.values()) for index in (2, 3))
    return PanelChoice({axis: choice[:2] for axis, choice in found.items()}, rough, limited)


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
        samples = max(2 * degree + 3, 512 // len(nodes))
        return interpolation_misfit(lines, Panels(candidates[nodes], degree), samples) > max(10 * on.accuracy, 1e-13)

    start = np.unique(Panels(candidates, 0).panel_of(on.breaks[name][:-1] + 1e-12 * np.ptp(candidates)))
    start = np.append(start, len(candidates) - 1)
    for degree in _DEGREES[:-1]:
        if not failing(start, degree).any():
            return start, degree, False, False
    sizes = np.abs(lines(np.linspace(candidates[0], candidates[-1], 402)[1:-1]))
    reach = (sizes > on.accuracy / 100 * sizes.max(axis=1, keepdims=True)).mean(axis=1).max()
    for degree in dict.fromkeys((_DEGREES[-1], int(np.clip(on.degree + 1, 4, _DEGREES[-1])))):
        nodes, limited = start, False
        while (failed := failing(nodes, degree)).any() and not limited:
            # A kink on the diagonal passes through every panel, though the sampled lines meet only some.
            split = (np.diff(nodes) > 1) & (failed | (failed.sum() > _LINES // 2) | bool(_coupled_switches(kernel)))
            finer = np.union1d(nodes, (nodes[:-1] + nodes[1:])[split] // 2)
            count = (len(finer) - 1) * (degree + 1)
            limited = count * min(count, count * reach + 2 * (degree + 1)) > budget
            if not split.any():
                limited = False
                break
            nodes = nodes if limited else finer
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
        self.switches = _coupled_switches(kernel)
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
                change = 0 if not on.enriched else -2 if choice.rough else int(degree > 0)
                panels = Panels(candidates[nodes], degree + change)
            self.targets.append(panels if name in kernel.variables or False in fields else constant)
            self.sources.append(panels if name + SOURCE in kernel.variables or True in fields else constant)
        self.rows, self.columns = (
            Layout.even(on.team, int(np.prod([axis.size for axis in side]))) for side in (self.targets, self.sources)
        )

    def matrix(self, t: float) -> Sparse:
        blocks = [sp.csr_matrix((0, self.columns.size))]
        size = np.prod([self.sources[axis].size for axis in self.over])
        with self.on.team.together():
            for start in range(self.rows.start, self.rows.stop, step := max(1, int(4 * _VALUES_PER_BATCH // size))):
                blocks.append(_Rows(self, np.arange(start, min(start + step, self.rows.stop)), t).matrix())
        return Sparse(self.rows, self.columns, sp.vstack(blocks, format="csr"))


class _Rows:
    """Some rows of a core. A *pair* is a target node and a panel of the source."""

    def __init__(self, core: Core, rows: np.ndarray, t: float) -> None:
        self.core, self.t, self.count = core, t, len(rows)
        self.sources = [core.sources[axis] for axis in core.over]
        self.nodes = np.unravel_index(rows, [axis.size for axis in core.targets])
        self.x = [axis.points[index] for axis, index in zip(core.targets, self.nodes, strict=True)]
        pairs = np.indices((len(rows), *(axis.count for axis in self.sources))).reshape(1 + len(self.sources), -1)
        self._keep(pairs[0], pairs[1:])

    def _keep(self, row: np.ndarray, panel: np.ndarray) -> None:
        self.row, self.panel = row, panel
        self.low = np.array([axis.nodes[index] for axis, index in zip(self.sources, panel, strict=True)])
        self.width = np.array([axis.widths[index] for axis, index in zip(self.sources, panel, strict=True)])
        self.centre = (np.array([self.x[axis][row] for axis in self.core.over]) - self.low) / self.width

    def _ends(self, pairs: Any, within: Any) -> tuple[list[Any], list[Any], float]:
        target = [along[self.row[pairs]][None] for along in self.x]
        source = list(target)
        for index, axis in enumerate(self.core.over):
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
            if axis in core.over:
                at = core.over.index(axis)
                index = self.panel[at, :, None] * (panels.degree + 1) + local[at]
            else:
                index = self.nodes[axis][self.row, None]
                values /= panels.weights[index]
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
