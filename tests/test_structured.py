"""Transport and kernels."""

import numpy as np
import pytest
from helpers import SQUARE, UNIT, assert_meets, example, single, triangles, unconverged
from scipy.integrate import quad
from scipy.optimize import brentq

import r0fem
from r0fem import Advection, Birth, Box, Diffusion, Dispersal, Loss, Model, Production, Table, Transition

AGES = Box(a=(0, 2))


def laplace_eigenvalue(reach):
    """Of exp(-|x - y|/reach) on the unit interval."""
    frequency = brentq(lambda w: 1 / reach - w * np.tan(w / 2), 1e-9, np.pi - 1e-12, xtol=1e-15)
    return 2 * reach / (1 + (frequency * reach) ** 2)


@pytest.mark.parametrize(
    ("velocity", "loss", "kernel", "on", "exact"),
    [
        (-1, 1, 1, "a_max", 1 - np.exp(-2)),
        (1, "0.3/(2 - a)", 1, "a_min", 2 / 1.3),
        (1, "1/(2 - a)^2", 1, "a_min", quad(lambda a: np.exp(0.5 - 1 / (2 - a)), 0, 2, epsabs=1e-13)[0]),
        (1, 5000, 1, "a_min", 1 / 5000),
        ("2 - a", 0.3, "a_src", "a_min", 2 / 0.3 - 2 / 1.3),
        ("where(a < 0.7, 1, 3)", 1, 1, "a_min", 1 - np.exp(-0.7 - 1.3 / 3)),
    ],
)
def test_renewal_equations(velocity, loss, kernel, on, exact):
    model = single(Advection("u", velocity), Loss("u", loss), Birth("u", "u", kernel=kernel, on=on), domain=AGES)
    assert_meets(model, exact)


@pytest.mark.parametrize("domain", [SQUARE, triangles()], ids=["box", "triangles"])
def test_oblique_transport(domain):
    exact = quad(lambda s: np.exp(-s) * (1 - s) * (1 - s / 2), 0, 1)[0]
    model = single(Advection("u", [1, -0.5]), Loss("u", 1), Birth("u", "u", kernel=1), domain=domain)
    assert_meets(model, exact, 1e-6)


def test_inflow_through_the_edge_of_a_mesh():
    birth = Birth("u", "u", kernel=1, on="x_min", over=["x", "y"])
    assert_meets(single(Advection("u", [1, 0]), Loss("u", 1), birth, domain=triangles()), 1 - np.exp(-1))


def test_compartments_that_drift_diffuse_and_stand_still():
    terms = [Advection("larva", 1), Transition("larva", "pupa", 2), Transition("pupa", "adult", 1), Loss("pupa", 1)]
    terms += [Diffusion("adult", 0.1), Loss("adult", 0.5), Birth("adult", "larva", kernel=3, on="a_min")]
    assert_meets(Model(["larva", "pupa", "adult"], domain=AGES, terms=terms), 3 * (1 - np.exp(-4)))


@pytest.mark.parametrize(
    ("kernel", "exact"),
    [
        ("exp(-abs(x - x_src)/0.3)", laplace_eigenvalue(0.3)),
        ("exp(-abs(x - x_src)/0.002)", laplace_eigenvalue(0.002)),
        (lambda x, x_src: np.exp(-np.abs(x - x_src) / 0.3), laplace_eigenvalue(0.3)),
        ("min(x, x_src)", 4 / np.pi**2),
        ("x + x_src < 1", 2 / np.pi),
        ("1 + cos(6*pi*(x - x_src))", 1),
        ("sqrt(x)*x_src^0.3", 1 / 1.8),
    ],
)
def test_kernels_with_known_spectra(kernel, exact):
    assert_meets(single(Loss("u", 1), Birth("u", "u", kernel=kernel)), exact)


def test_a_top_hat_against_extrapolated_midpoint_sums():
    def midpoint(count):
        distance = np.abs(np.subtract.outer(*[np.arange(count)] * 2)) - 0.07 * count
        return np.linalg.eigvalsh(np.clip(0.5 - np.round(distance, 6), 0, 1) / count)[-1]

    model = single(Loss("u", 1), Birth("u", "u", kernel="abs(x - x_src) < 0.07"))
    assert r0fem.solve(model, tol=1e-8).r0 == pytest.approx((4 * midpoint(1600) - midpoint(800)) / 3, rel=2e-8)


def test_a_kinked_kernel_in_the_plane():
    model = single(Loss("u", 1), Birth("u", "u", kernel="exp(-(abs(x - x_src) + abs(y - y_src))/0.3)"), domain=SQUARE)
    assert_meets(model, laplace_eigenvalue(0.3) ** 2)


@pytest.mark.parametrize("spread", [0.2, 0.02])
def test_a_gaussian_in_the_plane_is_two_on_the_line(spread):
    points, weights = np.polynomial.legendre.leggauss(300)
    kernel = np.exp(-((np.subtract.outer(points, points) / (2 * spread)) ** 2)) * np.sqrt(np.outer(weights, weights))
    birth = Birth("u", "u", kernel=f"exp(-((x - x_src)^2 + (y - y_src)^2)/{spread}^2)")
    assert_meets(single(Loss("u", 1), birth, domain=SQUARE), (np.linalg.eigvalsh(kernel)[-1] / 2) ** 2, 1e-6)


def test_a_kernel_on_triangles():
    model = example("distant-infection-2d")
    assert_meets(Model(["I"], domain=triangles(), terms=model.terms), 1.85479041492, 1e-6)


def test_a_kernel_along_one_axis_of_two():
    birth = Birth("u", "u", kernel="exp(-abs(x - x_src)/0.3)", over=["x"])
    terms = Diffusion("u", [0, 0.1]), Loss("u", 1), birth, r0fem.Boundary("all", "dirichlet")
    assert_meets(single(*terms, domain=SQUARE), laplace_eigenvalue(0.3) / (1 + 0.1 * np.pi**2))


def test_a_contact_matrix_is_exact():
    knots, contacts = np.array([0, 0.15, 0.6]), np.array([[5, 1, 0.2], [2, 3, 1], [0.1, 0.7, 2]])
    tables = {"contacts": Table((knots, knots), contacts, "step")}
    model = single(Loss("u", 2), Birth("u", "u", kernel="contacts(x_src, x)"), tables=tables)
    assert_meets(model, np.linalg.eigvals(contacts.T * np.diff([*knots, 1])).real.max() / 2, 1e-11)


@pytest.mark.parametrize(("domain", "far"), [(UNIT, ""), (SQUARE, " + (y - y_src)^2")], ids=["line", "plane"])
def test_dispersal_loses_nobody(domain, far):
    dispersal = Dispersal("u", "1 + 5*x", f"exp(-9*((x - x_src - 0.2)^2{far}))")
    assert_meets(single(dispersal, Loss("u", 0.5), Birth("u", "u", 2), domain=domain), 4)


def test_a_kernel_inside_m_at_scale():
    terms = Diffusion("u", 0.01), Loss("u", 1), Production("u", "u", 0.5, kernel=1), Birth("u", "u", 1)
    assert r0fem.solve(single(*terms, domain=SQUARE), cells=180, degree=1, tol=1e-8).r0 == pytest.approx(2, rel=1e-8)


def test_a_stalling_flow_is_no_eigenvalue():
    assert "no eigenvalue" in assert_meets(example("gut-without-diffusion"), 4 / 3, 1e-6).warnings[0]


def test_spurious_eigenvalues_of_ageing_are_not_believed():
    result = unconverged(single(Advection("u", "1 + a"), Loss("u", 0.1), Birth("u", "u", 2), domain=AGES))
    assert result.error >= result.r0
