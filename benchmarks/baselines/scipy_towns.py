"""towns.toml as a SciPy user would solve it: one sparse factorisation, and ARPACK with a shift and invert.

Travel loses nobody, so R0 is below the largest beta/gamma of a town. That is the shift.

    python scipy_towns.py TOWNS.csv TRIPS.csv
"""

import sys

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import LinearOperator, eigs, splu

GAMMA = 0.2


def columns(path, count):
    with open(path) as file:
        cells = file.read().replace("\n", ",").split(",")[count:-1]
    return [cells[first::count] for first in range(count)]


names, beta = columns(sys.argv[1], 2)
start, end, rate = columns(sys.argv[2], 3)
number = {name: index for index, name in enumerate(names)}
beta = np.array(beta, float)
places = [number[name] for name in end], [number[name] for name in start]
arriving = csc_array((np.array(rate, float), places), (len(names),) * 2)

shift = beta.max() / GAMMA
shifted = diags_array(GAMMA + arriving.sum(axis=0) - beta / shift) - arriving
factors = splu(shifted.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
operator = LinearOperator(shifted.shape, lambda u: factors.solve(beta * u), dtype=float)
(value,), _ = eigs(operator, 1, v0=np.ones(len(names)), tol=1e-8)
print(value.real / (1 + value.real / shift))
