"""The eigenfunctions, their scaling, and their evaluation."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import skfem
from helpers import UNIT, example, single, triangles
from scipy.integrate import quad

import r0fem
from r0fem import Birth, Boundary, Diffusion, Loss, Model, ModelError
from r0fem.spaces.points import located


def gauss(low, high, count=60):
    points, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (points + 1) / 2, weights * (high - low) / 2


def unclipped(result, kind, *x):
    """A steady field of the one compartment. Users get it cut off at 0, which would hide a negative error."""
    solution = result._solution
    (name,) = solution.system.infected.compartments
    x = np.array(np.broadcast_arrays(*x))
    points, _ = located(solution.resolution.mesh, x.reshape(len(x), -1))
    return getattr(solution, kind)(name, points, 0.0).reshape(x.shape[1:])


@pytest.mark.quick
@pytest.mark.parametrize("flow", [1, 500])
def test_the_exact_eigenfunction_of_the_gut(flow, engine):
    def shape(x):
        return np.exp(flow * (x - 1 + 1.5 * np.log((0.5 + x) / 1.5)))

    result, x = r0fem.solve(example("gut-bacteria", flow=flow), tol=1e-8, engine=engine), 1 - np.geomspace(1e-5, 1, 80)
    exact = shape(x) / (24 * quad(shape, 0, 1, points=[0.95, 0.99], epsabs=1e-14)[0])
    np.testing.assert_allclose(unclipped(result, "eigenfunction", x), exact, atol=1e-6 * exact.max())
    np.testing.assert_allclose(unclipped(result, "new_cases", x), 24 * exact, atol=24e-6 * exact.max())
    np.testing.assert_allclose(result.reproductive_value("u", x=x), 1, rtol=1e-6)


def test_fishers_reproductive_value_and_births_through_an_edge():
    result, a = r0fem.solve(example("lotka"), tol=1e-8), np.linspace(0, 100, 41)
    expected = 3.5 * np.exp(0.02 * a) * (np.exp(-0.02 * np.clip(a, 15, 45)) - np.exp(-0.9)) / result.r0
    np.testing.assert_allclose(unclipped(result, "reproductive_value", a), expected, atol=1e-7)
    np.testing.assert_allclose(result.eigenfunction(a=a), np.exp(-0.02 * a) / result.r0, atol=1e-7)
    assert result.new_cases(on="a_min") == pytest.approx(1)
    assert not unclipped(result, "new_cases", a).any()


@pytest.mark.parametrize("name", ["stream", "host-vector-1d", "yang-zhang-1d", "vertical-transmission"])
def test_the_scaling(name):
    model = example(name)
    result, (axis,), (ends,) = r0fem.solve(model, tol=1e-8), model._system.axes, model._system.bounds
    x, weights = gauss(*ends)
    place = {axis: x[:, None], "t": np.arange(48) / 4}
    cases = {part: result.new_cases(part, **place) for part in model.compartments}
    totals = sum(np.array([cases[part], cases[part] * result.reproductive_value(part, **place)]) for part in cases)
    totals = totals.mean(axis=2) @ weights
    if name == "vertical-transmission":
        totals += result.new_cases(on="a_min") * np.array([1, result.reproductive_value(a=0)])
    np.testing.assert_allclose(totals, 1, rtol=1e-5)


def test_fields_on_triangles():
    model = single(Diffusion("u", 1), Birth("u", "u", 1), Boundary("all", "dirichlet"), domain=triangles())
    x, y = np.linspace(0, 1, 23)[:, None], np.linspace(0, 1, 17)
    result = r0fem.solve(model, tol=1e-8)
    exact = np.sin(np.pi * x) * np.sin(np.pi * y) * np.pi**2 / 4
    np.testing.assert_allclose(unclipped(result, "eigenfunction", x, y), exact, atol=1e-6)
    np.testing.assert_allclose(result.eigenfunction("u", x=x, y=y), exact, atol=1e-6)


def test_an_undershoot_is_cut_off():
    model = single(Diffusion("u", 1e-3), Loss("u", 1), Birth("u", "u", "exp(-30*x)"))
    result, x = r0fem.solve(model, cells=2, degree=2), np.linspace(0, 1, 101)
    raw = unclipped(result, "eigenfunction", x)
    assert raw.min() < -0.01 * raw.max()
    np.testing.assert_allclose(result.eigenfunction(x=x), np.maximum(raw, 0))


@pytest.mark.parametrize("used", [False, True], ids=["fresh", "with its caches"])
def test_a_result_pickles(used):
    model = single(Diffusion("u", 1), Birth("u", "u", 1), Boundary("all", "dirichlet"), domain=triangles(1))
    result = r0fem.solve(model)
    if used:
        result.new_cases(x=0.1, y=0.2)
    assert pickle.loads(pickle.dumps(result)).new_cases(x=0.5, y=0.5) == pytest.approx(np.pi**2 / 4, rel=1e-3)


def test_regions_of_a_line_stay_in_place_when_a_jump_moves():
    mesh = skfem.MeshLine(np.linspace(0, 1, 5))
    mesh = mesh.with_subdomains({"low": lambda x: x[0] < 0.5, "high": lambda x: x[0] > 0.5})
    birth = Birth("u", "u", kernel="b_src*where(x_src < c, 2, 1)")
    model = single(
        Diffusion("u", 1), Loss("u", 1), birth, domain=mesh, parameters={"b": {"low": 1, "high": 5}, "c": 0.3}
    )
    # The eigenfunction is constant, so R0 is the integral of the kernel: 3 + c up to c = 0.5, and 1 + 5c beyond.
    assert r0fem.solve(model, elasticities=True).elasticities["c"] == pytest.approx(0.3 / 3.3, rel=1e-4)
    np.testing.assert_allclose(r0fem.sweep(model, {"c": [0.3, 0.2, 0.5, 0.7]}).r0, [3.3, 3.2, 3.5, 4.5], rtol=1e-5)


def test_the_control_map_predicts_a_small_loss(method):
    model, (x, weights), t = example("seasonal-sis-1d"), gauss(0, 1), np.arange(48) / 4
    result = r0fem.solve(model, tol=1e-10, method=method)
    controlled = replace(model, terms=[*model.terms, Loss("I", "1e-5*x*(1 + sin(pi*t/6))")])
    predicted = weights @ (
        1e-5 * x[:, None] * (1 + np.sin(np.pi * t / 6)) * result.control_map(x=x[:, None], t=t)
    ).mean(axis=1)
    assert np.log(result.r0 / r0fem.solve(controlled, tol=1e-11).r0) == pytest.approx(predicted, rel=1e-3)


def test_a_weaker_strain_downstream_shapes_the_fields():
    terms = [Loss("a", 1), Loss("b", 1), Birth("a", "a", 2), Birth("b", "b", 1.5), Birth("a", "b", 1)]
    result = r0fem.solve(Model(["a", "b"], terms=terms))
    assert result.eigenfunction("b") / result.eigenfunction("a") == pytest.approx(2)


def test_tied_modes_still_give_positive_fields(engine):
    result = r0fem.solve(single(Loss("u", 1), Birth("u", "u", 3)), engine=engine)
    np.testing.assert_allclose(result.new_cases(x=np.linspace(0, 1, 9)), 1, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x": 1.1}, "outside"),
        ({"y": 0.5}, "coordinates are x"),
        ({"x": np.nan}, "not a number"),
        ({"x": 0, "on": "x_min"}, "no births"),
    ],
)
def test_bad_places_are_refused(arguments, words):
    result = r0fem.solve(single(Diffusion("u", 1), Loss("u", 1), Birth("u", "u"), domain=UNIT))
    with pytest.raises(ModelError, match=words):
        result.eigenfunction("u", **arguments)
    assert np.isnan(result.eigenfunction(x=2, outside=np.nan))
