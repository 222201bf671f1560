"""Splits coefficients into a few products of a function of space and a function of time."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.linalg import qr, solve_triangular

from r0fem.engine.team import Team

_SPARE_BUCKETS = 40


def skeleton(samples: Iterable[Any], count: int, team: Team, tol: float) -> tuple[np.ndarray, np.ndarray]:
    """Times j and factors f such that every sampled coefficient is c(t_i) = Σ_j f[j, i] c(t_j), to `tol`.

    Each sample has one leading entry for each of `count` times, or is constant in time. Whatever is linear in
    the coefficients then needs to be assembled only at those times.
    """
    buckets, random = 2 * count + _SPARE_BUCKETS, np.random.default_rng(team.rank)
    sketch = np.zeros((buckets, count))
    with team.together():
        for sample in samples:
            rows = sample.reshape(count, -1) if np.ndim(sample) == 3 and len(sample) == count else np.ones((count, 1))
            # Every point counts alike, however small its coefficient is.
            rows = rows * (random.standard_normal(rows.shape[1]) / np.maximum(np.abs(rows).max(axis=0), 1e-300))
            whole = rows.shape[1] // buckets * buckets
            order = random.permutation(buckets)
            sketch[order] += rows[:, :whole].reshape(count, -1, buckets).sum(axis=1).T
            sketch += random.standard_normal((buckets, rows.shape[1] - whole)) @ rows[:, whole:].T / np.sqrt(buckets)
    triangle, order = qr(team.broadcast(team.sum(sketch)), mode="r", pivoting=True)
    sizes = np.abs(triangle.diagonal())
    rank = int(np.count_nonzero(sizes > max(tol, 1e-14) * sizes[0]))
    factors = np.zeros((rank, count))
    if rank:
        factors[:, order] = solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[:rank], factors
