"""The places and times at which a mesh or a time grid must have a node."""

from __future__ import annotations

import numpy as np

from r0fem.messages import ModelError, notify
from r0fem.model.features import breaks_along, distinct, scatter, stand_ins
from r0fem.model.system import Flow, System

_ECHOED_BREAKS = 24


def ranges(system: System) -> dict[str, tuple[float, float]]:
    return dict(zip(system.axes, system.bounds, strict=True)) | ({"t": (0.0, system.period)} if system.period else {})


def find_breaks(system: System) -> dict[str, np.ndarray]:
    coefficients, every = system.coefficients(), ranges(system)
    found = {name: breaks_along(coefficients, name, *ends, every) for name, ends in every.items()}
    found = {name: distinct([*places, *system.breaks.get(name, ())], *every[name]) for name, places in found.items()}
    if system.period and 2 < len(found["t"]) <= _ECHOED_BREAKS:
        # A delay echoes a jump: later in the eigenfunction, and earlier in the reproductive value.
        flows = [part for part in (*system.infected.parts, *system.background.parts) if isinstance(part, Flow)]
        lags = [
            flow.delay.low({})
            for flow in flows
            if flow.delay and not flow.delay.weight and not flow.delay.low.variables
        ]
        echoes = np.add.outer(found["t"], [0.0, *lags, *(-lag for lag in lags)]) % system.period
        found["t"] = _apart(found["t"], echoes.ravel())
    return found


def _apart(nodes: np.ndarray, extra: np.ndarray) -> np.ndarray:
    for place in extra:
        if np.abs(nodes - place).min() > 1e-9 * np.ptp(nodes):
            nodes = np.sort(np.append(nodes, place))
    return nodes


def warn_unless_periodic(system: System, period: float) -> None:
    every = ranges(system)
    for coefficient in system.coefficients():
        formula = coefficient.formula
        smooth = "t" in formula.variables and not any("t" in switch.variables for switch in formula.switches)
        if not smooth or len(breaks_along([coefficient], "t", 0, period, every)) > 2:
            continue
        values = stand_ins(formula, scatter(16, every))
        # A wave must go on smoothly. Anything else is meant for one period, and need only end where it starts.
        waves = any(node.function in (np.sin, np.cos) and "t" in node.variables for node in formula.nodes)
        seam = np.array([[0.0], [1e-3 * waves]]) * period
        try:
            size, first, later = (
                np.abs(formula(values)).max(),
                formula(values | {"t": seam}),
                formula(values | {"t": seam + period}),
            )
        except ModelError:
            continue
        if np.any(np.abs(first - later) > 1e-6 * size):
            notify(
                f"{coefficient.place}: {coefficient.text} does not repeat with the period {period:g}. "
                f"Its values for t in [0, {period:g}) are used for every period."
            )
