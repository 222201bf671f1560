"""The part of a kernel that couples its two ends, as a matrix between polynomials on panels.

A smooth kernel is interpolated. Where it kinks, jumps or is too narrow for that, it is integrated against the
source's polynomials instead. Negligible blocks are dropped.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from r0fem.assembly.cutting import cut_rules, label_changes
from r0fem.assembly.integrator import Integrator
from r0fem.assembly.kernel_panels import PanelChoice, candidate_nodes, coupled_switches, evaluate, variables_at
from r0fem.linalg.factored import Kronecker
from r0fem.linalg.sparse import Layout, Sparse, sparse_matrix
from r0fem.model.coefficient import ZONE, Coefficient
from r0fem.model.scope import SOURCE
from r0fem.spaces.elements import Cube, gauss, lattice
from r0fem.spaces.panels import Panels, gauss_basis
from r0fem.symbolic.crossings import crossings, labels

_VALUES_PER_BATCH = 400_000


class Core:
    """The bases at both ends of a kernel, and the matrix between them. Its rows are shared among the ranks."""

    def __init__(self, kernel: Coefficient, over: tuple[int, ...], choice: PanelChoice, on: Integrator) -> None:
        self.kernel, self.over, self.on, self.rough = kernel, over, on, choice.rough
        self.switches, self.anchor = coupled_switches(kernel), choice.anchor
        self.targets: list[Panels] = []
        self.sources: list[Panels] = []
        fields = {
            name.endswith(SOURCE) for name in kernel.variables if name in kernel.densities or name.startswith(ZONE)
        }
        for axis, name in enumerate(on.setting.axes):
            candidates = candidate_nodes(on, axis)
            constant = panels = Panels(candidates[[0, -1]], 0)
            if axis not in over:
                constant = panels = Panels(candidates, on.degree)
            elif axis in choice.axes:
                nodes, degree = choice.axes[axis]
                # The check on a discretisation changes the degree: down if the kernel is rough, which costs less.
                change = 0 if not on.quality.richer_in_space else -2 if choice.rough else 1
                panels = Panels(candidates[nodes], degree + change)
            self.targets.append(panels if name in kernel.variables or False in fields else constant)
            self.sources.append(panels if name + SOURCE in kernel.variables or True in fields else constant)
        self.rows, self.columns = (
            Layout.even(on.comm, int(np.prod([axis.size for axis in side]))) for side in (self.targets, self.sources)
        )

    def matrix(self, t: float) -> Sparse | Kronecker:
        comm = self.on.comm
        if self.anchor is None:
            with comm.together():
                return sparse_matrix(
                    self.rows, self.columns, self._rows(np.arange(self.rows.start, self.rows.stop), self.over, t)
                )
        places, lines = [np.array(place) for place in self.anchor], []
        with comm.together():
            for axis, stride in enumerate((self.targets[1].size, 1)):
                count = self.targets[axis].size
                lines.append(self._rows(np.arange(count) * stride, (axis,), t)[:, ::stride][:, :count])
            return Kronecker(self.rows, lines[0] / evaluate(self.kernel, self.on, places, places, t)[()], lines[1])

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
            return labels(self.switches, variables_at(self.kernel, self.on, here, there, t), x.shape)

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
        return evaluate(self.core.kernel, self.core.on, *self._ends(pairs, within))

    def _labels(self, pairs: np.ndarray, within: np.ndarray) -> np.ndarray:
        variables = variables_at(self.core.kernel, self.core.on, *self._ends(pairs, within))
        return labels(self.core.switches, variables, (within.shape[1], len(pairs)))

    def matrix(self) -> sp.csr_matrix:
        core, dim = self.core, len(self.sources)
        special = (np.abs(self.centre - 0.5) < 1.5).all(axis=0) & core.rough
        if core.switches:
            special |= label_changes(self._labels, len(self.row), dim, 4).any(axis=0)
        if len(self.row) > 8 * self.count and np.prod([axis.degree + 1 for axis in self.sources]) > 3**dim:
            probes = lattice([np.array([1e-6, 0.5, 1 - 1e-6])] * dim)[..., None]
            sizes = np.abs(self._values(slice(None), probes)).max(axis=0).reshape(self.count, -1)
            kept = special | (sizes >= core.on.quality.accuracy / 100 * sizes.max(axis=1, keepdims=True)).ravel()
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
        order = (2 * degree + 8 if dim == 1 else degree + 5) + 2 * self.core.on.quality.richer_in_space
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
