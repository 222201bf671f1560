"""Sums of blocks that are arranged as on a grid, against SciPy's sum of triplets."""

import numpy as np
import pytest
import scipy.sparse as sp

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.layout import Layout
from r0fem.linalg.summation import RowSum


@pytest.mark.parametrize("seed", range(6))
def test_like_batches_with_zeros_fixed_nodes_and_stray_blocks(seed):
    rng = np.random.default_rng(seed)
    cells = int(rng.integers(2300, 3000))
    size = 10 * cells - 1
    # A chain of cells with three nodes each, and both its ends fixed.
    chain = np.add.outer(2 * np.arange(5 * cells), [-1, 1, 0])
    chain[chain == size] = -1
    batches = [*np.split(chain, 5), rng.integers(-1, size, (7, 3))]

    layout = Layout.even(Communicator("scipy"), size)
    total = RowSum(layout, layout)
    expected = sp.csr_matrix((size + 1, size + 1))
    for index in rng.permutation(len(batches)):
        nodes = batches[index]
        values = rng.integers(seed % 2, 4, (len(nodes), 3, 3)).astype(float)
        total.add_blocks(nodes, nodes, values)
        rows, columns = np.broadcast_arrays(nodes[:, :, None] + 1, nodes[:, None] + 1)
        expected += sp.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())), expected.shape)

    found = total.matrix().csr
    assert (found != expected[1:, 1:]).nnz == 0
    # A stored 0 would count as a coupling, and keep pure transport from being swept.
    assert found.data.all()
