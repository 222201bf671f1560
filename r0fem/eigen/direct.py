"""The Direct method: the dominant eigenvalue of the next-generation operator M⁻¹B, by Krylov–Schur.

With a period, M includes d/dt and a vector holds the whole period. A steady model is the case of one time node.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.eigenpair import (
    EPSILON,
    WELL_CONDITIONED,
    Eigenpair,
    balanced,
    certified,
    condition_number,
    positive_start,
)
from r0fem.eigen.polish import fine_scale, polished
from r0fem.eigen.survival import decaying_inverse
from r0fem.linalg.eigen import leading
from r0fem.linalg.linear import basis_size, inverse, is_factorised
from r0fem.linalg.multigrid import Inverse, uses_multigrid
from r0fem.messages import phase

_POLISHED_FROM = 25_000
_ROUGH = 1e-2
_SHIFTS = 8
_BALANCINGS = 24


def direct(pencil: Pencil, tol: float, both: bool = True, with_gap: bool = False, levels: Any = 0.0) -> Eigenpair:
    """The eigenpair, to a relative error of about `tol`. Unless `both`, the vectors may be rough.

    `levels` is a guess at the logarithm of the eigenfunction at each time node.
    """
    # On the way down from a large problem, a small one is still better started from a smaller one.
    polishes = uses_multigrid(pencil.M) and (with_gap or pencil.M.size > _POLISHED_FROM)
    step = pencil.coarsening() if polishes or not is_factorised(pencil.M) else None
    scale = np.exp(np.clip(levels, -340, 340))
    if step is not None:
        coarse = direct(pencil.coarser(step), tol, with_gap=True, levels=levels)
        scale = fine_scale(coarse, step.prolongation)
        with phase(f"refining the eigenpair on {pencil.M.size:,} unknowns"):
            pair = polished(pencil, coarse, step.prolongation, scale, tol, both)
        if pair is not None:
            return pair
    with phase(f"Krylov-Schur on {pencil.M.size:,} unknowns"):
        return _krylov(pencil, tol, with_gap, scale)


def krylov_tolerance(tol: float) -> float:
    return float(np.clip(tol / 100, 1e-14, 1e-9))


def _krylov(pencil: Pencil, tol: float, with_gap: bool, scale: Any) -> Eigenpair:
    solve = decaying_inverse(pencil, krylov_tolerance(tol) / 10, lambda other: direct(other, 1e-10).value)
    start, comm = positive_start(pencil.M), pencil.layout.comm
    if not comm.max(np.abs(pencil.B.apply(start))):
        return Eigenpair(pencil, 0.0, 0 * start, 0 * start, 1.0)
    scale, factorised = np.ones(start.shape) * scale, is_factorised(pencil.M)
    for _ in range(_BALANCINGS if factorised else _BALANCINGS // 4):
        if not factorised and comm.max(scale != 1):
            solve = inverse(pencil.M, krylov_tolerance(tol) / 10, scale)
        search = _Search(pencil, tol, scale, solve)
        pair, condition = search.run()
        # Strong drift, wide seasons and unequal units make the eigenvalue ill conditioned, until rescaled.
        if pair.error <= tol or condition < WELL_CONDITIONED or comm.max(scale) >= 1e150:
            break
        scale = balanced(scale, pair.right, search.left_image, pencil)
    if pair.error < 1 and not pair.is_positive:
        pair = _projected(pair, tol)
    return replace(pair, gap=search.gap(pair), scale=search.scale) if with_gap and pair.error < 1 else pair


@dataclass
class _Search:
    """Works on M⁻¹B. Where the top of its spectrum clusters, it moves to (M − B/σ)⁻¹B with σ just above R0."""

    pencil: Pencil
    tol: float
    scale: np.ndarray
    solve: Inverse
    shift: float = np.inf
    left_image: np.ndarray = field(init=False)

    def _leading(self, start: np.ndarray, tol: float, restarts: int, transposed: bool = False, count: int = 1) -> list:
        births, scale = self.pencil.B, self.scale

        def apply(vector: np.ndarray) -> np.ndarray:
            if transposed:
                return births.apply(self.solve(vector / scale, True), transposed=True) * scale
            return self.solve(births.apply(vector * scale), False) / scale

        options: dict[str, Any] = {
            "basis": min(basis_size(births, 20), births.rank + count + 3),
            "restarts": restarts,
            "count": count,
        }
        found = leading(apply, start, self.pencil.layout, tol, by_modulus=self.shift < np.inf, **options)
        return [(value / (1 + value / self.shift), vector) for value, vector in found]

    def _move(self, shift: float) -> None:
        self.shift, pencil = shift, self.pencil
        self.solve = inverse(pencil.M.minus(1 / shift, pencil.B), krylov_tolerance(self.tol) / 10, self.scale)

    def _rough(self, start: np.ndarray, transposed: bool = False) -> list:
        if found := self._leading(start, _ROUGH, 50, transposed):
            return found
        raise np.linalg.LinAlgError("the eigensolver did not converge")

    def run(self) -> tuple[Eigenpair, float]:
        """The pair, and the eigenvalue's condition number in this scale."""
        tight, start, comm = krylov_tolerance(self.tol), positive_start(self.pencil.M), self.pencil.layout.comm
        right, others = start, []
        for attempt in range(_SHIFTS + 1):
            exact = self._leading(right, tight, 4 if is_factorised(self.pencil.M) else 10)
            value, right = (exact or self._rough(right))[0]
            distance = abs(value) if self.shift == np.inf else abs(self.shift - value)
            if (exact and value.real < self.shift) or value.real <= 0 or attempt == _SHIFTS:
                break
            # Shifting towards a value that round-off made up is in vain.
            if attempt == 2 and condition_number(right, (others := self._rough(start, True))[0][1], comm) > 1e8:
                break
            self._move(value.real + max((2 if value.real > self.shift else 2 * _ROUGH) * distance, 1e-12 * value.real))
            right, others = np.abs(right) / comm.max(np.abs(right)) + 1e-3 * start, []
        other, left = (others or self._leading(start, tight, 12, transposed=True) or self._rough(start, True))[0]
        condition, self.left_image = condition_number(right, left, comm), left / self.scale
        pair = certified(self.pencil, right * self.scale, self.solve(self.left_image, True), [value.real, other.real])
        doubt = EPSILON * condition + (abs(value.imag) + (0 if exact else _ROUGH * distance)) / max(abs(value), 1e-300)
        return replace(pair, error=min(1.0, pair.error + doubt)), condition

    def gap(self, pair: Eigenpair) -> float:
        start = positive_start(self.pencil.M)
        found = self._leading(start + 5 * (start - 1), 1e-4, 30, count=2)
        if len(found) < 2:
            return 0.0
        return float(min(abs(value / pair.value - 1) for value, _ in found[1:]))


def near_resolvent(pair: Eigenpair, margin: float) -> Inverse | None:
    """(M − B/σ)⁻¹ for σ just above the eigenvalue, or None where that cannot be factorised."""
    shifted = pair.pencil.M.minus(1 / (pair.value * (1 + margin)), pair.pencil.B)
    try:
        return inverse(shifted, 1e-10) if is_factorised(shifted) else None
    except np.linalg.LinAlgError:
        return None


def _projected(pair: Eigenpair, tol: float) -> Eigenpair:
    """In a tie the solver may return any mixture. Inverse iteration from a positive vector gives a positive one."""
    pencil, comm = pair.pencil, pair.pencil.layout.comm
    solve = near_resolvent(pair, 1e-9 + 2 * pair.error)
    if solve is None:
        return pair
    vectors = [np.ones(pencil.M.shape), np.ones(pencil.M.shape) * pencil.time.shares]
    for transposed in (False, True) * 3:
        image = solve(pencil.B.apply(vectors[transposed], transposed), transposed)
        vectors[transposed] = image / (comm.max(np.abs(image)) or 1.0)
    better = certified(pencil, vectors[0], vectors[1], [pair.value])
    return better if better.error <= max(tol, pair.error) else pair


def is_tied(pair: Eigenpair) -> bool:
    """Whether the eigenvalue has another eigenvector: inverse iteration then depends on where it starts."""
    solve, comm, births = near_resolvent(pair, 1e-9), pair.pencil.layout.comm, pair.pencil.B
    if solve is None:
        return False
    uneven = positive_start(births)
    vector = pair.right * (10 * uneven - 9) + 1e-3 * comm.max(np.abs(pair.right)) * uneven
    for _ in range(2):
        vector = solve(births.apply(vector), False)
        vector /= comm.dot(pair.left, pair.pencil.M.apply(vector))
    return comm.norm(vector - pair.right) > 1e-4 * comm.norm(pair.right)
