"""Observed orders of convergence."""

import numpy as np
import pytest
from helpers import example, single, stream_r0, triangles

import r0fem
from r0fem import Advection, Birth, Boundary, Box, Diffusion, Loss

# Round-off moves R0 by some 1e-14, and differently on each processor. No order may be read from errors near that.
NOISE = 1e-12


def errors(model, exact, option, values, **options):
    found = np.array([abs(r0fem.solve(model, tol=1e-10, **{option: n}, **options).r0 / exact - 1) for n in values])
    assert found.min() > NOISE, "the test would measure round-off: choose coarser resolutions"
    return found


def order(*arguments, **options):
    coarse, fine = errors(*arguments, **options)
    return np.log2(coarse / fine)


@pytest.mark.quick
@pytest.mark.parametrize(("degree", "cells"), [(1, 32), (2, 16), (3, 8), (4, 4), (5, 2)])
def test_continuous_elements_have_order_2p(degree, cells):
    observed = order(example("stream", v=2), stream_r0(2), "cells", (cells, 2 * cells), degree=degree)
    assert observed == pytest.approx(2 * degree, abs=0.1 if degree < 4 else 0.4)


@pytest.mark.parametrize(("degree", "cells"), [(1, 16), (2, 8), (3, 4), (4, 4)])
def test_quadrilaterals_have_order_2p(degree, cells):
    observed = order(
        example("rectangle-patch"), 2 / (0.5 + 0.125 * np.pi**2), "cells", (cells, 2 * cells), degree=degree
    )
    assert observed == pytest.approx(2 * degree, abs=0.1)


@pytest.mark.parametrize(("degree", "refine"), [(1, 3), (2, 3), (3, 2), (4, 2)])
def test_triangles_have_order_2p(degree, refine):
    model = single(Diffusion("u", 1), Birth("u", "u", 1), Boundary("all", "dirichlet"), domain=triangles(0))
    observed = order(model, 1 / (2 * np.pi**2), "refine", (refine, refine + 1), degree=degree)
    assert observed == pytest.approx(2 * degree, abs=0.15)


@pytest.mark.parametrize(("degree", "cells"), [(1, 64), (2, 32), (3, 16), (4, 12)])
def test_upwind_transport_has_order_2p_plus_1(degree, cells):
    birth = Birth("u", "u", kernel="exp(2.5*a_src)", on="a_min")
    model = single(Advection("u", 1), Loss("u", 3), birth, domain=Box(a=(0, 4)))
    observed = order(model, 2 * (1 - np.exp(-2)), "cells", (cells, 2 * cells), degree=degree)
    assert observed == pytest.approx(2 * degree + 1, abs=0.15)


@pytest.mark.parametrize(("degree", "cells"), [(1, 32), (2, 16), (3, 16), (4, 8)])
def test_the_gut_model_converges_at_odd_and_even_degrees(degree, cells):
    model = example("gut-bacteria", slope=0.9, flow=10)
    exact = r0fem.solve(model, tol=1e-12).r0
    assert order(model, exact, "cells", (cells, 2 * cells), degree=degree) == pytest.approx(2 * degree, abs=0.3)


@pytest.mark.parametrize(
    ("name", "exact"), [("sis-1d", 1.24861218533), ("age-immunity-smooth", (1 - np.exp(-4)) ** 2 / 40)]
)
def test_convergence_in_the_degree_is_exponential(name, exact):
    found = errors(example(name), exact, "degree", (4, 6, 8), cells=1)
    assert (found[1:] < found[:-1] / 30).all()


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("seasonal-host-vector", 1.6505654276),
        ("seasonal-delays", 1.8520678398),
        ("seasonal-incubation", 1.61383394366),
        ("distributed-delay", 1.87978458593),
    ],
)
def test_time_stepping_has_order_5_with_and_without_delays(name, exact, method):
    assert order(example(name), exact, "steps", (28, 56), method=method) == pytest.approx(5, abs=0.15)


def test_delays_that_vary_keep_the_order(method):
    # Such a delay meets the steps differently on each grid, so the order shows only over a wide range.
    coarse, fine = errors(example("seasonal-varying-delays"), 1.75382094979, "steps", (7, 224), method=method)
    assert np.log2(coarse / fine) / 5 == pytest.approx(5, abs=0.2)
