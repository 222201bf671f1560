"""Batched assembly: a whole batch of element matrices is one dense matrix product."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from r0fem.discretisation.points import Points
from r0fem.discretisation.unknowns import Unknowns
from r0fem.engine.sparse import Halo, Layout, Sparse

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


def assemble(batches: Iterable[Iterable[Integrand]], tests: Unknowns, trials: Unknowns) -> Sparse:
    """The matrix of the integrands on this rank's cells, summed over the ranks."""
    blocks = []
    with tests.team.together():
        for batch in batches:
            merged: dict[Any, dict[tuple[int, int], Any]] = defaultdict(dict)
            for integrand in batch:
                sums = merged[integrand.target, integrand.source, integrand.test, integrand.trial]
                for index, entry in _on_reference(integrand):
                    sums[index] = sums[index] + entry if index in sums else entry
            for (target, source, test, trial), entries in merged.items():
                if entries:
                    tested, tried, values = _element_matrices(entries, test, trial, tests.degree)
                    rows = tests.of_cells(target, test.cells)
                    same = tests is trials and target == source and test is trial
                    blocks.append(
                        (rows[:, tested], (rows if same else trials.of_cells(source, trial.cells))[:, tried], values)
                    )
    return _scattered(blocks, tests.layout, trials.layout)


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


def _scattered(blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]], rows: Layout, columns: Layout) -> Sparse:
    """Add up element matrices as the product Rᵀ E, where E stacks their rows. That needs no global sort."""
    total = sum(values.size for _, _, values in blocks)
    index_type = np.int32 if max(total, columns.size) < 2**31 else np.int64
    targets = np.concatenate([np.empty(0, index_type), *(block[0].ravel() for block in blocks)])
    data, indices, starts = np.empty(total), np.empty(total, index_type), np.empty(len(targets) + 1, index_type)
    filled = stacked = 0
    blocks.reverse()
    while blocks:
        tested, tried, values = blocks.pop()
        if tested.min() < 0 or tried.min() < 0:
            values, tried = values * (tested >= 0)[:, :, None] * (tried >= 0)[:, None], np.maximum(tried, 0)
        span = slice(filled, filled + values.size)
        data[span], indices[span] = values.ravel(), np.tile(tried, tested.shape[1]).ravel()
        starts[stacked : stacked + tested.size] = np.arange(span.start, span.stop, tried.shape[1])
        filled, stacked = span.stop, stacked + tested.size
    starts[-1] = total
    return summed_rows(
        targets, sp.csr_matrix((data, indices, starts), shape=(len(targets), columns.size)), rows, columns
    )


def summed_rows(targets: np.ndarray, stacked: sp.csr_matrix, rows: Layout, columns: Layout) -> Sparse:
    """Add each row of `stacked` to the global row that `targets` names. Rows bound for -1 must be 0."""
    halo = Halo(rows, targets if rows.team.size > 1 else targets[:0])
    positions = np.maximum(halo.positions(targets) if rows.team.size > 1 else targets, 0)
    pointers = np.arange(len(targets) + 1, dtype=positions.dtype)
    adder = sp.csc_matrix((np.ones(len(targets), np.int8), positions, pointers), shape=(halo.size, len(targets)))
    matrix = adder.tocsr() @ stacked
    matrix.sort_indices()
    return Sparse(rows, columns, halo.add_back_matrix(matrix))


def assemble_load(batches: Iterable[tuple[str, Points, Any]], tests: Unknowns, nodes: int) -> np.ndarray:
    """The vectors ∫ f v, from batches (compartment, points, f), where f has one leading entry for each time node."""
    rows, values = [np.empty(0, tests.index_type)], [np.empty((0, nodes))]
    with tests.team.together():
        for name, points, density in batches:
            weighted = np.broadcast_to(density * points.measure * points.rule, (nodes, *points.shape))
            table = points.table(tests.degree, derivatives=False)[VALUE]
            local = table[..., 0] @ weighted if points.standard else np.einsum("iqc,tqc->tic", table, weighted)
            rows.append(tests.of_cells(name, points.cells).T.ravel())
            values.append(local.reshape(nodes, -1).T)
    targets, loads = np.concatenate(rows), np.concatenate(values)
    halo = Halo(tests.layout, targets)
    positions = halo.positions(targets) + 1
    return halo.add_back(np.stack([np.bincount(positions, load, halo.size + 1)[1:] for load in loads.T], axis=1) * 1.0)
