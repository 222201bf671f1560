"""A separate code for maps: spectral elements with a cell for each piece of the data, from NumPy and SciPy alone."""

from functools import reduce

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import eigsh


def _along_axis(knots, degree):
    """Gauss points, their weights, and the values and slopes there of hat functions and integrated Legendre bubbles."""
    s, weights = legendre.leggauss(degree + 3)
    bubbles = [legendre.Legendre.basis(n).integ(lbnd=-1) for n in range(1, degree)]
    shapes = [legendre.Legendre([0.5, -0.5]), *bubbles, legendre.Legendre([0.5, 0.5])]
    halves = np.diff(knots)[:, None] / 2
    cell, point, shape = np.indices((len(halves), len(s), degree + 1)).reshape(3, -1)
    places = (cell * len(s) + point, cell * degree + shape)
    values = np.array([f(s) for f in shapes])[shape, point]
    slopes = np.array([f.deriv()(s) for f in shapes])[shape, point] / halves[cell, 0]
    x = knots[:-1, None] + halves * (s + 1)
    return x.ravel(), (halves * weights).ravel(), sparse.csr_array((values, places)), sparse.csr_array((slopes, places))


def aligned_r0(knots, diffusion, loss, birth, degree=3):
    """R0 of -div(D grad u) + loss u = birth u / R0 with closed edges. `knots` has an array for each axis."""
    points, weights, values, slopes = zip(*(_along_axis(along, degree) for along in knots), strict=True)
    place = [x.ravel() for x in np.meshgrid(*points, indexing="ij")]
    weight = reduce(np.kron, weights)

    def form(coefficient, by_axis):
        table = reduce(sparse.kron, by_axis).tocsr()
        return table.T @ sparse.diags_array(weight * coefficient(*place)) @ table

    M = form(loss, values)
    for axis in range(len(knots)):
        M += form(diffusion, [*values[:axis], slopes[axis], *values[axis + 1 :]])
    above = 1.001 * np.max(birth(*place) / loss(*place) + 0 * weight)
    return eigsh(form(birth, values).tocsc(), 1, M.tocsc(), sigma=above, v0=np.ones(M.shape[0]))[0][0]


def log_normal(shape, rng, decay=1.3):
    """Values about 1, with detail at every scale. With a `decay` of 0 they are independent."""
    frequency = np.sqrt(sum(waves**2 for waves in np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")))
    frequency.flat[0] = 1
    field = np.fft.ifftn(np.fft.fftn(rng.standard_normal(shape)) * frequency**-decay).real
    return np.exp((field - field.mean()) / field.std())
