"""Chooses between Direct and Root, and where the work is done."""

from dataclasses import replace

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.direct import direct
from r0fem.eigen.eigenpair import Eigenpair
from r0fem.eigen.root import forecast, root
from r0fem.eigen.survival import Persists

METHODS = ("auto", "root", "direct")
_WIDEST_SWING = 12.0
_GATHERED_UNKNOWNS = 400


def dominant(
    pencil: Pencil, tol: float, method: str, previous: Eigenpair | None = None, both: bool = True
) -> Eigenpair:
    """R0 of a pencil. `previous` is the pair of a similar one, whose method and value are tried first."""
    layout = pencil.layout
    if pencil.time.steady:
        return replace(direct(pencil, tol, both), method="steady")
    if layout.comm.size == 1 or layout.size > _GATHERED_UNKNOWNS:
        return _periodic(pencil, tol, method, previous, both)
    # Stepping a small system is all latency, so one rank does it.
    whole, own, found = pencil.whole(), slice(layout.start, layout.stop), None
    try:
        with layout.comm.together():
            if layout.comm.rank == 0:
                pair = _periodic(whole, tol, method, previous, both)
                found = pair.value, pair.right, pair.left, pair.error, pair.method, pair.pencil.gauge
    except Persists as persists:
        raise Persists(persists.grows, None if persists.witness is None else persists.witness[own]) from None
    value, right, left, error, used, gauge = layout.comm.broadcast(found)
    return Eigenpair(replace(pencil, gauge=gauge), value, right[own], left[own], error, used)


def _periodic(pencil: Pencil, tol: float, method: str, previous: Eigenpair | None, both: bool) -> Eigenpair:
    guess = previous.value if previous and previous.error < 1e-2 else None
    if method == "direct":
        levels = forecast(pencil).levels
        return direct(pencil, tol, both, levels=levels * (np.ptp(levels) > _WIDEST_SWING))
    if method == "root" or (previous.method == "root" if previous else np.ptp(forecast(pencil).levels) > _WIDEST_SWING):
        return root(pencil, tol, guess)
    try:
        pair = direct(pencil, tol, both)
    except np.linalg.LinAlgError:
        return root(pencil, tol, guess)
    if pair.value == 0 or (pair.error <= max(10 * tol, 1e-10) and pair.is_positive):
        return pair
    try:
        other = root(pencil, tol, guess)
    except np.linalg.LinAlgError:
        return pair
    return min(pair, other, key=lambda found: (not found.is_positive, found.error))
