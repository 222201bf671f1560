"""Discrete functions that can be evaluated anywhere, and the variables that coefficients see."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from r0fem.model.coefficient import Coefficient
from r0fem.model.scope import SOURCE
from r0fem.spaces.points import Points, Space
from r0fem.spaces.timegrid import TimeGrid


@dataclass(frozen=True, eq=False)
class Function:
    """A whole compartment: `values` has a row for each unknown and a column for each time node."""

    space: Space
    time: TimeGrid
    values: np.ndarray

    def nodal(self, points: Points, columns: Any = None) -> np.ndarray:
        """The values (time nodes, points, cells); `columns` (time nodes × k) combines the time nodes first."""
        dofs = self.space.dofs(points.cells)
        local = (
            self.values[dofs] * (dofs >= 0)[..., None] if len(self.values) else np.zeros((*dofs.shape, self.time.size))
        )
        local = local if columns is None else local @ columns
        table = points.table(self.space.degree, derivatives=False)[0]
        return table[..., 0].T @ local.T if table.shape[-1] == 1 else np.einsum("iqc,cit->tqc", table, local)

    def at(self, points: Points, t: Any) -> np.ndarray:
        """The values at one time, or at times shaped as (times, 1, 1), or at one time for each of single points."""
        if self.time.steady:
            return self.nodal(points)[0]
        numbers, basis = self.time.basis(np.ravel(t))
        if np.ndim(t) == 2:
            return (self.nodal(points)[numbers, 0, np.arange(len(numbers))[:, None]] * basis).sum(axis=1)[None]
        columns = np.zeros((self.time.size, len(numbers)))
        columns[numbers, np.arange(len(numbers))[:, None]] = basis
        values = self.nodal(points, columns)
        return values if np.ndim(t) else values[0]


@dataclass(frozen=True)
class Setting:
    """The axes, and the disease-free densities. A density that is not known yet counts as 1."""

    axes: tuple[str, ...]
    constants: Mapping[str, float] = field(default_factory=dict)
    background: Mapping[str, Function] = field(default_factory=dict)

    def variables(self, points: Points, t: Any, densities: Collection[str], source: bool = False) -> dict[str, Any]:
        values = points.place(self.axes) | (points.place(self.axes, SOURCE) if source else {}) | {"t": t}
        for name in densities:
            function = self.background.get(name.removesuffix(SOURCE))
            values[name] = np.float64(1) if function is None else function.at(points, t)
        return values

    def evaluate(self, coefficient: Coefficient, points: Points, t: Any) -> Any:
        """A coefficient at points, which also stand for a kernel's source."""
        if not coefficient.variables:
            return coefficient({})
        source = any(name.endswith(SOURCE) for name in coefficient.variables)
        variables = self.variables(points, t, coefficient.densities, source)
        values = coefficient(variables)
        if points.on_facet is None or not coefficient.signed or not coefficient.variables.intersection(self.axes):
            return values
        # Unless it jumps here, both cells must see one velocity, and a flow that stalls must see exactly 0.
        exact = coefficient.formula(variables | dict(zip(self.axes, points.on_facet, strict=True)))
        deeper = {axis: 2 * inner - on for axis, inner, on in zip(self.axes, points.x, points.on_facet, strict=True)}
        slope = np.abs(coefficient.formula(variables | deeper) - values)
        return np.where(np.abs(exact - values) <= 10 * slope, exact, values)

    def varies_in_time(self, coefficient: Coefficient) -> bool:
        moving = any(not function.time.steady for function in self.background.values())
        return "t" in coefficient.variables or (moving and bool(coefficient.densities))
