"""Approximate inverses of mass ⊗ d/dt + A ⊗ I, where A is an operator's average over time.

Diagonalising d/dt leaves one problem A + s·mass for each frequency s. PETSc's multigrid is real and takes
one matrix, so the V-cycle here treats all the complex frequencies at once, on either engine.
"""

from collections.abc import Callable

import numpy as np

from r0fem.linalg.operators import Operator
from r0fem.linalg.scipy_backend import downwind_order, superlu
from r0fem.linalg.sparse import Sparse

Inverse = Callable[[np.ndarray, bool], np.ndarray]
# Steady and periodic: a period factorises the coarsest level once for each frequency.
_COARSEST = (6000, 2500)
_SMOOTHING_STEPS = 2
_SMOOTHED_RANGE = 6.0


def averaged_inverse(operator: Operator, factorise: Callable[[Sparse], Inverse], multigrid: bool) -> Inverse:
    """A preconditioner for `operator`. Without `multigrid` the averaged problem is solved exactly."""
    derivative = next((item for item in operator.products if item.derivative), None)
    if derivative is None:
        return _cycle(operator, None, factorise, multigrid)
    frequencies, modes = np.linalg.eig(derivative.dense_time)
    analysis = np.linalg.inv(modes)
    # A conjugate pair is solved once and counted twice.
    kept = frequencies.imag >= 0
    twice = np.where(frequencies[kept].imag > 0, 2.0, 1.0)
    analysis, synthesis = analysis[kept].T.astype(complex), modes[:, kept].astype(complex)
    inverse = _cycle(operator, frequencies[kept].astype(complex), factorise, multigrid)

    def solve(right_side: np.ndarray, transposed: bool) -> np.ndarray:
        into, back = (synthesis, analysis) if transposed else (analysis, synthesis)
        solved = inverse((right_side @ np.ascontiguousarray(into).view(float)).view(complex), transposed)
        return solved.view(float) @ np.ascontiguousarray(back.conj() * twice).view(float).T

    return solve


def uses_multigrid(operator: Operator) -> bool:
    step = operator.coarsening() if operator.layout.size > _COARSEST[operator.shape[1] > 1] else None
    return step is not None and step.smooths


def _cycle(
    operator: Operator, frequencies: np.ndarray | None, factorise: Callable[[Sparse], Inverse], multigrid: bool
) -> Inverse:
    matrix = operator.averaged()
    mass = next((item.space.explicit() for item in operator.products if item.derivative), matrix)
    step = operator.coarsening() if multigrid and uses_multigrid(operator) else None
    if step is None:
        return factorise(matrix) if frequencies is None else _by_frequency(matrix, mass, frequencies)
    coarse, prolongation = _cycle(operator.coarser(step), frequencies, factorise, multigrid), step.prolongation

    def apply(vectors: np.ndarray, transposed: bool) -> np.ndarray:
        image = matrix.apply(vectors, transposed)
        if frequencies is not None:
            inertia = mass.apply(vectors)
            inertia *= frequencies
            image += inertia
        return image

    # Scaling by row sums puts the spectrum of the smoothed operator below 1.
    ones = np.ones((matrix.rows.local, 1))
    sums = matrix.magnitudes(ones)
    scale = 1 / (sums if frequencies is None else sums + frequencies * mass.magnitudes(ones))
    angles = np.pi * (np.arange(_SMOOTHING_STEPS) + 0.5) / _SMOOTHING_STEPS
    roots = ((1 + 1 / _SMOOTHED_RANGE) + (1 - 1 / _SMOOTHED_RANGE) * np.cos(angles)) / 2
    scales = [scale / root for root in roots]

    def residual(solution: np.ndarray, right_side: np.ndarray, transposed: bool) -> np.ndarray:
        image = apply(solution, transposed)
        return np.subtract(right_side, image, out=image)

    def smooth(solution: np.ndarray, right_side: np.ndarray, transposed: bool, steps: list[np.ndarray]) -> None:
        for scale in steps:
            change = residual(solution, right_side, transposed)
            change *= scale
            solution += change

    def solve(right_side: np.ndarray, transposed: bool) -> np.ndarray:
        solution = scales[0] * right_side
        smooth(solution, right_side, transposed, scales[1:])
        restricted = prolongation.apply(residual(solution, right_side, transposed), transposed=True)
        solution += prolongation.apply(coarse(restricted, transposed))
        smooth(solution, right_side, transposed, scales)
        return solution

    return solve


def _by_frequency(matrix: Sparse, mass: Sparse, frequencies: np.ndarray) -> Inverse:
    """Factorise A + s·mass for every s. The ranks share the frequencies."""
    layout, comm = matrix.rows, matrix.rows.comm
    whole, whole_mass = matrix.whole().csr, mass.whole().csr
    owned = [np.arange(rank, len(frequencies), comm.size) for rank in range(comm.size)]
    with comm.together():
        order = downwind_order(abs(whole) + abs(whole_mass))
        factors = [superlu(whole + frequencies[index] * whole_mass, order) for index in owned[comm.rank]]

    def solve(right_side: np.ndarray, transposed: bool) -> np.ndarray:
        columns = np.concatenate(comm.exchange([right_side[:, indices] for indices in owned]))
        for index, factor in enumerate(factors):
            columns[:, index] = factor(columns[:, index], transposed)
        solution = np.empty(right_side.shape, complex)
        for indices, part in zip(owned, comm.exchange(np.split(columns, layout.offsets[1:-1])), strict=True):
            solution[:, indices] = part
        return solution

    return solve
