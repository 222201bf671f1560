"""towns.toml as a SciPy user would solve it: one sparse factorisation, and ARPACK with a shift and invert.

Travel loses nobody, so R0 is below the largest beta/gamma of a town. That is the shift.

Far trips would fill the factors. With --iterate there are none: ARPACK finds the growth rate with the births B/λ, and
the secant method the λ at which that is 0.

    python scipy_towns.py TOWNS.csv TRIPS.csv [--iterate]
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
origin, end, rate = columns(sys.argv[2], 3)
number = {name: index for index, name in enumerate(names)}
beta = np.array(beta, float)
places = [number[name] for name in end], [number[name] for name in origin]
arriving = csc_array((np.array(rate, float), places), (len(names),) * 2)

losses = diags_array(GAMMA + arriving.sum(axis=0)) - arriving
shift = beta.max() / GAMMA
start = np.ones(len(names))


def growth(r0):
    """Plus 1, since ARPACK's tolerance is relative."""
    matrix = (diags_array(1 + beta / r0) - losses).tocsr()
    (value,), vectors = eigs(matrix, 1, which="LR", v0=start, tol=1e-8)
    start[:] = np.abs(vectors[:, 0])
    return value.real


if "--iterate" in sys.argv:
    from scipy.optimize import newton

    print(1 / newton(lambda inverse: growth(1 / inverse) - 1, 1 / shift, x1=1.1 / shift, tol=1e-7))
else:
    shifted = (losses - diags_array(beta / shift)).tocsc()
    factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    operator = LinearOperator(shifted.shape, lambda u: factors.solve(beta * u), dtype=float)
    (value,), _ = eigs(operator, 1, v0=start, tol=1e-8)
    print(value.real / (1 + value.real / shift))
