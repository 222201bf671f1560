"""A rough solve with a singular operator, which stops on the largest entry of the residual.

PETSc's and SciPy's Krylov methods stop on its Euclidean norm, which for a million unknowns asks for three more digits.
"""

import numpy as np
from scipy.linalg.blas import daxpy

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.problems import Iteration, Map


def conjugate_residuals(
    apply: Map, precondition: Map, solution: np.ndarray, border: np.ndarray, comm: Communicator, iteration: Iteration
) -> tuple[float, bool]:
    """Improve `solution` in place, towards A x + α `border` = 1. Returns α, and whether it has converged.

    The generalised conjugate residual method, of Eisenstat, Elman and Schultz, "Variational iterative methods for
    nonsymmetric systems of linear equations". The border is one more image, whose direction is α.
    """
    residual = 1 - apply(solution)
    border_squared = comm.dot(border, border)

    def without_border(vector: np.ndarray) -> float:
        share = comm.dot(border, vector) / border_squared
        _add(vector, -share, border)
        return share

    alpha = without_border(residual)
    # Steps in x and in α, each with its image. The images are orthonormal.
    steps: list[tuple[np.ndarray, float, np.ndarray]] = []
    for _ in range(iteration.limit):
        largest = comm.max(np.abs(residual))
        if not iteration.tol < largest < np.inf:
            return alpha, largest <= iteration.tol
        direction = np.ascontiguousarray(precondition(residual))
        image = apply(direction)
        in_alpha = -without_border(image)
        for earlier, earlier_in_alpha, earlier_image in steps:
            overlap = comm.dot(earlier_image, image)
            _add(image, -overlap, earlier_image)
            _add(direction, -overlap, earlier)
            in_alpha -= overlap * earlier_in_alpha
        size = comm.norm(image)
        if not size > 0:
            break
        image /= size
        direction /= size
        in_alpha /= size

        length = comm.dot(image, residual)
        _add(solution, length, direction)
        _add(residual, -length, image)
        alpha += length * in_alpha
        steps.append((direction, in_alpha, image))
        if 2 * len(steps) > iteration.basis:
            del steps[0]
    return alpha, False


def _add(total: np.ndarray, weight: float, vector: np.ndarray) -> None:
    """total += weight × vector, in one pass over memory."""
    assert total.flags.c_contiguous
    if total.size:
        daxpy(vector.ravel(), total.ravel(), a=weight)
