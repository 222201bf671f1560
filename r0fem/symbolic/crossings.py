"""Where a piecewise function changes its piece, by sampling and bisection."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from r0fem.symbolic.expression import Expression, Values

Labelling = Callable[[np.ndarray, np.ndarray], np.ndarray]


_MOST_CROSSINGS = 200_000


def labels(switches: Sequence[Expression], values: Values, shape: tuple[int, ...]) -> np.ndarray:
    """One integer at each point, which differs wherever a switch differs."""
    total: Any = np.zeros(shape, np.int64)
    for switch in switches:
        total = total * 1_000_003 + np.asarray(switch(values), np.int64)
    return total


def crossings(label: Labelling, count: int, samples: np.ndarray, halvings: int = 44) -> tuple[np.ndarray, np.ndarray]:
    """The items, and the places along them, at which the label changes; sorted by item and place."""
    found = label(np.arange(count), np.broadcast_to(samples[:, None], (len(samples), count)))
    at, item = np.nonzero(found[1:] != found[:-1])
    low, high, left, right = samples[at], samples[at + 1], found[at, item], found[at + 1, item]
    for _ in range(halvings if len(at) else 0):
        middle = (low + high) / 2
        there = label(item, middle[None])[0]
        # Both halves go on if the middle is in a third piece.
        lower = there != left
        upper = (there != right) & (~lower | (len(item) < _MOST_CROSSINGS))
        item, low, high, left, right = (
            np.concatenate([first[lower], second[upper]])
            for first, second in ((item, item), (low, middle), (middle, high), (left, there), (there, right))
        )
    order = np.lexsort((high, item))
    return item[order], high[order]


def jumps(value: Labelling, count: int, samples: np.ndarray) -> np.ndarray:
    """The sorted places at which any of `count` functions jumps: a step that stands out, and survives bisection."""

    def finite(line: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(value(line, x), posinf=0, neginf=0)

    sampled = finite(np.arange(count)[:, None], samples[None])
    steps = np.diff(sampled)
    # Measured against the slope on either side, so that a small jump shows on a steep function.
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(steps, ((0, 0), (2, 2)), mode="reflect"), 5, axis=1)
    _, lesser, usual, greater, _ = np.moveaxis(np.sort(windows, axis=2), 2, 0)
    odd, spread = np.abs(steps - usual), np.minimum(usual - lesser, greater - usual)
    line, at = np.nonzero(odd > 4 * spread + 1e-11 * np.abs(sampled).max())
    slope = usual[line, at] / (samples[1] - samples[0])
    low, high, left, right, size = samples[at], samples[at + 1], sampled[line, at], sampled[line, at + 1], odd[line, at]
    for _ in range(50):
        if not len(line):
            break
        middle = (low + high) / 2
        there, drift = finite(line, middle), slope * (middle - low)
        lower = np.abs(there - left - drift) > np.abs(right - there - drift)
        low, left = np.where(lower, low, middle), np.where(lower, left, there)
        high, right = np.where(lower, middle, high), np.where(lower, there, right)
        kept = np.abs(right - left - drift) > 0.1 * size
        line, low, high, left, right, size, slope = (part[kept] for part in (line, low, high, left, right, size, slope))
    return np.sort(high)
