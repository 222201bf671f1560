"""Kernels with a sharp peak, a sharp edge or a very short reach."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from fourier import SHAPES, plane_r0, radial_r0
from helpers import SQUARE, assert_meets, single, triangles, unconverged
from scipy.signal import fftconvolve
from scipy.sparse.linalg import LinearOperator, eigsh, spsolve

import r0fem
from r0fem import Birth, Box, Loss, Production, Table
from r0fem.analyses.options import Options
from r0fem.analyses.study import Study
from r0fem.assembly.kernels import sharp
from r0fem.eigen.krylov_schur import krylov_schur
from r0fem.eigen.resolvent import near_resolvent
from r0fem.linalg.launch import connect
from r0fem.linalg.solvers import is_factorised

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
    reach = 10 ** random.uniform(-2.2, -1)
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


def test_an_edge_that_moves_a_little_from_place_to_place_shows_in_the_estimate():
    """The radius is 0.08 where the hosts are. No sample falls between its least and its greatest value."""
    birth = Birth("u", "u", hosts(x=0.4), kernel=kernel("disc", "(0.08 + 5e-5*(x_src - 0.4))"))
    result = assert_meets(single(Loss("u", 1), birth, domain=SQUARE), exact_r0("disc", 0.08), tol=5e-3)
    # The disc's area changes by 6e-4 from the middle to either side.
    assert result.error > 6e-4 * result.r0


def midpoint_r0(birth, reach, is_inside, count):
    """For the fat tail, on the cells of a grid over the unit square. The convolution is by FFT."""
    x, y = (np.indices((count, count)) + 0.5) / count
    roots = np.sqrt(birth(x, y)) * is_inside(x, y)
    offsets = np.arange(1 - count, count) / (count * reach)
    weights = (1 + offsets[:, None] ** 2 + offsets**2) ** -1.5 / (2 * np.pi * (count * reach) ** 2)

    def generation(u):
        return (roots * fftconvolve(weights, roots * u.reshape(x.shape), "valid")).ravel()

    return eigsh(LinearOperator((x.size, x.size), generation), 1, v0=roots.ravel(), tol=1e-9)[0][0]


def test_a_raster_of_hosts_that_reach_the_coast():
    reach = 0.05
    pixels = np.random.default_rng(1).lognormal(0, 0.2, (40, 40))

    def birth(x, y):
        return pixels[(40 * x).astype(int), (40 * y).astype(int)]

    coarse, fine = (midpoint_r0(birth, reach, lambda x, y: (x < 0.5) | (y < 0.5), count) for count in (80, 160))
    corner = skfem.MeshTri.init_lshaped().refined(1)
    knots = np.arange(40) / 40
    model = single(
        Loss("u", 1),
        Birth("u", "u", "hosts(x, y)", kernel=kernel("fat tail", reach)),
        domain=skfem.MeshTri((corner.p + 1) / 2, corner.t),
        tables={"hosts": Table((knots, knots), pixels, "step")},
    )
    assert_meets(model, (4 * fine - coarse) / 3, tol=1e-3)


def test_panels_that_are_too_few_for_a_fixed_mesh_are_owned_up_to(monkeypatch):
    monkeypatch.setattr(sharp, "_FUNCTIONS_PER_DEGREE", 4)
    monkeypatch.setattr(sharp, "_FUNCTIONS_PER_CUBE_ROOT", 1)
    model = single(Loss("u", 1), Birth("u", "u", hosts(), kernel=kernel("fat tail", 0.01)), domain=SQUARE)
    result = unconverged(model, cells=24)
    assert "a kernel is too sharp" in result.warnings[0]
    assert abs(result.r0 / exact_r0("fat tail", 0.01) - 1) > 1e-5


def test_the_resolvent_of_a_kernel_is_found_without_factorising_it():
    """Error control seeks rival modes with it."""
    model = single(Loss("u", 1), Birth("u", "u", "1 + x", kernel=kernel("fat tail", 0.01)), domain=SQUARE)
    study = Study(model._system, Options(cells=10), connect("scipy"))
    pencil = study.discretise(model._system, study.first_resolution).pencil
    pair = krylov_schur(pencil, 1e-8)
    shifted = pencil.shifted(1.001 * pair.value)
    assert not is_factorised(shifted)
    expected = np.linalg.solve(shifted.dense(), pencil.volumes)
    np.testing.assert_allclose(near_resolvent(pair, 0.001)(pencil.volumes), expected, atol=1e-3 * expected.max())


@pytest.mark.parametrize(("deviation", "options"), [(0.2, {}), (0.05, {}), (0.2, {"cells": 300, "degree": 4})])
def test_slow_growth_against_the_midpoint_rule(deviation, options):
    """Trees start near size 4, and settle at 20. None come near the ends, so the rule converges exponentially."""

    def growth(z, z_src):
        return 0.95 * np.exp(-(((z - 0.6 - 0.97 * z_src) / deviation) ** 2) / 2) / (deviation * np.sqrt(2 * np.pi))

    step = deviation / 2
    z = np.arange(step / 2, 30, step)
    losses = sp.csc_matrix(np.eye(len(z)) - step * growth(z[:, None], z))
    exact = step * (0.01 * z**2) @ spsolve(losses, np.exp(-((z - 4) ** 2) / 0.5))

    formula = f"0.95*exp(-((z - 0.6 - 0.97*z_src)/{deviation})^2/2)/({deviation}*sqrt(2*pi))"
    birth = Birth("u", "u", "exp(-(z - 4)^2/0.5)", kernel="0.01*z_src^2")
    model = single(Loss("u", 1), Production("u", "u", kernel=formula), birth, domain=Box(z=(0, 30)))
    result = r0fem.solve(model, tol=1e-7, **options) if options else assert_meets(model, exact, 1e-7)
    assert result.r0 == pytest.approx(exact, rel=1e-7)


def test_a_ridge_that_cannot_be_integrated_is_refused():
    birth = Birth("u", "u", kernel="1e8*exp(-((x - 0.1 - 0.8*x_src)/1e-8)^2) + 1")
    with pytest.raises(r0fem.ModelError, match="too narrow"):
        r0fem.solve(single(Loss("u", 1), birth))
