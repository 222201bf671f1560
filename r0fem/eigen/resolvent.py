"""Inverse iteration with the resolvent just above an eigenvalue, which settles what happens in a tie."""

import numpy as np

from r0fem.eigen.eigenpair import Eigenpair, positive_start, rayleigh_quotient
from r0fem.linalg.problems import Solver
from r0fem.linalg.solvers import inverse, is_factorised

# Eigenvalues closer than this are a tie. One step damps any other mode by this much over its gap.
_TIE = 1e-9
# Two starts that end further apart than this have found different eigenvectors.
_DIFFERENT = 1e-4


def near_resolvent(pair: Eigenpair, margin: float) -> Solver | None:
    """(M − B/σ)⁻¹ for σ = λ (1 + margin), or None where that cannot be factorised."""
    shifted = pair.pencil.shifted(pair.value * (1 + margin))
    try:
        return inverse(shifted, tol=0.0) if is_factorised(shifted) else None
    except np.linalg.LinAlgError:
        return None


def made_positive(pair: Eigenpair, tol: float) -> Eigenpair:
    """In a tie a solver may return any mixture. Inverse iteration from a positive vector gives a positive one."""
    pencil = pair.pencil
    resolvent = near_resolvent(pair, _TIE + 2 * pair.error)
    if resolvent is None:
        return pair
    ones = np.ones(pencil.M.shape)
    right = _iterated(pair, resolvent, ones, transposed=False)
    left = _iterated(pair, resolvent, ones * pencil.time.shares, transposed=True)
    positive = rayleigh_quotient(pencil, right, left, [pair.value], pair.route)
    return positive if positive.error <= max(tol, pair.error) else pair


def is_tied(pair: Eigenpair) -> bool:
    """Whether the eigenvalue has another eigenvector: inverse iteration then depends on where it starts."""
    pencil = pair.pencil
    comm = pencil.layout.comm
    resolvent = near_resolvent(pair, _TIE)
    if resolvent is None:
        return False
    uneven = positive_start(pencil.layout, pencil.time.size)
    # Each entry is changed by up to 100%, and a little is added where the eigenvector is 0.
    start = pair.right * (10 * uneven - 9) + 1e-3 * comm.max(np.abs(pair.right)) * uneven
    vector = _iterated(pair, resolvent, start, transposed=False, steps=2)
    vector /= comm.dot(pair.left, pencil.M.apply(vector))
    return comm.norm(vector - pair.right) > _DIFFERENT * comm.norm(pair.right)


def _iterated(pair: Eigenpair, resolvent: Solver, vector: np.ndarray, transposed: bool, steps: int = 3) -> np.ndarray:
    for _ in range(steps):
        vector = pair.pencil.layout.comm.normalised(resolvent(pair.pencil.B.apply(vector, transposed), transposed))
    return vector
