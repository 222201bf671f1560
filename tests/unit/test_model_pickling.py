"""Models and results survive pickle and deepcopy, and need their files no longer."""

import copy
import json
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import meshio
import numpy as np
import pytest
import rasterio
import skfem
from rasterio.transform import Affine

import r0fem
from r0fem import Birth, Box, Diffusion, Loss, Mesh, Model, Outline, Supply, Table, WeakForm

LINE = Box(x=(0, 1))
SQUARE = Box(x=(0, 1), y=(0, 1))
KNOTS = [0, 0.4, 0.7, 1]
CORNERS = ([0, 1, 0, 1, 0.3], [0, 0, 1, 1, 0.6])


def with_births(rate, *terms, domain=LINE, **more):
    return Model(["u"], domain=domain, terms=[Diffusion("u", 1), Loss("u", 1), Birth("u", "u", rate), *terms], **more)


def fertility(x, f):
    return 1 + f(x)


@skfem.BilinearForm
def crowding(u, v, w):
    return w.x[0] * u * v


def comparison(folder):
    return with_births("where(0.2 < x <= 0.6 or not x < 0.9, 3, abs(x - 0.1)) + min(floor(2*x), mod(x, 0.75))")


def gridded(folder):
    (folder / "f.csv").write_text("x,f\n0,1\n0.4,3\n1,2\n")
    tables = {kind: Table(KNOTS, [1, 3, 2, 1], kind, period=1) for kind in ("cubic", "step", "nearest")}
    tables["f"] = Table(file=folder / "f.csv", inputs=["x"], output="f")
    return with_births("f(x) + cubic(x) + step(x) + nearest(x)", tables=tables)


def scattered(folder):
    tables = {kind: Table(CORNERS, [1, 2, 3, 4, 5], kind) for kind in ("linear", "nearest")}
    return with_births("linear(x, y) + nearest(x, y)", domain=SQUARE, tables=tables)


def function(folder):
    return with_births(fertility, tables={"f": Table(KNOTS, [1, 3, 2, 1])})


def form(folder):
    return with_births(2, WeakForm("u", "u", crowding, part="M"))


def seasons(folder):
    terms = Supply("S", "1 + (t < 0.5)"), Loss("S", "S")
    return with_births("S*(1 + x)", *terms, background=["S"], period=1)


def regions(folder):
    mesh = skfem.MeshTri().refined(1).with_subdomains({"low": lambda x: x[0] < 0.5, "high": lambda x: x[0] > 0.5})
    return with_births("b", domain=mesh, parameters={"b": {"low": 1, "high": "2 + y"}})


def projected_mesh(folder):
    mesh = skfem.MeshTri().refined(1)
    meshio.Mesh(np.c_[mesh.p.T, np.zeros(9)], {"triangle": mesh.t.T}).write(folder / "mesh.vtu")
    return with_births("lon + lat", domain=Mesh(folder / "mesh.vtu", "+proj=laea +lon_0=47 +lat_0=-19 +units=km"))


def outline_and_raster(folder):
    square = [[-0.01, -0.01], [0.01, -0.01], [0.01, 0.01], [-0.01, 0.01], [-0.01, -0.01]]
    (folder / "land.json").write_text(json.dumps({"type": "Polygon", "coordinates": [square]}))
    pixels = Affine(0.01, 0, -0.02, 0, -0.01, 0.02)
    with rasterio.open(folder / "map.tif", "w", "GTiff", 4, 4, 1, "EPSG:4326", pixels, "float64") as file:
        file.write(np.arange(16.0).reshape(4, 4), 1)
    return with_births(
        "f(lon, lat)", domain=Outline(folder / "land.json"), tables={"f": Table(file=folder / "map.tif")}
    )


KINDS = [comparison, gridded, scattered, function, form, seasons, regions, projected_mesh, outline_and_raster]


def pickled(item):
    return pickle.loads(pickle.dumps(item))


@pytest.mark.parametrize("kind", KINDS)
def test_models_and_results_survive_without_their_files(tmp_path, kind):
    model = kind(tmp_path)
    fixed = {"refine": 0} if model._system.mesh else {"cells": 3}
    if model.period:
        fixed["steps"] = 4
    solve = partial(r0fem.solve, degree=2, engine="scipy", **fixed)
    result = solve(model)
    for path in tmp_path.iterdir():
        path.unlink()
    place = dict.fromkeys(model._system.axes, np.array([0.1, 0.45, 0.8]))
    assert solve(pickled(model)).r0 == pytest.approx(result.r0, rel=1e-10)
    assert solve(pickled(copy.deepcopy(model)).with_parameters()).r0 == pytest.approx(result.r0, rel=1e-10)
    # The first copy is made before any field has been read, and so before anything is cached.
    for duplicate in (pickled, pickled, copy.deepcopy):
        other = duplicate(result)
        for field in ("eigenfunction", "new_cases", "reproductive_value"):
            np.testing.assert_allclose(getattr(other, field)(**place), getattr(result, field)(**place), rtol=1e-10)


def test_a_pool_of_processes_takes_models_and_returns_results():
    """Everyone meets everyone, so R0 is the integral of the kernel."""
    terms = [Loss("u", 1), Birth("u", "u", kernel="f(x_src)*(x_src < c)")]
    model = Model(["u"], domain=LINE, terms=terms, parameters={"c": 1}, tables={"f": Table([0, 1], [0, 2])})
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        models = [model.with_parameters(c=c) for c in (0.5, 0.8)]
        results = list(pool.map(partial(r0fem.solve, engine="scipy"), models))
    assert [result.r0 for result in results] == pytest.approx([0.25, 0.64])
    assert results[0].new_cases(x=0.3) == pytest.approx(1)
