"""What only Python offers: functions, forms and matrices."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from helpers import SQUARE, UNIT, assert_meets, example, single, triangles
from skfem.helpers import dot, grad

import r0fem
from r0fem import Advection, Birth, Boundary, Box, Diffusion, Loss, ModelError, Supply, Table, WeakForm
from r0fem.linalg.launch import connect

pytestmark = pytest.mark.quick


def test_the_public_names():
    assert all(getattr(r0fem, name).__doc__ for name in r0fem.__all__)
    with pytest.raises(AttributeError):
        r0fem.Pencil  # noqa: B018


def test_functions_pick_their_arguments_by_name():
    terms = Diffusion("u", lambda d: d), Loss("u", lambda x, half=0.5: 1 + half * math.cos(math.pi * x / 2))
    birth = Birth("u", "u", lambda wave, line, x: line(x) * wave)
    parameters = {"d": 0.01, "wave": lambda x: 1 + 0.5 * np.sin(np.pi * x / 2)}
    assert_meets(single(*terms, birth, parameters=parameters, tables={"line": Table([0, 1], [1, 1])}), 1.24861218533)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda z: z, "'z' is unknown"),
        (lambda x: x.missing, "AttributeError"),
        (lambda x: -x, "negative"),
        (lambda x: 1j * x, "real"),
    ],
)
def test_bad_functions_are_refused(function, words):
    with pytest.raises(ModelError, match=words):
        r0fem.solve(single(Loss("u", 1), Birth("u", "u", function)))


def test_the_command_lines_options_are_keywords(tmp_path):
    files = {"output": tmp_path / "r.csv", "plot": tmp_path / "r.svg"}
    table = r0fem.sweep(example("greek-seir"), "lambda=100:200:2", set={"β": 4e-7}, **files)
    assert table.r0.tolist() == pytest.approx([7.15064119, 14.30128239])
    assert len(files["output"].read_text().splitlines()) == 3 and files["plot"].exists()
    with pytest.raises(ModelError, match="Did you mean 'tol'"):
        r0fem.threshold(example("stream"), "v=0:5", toll=1)


def test_remarks_reach_a_script_as_warnings():
    with pytest.warns(UserWarning, match="no eigenvalue"):
        r0fem.solve(example("no-movement"))


def test_a_model_is_not_changed_by_its_copies():
    model = example("iaea-2d")
    assert model.with_parameters(**{"D1.zone4": 9}).parameters["D1"]["zone4"] == 9
    assert model.parameters["D1"]["zone4"] == 2


@pytest.mark.parametrize(
    ("domain", "dim"), [(UNIT, 1), (SQUARE, 2), (triangles(1), 2)], ids=["line", "box", "triangles"]
)
def test_weak_forms_alone(domain, dim):
    losses = WeakForm("u", "u", skfem.BilinearForm(lambda u, v, w: w.D * dot(grad(u), grad(v)) + 0.5 * u * v), part="M")
    births = WeakForm("u", "u", skfem.BilinearForm(lambda u, v, w: 2 * u * v))
    model = single(losses, births, Boundary("all", "dirichlet"), domain=domain, parameters={"D": 0.1})
    spread = 0.1 * dim * np.pi**2
    result = assert_meets(model, 2 / (0.5 + spread), elasticities=True)
    assert result.elasticities["D"] == pytest.approx(-spread / (0.5 + spread), rel=1e-6)


def test_a_weak_form_of_place_and_time(method):
    form = WeakForm(
        "u", "u", lambda u, v, w: (1 + 0.5 * np.sin(np.pi * w.x[0] / 2)) * (1 + 0.5 * np.cos(np.pi * w.t / 6)) * u * v
    )
    terms = Diffusion("u", 0.01), Loss("u", "(1 + 0.5*cos(pi*x/2))*(1 + 0.5*cos(pi*t/6))")
    assert_meets(single(*terms, form, period=12), 1.25006123773, 1e-6, method=method)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ([WeakForm("u", "u", lambda u, v, w: u * u * v)], "not bilinear"),
        ([WeakForm("u", "u", lambda u, v, w: w.missing * u * v)], "form failed"),
        ([WeakForm("u", "u", lambda u, v, w: -3 * u * v, part="M"), Birth("u", "u")], "grows"),
        ([WeakForm("u", "u", lambda u, v, w: u.grad[0] * v, part="M"), Advection("u", 1)], "discontinuous"),
    ],
)
def test_bad_forms_are_refused(terms, words):
    with pytest.raises(ModelError, match=words):
        r0fem.solve(single(Loss("u", 1), *terms))


@pytest.mark.parametrize(
    ("rate", "model", "words"),
    [
        (lambda w: w.t, {}, "uses w.t, but the model has no period. Add"),
        (lambda w: w["t"], {}, "no period"),
        (lambda w: w.get("t", 1), {}, "no period"),
        (lambda w: getattr(w, "t", 1), {}, "no period"),
        (lambda w: w.h, {"parameters": {"h": 2}}, "size of the cell.*its own h.*Rename"),
        (lambda w: w.h, {"domain": Box(h=(0, 1))}, "its own h"),
        (lambda w: w.x[0], {"parameters": {"x": 2}, "domain": Box(a=(0, 1))}, "coordinates.*its own x"),
        (lambda w: w.beta, {"parameters": {"beta": "1 + x"}}, "beta is (no|not) constant"),
        (lambda w: w.bata, {"parameters": {"beta": 2}}, "Did you mean 'beta'"),
        (lambda w: 2 + 1j, {}, "complex"),
    ],
)
def test_w_never_stands_for_something_else(rate, model, words):
    with pytest.raises(ModelError, match=f"^weakform 1: .*{words}"):
        r0fem.solve(single(Loss("u", 1), WeakForm("u", "u", lambda u, v, w: rate(w) * u * v), **model))


def test_a_density_called_h_is_not_the_size_of_the_cell():
    terms = Supply("h", 2), Loss("h", 1), Loss("u", 1), WeakForm("u", "u", lambda u, v, w: w.h * u * v)
    with pytest.raises(ModelError, match="its own h"):
        r0fem.solve(single(*terms, background=["h"]))


def test_a_form_in_a_steady_background_has_no_time():
    terms = Supply("S", 1), WeakForm("S", "S", lambda u, v, w: w.t * u * v, part="M"), Birth("u", "u", "S")
    with pytest.raises(ModelError, match="no period"):
        r0fem.solve(single(Loss("u", 1), *terms, background=["S"]))


def test_names_that_a_form_does_not_use_do_no_harm():
    form = WeakForm("u", "u", lambda u, v, w: w.values * w["items"] * w.get("absent", 0.5) * u * v)
    parameters = {"h": 1, "values": 2, "items": 3, "shape": "1 + x"}
    assert_meets(single(Diffusion("u", "h"), Loss("u", 1), form, parameters=parameters), 3)


def chain(count=200):
    losses = sp.diags([-1, 2.5, -1], [-1, 0, 1], (count, count), dtype=float).tocsr()
    return 2 * sp.identity(count, format="csr"), losses, 2 / (2.5 - 2 * np.cos(np.pi / (count + 1)))


@pytest.mark.parametrize("kind", ["numpy", "scipy", "petsc"])
def test_a_pencil_of_matrices(kind, engine):
    births, losses, exact = chain()
    connect("slepc")
    from petsc4py import PETSc

    convert = {
        "numpy": sp.csr_matrix.toarray,
        "scipy": sp.coo_array,
        "petsc": lambda a: PETSc.Mat().createAIJ(a.shape, csr=(a.indptr, a.indices, a.data)),
    }[kind]
    result = r0fem.solve_pencil(convert(births), convert(losses), tol=1e-10, engine=engine)
    assert result.converged and abs(result.r0 - exact) <= result.error + 1e-14
    np.testing.assert_allclose(births @ result.right, exact * losses @ result.right, atol=1e-10)
    assert ((births @ result.right).sum(), result.left @ births @ result.right) == pytest.approx((1, 1))
    assert min(result.right.min(), result.left.min()) > 0


@pytest.mark.parametrize(
    ("births", "losses", "exact"),
    [
        ([[3]], [[2]], 1.5),
        ([[0, 4], [1, 0]], np.eye(2), 2),
        (np.zeros((3, 3)), np.eye(3), 0),
        ([[0, 5], [0, 0]], np.eye(2), 0),
        ([[2, 0], [1, 2]], np.eye(2), 2),
        (2 * np.eye(40) + np.eye(40, k=1), np.eye(40), 2),
    ],
)
def test_small_and_reducible_pencils(births, losses, exact):
    result = r0fem.solve_pencil(births, losses, tol=1e-9)
    assert result.converged and result.r0 == pytest.approx(exact, rel=1e-9)


def test_a_pencil_with_a_narrow_peak():
    result = r0fem.solve_pencil(lambda t: [[1 + 1000 * np.exp(-(((t - 0.3137) / 1e-3) ** 2))]], [[1]], period=1)
    assert abs(result.r0 - 1 - np.sqrt(np.pi)) <= result.error


def test_a_pencil_of_functions(method):
    def births(t):
        return np.array([[0, 30 if t < 0.37 else 4], [0, 0]])

    result = r0fem.solve_pencil(births, np.array([[12, 0], [-12, 9]]), period=1, tol=1e-8, method=method)
    assert result.converged and abs(result.r0 - 1.26316188354) <= result.error + 1e-11
    assert result.eigenfunction(t=[0.1, 0.9]).shape == (2, 2)


@pytest.mark.parametrize(
    ("births", "losses", "words"),
    [
        (np.eye(2), np.eye(3), "square matrices of one size"),
        ([[np.nan]], [[1]], "NaN"),
        ("text", [[1]], "no matrix"),
        (np.eye(2), [[1, -1], [-1, 1]], "die out"),
        (np.eye(2), [[1, 0], [0, -1]], "die out"),
        ([[1, 0], [0, -3]], np.eye(2), "not a positive operator"),
        (lambda t: [[1]], [[1]], "no period"),
    ],
)
def test_bad_pencils_are_refused(births, losses, words):
    with pytest.raises(ModelError, match=words):
        r0fem.solve_pencil(births, losses)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("ticks", {"cells": 4}, "no space"),
        ("stream", {"steps": 4}, "no period"),
        ("stream", {"method": "root"}, "no period"),
        ("stream", {"cells": (4, 4)}, "2 counts for 1 axes"),
        ("stream", {"tol": 0}, "between 0 and 1"),
        ("stream", {"degree": 0}, "whole number"),
        ("stream", {"engine": "petsc"}, "unknown"),
        ("iaea-2d", {"cells": 9}, "Use refine"),
        ("iaea-2d", {"refine": 20}, r"would need about .* GB"),
        ("seasonal-2d", {"cells": 10**6}, r"would need about .* GB"),
    ],
)
def test_options_that_cannot_apply_are_refused(name, options, words):
    with pytest.raises(ModelError, match=words):
        r0fem.solve(example(name), **options)
