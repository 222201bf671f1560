"""The root of an increasing function that is costly to evaluate."""

from collections.abc import Callable

import numpy as np

_EVALUATIONS = 80


def increasing_root(
    function: Callable[[float], float],
    start: float,
    slope: float,
    close: Callable[[float, float], bool],
    known: dict[float, float] | None = None,
    floor: float = -np.inf,
) -> tuple[float, float] | None:
    """The root and the slope there, by secant steps kept inside a bracket; None if no sign change is found.

    close(x, step) says when a step is small enough to stop. The function's last call is at the root returned.
    `known` holds values at hand, and x stays above `floor`.
    """
    values, x, step = dict(known or {}), start, np.inf
    last = min(values, key=lambda at: abs(at - start), default=None)
    steps = [np.inf]
    for _ in range(_EVALUATIONS):
        values[x] = value = function(x)
        if last is not None and np.isfinite(secant := (value - values[last]) / (x - last or np.nan)) and secant > 0:
            slope = secant
        elif last is not None:
            slope /= 4
        low = max((at for at, there in values.items() if there < 0), default=-np.inf)
        high = min((at for at, there in values.items() if there > 0), default=np.inf)
        if value == 0 or close(x, high - low) or (last is not None and close(x, value / slope)):
            return x, slope
        following = x - float(np.clip(value / slope, -10 * abs(step), 10 * abs(step)))
        steps.append(abs(step))
        # As in Brent's method, bisect when the secant leaves the bracket or stops making headway.
        if np.isfinite(high - low) and (not low < following < high or abs(following - x) > steps[-2] / 2):
            following = (low + high) / 2
        following = following if following > floor else floor + (x - floor) / 4
        if following == x or not np.isfinite(following):
            return (x, slope) if following == x else None
        last, step, x = x, following - x, following
    return None
