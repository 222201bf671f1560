"""Finds where a coupling may have a peak that no sample would hit.

A formula is narrow where a sum inside it passes through 0, as z − 0.6 − 0.993 z_src does in a growth kernel, or
x − x_src − wind in a plume. That set is a *ridge*. The sum itself varies slowly, so its zeros are found however narrow
the kernel is. In the plane, a *peak* is a source at which two ridges cross.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np

from r0fem.assembly.kernels.coupling import PairFunction

# Newton's method takes one step for a straight ridge, and a few for a curved one.
_NEWTON_STEPS = 12
# As shares of the domain: the step of a difference quotient, and a step of Newton's method that ends it.
_DIFFERENCE = 1e-6
_ARRIVED = 1e-10
# Ridges that meet at a smaller angle than this, in radians, are parallel.
_PARALLEL = 1e-6
# Bounds the pairs of ridges that are tried.
_MOST_RIDGES = 12


def peaks(coupling: PairFunction, targets: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Targets and sources, both (axes, peaks), at which ridges cross inside the `bounds` (axes, 2).

    They are sought for each of the `targets` (axes, n). A source at the target itself is left out.
    """
    dim, count = targets.shape
    at_targets = coupling.sums(list(targets), list(targets))[:_MOST_RIDGES]
    crossing = [chosen for chosen in combinations(range(len(at_targets)), dim) if at_targets[list(chosen)].any()]
    if not crossing:
        return targets[:, :0], targets[:, :0]

    # Every choice of ridges is tried from every target at once.
    ridges = np.repeat(np.transpose(crossing), count, axis=1)
    starts = np.tile(targets, len(crossing))

    def sums(sources: np.ndarray) -> np.ndarray:
        return np.take_along_axis(coupling.sums(list(starts), list(sources)), ridges, axis=0)

    sources, arrived = _newton(sums, starts, bounds)
    is_elsewhere = (np.abs(sources - starts) > _ARRIVED * np.ptp(bounds, axis=1)[:, None]).any(axis=0)
    kept = arrived & is_elsewhere
    return starts[:, kept], sources[:, kept]


def _newton(
    function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Zeros (axes, n) of n functions within the bounds, and which of them were reached."""
    lengths = np.ptp(bounds, axis=1)[:, None]
    shifts = _DIFFERENCE * np.diag(lengths[:, 0])[:, :, None]
    x = start
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            values = function(x)
            # As (n, functions, axes), for coordinates in shares of the domain.
            slopes = np.array([function(x + shift) - values for shift in shifts]).T / _DIFFERENCE
            regular = np.abs(np.linalg.det(slopes)) > _PARALLEL * np.linalg.norm(slopes, axis=2).prod(axis=1)
            steps = np.zeros(x.shape)
            steps[:, regular] = np.linalg.solve(slopes[regular], values.T[regular, :, None])[..., 0].T
            before = x
            x = np.clip(x - steps * lengths, bounds[:, :1], bounds[:, 1:])
            if (np.abs(x - before) <= _ARRIVED * lengths).all():
                break
    return x, regular & (np.abs(steps) <= _ARRIVED).all(axis=0)
