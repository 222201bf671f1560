"""The places and times at which a mesh or a time grid must have a node."""

from __future__ import annotations

import numpy as np

from r0fem.messages import ModelError, notify
from r0fem.model.coefficient import Coefficient
from r0fem.model.features import breaks_along, stand_ins
from r0fem.model.place_breaks import with_echoes_of_places
from r0fem.model.reach_breaks import breaks_on_reaches
from r0fem.model.system import System
from r0fem.model.variants import scattered_labels
from r0fem.symbolic.breakpoints import distinct, scatter
from r0fem.symbolic.expression import Expression

# With more breaks in time than this, the steps are short already, and echoes would only multiply them.
_MOST_ECHOED = 24
# An echo within this share of the period from a node adds nothing but a sliver of a step.
_NEAREST_ECHO = 1e-9
# A coefficient is compared with itself a period later at this many places,
_SEAM_SAMPLES = 16
# and may differ by this share of its size, as it does where pi or the period is typed to seven digits.
_SEAM_TOLERANCE = 1e-6
# A wave is compared again this share of the period later, which tests its slope.
_JUST_AFTER = 1e-3


def ranges(system: System) -> dict[str, tuple[float, float]]:
    """The interval of each axis, and of t if there is a period."""
    found = dict(zip(system.axes, system.bounds, strict=True))
    if system.period:
        found["t"] = (0.0, system.period)
    return found


def find_breaks(system: System) -> dict[str, np.ndarray]:
    """For each axis and for t: the ends, the user's breaks, pulses, and where a coefficient jumps or kinks; sorted.

    Those of a network are positions.
    """
    coefficients = system.coefficients()
    intervals = ranges(system)
    pulses = system.infected.pulses + system.background.pulses
    found = {}
    for name, (low, high) in intervals.items():
        if name == "t" and system.is_discrete:
            found[name] = np.arange(high + 1)
            continue
        places = breaks_along(coefficients, name, low, high, intervals, system.groups)
        found[name] = distinct([*places, *system.breaks.get(name, ()), *(pulses if name == "t" else ())], low, high)
    found = with_echoes_of_places(found, system, intervals)
    if system.network:
        found["x"] = breaks_on_reaches(system, system.network, found["x"])
    if system.period and (pulses or _has_inner_breaks(found["t"])) and len(found["t"]) <= _MOST_ECHOED:
        found["t"] = _with_echoes(found["t"], _fixed_lags(system), system.period)
    return found


def _has_inner_breaks(breaks: np.ndarray) -> bool:
    return len(breaks) > 2


def _fixed_lags(system: System) -> np.ndarray:
    """The delays that are one constant lag."""
    delays = [flow.delay for flow in system.infected.flows + system.background.flows if flow.delay]
    return np.array([delay.low({}) for delay in delays if not delay.weight and not delay.low.variables])


def _with_echoes(times: np.ndarray, lags: np.ndarray, period: float) -> np.ndarray:
    """A delay echoes a jump: later in the eigenfunction, and earlier in the reproductive value."""
    echoes = np.add.outer(times, np.concatenate([lags, -lags])) % period
    for echo in echoes.ravel():
        if np.abs(times - echo).min() > _NEAREST_ECHO * period:
            times = np.sort(np.append(times, echo))
    return times


def warn_unless_periodic(system: System, period: float) -> None:
    """Warn of each coefficient that is smooth in time but does not repeat. One with jumps may jump at the seam too."""
    for coefficient in system.coefficients():
        if _varies_smoothly(coefficient, period, system) and not _repeats(coefficient.formula, period, system):
            notify(
                f"{coefficient.place}: {coefficient.text} does not repeat with the period {period:g}. "
                f"Its values for t in [0, {period:g}) are used for every period."
            )


def _varies_smoothly(coefficient: Coefficient, period: float, system: System) -> bool:
    if "t" not in coefficient.variables or any("t" in switch.variables for switch in coefficient.formula.switches):
        return False
    # A Python function has no switches, but may jump all the same.
    return not _has_inner_breaks(breaks_along([coefficient], "t", 0, period, ranges(system), system.groups))


def _repeats(formula: Expression, period: float, system: System) -> bool:
    """A wave must go on smoothly. Anything else is meant for one period, and need only end where it starts."""
    count = max([_SEAM_SAMPLES, *(group.count for group in system.groups)])
    values = stand_ins(formula, scatter(count, ranges(system)) | scattered_labels(count, system.groups))
    is_wave = any(node.operation.oscillates for node in formula.nodes if node.operation and "t" in node.variables)
    seam = period * np.array([0.0, _JUST_AFTER] if is_wave else [0.0])[:, None]
    try:
        size = np.abs(formula(values)).max()
        mismatch = formula(values | {"t": seam}) - formula(values | {"t": seam + period})
    except ModelError:
        # A Python function need not be defined beyond its period.
        return True
    return not np.any(np.abs(mismatch) > _SEAM_TOLERANCE * size)
