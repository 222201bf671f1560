"""Kernels with a sharp peak, a sharp edge or a very short reach."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from fourier import SHAPES, plane_r0, radial_r0
from helpers import SQUARE, assert_meets, single, triangles
from scipy.sparse.linalg import spsolve

import r0fem
from r0fem import Birth, Box, Loss, Production

DISTANCE = "sqrt((x - x_src)^2 + (y - y_src)^2)"
SPREAD = 0.1


def hosts(x=0.5, y=0.5, spread=SPREAD):
    return f"exp(-((x - {x})^2 + (y - {y})^2)/{spread}^2)"


def kernel(shape, reach, distance=DISTANCE):
    formula, _ = SHAPES[shape]
    return "(" + re.sub(r"\br\b", f"({distance}/{reach})", formula) + f")/{reach}^2"


def exact_r0(shape, reach, spread=SPREAD):
    _, transform = SHAPES[shape]
    return radial_r0(lambda q: transform(reach * q), spread)


@pytest.mark.parametrize(("seed", "shape"), enumerate(SHAPES))
def test_random_reaches_against_their_fourier_transforms(seed, shape):
    random = np.random.default_rng(seed)
    reach = 10 ** random.uniform(-2.7, -1)
    birth = Birth("u", "u", hosts(*random.uniform(0.45, 0.55, 2)), kernel=kernel(shape, reach))
    assert_meets(single(Loss("u", 1), birth, domain=SQUARE), exact_r0(shape, reach), tol=1e-3)


def test_a_slanted_plume_downwind_with_the_hosts_at_the_source():
    reach = 0.02
    wind = 0.03
    along = f"(0.8*(x - x_src - {wind}) + 0.6*(y - y_src))"
    across = f"(0.8*(y - y_src) - 0.6*(x - x_src - {wind}))"
    plume = kernel("fat tail", reach, f"sqrt({along}^2 + 4*{across}^2)")
    at_source = re.sub(r"\b([xy])\b", r"\1_src", hosts())

    def transform(p, q):
        return np.exp(-reach * np.hypot(0.8 * p + 0.6 * q, 0.4 * q - 0.3 * p) - 1j * wind * p) / 2

    model = single(Loss("u", 1), Birth("u", "u", kernel=f"{plume}*{at_source}"), domain=SQUARE)
    assert_meets(model, plane_r0(transform, SPREAD), tol=1e-3)


def test_the_elasticity_to_the_radius_of_a_disc_on_triangles():
    radius = 0.08
    birth = Birth("u", "u", hosts(), kernel=kernel("disc", "radius"))
    model = single(Loss("u", 1), birth, domain=triangles(), parameters={"radius": radius})
    result = assert_meets(model, exact_r0("disc", radius), tol=1e-4, elasticities=True)
    step = 1.0001
    expected = np.log(exact_r0("disc", radius * step) / exact_r0("disc", radius / step)) / np.log(step**2)
    assert result.elasticities["radius"] == pytest.approx(expected, rel=1e-4)


def test_a_narrow_kernel_inside_m():
    """Offspring that hop on with the probability s spread by the transform 1/(1 − s k̂)."""
    reach = 0.004
    _, transform = SHAPES["disc"]
    hop = Production("u", "u", 0.9, kernel=kernel("disc", reach))
    model = single(Loss("u", 1), hop, Birth("u", "u", hosts()), domain=SQUARE)
    assert_meets(model, radial_r0(lambda q: 1 / (1 - 0.9 * transform(reach * q)), SPREAD), tol=1e-3)


@pytest.mark.parametrize("deviation", [0.2, 0.05])
def test_slow_growth_against_the_midpoint_rule(deviation):
    """Trees start near size 4, and settle at 20. None come near the ends, so the rule converges exponentially."""

    def growth(z, z_src):
        return 0.95 * np.exp(-(((z - 0.6 - 0.97 * z_src) / deviation) ** 2) / 2) / (deviation * np.sqrt(2 * np.pi))

    step = deviation / 2
    z = np.arange(step / 2, 30, step)
    losses = sp.csc_matrix(np.eye(len(z)) - step * growth(z[:, None], z))
    exact = step * (0.01 * z**2) @ spsolve(losses, np.exp(-((z - 4) ** 2) / 0.5))

    formula = f"0.95*exp(-((z - 0.6 - 0.97*z_src)/{deviation})^2/2)/({deviation}*sqrt(2*pi))"
    birth = Birth("u", "u", "exp(-(z - 4)^2/0.5)", kernel="0.01*z_src^2")
    assert_meets(single(Loss("u", 1), Production("u", "u", kernel=formula), birth, domain=Box(z=(0, 30))), exact, 1e-7)


def test_a_ridge_that_cannot_be_integrated_is_refused():
    birth = Birth("u", "u", kernel="1e8*exp(-((x - 0.1 - 0.8*x_src)/1e-8)^2) + 1")
    with pytest.raises(r0fem.ModelError, match="too narrow"):
        r0fem.solve(single(Loss("u", 1), birth))
