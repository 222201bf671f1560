"""The root of an increasing function that is costly to evaluate.

SciPy's bracketing methods need a bracket first, and cannot use a known slope. With the slope from a similar
problem, a secant method is done in two or three evaluations.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

# Bisection alone would get to round-off in fewer.
_MOST_EVALUATIONS = 80
# Until there is a bracket, a step may be this many times the last.
_FASTEST_GROWTH = 10
# Where the function seems flat or falling, the next step is this many times as long.
_FLAT_STRETCH = 4


class Root(NamedTuple):
    """Where the function is 0, and its slope there."""

    place: float
    slope: float


def increasing_root(
    function: Callable[[float], float],
    start: float,
    slope: float,
    is_close: Callable[[float, float], bool],
    known: Mapping[float, float] | None = None,
    floor: float = -np.inf,
) -> Root | None:
    """Secant steps, safeguarded as in Brent, "Algorithms for minimization without derivatives".

    is_close(x, step) says when a step is short enough to stop. `known` holds values at hand, and x stays above
    `floor`. The function's last call is at the root returned. None means that no change of sign was found.
    """
    values = dict(known or {})
    x = start
    previous = min(values, key=lambda place: abs(place - start), default=None)
    last_step = np.inf
    step_before_last = np.inf
    for _ in range(_MOST_EVALUATIONS):
        value = function(x)
        values[x] = value
        if previous is not None:
            secant = (value - values[previous]) / (x - previous) if x != previous else np.nan
            slope = secant if 0 < secant < np.inf else slope / _FLAT_STRETCH
        low = max((place for place, there in values.items() if there < 0), default=-np.inf)
        high = min((place for place, there in values.items() if there > 0), default=np.inf)
        # The slope that was given is only a guess, so it cannot end the search.
        if value == 0 or is_close(x, high - low) or (previous is not None and is_close(x, value / slope)):
            return Root(x, slope)

        longest = _FASTEST_GROWTH * last_step
        following = x - float(np.clip(value / slope, -longest, longest))
        makes_headway = low < following < high and abs(following - x) <= step_before_last / 2
        if np.isfinite(high - low) and not makes_headway:
            following = (low + high) / 2
        if not following > floor:
            following = floor + (x - floor) / _FLAT_STRETCH
        if following == x:
            return Root(x, slope)
        if not np.isfinite(following):
            return None
        step_before_last = last_step
        last_step = abs(following - x)
        previous = x
        x = following
    return None
