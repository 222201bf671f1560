"""The solvers for large problems, against exact discrete eigenvalues and against factorisation."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, SQUARE, example, run, single, triangles

import r0fem
from r0fem import Advection, Birth, Boundary, Diffusion, Loss
from r0fem.assembly import coarsening
from r0fem.eigen import routes
from r0fem.eigen.eigenpair import Eigensolver
from r0fem.linalg import solvers

BASELINES = ROOT / "benchmarks/baselines"


def factorised(monkeypatch, model, **options):
    with monkeypatch.context() as patch:
        patch.setattr(routes, "DAVIDSON_FROM", 10**9)
        return r0fem.solve(model, **options)


@pytest.mark.quick
def test_multigrid_finds_the_exact_discrete_eigenvalue(engine):
    model = single(Diffusion("u", 1), Birth("u", "u", 1), Boundary("all", "dirichlet"), domain=SQUARE)
    exact = sum(6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n)) for n in (201, 170))
    result = r0fem.solve(model, cells=(201, 170), degree=1, tol=1e-9, engine=engine)
    assert (result.error, result.converged, result.warnings) == (None, True, [])
    assert result.route == "davidson/multigrid"
    assert result.r0 == pytest.approx(1 / exact, rel=1e-9)


def plane(*terms):
    return single(*terms, domain=SQUARE)


STEADY = r0fem.load(BASELINES / "large-steady.toml")
DRIFT = r0fem.load(BASELINES / "large-drift.toml")
WASHED_OUT = Diffusion("u", 0.01), Advection("u", [0.6, 0]), Birth("u", "u", "1 + y"), Boundary("all", "open")
SLOPE = Diffusion("u", 0.02), Loss("u", 1), Birth("u", "u", "1 + x*y")
LINEAR = {"cells": 170, "degree": 1}
MULTIGRID = "davidson/multigrid"
FACTORISED = "krylov-schur/lu"
CASES = {
    "drift": (DRIFT, {"cells": 130, "degree": 1}, MULTIGRID),
    "degree 2": (STEADY, {"cells": 90}, MULTIGRID),
    "algebraic": (
        single(*SLOPE, domain=triangles(7)),
        {"refine": 0, "degree": 1},
        MULTIGRID,
    ),
    "algebraic, two compartments": (replace(DRIFT, domain=triangles(6)), {"refine": 0, "degree": 1}, None),
    "still": (example("seir-2d"), {"cells": 100, "degree": 1}, MULTIGRID),
    "anisotropic": (plane(Diffusion("u", [1, 1e-5]), Loss("u", 1), Birth("u", "u", "2 + sin(3*x*y)")), LINEAR, None),
    "washed out": (plane(*WASHED_OUT), LINEAR, None),
    # The coarse level cannot say which of two hot spots wins.
    "near tie": (
        plane(Diffusion("u", 1e-4), Loss("u", 1), Birth("u", "u", "2 + cos(4*pi*x)*cos(3*y) + 1e-4*x")),
        LINEAR,
        MULTIGRID,
    ),
    "degree 4": (STEADY, {"cells": 42, "degree": 4}, MULTIGRID),
    "upwind": (r0fem.load(BASELINES / "large-gyre.toml"), {"cells": 82, "degree": 1}, MULTIGRID),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.quick] * (name == "algebraic")) for name in CASES]
)
def test_iterations_agree_with_factorisation(name, monkeypatch):
    """A case with no route is near the edge of Davidson's reach, where the processor may decide."""
    model, options, route = CASES[name]
    monkeypatch.setattr(coarsening, "_INCOMPLETE_LU_FROM", routes.DAVIDSON_FROM)
    iterated, exact = r0fem.solve(model, tol=1e-7, **options), factorised(monkeypatch, model, tol=1e-9, **options)
    assert iterated.converged and route in (None, iterated.route)
    assert exact.route == FACTORISED
    assert iterated.r0 == pytest.approx(exact.r0, rel=1e-7)
    name, place = model.compartments[0], {"x": np.linspace(0, 1, 9)[:, None], "y": np.linspace(0, 1, 9)}
    for field in ("eigenfunction", "reproductive_value"):
        expected = getattr(exact, field)(name, **place)
        np.testing.assert_allclose(getattr(iterated, field)(name, **place), expected, atol=1e-4 * expected.max())


def test_a_layer_too_thin_for_the_smoother_is_left_to_a_factorisation(monkeypatch):
    """The domain is closed, and births are 1.3 times the losses everywhere."""
    monkeypatch.setattr(coarsening, "_INCOMPLETE_LU_FROM", routes.DAVIDSON_FROM)
    moves = Diffusion("u", 1e-3), Advection("u", [1, -0.5]), Boundary("all", "no-flux")
    result = r0fem.solve(plane(*moves, Loss("u", 1), Birth("u", "u", 1.3)), cells=80, degree=1, fields=False)
    assert result.r0 == pytest.approx(1.3, rel=1e-6)


def spot(x, y, width):
    return f"exp(-((x - {x})^2 + (y - {y})^2)/{width}^2)"


@pytest.mark.parametrize(("height", "winner"), [(1.2, 0.25), (1.56, 0.8), (6, 0.8)])
def test_a_hot_spot_that_no_coarse_level_sees_is_found(height, winner, engine, monkeypatch):
    """The broad spot's mode is positive, and hardly changes from level to level, but need not be the dominant one."""
    birth = f"1 + 0.5*{spot(0.25, 0.25, 0.1)} + {height}*{spot(0.8, 0.8, 0.008)}"
    model = plane(Diffusion("u", 1e-5), Loss("u", 1), Birth("u", "u", birth))
    found = r0fem.solve(model, engine=engine, **LINEAR)
    assert (found.route, found.warnings) == (MULTIGRID, [])
    assert found.r0 == pytest.approx(factorised(monkeypatch, model, fields=False, **LINEAR).r0, rel=1e-6)
    assert found.eigenfunction("u", x=winner, y=winner) > 1e3 * found.eigenfunction(
        "u", x=1.05 - winner, y=1.05 - winner
    )


@pytest.mark.parametrize(("smoother", "stalls"), [("bjacobi", False), ("sor", True)])
def test_krylov_schur_with_multigrid_inside(smoother, stalls, monkeypatch):
    """An incomplete factorisation copes with anisotropy, where Gauss–Seidel does not."""
    model = single(Diffusion("u", [1e-5, 10]), Loss("u", 1), Birth("u", "u", "1 + x"), domain=SQUARE)
    exact = r0fem.solve(model, cells=100, degree=1, tol=1e-9).r0
    monkeypatch.setitem(sys.modules["r0fem.linalg.petsc.solvers"]._SMOOTHER, "mg_levels_pc_type", smoother)
    monkeypatch.setattr(solvers, "_MULTIGRID_FROM", 1000)
    monkeypatch.setattr(routes, "choose_route", lambda request: [Eigensolver.KRYLOV_SCHUR])
    result = r0fem.solve(model, cells=100, degree=1)
    assert result.r0 == pytest.approx(exact, rel=1e-6)
    assert any("direct solver took over" in warning for warning in result.warnings) == stalls
    assert result.route == ("krylov-schur/gmres+lu" if stalls else "krylov-schur/gmres+multigrid")


def test_a_disease_free_state_on_a_large_mesh():
    assert r0fem.solve(example("age-immunity-background"), cells=40).r0 == pytest.approx(
        (1 - np.exp(-4)) ** 2 / 40, rel=1e-6
    )


def test_seasons_on_a_large_mesh(method):
    result = r0fem.solve(example("seasonal-2d"), cells=42, method=method, fields=False)
    assert result.converged
    assert result.route == {"direct": MULTIGRID, "root": "period-map/gmres+multigrid"}[method]
    assert result.r0 == pytest.approx(1.36180134776, rel=2e-6)


def test_transport_is_swept():
    result = r0fem.solve(example("two-traits"), cells=60, tol=1e-9)
    assert (result.r0, result.route) == (pytest.approx(6 / 77, rel=1e-9), "krylov-schur/sweep")


def test_a_kernel_on_a_large_mesh():
    result = r0fem.solve(example("distant-infection-2d"), cells=90, tol=1e-7)
    assert (result.r0, result.route) == (pytest.approx(1.85479041492, rel=1e-7), MULTIGRID)


@pytest.mark.quick
def test_slepc_is_handed_the_whole_pencil():
    model = BASELINES / "large-drift.toml"
    done = run("r0fem", "solve", model, "--cells", 120, "--degree", 1, env={"PETSC_OPTIONS": "-r0fem_eps_view"})
    last_solve = done.stdout.split("EPS Object")[-1]
    for words in ("type: gd", "generalized non-symmetric", "type: mg", "type: seqaij", f"rows={2 * 121**2}"):
        assert words in last_solve
