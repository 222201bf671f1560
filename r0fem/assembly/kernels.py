"""Integral terms as products L C Rᵀ, never as dense matrices on the mesh.

Factors of the kernel that depend on one end only go into the sparse moments L and R. What remains is
interpolated between two small bases of polynomials on panels, whose size follows the kernel and not the
mesh: one function for a separable kernel, one for each block of a contact matrix.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from r0fem.assembly.integrator import Integrator
from r0fem.assembly.kernel_core import Core
from r0fem.assembly.kernel_panels import PanelChoice, choose_panels
from r0fem.assembly.separation import interpolative_decomposition
from r0fem.linalg.factored import Kronecker, LowRank, Matrix
from r0fem.linalg.scatter import RowSum
from r0fem.linalg.sparse import Sparse
from r0fem.model.coefficient import Coefficient
from r0fem.model.scope import SOURCE
from r0fem.model.system import Flow
from r0fem.spaces.panels import Panels
from r0fem.spaces.points import Points
from r0fem.symbolic.expression import Expression, product

_ENTRIES_PER_PRODUCT = 2_000_000


class Kernel:
    """One flow with a kernel, on one discretisation."""

    def __init__(self, flow: Flow, on: Integrator) -> None:
        assert flow.kernel is not None and flow.target is not None
        self.flow, self.on, self.target, self.kernel = flow, on, flow.target, flow.kernel
        fixed = {"t", *(axis for index, axis in enumerate(on.setting.axes) if index not in flow.over)}
        groups: dict[str, list[Expression]] = {"time": [], "target": [], "source": [], "both": []}
        for factor in flow.rate.formula.factors() + flow.kernel.formula.factors():
            ends = {name.endswith(SOURCE) for name in factor.variables - fixed}
            side = "both" if len(ends) == 2 else "source" if True in ends else "target"
            groups["time" if factor.variables <= {"t"} else side].append(factor)
        densities = flow.rate.densities | flow.kernel.densities
        whole = Coefficient(
            flow.kernel.formula, flow.place, f"{flow.rate.text} times {flow.kernel.text}", densities=densities
        )
        self.parts = {side: whole.part(product(factors)) for side, factors in groups.items()}

    @cached_property
    def choice(self) -> PanelChoice:
        on = self.on
        if self.flow.place not in on.panel_choices:
            on.panel_choices[self.flow.place] = choose_panels(self.parts["both"], self.flow.over, on)
        return on.panel_choices[self.flow.place]

    def matrices(self, times: np.ndarray) -> Iterator[tuple[Matrix, np.ndarray]]:
        """Matrices with their factors at `times`. In a dispersal they stand as in M, with what leaves."""
        on, dispersal = self.on, self.flow.role == "passage"
        with on.comm.together():
            self._check_signs(times)
            scalar = np.broadcast_to(self.parts["time"]({"t": times}), times.shape)
            core = Core(self.parts["both"], self.flow.over, self.choice, on)
        moving = [side for side in ("target", "source", "both") if on.setting.varies_in_time(self.parts[side])]
        chosen, factors = (
            np.arange(len(times) if moving else 1),
            np.eye(len(times)) if moving else np.ones((1, len(times))),
        )
        if moving in (["target"], ["source"]):
            side = moving[0]
            samples = (
                on.setting.evaluate(self.parts[side], points, times[:, None, None]) for points in self._rules(side)
            )
            chosen, factors = interpolative_decomposition(samples, len(times), on.comm, on.quality.separation)
        built: dict[str, Any] = {}
        for t, factor in zip(times[chosen], factors, strict=True):
            for side in moving if built else ("target", "source", "both"):
                built[side] = core.matrix(t) if side == "both" else self._moments(side, core, t)
            (left, totals), (right, _) = built["target"], built["source"]
            yield LowRank(left, built["both"], right), (-scalar if dispersal else scalar) * factor
            if dispersal:
                yield self._leaving(core, built["both"], totals, t), scalar * factor

    def _rules(self, side: str) -> Iterable[Points]:
        return self.on.edge_rules(self.flow.on) if side == "target" and self.flow.on else self.on.cell_rules

    def _moments(self, side: str, core: Core, t: float) -> tuple[Sparse, np.ndarray]:
        """The matrix ∫ v_i f ψ_a and the vector ∫ f ψ_a, for one end's factor f and basis ψ."""
        on, at_target = self.on, side == "target"
        unknowns, name = (on.tests, self.target) if at_target else (on.dofmap, self.flow.source)
        panels, layout = (core.targets, core.rows) if at_target else (core.sources, core.columns)
        rows, totals = RowSum(unknowns.layout, layout), np.zeros(layout.size)
        with on.comm.together():
            for points in self._rules(side):
                weights = np.broadcast_to(
                    on.setting.evaluate(self.parts[side], points, t) * points.measure * points.rule, points.shape
                )
                dofs = unknowns.of_cells(name, points.cells)
                table = np.broadcast_to(points.table(unknowns.degree, False)[0], (dofs.shape[1], *points.shape))
                x = [np.broadcast_to(along, points.shape) for along in points.x]
                step = max(1, _ENTRIES_PER_PRODUCT // (points.shape[0] * _functions(panels)))
                for part in (slice(start, start + step) for start in range(0, len(dofs), step)):
                    numbers, values = _basis(panels, [along[:, part].T.ravel() for along in x])
                    values *= weights[:, part].T.reshape(-1, 1)
                    totals += (
                        np.bincount(numbers.ravel(), values.ravel(), layout.size) if self.flow.role == "passage" else 0
                    )
                    tested = table[..., part].transpose(2, 0, 1)
                    _add_moments(rows, dofs[part], tested, numbers, values)
        return rows.matrix(), on.comm.sum(totals)

    def _leaving(self, core: Core, matrix: Sparse | Kronecker, totals: np.ndarray, t: float) -> Sparse:
        """The loss that balances the arrivals exactly."""
        on, name = self.on, self.flow.source
        leaving = on.comm.concatenate(matrix.apply(totals[core.rows.start : core.rows.stop], transposed=True))

        def rate(points: Points) -> np.ndarray:
            numbers, values = _basis(core.sources, [np.broadcast_to(along, points.shape).ravel() for along in points.x])
            arriving = (leaving[numbers] * values).sum(axis=1).reshape(points.shape)
            return arriving * on.setting.evaluate(self.parts["source"], points, t)

        return on.weighted_mass(name, rate)

    def _check_signs(self, times: np.ndarray) -> None:
        """The factors may have either sign, so the rate and the kernel are checked whole, on a sample."""
        on, moments = self.on, times[:: max(1, len(times) // 16), None, None]
        sample = on.sample(90)
        on.setting.evaluate(self.flow.rate, on.sample(2000), moments)
        if not self.kernel.densities:
            here = {
                name: np.broadcast_to(values, sample.shape).ravel()
                for name, values in sample.place(on.setting.axes).items()
            }
            variables = {name: values[:, None] for name, values in here.items()}
            variables |= {name + SOURCE: values for name, values in here.items()} | {"t": moments}
            self.kernel(variables)


def _functions(panels: list[Panels]) -> int:
    return int(np.prod([axis.degree + 1 for axis in panels]))


def _basis(panels: list[Panels], x: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and the values of the tensor basis at points."""

    def tensor(first: Any, axis: int) -> Any:
        numbers, values = panels[axis].basis(x[axis])
        numbers = first[0][:, :, None] * panels[axis].size + numbers[:, None].astype(np.int32)
        return numbers.reshape(len(values), -1), (first[1][:, :, None] * values[:, None]).reshape(len(values), -1)

    numbers, values = panels[0].basis(x[0])
    return reduce(tensor, range(1, len(panels)), (numbers.astype(np.int32), values))


def _add_moments(rows: RowSum, dofs: np.ndarray, tested: np.ndarray, numbers: np.ndarray, values: np.ndarray) -> None:
    """`tested` is (cells, functions, points). `numbers` and `values` give the panels' basis at each point."""
    cells, _, points = tested.shape
    numbers, values = numbers.reshape(cells, points, -1), values.reshape(cells, points, -1)
    # A cell is taken once for each panel that it reaches into.
    pending = np.ones((cells, points), bool)
    while len(chosen := np.flatnonzero(pending.any(axis=1))):
        panel = numbers[chosen, pending[chosen].argmax(axis=1)]
        inside = numbers[chosen, :, 0] == panel[:, :1]
        rows.add_blocks(dofs[chosen], panel, (tested[chosen] * inside[:, None]) @ values[chosen])
        pending[chosen] &= ~inside
