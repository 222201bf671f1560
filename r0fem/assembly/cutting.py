"""Finds where a piecewise function changes its piece, and makes quadrature rules that respect those lines.

Rules in 2D integrate line by line, after Saye, "High-order quadrature methods for implicitly defined
surfaces and volumes in hyperrectangles". A labelling maps (item numbers, points) to each point's piece.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from r0fem.spaces.elements import Cube, gauss, lattice
from r0fem.symbolic.crossings import Labelling, crossings

Batch = tuple[np.ndarray, np.ndarray, np.ndarray]
INSET = 1e-9
_AREA_TOLERANCE = 1e-8
_POINTS_PER_BATCH = 60_000


def segments(item: np.ndarray, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split `count` copies of [0, 1] at places: each piece's item, start and length."""
    item, starts = np.concatenate([np.arange(count), item]), np.concatenate([np.zeros(count), places])
    order = np.lexsort((starts, item))
    item, starts = item[order], starts[order]
    lengths = np.where(np.append(item[1:] == item[:-1], False), np.roll(starts, -1), 1.0) - starts
    return item[lengths > 0], starts[lengths > 0], lengths[lengths > 0]


def label_changes(label: Labelling, count: int, dim: int, samples: int, margin: float = -INSET) -> np.ndarray:
    """How often the label changes along each axis (dim × count) of a lattice on the unit cube and a margin."""
    points = lattice([np.linspace(-margin, 1 + margin, samples)] * dim)[..., None]
    changes = np.zeros((dim, count), int)
    for start in range(0, count, step := max(1, 200_000 // samples**dim)):
        items = np.arange(start, min(start + step, count))
        found = label(items, points).reshape(*[samples] * dim, -1)
        for axis in range(dim):
            changes[axis, items] = np.count_nonzero(np.diff(found, axis=axis), axis=tuple(range(dim)))
    return changes


def cut_rules(
    label: Labelling, count: int, dim: int, order: int, samples: int, margin: float = -INSET, depth: int = 0
) -> tuple[np.ndarray, Iterator[Batch]]:
    """Which of `count` unit cubes are cut, and batches (items, points, weights) that integrate over those.

    An item may stand in a batch more than once. A cube cut almost everywhere is not worth it and counts as whole.
    A curve that only grazes a cube slips between the samples, unless they reach a `margin` beyond it. A square
    with a corner or a tangent in it is quartered, up to `depth` times.
    """
    changes = label_changes(label, count, dim, samples, margin)
    cut = changes.any(axis=0) & ((dim == 1) | (changes.max(axis=0) <= max(3, samples // 2) * samples))
    along = np.linspace(INSET, 1 - INSET, samples * (3 if margin > 0 else 1))

    def batches() -> Iterator[Batch]:
        chosen = np.flatnonzero(cut)
        for start in range(0, len(chosen), step := max(1, _POINTS_PER_BATCH // (2 * order) ** dim)):
            items = chosen[start : start + step]
            if dim == 1:
                yield _interval_rule(label, items, order, along)
                continue
            swapped = changes[1, items] > changes[0, items]
            owners, points, weights = rule = _square_rule(label, items, swapped, order, along)
            if depth:
                agree = _agree(label, items, rule, _square_rule(label, items, swapped, order - 1, along))
                yield from _quartered(label, items[~agree], order, samples, margin, depth - 1)
                kept = np.isin(owners, items[agree])
                owners, points, weights = owners[kept], points[..., kept], weights[:, kept]
            if len(owners):
                yield owners, points, weights

    return cut, batches()


def _agree(label: Labelling, items: np.ndarray, *rules: Batch) -> np.ndarray:
    """Whether two rules give each item's pieces the same areas."""
    sums = (
        np.bincount(owners, (weights * np.cos(label(owners, points) % 9973)).sum(axis=0), items.max() + 1)[items]
        for owners, points, weights in rules
    )
    return np.abs(np.subtract(*sums)) < _AREA_TOLERANCE


def _quartered(
    label: Labelling, items: np.ndarray, order: int, samples: int, margin: float, depth: int
) -> Iterator[Batch]:
    corners = lattice([np.array([0.0, 0.5])] * 2)

    def placed(quarters: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return items[quarters // 4], corners[:, None, quarters % 4] + points / 2

    cut, batches = cut_rules(lambda *at: label(*placed(*at)), 4 * len(items), 2, order, samples, margin, depth)
    points, weights = Cube(2).rule(order)
    whole = [(np.flatnonzero(~cut), points[..., None], np.outer(weights, np.ones((~cut).sum())))]
    for quarters, points, weights in chain(whole if not cut.all() else [], batches):
        yield *placed(quarters, points), weights / 4


def _interval_rule(label: Labelling, items: np.ndarray, order: int, samples: np.ndarray) -> Batch:
    nodes, weights = gauss(order)
    item, starts, lengths = segments(
        *crossings(lambda at, s: label(items[at], s[None]), len(items), samples), len(items)
    )
    return items[item], (starts + np.outer(nodes, lengths))[None], np.outer(weights, lengths)


def _square_rule(label: Labelling, items: np.ndarray, swapped: np.ndarray, order: int, samples: np.ndarray) -> Batch:
    """Lines run along the first axis, or the second where `swapped`, so that they meet the cut steeply."""
    nodes, weights = gauss(order)

    def placed(item: np.ndarray, along: Any, across: Any) -> np.ndarray:
        return np.array([np.where(swapped[item], across, along), np.where(swapped[item], along, across)])

    def on_ends(at: np.ndarray, across: np.ndarray) -> np.ndarray:
        return label(items[at // 2], placed(at // 2, samples[-(at % 2)], across))

    at, places = crossings(on_ends, 2 * len(items), np.linspace(INSET, 1 - INSET, 8 * len(samples)))
    item, starts, lengths = segments(at // 2, places, len(items))
    item, across = np.repeat(item, order), (starts[:, None] + np.outer(lengths, nodes)).ravel()
    widths = np.outer(lengths, weights).ravel()

    def on_lines(line: np.ndarray, along: np.ndarray) -> np.ndarray:
        return label(items[item[line]], placed(item[line], along, across[line]))

    line, starts, lengths = segments(*crossings(on_lines, len(item), samples), len(item))
    points = placed(item[line], starts + np.outer(nodes, lengths), across[line])
    return _packed(items, item[line], points, np.outer(weights, lengths * widths[line]), 2 * order)


def _packed(items: np.ndarray, owner: np.ndarray, points: np.ndarray, weights: np.ndarray, width: int) -> Batch:
    """Gather the segments of an item into columns of `width` segments, padded with points of no weight."""
    counts = np.bincount(owner, minlength=len(items))
    columns = -(-counts // width)
    item = np.repeat(np.arange(len(items)), columns)
    within = (np.arange(len(item)) - np.repeat(np.cumsum(columns) - columns, columns)) * width + np.arange(width)[
        :, None
    ]
    real = within < counts[item]
    segment = (np.cumsum(counts) - counts)[item] + within * real
    return (
        items[item],
        points[:, :, segment].reshape(2, -1, len(item)),
        (weights[:, segment] * real).reshape(-1, len(item)),
    )
