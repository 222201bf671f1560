"""An eigenvalue with both its vectors, and the checks that say how far to trust it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.operators import Operator

EPSILON = float(np.finfo(float).eps)
WELL_CONDITIONED = 1e3
_NEGATIVE_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Eigenpair:
    """B u = λ M u and Bᵀz = λ Mᵀz, scaled so that z·M u = 1.

    `error` is the solver's relative error; 1 means that nothing is known. `gap` is the relative distance to
    the next eigenvalue, where that was computed, and `scale` the one in which it was found.
    """

    pencil: Pencil
    value: float
    right: np.ndarray
    left: np.ndarray
    error: float
    method: str = "direct"
    gap: float = 0.0
    scale: Any = 1.0

    def defect(self, vector: np.ndarray) -> np.ndarray:
        """(B/λ − M) u"""
        return self.pencil.B.apply(vector) / self.value - self.pencil.M.apply(vector)

    @cached_property
    def is_positive(self) -> bool:
        """Whether both vectors keep their sign where it matters, as those of R0 alone do.

        A node counts as negative only if its integrals agree: a polynomial that stands for a spike oscillates.
        """
        pencil, comm = self.pencil, self.pencil.layout.comm
        signs = np.where(pencil.volumes < 0, -1.0, 1.0)
        for vector, other, transposed in ((self.right, self.left, False), (self.left, self.right, True)):
            image = pencil.B.apply(other, not transposed)
            weights = np.abs(vector * image)
            loads = pencil.B.apply(vector, transposed) * signs
            negative, total = comm.sum(np.array([weights[(vector < 0) & (loads <= 0)].sum(), weights.sum()]))
            if not negative <= _NEGATIVE_SHARE * total:
                return False
        return True


def certified(
    pencil: Pencil, right: np.ndarray, left: np.ndarray, estimates: Sequence[float], **more: Any
) -> Eigenpair:
    """The two-sided Rayleigh quotient. Its distance from the solver's `estimates`, plus round-off, is the error."""
    comm = pencil.layout.comm
    right, left = (vector / _signed_size(vector, pencil) for vector in (right, left))
    births, losses = comm.dot(left, pencil.B.apply(right)), comm.dot(left, pencil.M.apply(right))
    if not (births * losses > 0 and np.isfinite(births / losses)):
        return Eigenpair(pencil, max(0.0, *estimates), right, left, 1.0, **more)
    value = births / losses
    magnitude = comm.dot(np.abs(left), pencil.M.magnitudes(right) + pencil.B.magnitudes(right) / value)
    round_off, spread = (
        EPSILON * (2 + magnitude / abs(losses)),
        max(abs(estimate / value - 1) for estimate in estimates),
    )
    error = round_off + spread
    if 1e-12 < round_off < 1e-2 and pencil.M.is_conservative:
        # The vectors belong to slightly wrong matrices, which the quotient forgives to first order.
        image, bound = pencil.M.adjoint(left)
        losses = comm.dot(right, image)
        value, own = births / losses, EPSILON * (4 + comm.dot(np.abs(right), bound) / abs(losses))
        error = own + max(0.0, spread - 2 * round_off) + 10 * round_off**2
    if error > 0.5:
        value, error = max(0.0, *estimates), 1.0
    return Eigenpair(pencil, value, right, left / losses, error, **more)


def _signed_size(vector: np.ndarray, pencil: Pencil) -> float:
    comm = pencil.layout.comm
    size = comm.max(np.abs(vector)) or 1.0
    return -size if comm.sum(np.vdot(vector / size, np.abs(vector / size * pencil.volumes))) < 0 else size


def positive_start(operator: Operator, columns: int | None = None) -> np.ndarray:
    """A positive vector with no symmetry to hide an eigenvector behind."""
    layout, columns = operator.layout, columns or operator.shape[1]
    numbers = np.arange(layout.start * columns, layout.stop * columns).reshape(layout.local, columns)
    return 1 + 0.1 * np.cos((numbers % 100_003) ** 2 * 0.7390851)


def condition_number(right: np.ndarray, left: np.ndarray, comm: Communicator) -> float:
    """Of an operator's eigenvalue, from its two vectors."""
    right, left = (vector / (comm.max(np.abs(vector)) or 1.0) for vector in (right, left))
    return comm.norm(right) * comm.norm(left) / max(abs(comm.dot(right, left)), 1e-300)


def balanced(scale: Any, right: np.ndarray, left: np.ndarray, pencil: Pencil) -> np.ndarray:
    """A scale in which an operator's two eigenvectors look alike, so that its eigenvalue is well conditioned.

    Entries far below the largest are round-off, so one call gains a few orders of magnitude at most.
    """
    comm, mass = pencil.layout.comm, pencil.mass()

    def envelope(vector: np.ndarray) -> np.ndarray:
        sizes = np.abs(vector) / (comm.max(np.abs(vector)) or 1.0)
        return mass.magnitudes(sizes) / mass.magnitudes(np.ones_like(sizes)) + 1e-14

    scale = scale * np.sqrt(envelope(right / scale) / envelope(left * scale))
    middle = np.sqrt(comm.max(scale)) / np.sqrt(comm.max(1 / scale))
    return np.clip(scale / middle, 1e-150, 1e150)
