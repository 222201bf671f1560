"""Batched assembly: the element matrices of a whole batch of cells are one dense matrix product.

scikit-fem calls a form for each pair of basis functions. Here the form's entries (see `tracing.py`) are pulled back to
the reference cell, and multiplied by a table of the products of its basis functions.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from skfem import BilinearForm, LinearForm

from r0fem.assembly.functions import Setting
from r0fem.assembly.tracing import VALUE, Entries, Fields, Index, Values, accumulate, contract
from r0fem.linalg.sparse import Sparse
from r0fem.linalg.summation import RowSum, condensed, vector_sum
from r0fem.spaces.dofmap import DofMap
from r0fem.spaces.points import Points

# Some of a cell's basis functions.
Selection = np.ndarray | slice
_ALL = slice(None)


class Block(NamedTuple):
    """v tests `target` at `test`, and u is `source` at `trial`: as a rule the same places, seen from some cell."""

    target: str
    source: str
    test: Points
    trial: Points


@dataclass(frozen=True)
class Integrand:
    """Σ entries[a, b] ∂_a v ∂_b u."""

    block: Block
    entries: Entries


@dataclass(frozen=True)
class LoadIntegrand:
    """Σ entries[a] ∂_a v, where v tests `target`."""

    target: str
    points: Points
    entries: Entries


class _ElementMatrices(NamedTuple):
    """`values` is shaped as (cells, tests, trials), for the basis functions that take part."""

    tests: Selection
    trials: Selection
    values: np.ndarray


def integrands(
    forms: tuple[BilinearForm, ...],
    fields: Fields,
    target: str,
    source: str,
    sides: Sequence[Points],
    setting: Setting,
    read_at: Points | None = None,
) -> Iterator[Integrand]:
    """A sum of forms at some points. Between cells, `sides` holds the points as each of the two cells sees them.

    The domain's weight is that of side 0, as the coefficients are. So what leaves a cell arrives, even where w jumps.
    The source may be `read_at` other points.
    """
    dim = sides[0].mesh.dim
    fields = _weighted(fields, sides[0], setting)
    for of_u, of_v in product(range(len(sides)), repeat=2):
        block = Block(target, source, test=sides[of_v], trial=read_at or sides[of_u])
        yield Integrand(block, contract(forms, fields, dim, (of_u, of_v)))


def load_integrand(form: LinearForm, fields: Fields, target: str, points: Points, setting: Setting) -> LoadIntegrand:
    return LoadIntegrand(target, points, contract((form,), _weighted(fields, points, setting), points.mesh.dim))


def _weighted(fields: Fields, points: Points, setting: Setting) -> Fields:
    """Forms are linear in their fields, so these can carry the domain's weight."""
    if setting.weight is None:
        return fields
    weight = setting.weight_at(points)
    return {name: field.times(weight) for name, field in fields.items()}


def assemble(batches: Iterable[Iterable[Integrand]], tests: DofMap, trials: DofMap) -> Sparse:
    """The matrix of each rank's integrands, summed over the ranks."""
    matrix = RowSum(tests.layout, trials.layout)
    with tests.comm.together():
        for batch in batches:
            for block, entries in merged_entries(batch).items():
                add_block(matrix, block, entries, tests, trials)
    return matrix.matrix()


def add_block(matrix: RowSum, block: Block, entries: Entries, tests: DofMap, trials: DofMap) -> None:
    """Add the element matrices of some entries on the reference cell."""
    local = element_matrices(entries, block.test, block.trial, tests.degree)
    rows = tests.of_cells(block.target, block.test.cells)
    on_diagonal = tests is trials and block.target == block.source and block.test is block.trial
    columns = rows if on_diagonal else trials.of_cells(block.source, block.trial.cells)
    matrix.add_blocks(rows[:, local.tests], columns[:, local.trials], local.values)


def assemble_load(batches: Iterable[LoadIntegrand], tests: DofMap, times: int) -> np.ndarray:
    """The vectors (own unknowns, times) of each rank's integrands, summed over the ranks."""
    parts = []
    with tests.comm.together():
        for integrand in batches:
            rows = tests.of_cells(integrand.target, integrand.points.cells).T.ravel()
            for (derivative,), entry in _pulled_back(integrand.entries, [integrand.points]):
                local = _element_vectors(derivative, entry, integrand.points, tests.degree, times)
                parts.append(condensed(rows, local.reshape(times, -1)))
    return vector_sum(parts, tests.layout, times)


def merged_entries(batch: Iterable[Integrand]) -> dict[Block, Entries]:
    """Each block's entries on the reference cell, summed, so that its element matrices are made only once."""
    merged: dict[Block, Entries] = defaultdict(dict)
    for integrand in batch:
        block = integrand.block
        for index, entry in _pulled_back(integrand.entries, [block.test, block.trial]):
            accumulate(merged[block], index, entry)
    return merged


def _pulled_back(entries: Entries, points: Sequence[Points]) -> Iterator[tuple[Index, Values]]:
    """The entries that are not 0, for derivatives on the reference cell. `points` has those of v, then those of u."""
    for index, entry in entries.items():
        if not np.any(entry):
            continue
        for choice in product(*map(_chain_rule, index, points)):
            scaled = entry
            for _, factor in choice:
                if factor is not None:
                    scaled = scaled * factor
            yield tuple(derivative for derivative, _ in choice), scaled


def _chain_rule(derivative: int, points: Points) -> list[tuple[int, Values | None]]:
    """∂/∂x_k = Σ_a (∂ξ_a/∂x_k) ∂/∂ξ_a, as pairs of a reference derivative and its factor. A value needs no factor."""
    if derivative == VALUE:
        return [(VALUE, None)]
    column = [row[derivative - 1] for row in points.inverse]
    return [(axis + 1, factor) for axis, factor in enumerate(column) if factor is not None]


def element_matrices(entries: Entries, test: Points, trial: Points, degree: int) -> _ElementMatrices:
    derivatives = any(index != (VALUE, VALUE) for index in entries)
    tests = test.table(degree, derivatives)
    trials = trial.table(degree, derivatives)
    scaled = {index: entry * test.measure for index, entry in entries.items()}
    # The table of products has points × functions² entries, which in three dimensions outgrow the cache.
    is_too_large = test.mesh.dim > 2 and any(len(entry) > 1 for entry in scaled.values())
    if test.shares_one_rule and trials.shape[-1] == 1 and not is_too_large:
        return _with_one_rule(scaled, tests[..., 0], trials[..., 0], test.rule)
    return _with_own_rules(scaled, tests, trials, test.rule)


def _with_one_rule(
    entries: dict[Index, np.ndarray], tests: np.ndarray, trials: np.ndarray, weights: np.ndarray
) -> _ElementMatrices:
    """All cells share the bases (derivatives, functions, points) and the weights (points, 1)."""
    active_tests = _active(tests, {a for a, _ in entries})
    active_trials = _active(trials, {b for _, b in entries})
    tables = []
    for (a, b), entry in entries.items():
        weighted_tests = tests[a, active_tests].T * weights
        trial_values = trials[b, active_trials].T
        if len(entry) == 1:
            # The entry is constant in each cell, so the sum over the points is taken once for all cells.
            tables.append((weighted_tests.T @ trial_values)[None])
        else:
            tables.append(weighted_tests[:, :, None] * trial_values[:, None])
    table = np.concatenate(tables)  # (entries × points, tests, trials)
    coefficients = np.concatenate(list(entries.values()))  # (entries × points, cells)
    values = coefficients.T @ table.reshape(len(table), -1)
    return _ElementMatrices(active_tests, active_trials, values.reshape(-1, *table.shape[1:]))


def _with_own_rules(
    entries: dict[Index, np.ndarray], tests: np.ndarray, trials: np.ndarray, weights: np.ndarray
) -> _ElementMatrices:
    """Each cut cell has its own bases (derivatives, functions, points, cells) and weights (points, cells)."""
    values = np.zeros((tests.shape[-1], tests.shape[1], trials.shape[1]))
    for (a, b), entry in entries.items():
        weighted_tests = tests[a] * (entry * weights)
        values = values + weighted_tests.transpose(2, 0, 1) @ trials[b].transpose(2, 1, 0)
    return _ElementMatrices(_ALL, _ALL, values)


def _active(basis: np.ndarray, derivatives: set[int]) -> Selection:
    """The functions for which these derivatives are not all 0. On a facet, the values of most are."""
    active = basis[sorted(derivatives)].any(axis=(0, 2))
    return _ALL if active.all() else np.flatnonzero(active)


def _element_vectors(derivative: int, entry: Values, points: Points, degree: int, times: int) -> np.ndarray:
    """∫ entry ∂v, shaped as (times, functions, cells)."""
    weighted = np.broadcast_to(entry * points.measure * points.rule, (times, *points.shape))
    basis = points.table(degree, derivative != VALUE)[derivative]
    if points.standard:
        return basis[..., 0] @ weighted
    return np.einsum("iqc,tqc->tic", basis, weighted)
