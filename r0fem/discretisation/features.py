"""What the coefficients ask of a mesh before any solve: nodes at their jumps, and cells that see their peaks."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from r0fem.discretisation.cutting import crossings, jumps, label_changes, labels
from r0fem.discretisation.grid import Grid
from r0fem.discretisation.panels import misfit_matrix
from r0fem.discretisation.points import Cells, at_reference, labelling
from r0fem.discretisation.triangles import Triangles
from r0fem.model.coefficient import ZONE, Coefficient
from r0fem.model.formula import Formula, Values, apply, constant, variable
from r0fem.model.scope import SOURCE

Ranges = Mapping[str, tuple[float, float]]
_LINE_SAMPLES = 4096
_MOST_BREAKS = 5000
_SAMPLES_ACROSS = {1: 16384, 2: 400}
_FIT_DEGREE = 13
_FEWEST_SAMPLES = 28


def scatter(count: int, ranges: Ranges) -> dict[str, np.ndarray]:
    """`count` values for each variable, evenly but not regularly spread over their box."""
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])
    fractions = (np.outer(steps, np.arange(1, count + 1)) + 0.1) % 1
    return {name: low + (high - low) * fractions[at % 8] for at, (name, (low, high)) in enumerate(ranges.items())}


def stand_ins(formula: Formula, values: dict[str, Any]) -> dict[str, Any]:
    """Complete the variables: the first zone, and densities of 1."""
    return {name: values.get(name, 0 if name.startswith(ZONE) else np.float64(1)) for name in formula.variables}


def breaks_along(coefficients: Iterable[Coefficient], name: str, low: float, high: float, others: Ranges) -> np.ndarray:
    """The ends, and the values of a variable at which a coefficient jumps or kinks whatever the others are."""
    found, samples = [np.empty(0)], np.linspace(low, high, _LINE_SAMPLES + 1)
    nodes = dict.fromkeys(node for coefficient in coefficients for node in coefficient.formula.nodes)
    for node in nodes:
        for used in node.variables & {name, name + SOURCE}:
            if node.pieces and node.variables == {used}:
                switch = Formula(node.pieces, node.arguments, node.variables)
                # Inner breaks join the samples, so that a narrow window such as abs(x - 1) < 1e-6 is found.
                tried = np.union1d(samples, np.concatenate(found))
                places = crossings(partial(_label_along, switch, used), 1, tried, 54)[1]
                found.append(places if len(places) <= _MOST_BREAKS else places[:0])
            elif node.opaque:
                found.append(_jumps(node, used, low, high, others))
    return distinct(np.concatenate(found), low, high)


def _label_along(switch: Formula, name: str, _: np.ndarray, x: np.ndarray) -> np.ndarray:
    return labels([switch], {name: x}, x.shape)


def distinct(places: Any, low: float, high: float) -> np.ndarray:
    """The ends and the places between them, without near duplicates."""
    slack = 2e-14 * max(abs(low), abs(high))
    places = np.sort(places)
    places = places[(places > low + slack) & (places < high - slack)]
    return np.concatenate([[low], places[np.diff(places, prepend=-np.inf) > slack], [high]])


def _jumps(function: Formula, along: str, low: float, high: float, others: Ranges) -> np.ndarray:
    """Where a user's function jumps on several lines at once, found from its values alone."""
    ranges = _ranges_of(function, others)
    ranges.pop(along, None)
    found = []
    for count, samples in ((8, 16384), (400, 800)) if ranges else ((1, 65536),):
        lines = scatter(count, ranges)

        def value(line: np.ndarray, x: np.ndarray, lines: dict[str, np.ndarray] = lines) -> np.ndarray:
            values = stand_ins(function, {name: places[line] for name, places in lines.items()} | {along: x})
            return np.broadcast_to(function(values), np.broadcast_shapes(line.shape, x.shape))

        places = jumps(value, count, low + (high - low) * np.linspace(1e-9, 1 - 1e-9, samples))
        found.append(places[1:][np.diff(places) < 1e-14 * max(abs(low), abs(high))] if ranges else places)
    places = np.unique(np.concatenate(found))
    return places if len(places) <= _MOST_BREAKS else places[:0]


def _ranges_of(formula: Formula, ranges: Ranges) -> dict[str, tuple[float, float]]:
    plain = {name: name.removesuffix(SOURCE) for name in sorted(formula.variables)}
    return {name: ranges[axis] for name, axis in plain.items() if axis in ranges}


def moving_switches(formulas: Iterable[Formula], axes: Collection[str]) -> list[Formula]:
    """The switches that travel through the domain with time."""
    known = {*axes, "t", ZONE}
    switches = (switch for formula in formulas for switch in formula.switches)
    return [switch for switch in switches if switch.variables - {ZONE} > {"t"} and switch.variables <= known]


def spatial_switches(coefficients: Iterable[Coefficient], axes: Sequence[str], mesh: Cells) -> list[Formula]:
    """The switches that may run through cells. A source's coordinates count as a place too."""
    found = []
    for node in dict.fromkeys(node for coefficient in coefficients for node in coefficient.formula.nodes):
        for suffix in ("", SOURCE):
            used = node.variables - {ZONE + suffix}
            if node.pieces and used <= {axis + suffix for axis in axes} and len(used) > isinstance(mesh, Grid):
                switch = Formula(node.pieces, node.arguments, node.variables)
                found.append(_at_target(switch) if suffix else switch)
    return found


def same_switches(first: list[Formula], second: list[Formula], place: Values) -> bool:
    """Whether two lists of switches, of one model with other parameters, compare the same quantities."""
    sides = [[side for switch in switches for side in switch.arguments] for switches in (first, second)]
    pairs = zip(*sides, strict=True)
    return len(sides[0]) == len(sides[1]) and all(np.array_equal(a(place), b(place)) for a, b in pairs)


def _at_target(switch: Formula) -> Formula:
    """The switch with the source's variables renamed as the target's."""

    def renamed(side: Formula) -> Formula:
        names = sorted(side.variables)
        arguments = (variable(name.removesuffix(SOURCE)) for name in names)
        return apply(lambda *values: side(dict(zip(names, values, strict=True))), *arguments)

    sides = tuple(map(renamed, switch.arguments))
    return Formula(switch.function, sides, frozenset().union(*(side.variables for side in sides)))


def fitted(
    mesh: Triangles, switches: list[Formula], axes: Sequence[str], breaks: Mapping[str, list[float]]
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


def _cut(mesh: Triangles, switch: Formula, axes: Sequence[str]) -> Triangles:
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
    switches = spatial_switches(coefficients, axes, mesh)
    while formulas:
        marks = _unresolved(mesh, formulas, switches, axes, others, float(np.clip(30 * tol, 1e-7, 1e-3)))
        if not any(marked.any() for marked in marks):
            break
        mesh = mesh.refined(marks)
    return mesh


def _is_local(formula: Formula, axes: Sequence[str]) -> bool:
    """Whether a factor varies along the axes, and at one end of a kernel only."""
    ends = {name.endswith(SOURCE) for name in formula.variables if name.removesuffix(SOURCE) in axes}
    return len(ends) == 1


def _unresolved(
    mesh: Cells, formulas: list[Formula], switches: list[Formula], axes: Sequence[str], others: Ranges, limit: float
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
            extra = {name: values[:, None, None] for name, values in scatter(6, _ranges_of(formula, others)).items()}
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
