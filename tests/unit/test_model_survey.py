"""Warnings of tables that are read in odd places and of tests that never switch, and their absence otherwise."""

import numpy as np
import pytest
import skfem
from helpers import single
from rasterio.transform import Affine
from test_data_rasters import geotiff

from r0fem import Birth, Box, Loss, Mesh, Table

AGES = Box(a=(0, 80))
MONTHS = np.arange(12)


def warnings(rate, domain=None, **more):
    return single(Loss("u", 1), Birth("u", "u", rate), domain=domain, **more)._system.warnings


@pytest.mark.parametrize(
    ("knots", "values", "rate", "words"),
    [
        ([0, 1, 2], [1, 2, 3], "f(a)", "beyond its last knot, 2"),
        ([0, 1, 2], [1, 2, 3], lambda a, f: f(a), "beyond its last knot, 2"),
        ([0, 1, 2], [1, 2, 3], "f(a/27)", None),
        ([0, 1, 2], [1, 2, 0], "f(a)", None),
        ([0, 1, 2], [1, 2, 3], "where(a < 3, f(a), 1)", None),
        ([0, 1, 2], [1, 2, 3], "(a < 3)*f(a)", None),
        ([0, 18], [1, 2], "f(a)", None),
        ([0, 5, 10, 45], [1, 2, 3, 4], "f(a)", None),
    ],
)
def test_a_last_step_over_most_of_an_axis(knots, values, rate, words):
    found = warnings(rate, AGES, tables={"f": Table(knots, values, "step")})
    assert [words in warning for warning in found] == [True] * bool(words)


@pytest.mark.parametrize(
    ("own", "period", "rate", "words"),
    [
        (365, 365, "f(t)", "its period is 365"),
        (12, 365, "f(t)", "30.42 of its own periods"),
        (12, 1, "f(t)", "0.08333 of its own periods"),
        (12, 365, "f(12*t/365 - 1)", None),
        (12, 36, "f(t)", None),
        (12, 365, "f(6 + sin(2*pi*t/365))", None),
    ],
)
def test_a_table_in_another_unit_of_time(own, period, rate, words):
    found = warnings(rate, period=period, tables={"f": Table(MONTHS, 1 + MONTHS, period=own)})
    assert [words in warning for warning in found] == [True] * bool(words)


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        ("1 + (t > 152)", "t > 152 is false throughout"),
        ("1 + (0.5 < t < 90)", "t < 90 is true throughout"),
        ("1 + (t == 0.5)", "a single moment"),
        ("where(t < 1, 1, 2)", "t < 1 is true"),
        ("1 + (mod(t, 7) < 5)", "true throughout"),
        ("1 + (0 <= t < 0.5)", None),
        ("1 + (0.5 <= t <= 1)", None),
        ("1 + (abs(t - 0.3) < 1e-7)", None),
        ("1 + (floor(12*t) == 3)", None),
    ],
)
def test_a_comparison_in_time_that_never_switches(rate, words):
    found = warnings(rate, period=1)
    assert [words in warning for warning in found] == [True] * bool(words)


def test_stations_far_from_the_domain():
    tables = {"f": Table(([30.1, 30.9, 30.4], [-1.1, -1.5, -1.9]), [1, 2, 3], "nearest")}
    domain = Box(x=(30, 31), y=(-2, -1))
    assert not warnings("f(x, y)", domain, tables=tables)
    assert "far outside its rows" in warnings("f(y, x)", domain, tables=tables)[0]


def test_a_raster_that_is_read_far_from_its_data(tmp_path):
    """The data covers a triangle, and so does the mesh. Its bounding box does not count."""
    values = np.where(np.tri(40, dtype=bool), 1.0, np.nan)
    path = geotiff(tmp_path / "map.tif", values, Affine(1 / 40, 0, 30, 0, -1 / 40, -1))
    tables = {"f": Table(file=path, interpolation="nearest")}
    triangle = Mesh(skfem.MeshTri(np.array([[30.0, 31, 30], [-2, -2, -1]]), np.array([[0], [1], [2]])))
    assert not warnings("f(x, y)", triangle, tables=tables)
    for rate, domain in (("f(y, x)", triangle), ("f(x, y)", Box(x=(30, 31), y=(-2, -1)))):
        assert "more than 2 pixels from any data" in warnings(rate, domain, tables=tables)[0]


def test_swapped_degrees_on_a_world_map(tmp_path):
    tables = {"f": Table(file=geotiff(tmp_path / "map.tif", np.ones((18, 36)), Affine(10, 0, -180, 0, -10, 90)))}
    domain = Box(lon=(30, 31), lat=(-2, -1))
    assert not warnings("f(lon, lat)", domain, tables=tables)
    assert "Swap the two" in warnings("f(lat, lon)", domain, tables=tables)[0]


@pytest.mark.parametrize("code", [-9999, -3.4028235e38, 65535])
def test_an_undeclared_mark_for_no_data(tmp_path, code):
    values = np.full((8, 8), 20, np.float32)
    values[3, 3] = code
    path = geotiff(tmp_path / "map.tif", values, Affine(1, 0, 0, 0, -1, 8))
    domain = Box(x=(0, 8), y=(0, 8))
    (warning,) = warnings("max(f(x, y), 0)", domain, tables={"f": Table(file=path)})
    remedy = Table(file=path, missing=float(warning.rpartition("= ")[2][:-1]))
    assert not warnings("f(x, y)", domain, tables={"f": remedy})
    assert remedy.lookup(3.5, 4.5) == pytest.approx(20)
