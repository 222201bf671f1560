"""R0 of u = h (k ∗ u) / R0 in the whole plane, from the kernel's Fourier transform. No code of r0fem is used.

The hosts h = exp(−|x − x0|²/spread²) are negligible at the edge of the domain. Their transform is a Gaussian too, so
the equation for û has a smooth kernel, however sharp k is. Nyström's method solves it in polar coordinates.
"""

import numpy as np
from scipy.sparse.linalg import eigs
from scipy.special import i0e, j1

# Kernels of unit mass and unit reach: a formula in the distance r, and the transform at the wave number q.
SHAPES = {
    "fat tail": ("(1 + r^2)^-1.5/(2*pi)", lambda q: np.exp(-q)),
    "exponential": ("exp(-r)/(2*pi)", lambda q: (1 + q**2) ** -1.5),
    "disc": ("(r < 1)/pi", lambda q: 2 * j1(q) / q),
    "ring": ("(0.5 < r < 1)/(0.75*pi)", lambda q: (2 * j1(q) - j1(q / 2)) / (0.75 * q)),
    "gaussian": ("exp(-r^2)/pi", lambda q: np.exp(-(q**2) / 4)),
}


def _wave_numbers(count, highest):
    """Gauss's points and weights for ∫ q dq."""
    points, weights = np.polynomial.legendre.leggauss(count)
    q = highest * (points + 1) / 2
    return q, q * weights * highest / 2


def radial_r0(transform, spread, count=400, highest=120):
    """For a kernel whose transform depends on the wave number alone. `highest` is in units of 1/spread."""
    q, weights = _wave_numbers(count, highest / spread)
    hosts = spread**2 / 2 * np.exp(-((spread * np.subtract.outer(q, q)) ** 2) / 4) * i0e(spread**2 * np.outer(q, q) / 2)
    return np.linalg.eigvals(hosts * weights * transform(q)).real.max()


def plane_r0(transform, spread, count=36, highest=18, angles=56):
    """For any transform(q_x, q_y)."""
    q, weights = _wave_numbers(count, highest / spread)
    waves = np.outer(q, np.exp(2j * np.pi * np.arange(angles) / angles)).ravel()
    hosts = spread**2 / (2 * angles) * np.exp(-(np.abs(spread * np.subtract.outer(waves, waves)) ** 2) / 4)
    matrix = hosts * (np.repeat(weights, angles) * transform(waves.real, waves.imag))
    return eigs(matrix, k=1, v0=np.ones(len(waves)))[0][0].real
