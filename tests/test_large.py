"""The solvers for large problems, against exact discrete eigenvalues and against factorisation."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, SQUARE, example, single, triangles

import r0fem
from r0fem import Advection, Birth, Boundary, Diffusion, Loss
from r0fem.eigen import direct, polish
from r0fem.linalg import linear

BASELINES = ROOT / "benchmarks/baselines"


def factorised(monkeypatch, model, **options):
    with monkeypatch.context() as patch:
        patch.setattr(direct, "_POLISHED_FROM", 10**9)
        return r0fem.solve(model, **options)


@pytest.mark.quick
def test_multigrid_finds_the_exact_discrete_eigenvalue(engine):
    model = single(Diffusion("u", 1), Birth("u", "u", 1), Boundary("all", "dirichlet"), domain=SQUARE)
    exact = sum(6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n)) for n in (201, 170))
    result = r0fem.solve(model, cells=(201, 170), degree=1, tol=1e-9, engine=engine)
    assert (result.error, result.converged, result.warnings) == (None, True, [])
    assert result.r0 == pytest.approx(1 / exact, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (r0fem.load(BASELINES / "large-drift.toml"), {"cells": 130, "degree": 1}),
        (r0fem.load(BASELINES / "large-steady.toml"), {"cells": 90}),
        pytest.param(
            replace(r0fem.load(BASELINES / "large-drift.toml"), domain=triangles(6)),
            {"refine": 0, "degree": 1},
            marks=pytest.mark.quick,
        ),
        (example("seir-2d"), {"cells": 100, "degree": 1}),
        (
            single(Diffusion("u", [1, 1e-5]), Loss("u", 1), Birth("u", "u", "2 + sin(3*x*y)"), domain=SQUARE),
            {"cells": 170, "degree": 1},
        ),
        (
            single(
                Diffusion("u", 0.01),
                Advection("u", [0.6, 0]),
                Birth("u", "u", "1 + y"),
                Boundary("all", "open"),
                domain=SQUARE,
            ),
            {"cells": 170, "degree": 1},
        ),
        (
            single(
                Diffusion("u", 1e-4), Loss("u", 1), Birth("u", "u", "2 + cos(4*pi*x)*cos(3*y) + 1e-4*x"), domain=SQUARE
            ),
            {"cells": 170, "degree": 1},
        ),
    ],
    ids=["drift", "degree 2", "algebraic", "still", "anisotropic", "washed out", "near tie"],
)
def test_iterations_agree_with_factorisation(model, options, monkeypatch):
    iterated, exact = r0fem.solve(model, tol=1e-7, **options), factorised(monkeypatch, model, tol=1e-9, **options)
    assert iterated.converged
    assert iterated.r0 == pytest.approx(exact.r0, rel=1e-7)
    name, place = model.compartments[0], {"x": np.linspace(0, 1, 9)[:, None], "y": np.linspace(0, 1, 9)}
    for field in ("eigenfunction", "reproductive_value"):
        expected = getattr(exact, field)(name, **place)
        np.testing.assert_allclose(getattr(iterated, field)(name, **place), expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize(("diffusion", "stalls"), [(0.01, False), ([10, 1e-5], True)])
def test_krylov_schur_with_multigrid_inside(diffusion, stalls, monkeypatch):
    model = single(Diffusion("u", diffusion), Loss("u", 1), Birth("u", "u", "1 + x"), domain=SQUARE)
    exact = r0fem.solve(model, cells=100, degree=1, tol=1e-9).r0
    monkeypatch.setattr(linear, "_MULTIGRID_SIZE", 1000)
    monkeypatch.setattr(polish, "_STEPS", 0)
    result = r0fem.solve(model, cells=100, degree=1)
    assert result.r0 == pytest.approx(exact, rel=1e-6)
    assert any("direct solver took over" in warning for warning in result.warnings) == stalls


def test_a_disease_free_state_on_a_large_mesh():
    assert r0fem.solve(example("age-immunity-background"), cells=40).r0 == pytest.approx(
        (1 - np.exp(-4)) ** 2 / 40, rel=1e-6
    )


def test_seasons_on_a_large_mesh(method):
    result = r0fem.solve(example("seasonal-2d"), cells=42, method=method, fields=False)
    assert result.converged
    assert result.r0 == pytest.approx(1.36180134776, rel=2e-6)


def test_transport_is_swept():
    assert r0fem.solve(example("two-traits"), cells=60, tol=1e-9).r0 == pytest.approx(6 / 77, rel=1e-9)


def test_a_kernel_on_a_large_mesh():
    assert r0fem.solve(example("distant-infection-2d"), cells=90, tol=1e-7).r0 == pytest.approx(1.85479041492, rel=1e-7)
