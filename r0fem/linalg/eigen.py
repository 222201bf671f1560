"""Leading eigenpairs of a matrix-free operator."""

from collections.abc import Callable

import numpy as np

from r0fem.linalg.scipy_backend import real_direction
from r0fem.linalg.sparse import Layout

_DENSE_SIZE = 16


def leading(
    apply: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    layout: Layout,
    tol: float,
    *,
    basis: int = 20,
    restarts: int = 30,
    count: int = 1,
    by_modulus: bool = False,
) -> list[tuple[complex, np.ndarray]]:
    """Up to `count` eigenpairs of largest real part (or modulus); none if the iteration does not converge.

    Vectors have the shape of `start`, whose rows follow `layout`. Of a complex one, the real part is given.
    """
    comm, flat = layout.comm, layout.times(start.shape[1])

    def flat_apply(vector: np.ndarray) -> np.ndarray:
        image = apply(vector.reshape(start.shape)).ravel()
        if not np.isfinite(comm.sum(image.sum())):
            raise np.linalg.LinAlgError("an operator overflowed")
        return image

    if flat.size <= _DENSE_SIZE:
        units = np.eye(flat.size)[:, flat.start : flat.stop]
        values, vectors = np.linalg.eig(comm.concatenate(np.array([flat_apply(unit) for unit in units]).T))
        pairs = [(values[k], real_direction(vectors[:, k])[flat.start : flat.stop]) for k in range(flat.size)]
    else:
        basis = min(basis, flat.size - 1)
        pairs = comm.backend.eigenpairs(flat_apply, start.ravel(), flat, tol, basis, restarts, count, by_modulus)
    pairs.sort(key=lambda pair: -abs(pair[0]) if by_modulus else -pair[0].real)
    return [(complex(value), vector.reshape(start.shape)) for value, vector in pairs[:count]]
