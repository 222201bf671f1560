"""Kernels and dispersal over groups."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from grouped import AS_IF_LARGE, CASES, LINE, SQUARE, birth
from helpers import run, triangles

import r0fem
from r0fem import Birth, Box, Diffusion, Dispersal, Loss, Mesh, Model, ModelError, Supply, Table


@pytest.fixture
def as_if_large(monkeypatch):
    for target, value in AS_IF_LARGE.items():
        monkeypatch.setattr(target, value)


def among(groups, *terms, axes=None, **keys):
    return Model(["I"], domain=Box(**(axes or {}), groups=groups), terms=terms, **keys)


@pytest.mark.parametrize("name", CASES)
def test_groups_are_as_compartments(name, request):
    case = CASES[name]
    fixed = case.resolution | {"engine": "scipy"}
    expected = r0fem.solve(case.by_compartment(), **fixed).r0
    assert r0fem.solve(case.model(), **fixed).r0 == pytest.approx(expected, rel=1e-7)
    request.getfixturevalue("as_if_large")
    assert r0fem.solve(case.model(), **fixed).r0 == pytest.approx(expected, rel=1e-7)


def test_parallel_against_serial():
    names = ["travel", "both ends vary", "product with an integral"]
    done = run("python", "-m", "mpi4py", Path(__file__).parent / "mpi_group_kernels.py", *names, ranks=2)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("domain", "kernel", "over"),
    [
        (Box(**LINE, groups={"g": 3}), "exp(-(3 + g_src)*(x - x_src)^2)*(1 + g)", None),
        (Box(**LINE, groups={"g": 3}), "exp(x*g - g_src)", ["g"]),
        (Box(**SQUARE), "exp(-(1 + y)*(x - x_src)^2)", ["x"]),
        (Box(**SQUARE, groups={"g": 2}), "(2 + g - g_src)*exp(y*y_src)", ["y", "g"]),
        (Mesh(triangles(1), groups={"g": 2}), "(1 + g)*exp(-900*((x - x_src)^2 + (y - y_src)^2))", None),
    ],
)
def test_dispersal_loses_nobody(domain, kernel, over):
    terms = [Dispersal("I", "20*(1 + x)", kernel, over=over), Diffusion("I", 0.1), Loss("I", 2), Birth("I", "I", 3)]
    result = r0fem.solve(Model(["I"], domain=domain, terms=terms), degree=2, refine=0, fields=False)
    assert result.r0 == pytest.approx(1.5, rel=1e-8)


def test_a_list_of_trips_against_its_matrices():
    count = 300
    random = np.random.default_rng(0)
    towns = np.arange(count)
    start = np.repeat(towns[1:], 3)
    end = (start + np.tile([1, 2, 7], count - 1)) % count
    rates = random.random(len(start))
    beta = 1 + random.random(count)
    trips = sp.csr_array((rates, (start, end)), (count, count))
    leaving = trips.sum(axis=1)
    tables = {"trips": Table((start, end), rates), "beta": Table(towns, beta), "out": Table(towns, leaving)}
    # Nobody leaves town 0, where the kernel would be 0/0.
    travel = Dispersal("I", 0.4, "trips(g_src, g)/out(g_src)")
    model = among({"g": count}, Birth("I", "I", "beta(g)"), Loss("I", 1), travel, tables=tables)

    moving = 0.4 * sp.diags_array(1 / np.where(leaving > 0, leaving, 1)) @ trips
    M = (sp.diags_array(1 + moving.sum(axis=1)) - moving.T).toarray()
    expected = np.abs(np.linalg.eigvals(np.linalg.solve(M, np.diag(beta)))).max()
    assert r0fem.solve(model, fields=False).r0 == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("kernel", ["0.5*(g == g_src) + 1e-4", "where(g == g_src, 0.5001, 1e-4)"])
def test_preferential_mixing_among_very_many(kernel):
    """With half of them twice as susceptible, it is a 2 × 2 matrix."""
    model = among({"g": 20_000}, birth("1 + mod(g, 2)", kernel), Loss("I", 1))
    expected = np.linalg.eigvals(np.array([[1], [2]]) * (0.5 * np.eye(2) + 1)).max()
    assert r0fem.solve(model, fields=False).r0 == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("is_spot", [False, True])
def test_the_estimate_sees_rough_data_in_a_sum(is_spot):
    """Two groups that are alike are one, whose local rate is solved on every pixel."""
    pixels = np.random.default_rng(0).lognormal(0, 0.7, 2000)
    if is_spot:
        pixels = np.where(np.arange(2000) == 777, 3, 0.01)
    keys = {"tables": {"f": Table(np.linspace(0, 1, 2000), pixels, interpolation="nearest")}}
    terms = [Diffusion("I", 1e-7 if is_spot else 1e-3), Loss("I", 1)]
    single = among(None, *terms, Birth("I", "I", "f(x) + x"), axes=LINE, **keys)
    expected = r0fem.solve(single, tol=1e-6, fields=False)
    found = r0fem.solve(among({"g": 2}, *terms, birth("f(x) + x", 0.5, "g"), axes=LINE, **keys), tol=1e-3, fields=False)
    assert found.converged
    assert abs(found.r0 - expected.r0) <= found.error


@pytest.mark.parametrize(
    ("term", "axes", "message"),
    [
        (birth(1, "exp(-(g - g_src)^2)", "x"), LINE, "`over` leaves g out"),
        (birth(1, "exp(-(x - x_src)^2)", "g"), LINE, "`over` leaves x out"),
        (birth(1, 1, "h"), LINE, "no axis or set of groups 'h'"),
        (birth(1, 1, on="x_min"), LINE, "with groups, `on` needs `over`"),
        (birth(1, 1, "g", on="x_min"), LINE, "Add x"),
        (birth(1, "1 - 2*(g == 5)*(g_src == 17)"), {}, "is negative"),
        (birth(1, "1 - 2*(g == 5)*(g_src == 17)", "g"), LINE, "is negative"),
        (birth(1, "1 - 2*(g == 5)*(g_src == 17)"), LINE, "is negative"),
        (birth(1, "17.5 - g_src"), {}, "is negative"),
        (birth("17.5 - g", "x_src"), LINE, "is negative"),
    ],
)
@pytest.mark.parametrize("is_large", [False, True])
def test_mistakes(term, axes, message, is_large, request):
    if is_large:
        request.getfixturevalue("as_if_large")
    with pytest.raises(ModelError, match=message):
        r0fem.solve(among({"g": 19}, term, Loss("I", 1), axes=axes))


@pytest.mark.parametrize("groups", [None, {"g": 2}])
def test_a_kernel_that_reads_densities_must_not_be_negative(groups):
    terms = [Supply("S", "1 + x"), Loss("S", 1), Loss("I", 1), birth(1, "1.8*S - S_src")]
    with pytest.raises(ModelError, match="is negative"):
        r0fem.solve(Model(["I"], background=["S"], domain=Box(**LINE, groups=groups), terms=terms))


def test_a_dense_kernel_that_cannot_fit_is_refused():
    with pytest.raises(ModelError, match="joins 400,000,000 pairs"):
        r0fem.solve(among({"g": 20_000}, birth(1, "1/(1 + (g - g_src)^2)"), Loss("I", 1)))
