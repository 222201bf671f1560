"""What the coefficients ask of a mesh before any solve: nodes at their jumps, and cells that see their peaks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from r0fem.assembly.cutting import label_changes
from r0fem.assembly.quadrature import labelling
from r0fem.model.coefficient import ZONE, Coefficient
from r0fem.model.features import Ranges, moving_switches, ranges_of, scatter, spatial_switches, stand_ins
from r0fem.model.scope import SOURCE
from r0fem.spaces.panels import misfit_matrix
from r0fem.spaces.points import Cells, at_reference
from r0fem.spaces.triangles import Triangles
from r0fem.symbolic.crossings import crossings, labels
from r0fem.symbolic.expression import Expression, apply, constant, variable

_SAMPLES_ACROSS = {1: 16384, 2: 400}
_FIT_DEGREE = 13
_FEWEST_SAMPLES = 28


def fitted(
    mesh: Triangles, switches: list[Expression], axes: Sequence[str], breaks: Mapping[str, list[float]]
) -> Triangles:
    """Cut the mesh along the breaks and each switch that is a straight line. Curves get rules of their own."""
    for axis in axes:
        for place in breaks.get(axis, ()):
            mesh = _cut(mesh, apply(np.less, variable(axis), constant(place)), axes)
    corners = zip(axes, mesh.points.min(axis=0), mesh.points.max(axis=0), strict=True)
    probes = np.array(list(scatter(12, {axis: (low, high) for axis, low, high in corners}).values()))
    linear = np.linalg.qr(np.vstack([np.ones(12), probes - probes.mean(axis=1, keepdims=True)]).T)[0]
    for switch in switches:
        if ZONE in switch.variables:
            continue
        sides = [np.broadcast_to(side(dict(zip(axes, probes, strict=True))), 12) for side in switch.arguments]
        if len(sides) == 2 and not all(side.name for side in switch.arguments):
            sides = [sides[0] - sides[1]]
        if all(np.abs(side - linear @ (linear.T @ side)).max() <= 1e-10 * np.ptp(side) for side in sides):
            mesh = _cut(mesh, switch, axes)
    return mesh


def _cut(mesh: Triangles, switch: Expression, axes: Sequence[str]) -> Triangles:
    def label(sides: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        rows = [at_reference(mesh, *mesh.along_sides(sides, row)).place(axes) for row in fractions]
        return np.concatenate([labels([switch], place, (1, len(sides))) for place in rows])

    def found(count: int) -> tuple[np.ndarray, np.ndarray]:
        sides, fractions = crossings(label, count, np.array([1e-7, 1 - 1e-7]), 52)
        # Along a side that lies on the line, round-off decides the label: it is not cut.
        ends = np.array([fractions - 1e-5, fractions + 1e-5, np.full(len(sides), 1e-7), np.full(len(sides), 1 - 1e-7)])
        before, after, start, end = label(sides, ends)
        clean = (before == start) & (after == end)
        return sides[clean], fractions[clean]

    return mesh.cut(found)


def resolved(mesh: Any, coefficients: Sequence[Coefficient], axes: Sequence[str], others: Ranges, tol: float) -> Any:
    """Refine until no coefficient has a peak that a cell's quadrature could step over.

    Dense samples, at a fixed spacing, must fit a polynomial that two quadrature rules would tell apart.
    """
    factors = (factor for coefficient in coefficients for factor in coefficient.formula.factors())
    formulas = list(dict.fromkeys(factor for factor in factors if _is_local(factor, axes)))
    formulas = [formula for formula in formulas if not moving_switches([formula], [*axes, *others])]
    switches = spatial_switches(coefficients, axes, mesh.is_tensor_grid)
    while formulas:
        marks = _unresolved(mesh, formulas, switches, axes, others, float(np.clip(30 * tol, 1e-7, 1e-3)))
        if not any(marked.any() for marked in marks):
            break
        mesh = mesh.refined(marks)
    return mesh


def _is_local(formula: Expression, axes: Sequence[str]) -> bool:
    """Whether a factor varies along the axes, and at one end of a kernel only."""
    ends = {name.endswith(SOURCE) for name in formula.variables if name.removesuffix(SOURCE) in axes}
    return len(ends) == 1


def _unresolved(
    mesh: Cells,
    formulas: list[Expression],
    switches: list[Expression],
    axes: Sequence[str],
    others: Ranges,
    limit: float,
) -> list[np.ndarray]:
    cells, dim = np.arange(mesh.count), mesh.dim
    corners = np.array(mesh.geometry(cells, mesh.shape.nodes(1)[..., None])[0])
    wanted = np.ptp(corners, axis=1) / np.ptp(corners, axis=(1, 2))[:, None] * _SAMPLES_ACROSS[dim]
    wanted = np.broadcast_to(wanted.max(axis=0), wanted.shape) if isinstance(mesh, Triangles) else wanted
    samples = _FEWEST_SAMPLES * 2 ** np.round(np.log2(np.maximum(wanted / _FEWEST_SAMPLES, 1))).astype(int)
    coarse = wanted >= _FEWEST_SAMPLES / 1.5
    misfits, sizes = np.zeros((len(formulas), dim, mesh.count)), np.zeros((len(formulas), mesh.count))
    hidden, cut = np.zeros(mesh.count, bool), np.zeros(mesh.count, bool)
    for counts in np.unique(samples[:, coarse.any(axis=0)], axis=1).T:
        group = cells[(samples == counts[:, None]).all(axis=0) & coarse.any(axis=0)]
        fits = [misfit_matrix(int(count), _FIT_DEGREE) for count in counts]
        in_cube = np.array(np.meshgrid(*(along for along, _ in fits), indexing="ij")).reshape(dim, -1, 1)
        points = at_reference(mesh, group, mesh.shape.from_cube(in_cube)[0])
        place = points.place(axes) | points.place(axes, SOURCE)
        if switches:
            cut[group] = np.ptp(labels(switches, place, points.shape), axis=0) != 0
            hidden[group] = cut[group] & ~label_changes(labelling(mesh, group, axes, switches), len(group), dim, 3).any(
                axis=0
            )
        for index, formula in enumerate(formulas):
            extra = {name: values[:, None, None] for name, values in scatter(6, ranges_of(formula, others)).items()}
            values = np.nan_to_num(formula(stand_ins(formula, extra | place)), posinf=0, neginf=0)
            values = np.broadcast_to(values, (6 if extra else 1, *points.shape)).reshape(-1, *counts, len(group))
            sizes[index, group] = np.abs(values).reshape(-1, len(group)).mean(axis=0)
            for axis, (_, basis) in enumerate(fits):
                lines = np.moveaxis(values, axis + 1, 0).reshape(len(basis), -1)
                misfits[index, axis, group] = (
                    np.abs(lines - basis @ (basis.T @ lines)).reshape(-1, len(group)).max(axis=0)
                )
    # A typical size, so that a singularity elsewhere hides nothing; a coefficient that is 0 but for a peak has none.
    typical = np.maximum(
        np.median(sizes[:, coarse.any(axis=0)], axis=1) if coarse.any() else 0, 1e-6 * sizes.max(axis=1)
    )
    rough = (misfits > limit * np.maximum(sizes, typical[:, None])[:, None]).any(axis=0)
    return [part > 0 for part in mesh.by_part(cells, list(coarse & (hidden | (rough & ~cut))))]
