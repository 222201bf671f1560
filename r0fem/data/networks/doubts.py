"""Warnings of reaches that were likely meant to join. A misspelt node is a valid one, so nothing else would show it."""

from difflib import get_close_matches
from itertools import compress

import numpy as np
from scipy.sparse.csgraph import connected_components

from r0fem.data.networks.network import NetworkData
from r0fem.messages import notify, quoted

# Names are compared pair by pair, in networks that are small enough to have been typed.
_MOST_TYPED = 300
# One wrong letter in six leaves two names this much alike.
_ALIKE = 0.83


def warn_of_slips(network: NetworkData) -> None:
    count, piece = connected_components(network.graph(), directed=False)
    twins = _twins(network, piece) if network.course is None and len(network.nodes) <= _MOST_TYPED else []
    for free, other in twins:
        notify(
            f"only one reach ends at {quoted(free)}, so that is a free end. If it is meant to join {quoted(other)}, "
            "spell both alike."
        )
    if count > 1:
        sizes = np.bincount(piece)
        largest = int(np.argmax(sizes))
        inside, outside = (network.nodes[int(np.argmax(side))] for side in (piece == largest, piece != largest))
        remedy = "If they should join, look for a misspelt node or a missing reach."
        if network.course is not None:
            remedy = (
                "Lines join only where their end points coincide: snap them, and split a line where another enters."
            )
        notify(
            f"the network is in {count:,} pieces: no reach leads from {quoted(inside)} to {quoted(outside)}, "
            f"either way. Nobody drifts or diffuses from one piece to another. {remedy}"
        )


def _twins(network: NetworkData, piece: np.ndarray) -> list[tuple[str, str]]:
    """Each free end whose name is nearly that of a junction, or of any node in another piece."""
    found: dict[frozenset[str], tuple[str, str]] = {}
    for node in np.flatnonzero(network.degrees == 1).tolist():
        name = network.nodes[node]
        candidates = compress(network.nodes, (network.degrees > 1) | (piece != piece[node]))
        # Names that differ in a digit count through a series.
        folded = {other.casefold(): other for other in candidates if _digits(other) == _digits(name)}
        for match in get_close_matches(name.casefold(), folded, 1, _ALIKE):
            found.setdefault(frozenset((name, folded[match])), (name, folded[match]))
    return list(found.values())


def _digits(name: str) -> list[str]:
    return list(filter(str.isdigit, name))
