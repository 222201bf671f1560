"""Small pencils, built from matrices, whose eigenvalues are known."""

import numpy as np
import scipy.sparse as sp

from r0fem.analyses.user_matrices import UserPencil
from r0fem.linalg.engines import sparse_matrix
from r0fem.linalg.launch import connect
from r0fem.linalg.layout import Layout
from r0fem.spaces.timegrid import STEADY, TimeGrid


def matrix_on(comm, whole):
    whole = sp.csr_matrix(whole)
    rows, columns = (Layout.even(comm, size) for size in whole.shape)
    return sparse_matrix(rows, columns, whole[rows.own])


def random_sparse(seed, rows, columns):
    random = np.random.default_rng(seed)
    return random.standard_normal((rows, columns)) * (random.random((rows, columns)) < 0.3)


def drifting_chain(count, downstream=1.0, upstream=1.0, loss=2.5):
    """A tridiagonal Toeplitz M, and its smallest eigenvalue."""
    losses = sp.diags([-downstream, loss, -upstream], [-1, 0, 1], (count, count), format="csr", dtype=float)
    return losses, loss - 2 * np.sqrt(downstream * upstream) * np.cos(np.pi / (count + 1))


def steady_pencil(births, losses, engine="scipy"):
    return UserPencil(births, losses, None, None, connect(engine)).pencil(STEADY)


def periodic_pencil(births, losses, steps=8, degree=5, engine="scipy"):
    return UserPencil(births, losses, None, 1.0, connect(engine)).pencil(TimeGrid(np.linspace(0, 1, steps + 1), degree))
