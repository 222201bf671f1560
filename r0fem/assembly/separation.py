"""Splits coefficients into a few products of a function of space and a function of time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from r0fem.linalg.communicator import Communicator

_MOST_RANK = 48


def interpolative_decomposition(
    samples: Iterable[Any], count: int, comm: Communicator, tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times j and factors f such that every sampled coefficient is c(t_i) = Σ_j f[j, i] c(t_j), to `tol`.

    Each sample has one leading entry for each of `count` times, or is constant in time. Whatever is linear in
    the coefficients then needs to be assembled only at those times.
    """
    with comm.together():
        sketch = _sketch(samples, count, comm.rank)
    triangle, order = qr(comm.broadcast(comm.sum(sketch)), mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    rank = int(np.count_nonzero(sizes > max(tol, 1e-14) * sizes[0]))
    if rank > min(0.6 * count, _MOST_RANK):
        return np.arange(count), np.eye(count)
    factors = np.zeros((rank, count))
    if rank:
        factors[:, order] = solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[:rank], factors * (np.abs(factors) > 1e-14)


def _sketch(samples: Iterable[Any], count: int, seed: int) -> np.ndarray:
    """Random combinations of the points' time series, which span what those span."""
    buckets, random = 2 * min(count, _MOST_RANK) + 20, np.random.default_rng(seed)
    sketch = np.zeros((buckets, count))
    for sample in samples:
        rows = sample.reshape(count, -1) if np.ndim(sample) == 3 and len(sample) == count else np.ones((count, 1))
        # Every point counts alike, however small its coefficient is.
        rows = rows * (random.standard_normal(rows.shape[1]) / np.maximum(np.abs(rows).max(axis=0), 1e-300))
        whole = rows.shape[1] // buckets * buckets
        sketch[random.permutation(buckets)] += rows[:, :whole].reshape(count, -1, buckets).sum(axis=1).T
        sketch += random.standard_normal((buckets, rows.shape[1] - whole)) @ rows[:, whole:].T / np.sqrt(buckets)
    return sketch
