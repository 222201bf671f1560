"""Carries an eigenpair from a coarse space to a fine one by Newton's method, with no inner solve of M.

Each step solves the Jacobi–Davidson correction equation roughly, by GMRES with multigrid. Newton's method
finds the nearest eigenvalue, so the result is accepted only if it moved far less than the gap to the next one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.eigenpair import WELL_CONDITIONED, Eigenpair, balanced, certified, condition_number
from r0fem.linalg.linear import basis_size, gmres, preconditioner
from r0fem.linalg.multigrid import uses_multigrid
from r0fem.linalg.sparse import Sparse
from r0fem.messages import notify

_STEPS = 10
_SAFE_SHARE_OF_GAP = 0.3


def polished(
    pencil: Pencil, coarse: Eigenpair, prolongation: Sparse, scale: Any, tol: float, both: bool
) -> Eigenpair | None:
    """None if this is not safe. Unless `both`, the left vector stays the coarse one, which is enough for λ."""
    if coarse.error > 1e-2 * coarse.gap:
        return None
    # An ill-conditioned eigenvalue needs both vectors, since the coarse left one may be far off.
    both = both or np.ndim(scale) > 0
    newton = _Newton(pencil, coarse, prolongation, scale)
    for transposed in (False, True) if both else (False,):
        found = newton.improve(transposed, tol, 10 * tol if both else tol**0.5)
        if found is None:
            return None
    assert found is not None
    pair = certified(pencil, newton.vectors[0], newton.vectors[1], [found[0]], gap=coarse.gap, scale=newton.scale)
    return replace(pair, error=pair.error + found[1])


def fine_scale(coarse: Eigenpair, prolongation: Sparse) -> Any:
    """Units in which an error is equally important everywhere; 1 where any would do."""
    image = coarse.pencil.M.apply(coarse.left, transposed=True)
    if coarse.error >= 1 or condition_number(coarse.right, image, coarse.pencil.layout.comm) < WELL_CONDITIONED:
        return 1.0
    logarithm = np.log(balanced(coarse.scale, coarse.right, image, coarse.pencil))
    weights = prolongation.magnitudes(np.ones(logarithm.shape))
    return np.exp(prolongation.magnitudes(logarithm) / np.maximum(weights, 1e-300))


class _Newton:
    def __init__(self, pencil: Pencil, coarse: Eigenpair, prolongation: Sparse, scale: Any) -> None:
        self.pencil, self.coarse, self.comm = pencil, coarse, pencil.layout.comm
        self.vectors = [prolongation.apply(coarse.right), prolongation.apply(coarse.left)]
        self.scale = scale
        self.approximate = preconditioner(pencil.M.minus(1 / (coarse.value * (1 + coarse.gap / 4)), pencil.B))

    def improve(self, transposed: bool, tol: float, vector_tol: float) -> tuple[float, float] | None:
        """Improve one of the vectors in place. Returns the eigenvalue and its relative error."""
        comm, births, losses = self.comm, self.pencil.B, self.pencil.M
        vector, other = self.vectors[transposed], self.vectors[not transposed]
        units = 1 / self.scale if transposed else self.scale
        gauge, direction = births.apply(other, not transposed), np.empty(0)
        value, size, inner = np.nan, 1.0, 1.0

        def corrected(load: np.ndarray) -> np.ndarray:
            image = self.approximate(load, transposed)
            image -= comm.dot(gauge, image) * direction
            return image

        def jacobian(step: np.ndarray) -> np.ndarray:
            return corrected(losses.minus(1 / value, births).apply(step, transposed))

        for attempt in range(_STEPS):
            born, residual = births.apply(vector, transposed), losses.apply(vector, transposed)
            previous, value = value, comm.dot(other, born) / comm.dot(other, residual)
            if not abs(value / self.coarse.value - 1) < _SAFE_SHARE_OF_GAP * self.coarse.gap:
                return None
            # What the last step left, at a generous guess: its linear error and its quadratic one.
            remainder = 5 * (inner + size)
            error = remainder * abs(value / previous - 1)
            if error <= max(tol, 1e-14) and remainder * size <= max(vector_tol, 1e-11):
                return value, error
            residual -= born / value
            if attempt == 0 or size > 1e-2:
                direction = self.approximate(born, transposed)
                direction /= comm.dot(gauge, direction)
            del born
            residual, length = corrected(residual), comm.norm(vector / units)
            size = comm.norm(residual / units) / length
            inner = float(np.clip(max(size, vector_tol / max(size, 1e-300) / 20), 1e-4, 1e-2))
            step = gmres(jacobian, residual, self.pencil.layout, inner, basis_size(losses, 30), 80, units)
            if step is None:
                if uses_multigrid(losses):
                    notify("Multigrid stalled, so a slower solver took over. The result is as accurate.")
                return None
            vector -= step
            size = comm.norm(step / units) / length
            del step, residual
        return None
