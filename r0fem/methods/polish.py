"""Carries an eigenpair from a coarse space to a fine one by Newton's method, with no inner solve of M.

Each step solves the Jacobi–Davidson correction equation roughly, by GMRES with multigrid. Newton's method
finds the nearest eigenvalue, so the result is accepted only if it moved far less than the gap to the next one.
"""

from dataclasses import replace

import numpy as np

from r0fem.discretisation.pencil import Pencil
from r0fem.engine.linear import basis_size, gmres, preconditioner
from r0fem.engine.multigrid import Inverse
from r0fem.engine.sparse import Sparse
from r0fem.messages import notify
from r0fem.methods.eigenpair import Eigenpair, certified

_STEPS = 10
_SAFE_SHARE_OF_GAP = 0.3


def polished(pencil: Pencil, coarse: Eigenpair, prolongation: Sparse, tol: float, both: bool) -> Eigenpair | None:
    """None if this is not safe. Unless `both`, the left vector stays the coarse one, which is enough for λ."""
    if coarse.error > 1e-3 * coarse.gap:
        return None
    vectors = [prolongation.apply(coarse.right), prolongation.apply(coarse.left)]
    approximate = preconditioner(pencil.M.minus(1 / (coarse.value * (1 + coarse.gap / 4)), pencil.B))
    estimates = []
    for transposed in (False, True) if both else (False,):
        found = _newton(pencil, vectors, transposed, approximate, tol, 10 * tol if both else tol**0.5, coarse)
        if found is None:
            return None
        estimates.append(found)
    pair = certified(pencil, vectors[0], vectors[1], [estimates[-1][0]], gap=coarse.gap)
    return replace(pair, error=pair.error + estimates[-1][1])


def _newton(
    pencil: Pencil,
    vectors: list[np.ndarray],
    transposed: bool,
    approximate: Inverse,
    tol: float,
    vector_tol: float,
    coarse: Eigenpair,
) -> tuple[float, float] | None:
    """Improve one of the vectors in place. Returns the eigenvalue and its relative error."""
    team, births, losses = pencil.layout.team, pencil.B, pencil.M
    vector, other = vectors[transposed], vectors[not transposed]
    gauge = births.apply(other, not transposed)
    previous, size, inner = np.nan, 1.0, 1.0
    for _ in range(_STEPS):
        born, residual = births.apply(vector, transposed), losses.apply(vector, transposed)
        value = team.dot(other, born) / team.dot(other, residual)
        if not abs(value / coarse.value - 1) < _SAFE_SHARE_OF_GAP * coarse.gap:
            return None
        # What the last step left, at a generous guess: its linear error and its quadratic one.
        remainder = 5 * (inner + size)
        error = remainder * abs(value / previous - 1)
        if error <= max(tol, 1e-14) and remainder * size <= max(vector_tol, 1e-11):
            return value, error
        residual -= born / value
        direction = approximate(born, transposed)
        direction /= team.dot(gauge, direction)
        shifted = losses.minus(1 / value, births).merged()
        del born

        def corrected(load: np.ndarray, direction: np.ndarray = direction) -> np.ndarray:
            image = approximate(load, transposed)
            image -= team.dot(gauge, image) * direction
            return image

        residual = corrected(residual)
        size = team.norm(residual) / team.norm(vector)
        inner = float(np.clip(max(size, vector_tol / max(size, 1e-300) / 20), 1e-4, 1e-2))
        step = gmres(
            lambda v, a=shifted: corrected(a.apply(v, transposed)),
            residual,
            pencil.layout,
            inner,
            basis_size(losses, 30),
            80,
        )  # type: ignore[misc]
        if step is None:
            notify("Multigrid stalled, so a slower solver took over. The result is as accurate.")
            return None
        vector -= step
        previous, size = value, team.norm(step) / team.norm(vector)
        del step, residual, direction
    return None
