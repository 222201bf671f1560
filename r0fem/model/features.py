"""Where the coefficients of a model jump or kink."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from r0fem.model.coefficient import ZONE, Coefficient
from r0fem.model.scope import SOURCE
from r0fem.symbolic.crossings import crossings, jumps, labels
from r0fem.symbolic.expression import Expression, Values, apply, variable

Ranges = Mapping[str, tuple[float, float]]


_LINE_SAMPLES = 4096


_MOST_BREAKS = 5000


def scatter(count: int, ranges: Ranges) -> dict[str, np.ndarray]:
    """`count` values for each variable, evenly but not regularly spread over their box."""
    steps = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])
    fractions = (np.outer(steps, np.arange(1, count + 1)) + 0.1) % 1
    return {name: low + (high - low) * fractions[at % 8] for at, (name, (low, high)) in enumerate(ranges.items())}


def stand_ins(formula: Expression, values: dict[str, Any]) -> dict[str, Any]:
    """Complete the variables: the first zone, and densities of 1."""
    return {name: values.get(name, 0 if name.startswith(ZONE) else np.float64(1)) for name in formula.variables}


def breaks_along(coefficients: Iterable[Coefficient], name: str, low: float, high: float, others: Ranges) -> np.ndarray:
    """The ends, and the values of a variable at which a coefficient jumps or kinks whatever the others are."""
    found, samples = [np.empty(0)], np.linspace(low, high, _LINE_SAMPLES + 1)
    nodes = dict.fromkeys(node for coefficient in coefficients for node in coefficient.formula.nodes)
    for node in nodes:
        for used in node.variables & {name, name + SOURCE}:
            if node.pieces and node.variables == {used}:
                switch = Expression(node.pieces, node.arguments, node.variables)
                # Inner breaks join the samples, so that a narrow window such as abs(x - 1) < 1e-6 is found.
                tried = np.union1d(samples, np.concatenate(found))
                places = crossings(partial(_label_along, switch, used), 1, tried, 54)[1]
                found.append(places if len(places) <= _MOST_BREAKS else places[:0])
            elif node.opaque:
                found.append(_jumps(node, used, low, high, others))
    return distinct(np.concatenate(found), low, high)


def _label_along(switch: Expression, name: str, _: np.ndarray, x: np.ndarray) -> np.ndarray:
    return labels([switch], {name: x}, x.shape)


def distinct(places: Any, low: float, high: float) -> np.ndarray:
    """The ends and the places between them, without near duplicates."""
    slack = 2e-14 * max(abs(low), abs(high))
    places = np.sort(places)
    places = places[(places > low + slack) & (places < high - slack)]
    return np.concatenate([[low], places[np.diff(places, prepend=-np.inf) > slack], [high]])


def _jumps(function: Expression, along: str, low: float, high: float, others: Ranges) -> np.ndarray:
    """Where a user's function jumps on several lines at once, found from its values alone."""
    ranges = ranges_of(function, others)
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


def ranges_of(formula: Expression, ranges: Ranges) -> dict[str, tuple[float, float]]:
    plain = {name: name.removesuffix(SOURCE) for name in sorted(formula.variables)}
    return {name: ranges[axis] for name, axis in plain.items() if axis in ranges}


def moving_switches(formulas: Iterable[Expression], axes: Collection[str]) -> list[Expression]:
    """The switches that travel through the domain with time."""
    known = {*axes, "t", ZONE}
    switches = (switch for formula in formulas for switch in formula.switches)
    return [switch for switch in switches if switch.variables - {ZONE} > {"t"} and switch.variables <= known]


def spatial_switches(coefficients: Iterable[Coefficient], axes: Sequence[str], tensor_grid: bool) -> list[Expression]:
    """The switches that may run through cells. A source's coordinates count as a place too."""
    found = []
    for node in dict.fromkeys(node for coefficient in coefficients for node in coefficient.formula.nodes):
        for suffix in ("", SOURCE):
            used = node.variables - {ZONE + suffix}
            if node.pieces and used <= {axis + suffix for axis in axes} and len(used) > tensor_grid:
                switch = Expression(node.pieces, node.arguments, node.variables)
                found.append(_at_target(switch) if suffix else switch)
    return found


def same_switches(first: list[Expression], second: list[Expression], place: Values) -> bool:
    """Whether two lists of switches, of one model with other parameters, compare the same quantities."""
    sides = [[side for switch in switches for side in switch.arguments] for switches in (first, second)]
    pairs = zip(*sides, strict=True)
    return len(sides[0]) == len(sides[1]) and all(np.array_equal(a(place), b(place)) for a, b in pairs)


def _at_target(switch: Expression) -> Expression:
    """The switch with the source's variables renamed as the target's."""

    def renamed(side: Expression) -> Expression:
        names = sorted(side.variables)
        arguments = (variable(name.removesuffix(SOURCE)) for name in names)
        return apply(lambda *values: side(dict(zip(names, values, strict=True))), *arguments)

    sides = tuple(map(renamed, switch.arguments))
    return Expression(switch.function, sides, frozenset().union(*(side.variables for side in sides)))
