"""Balancing: a scaling in which an eigenvalue is well conditioned.

Strong drift, wide seasons and unequal units make the right and left eigenvectors large in different places, and
then round-off moves the eigenvalue. In the scaling S = sqrt(u/z) the two are equal. See Chen and Demmel,
"Balancing sparse matrices for computing eigenvalues".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.eigenpair import Eigenpair
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.scaling import UNSCALED, LogScaling
from r0fem.linalg.sparse import SpaceMatrix, Sparse
from r0fem.tolerances import EPSILON

# A condition number that costs three digits of sixteen is not worth another solve.
_WELL_CONDITIONED = 1e3
# Entries of a computed eigenvector below this share of its largest are round-off. So one round gains 14 orders of
# magnitude at most.
_NOISE = 1e-14
# Factors from 1e-150 to 1e150, whose squares in a norm are still within floating point.
_WIDEST_LOG = 150 * np.log(10)
# Enough to reach that limit.
MOST_ROUNDS = 24


@dataclass(frozen=True)
class Attempt:
    """A pair, and the two eigenvectors of the operator that the eigensolver worked on. None is in a scaling."""

    pair: Eigenpair
    right: np.ndarray
    left: np.ndarray


def solve_balanced(
    solve: Callable[[LogScaling], Attempt], tol: float, scaling: LogScaling = UNSCALED, rounds: int = MOST_ROUNDS
) -> Eigenpair:
    """Solve, balance by the eigenvectors, and solve again, until the error is below `tol` or that cannot help."""
    for _ in range(rounds):
        attempt = solve(scaling)
        pencil = attempt.pair.pencil
        comm = pencil.layout.comm
        condition = condition_number(scaling.scaled(attempt.right), scaling.dual.scaled(attempt.left), comm)
        pair = replace(attempt.pair.with_further_error(EPSILON * condition), balancing=scaling)
        if pair.error <= tol or condition < _WELL_CONDITIONED or comm.max(scaling.log) >= _WIDEST_LOG:
            break
        scaling = _balanced(scaling, attempt.right, attempt.left, pencil)
    return pair


def prolonged_balancing(coarse: Eigenpair, prolongation: Sparse) -> LogScaling:
    """The balancing of a coarse pair, on the finer level. There is none where none is needed."""
    pencil = coarse.pencil
    left = pencil.M.apply(coarse.left, transposed=True)
    if not coarse.is_known or condition_number(coarse.right, left, pencil.layout.comm) < _WELL_CONDITIONED:
        return UNSCALED
    return LogScaling(local_mean(prolongation, _balanced(coarse.balancing, coarse.right, left, pencil).log))


def condition_number(right: np.ndarray, left: np.ndarray, comm: Communicator) -> float:
    """‖u‖ ‖z‖ / |z·u|, for an operator's eigenvalue with these two vectors."""
    right = comm.normalised(right)
    left = comm.normalised(left)
    overlap = abs(comm.dot(right, left))
    return comm.norm(right) * comm.norm(left) / overlap if overlap else np.inf


def _balanced(scaling: LogScaling, right: np.ndarray, left: np.ndarray, pencil: Pencil) -> LogScaling:
    comm = pencil.layout.comm

    def log_envelope(vector: np.ndarray) -> np.ndarray:
        # A mean over the neighbours bridges the zeros of an oscillating vector.
        return np.log(local_mean(pencil.mass(), np.abs(comm.normalised(vector))) + _NOISE)

    log = scaling.log + (log_envelope(scaling.scaled(right)) - log_envelope(scaling.dual.scaled(left))) / 2
    highest = max(comm.allgather(log.max(initial=-np.inf)))
    lowest = min(comm.allgather(log.min(initial=np.inf)))
    return LogScaling(np.clip(log - (highest + lowest) / 2, -_WIDEST_LOG, _WIDEST_LOG))


def local_mean(matrix: SpaceMatrix, values: np.ndarray) -> np.ndarray:
    """For each row, the mean of the values, weighted by the sizes of its entries."""
    weights = matrix.magnitudes(np.ones((len(values), 1)))
    return matrix.magnitudes(values) / np.where(weights > 0, weights, 1.0)
