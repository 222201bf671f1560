"""Batched assembly: a whole batch of element matrices is one dense matrix product."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from r0fem.linalg.scatter import RowSum, condensed, vector_sum
from r0fem.linalg.sparse import Sparse
from r0fem.spaces.dofmap import DofMap
from r0fem.spaces.points import Points

VALUE = 0


@dataclass(frozen=True)
class Integrand:
    """The sum of entries[a, b] × ∂_a v × ∂_b u, where ∂_0 is the value and ∂_k the derivative along axis k − 1.

    v tests `target` at `test`, and u is `source` at `trial`: the same places, perhaps seen from another cell.
    """

    target: str
    source: str
    test: Points
    trial: Points
    entries: dict[tuple[int, int], Any]


def assemble(batches: Iterable[Iterable[Integrand]], tests: DofMap, trials: DofMap) -> Sparse:
    """The matrix of the integrands on this rank's cells, summed over the ranks."""
    rows = RowSum(tests.layout, trials.layout)
    with tests.comm.together():
        for batch in batches:
            merged: dict[Any, dict[tuple[int, int], Any]] = defaultdict(dict)
            for integrand in batch:
                sums = merged[integrand.target, integrand.source, integrand.test, integrand.trial]
                for index, entry in _on_reference(integrand):
                    sums[index] = sums[index] + entry if index in sums else entry
            for (target, source, test, trial), entries in merged.items():
                if entries:
                    tested, tried, values = _element_matrices(entries, test, trial, tests.degree)
                    targets = tests.of_cells(target, test.cells)
                    same = tests is trials and target == source and test is trial
                    sources = targets if same else trials.of_cells(source, trial.cells)
                    rows.add_blocks(targets[:, tested], sources[:, tried], values)
    return rows.matrix()


def _on_reference(integrand: Integrand) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    """The entries for derivatives on the reference cell."""

    def chain(index: int, points: Points) -> list[tuple[int, Any]]:
        if index == VALUE:
            return [(VALUE, None)]
        return [(a + 1, row[index - 1]) for a, row in enumerate(points.inverse) if row[index - 1] is not None]

    for (a, b), entry in integrand.entries.items():
        if np.any(entry):
            for row, left in chain(a, integrand.test):
                for column, right in chain(b, integrand.trial):
                    scaled = entry if left is None else entry * left
                    yield (row, column), scaled if right is None else scaled * right


def _element_matrices(entries: dict[tuple[int, int], Any], test: Points, trial: Points, degree: int) -> Any:
    """The test and trial functions that take part, and their matrices (cells × tests × trials)."""
    derivatives = any(any(index) for index in entries)
    tests, trials = test.table(degree, derivatives), trial.table(degree, derivatives)
    weighted = {index: entry * test.measure for index, entry in entries.items()}
    if not test.standard:
        products = (
            (tests[a] * (entry * test.rule)).transpose(2, 0, 1) @ trials[b].transpose(2, 1, 0)
            for (a, b), entry in weighted.items()
        )
        return slice(None), slice(None), sum(products)
    tested, tried = _active(tests, {a for a, _ in entries}), _active(trials, {b for _, b in entries})
    tables = []
    for (a, b), entry in weighted.items():
        left, right = tests[a, tested, :, 0].T * test.rule, trials[b, tried, :, 0].T
        tables.append((left.T @ right)[None] if len(entry) == 1 else left[:, :, None] * right[:, None])
    table = np.concatenate(tables)
    values = np.concatenate(list(weighted.values())).T @ table.reshape(len(table), -1)
    return tested, tried, values.reshape(-1, *table.shape[1:])


def _active(table: np.ndarray, used: set[int]) -> Any:
    active = table[sorted(used)].any(axis=(0, 2, 3))
    return slice(None) if active.all() else np.flatnonzero(active)


def assemble_load(batches: Iterable[tuple[str, Points, Any]], tests: DofMap, nodes: int) -> np.ndarray:
    """The vectors ∫ f v, from batches (compartment, points, f), where f has one leading entry for each time node."""
    parts = []
    with tests.comm.together():
        for name, points, density in batches:
            weighted = np.broadcast_to(density * points.measure * points.rule, (nodes, *points.shape))
            table = points.table(tests.degree, derivatives=False)[VALUE]
            local = table[..., 0] @ weighted if points.standard else np.einsum("iqc,tqc->tic", table, weighted)
            parts.append(condensed(tests.of_cells(name, points.cells).T.ravel(), local.reshape(nodes, -1)))
    return vector_sum(parts, tests.layout, nodes)
