"""Rough data in space: integrated exactly inside cells, on meshes that follow the eigenfunctions."""

import numpy as np
import pytest
import shapely
from aligned import aligned_r0, log_normal
from helpers import SQUARE, UNIT, assert_meets, single, triangles
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import trapezoid
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import Delaunay

import r0fem
from r0fem import Birth, Diffusion, Loss, Supply, Table

# More pieces than a mesh follows from the start.
PIXELS = (37, 33)
SATURATING = "2*f(x, y)/(1 + f(x, y))"


class Map:
    """A random table on the unit interval or square, and the same as a function for the separate code."""

    def __init__(self, seed, interpolation="linear", shape=PIXELS, decay=1.6):
        self.knots = [np.linspace(0, 1, count) for count in shape]
        self.values = log_normal(shape, np.random.default_rng(seed), decay)
        self.interpolation = interpolation

    @property
    def tables(self):
        inputs = self.knots[0] if len(self.knots) == 1 else tuple(self.knots)
        return {"f": Table(inputs, self.values, self.interpolation)}

    def __call__(self, *place):
        if self.interpolation == "linear":
            return RegularGridInterpolator(self.knots, self.values)(place)
        return self.values[tuple(np.searchsorted(knots, x) - 1 for knots, x in zip(self.knots, place, strict=True))]

    def saturating(self, *place):
        values = self(*place)
        return 2 * values / (1 + values)

    def r0(self, diffusion, loss=1.0, degree=3):
        return aligned_r0(self.knots, lambda *_: diffusion, lambda *_: loss, self.saturating, degree)


def evenly_spread(rate, tables, domain=SQUARE):
    """Where offspring are spread evenly, R0 is the mean birth rate on any mesh."""
    return single(Diffusion("u", 1), Loss("u", 1), Birth("u", "u", rate, kernel=1), domain=domain, tables=tables)


def assert_exact_on_coarse_meshes(rate, tables, mean):
    for domain, options in ((SQUARE, {"cells": 2}), (triangles(0), {"refine": 0})):
        result = r0fem.solve(evenly_spread(rate, tables, domain), tol=1e-10, fields=False, **options)
        assert result.r0 == pytest.approx(mean, rel=1e-8)


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_the_mean_of_a_raster(seed):
    pixels = Map(seed, "step", decay=0)
    assert_exact_on_coarse_meshes("f(x, y)", pixels.tables, pixels.values[:-1, :-1].mean())
    hats = Map(seed, "linear", decay=0)
    mean = trapezoid(trapezoid(hats.values, hats.knots[1]), hats.knots[0])
    assert_meets(evenly_spread("f(x, y)", hats.tables), mean, tol=1e-4, fields=False)


def test_a_turned_raster_is_integrated_exactly():
    pixels = Map(0, "step", (9, 7), decay=0)
    turned = shapely.Polygon([(0.3, 0.1), (0.8, 0.3), (0.6, 0.8), (0.1, 0.6)])
    u, v = pixels.knots
    boxes = shapely.box(u[:-1, None], v[:-1], u[1:, None], v[1:])
    exact = (shapely.area(shapely.intersection(boxes, turned)) * pixels.values[:-1, :-1]).sum() / turned.area
    assert_exact_on_coarse_meshes("f(0.3 + 0.5*x - 0.2*y, 0.1 + 0.2*x + 0.5*y)", pixels.tables, exact)


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_the_mean_of_scattered_points(seed):
    rng = np.random.default_rng(seed)
    points = np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1]], rng.random((200, 2))])
    values = rng.uniform(1, 3, len(points))
    square = shapely.box(0, 0, 1, 1)
    voronoi = shapely.voronoi_polygons(shapely.multipoints(points), extend_to=square, ordered=True)
    by_nearest = shapely.area(shapely.intersection(voronoi.geoms, square)) @ values
    corners = Delaunay(points).simplices
    by_planes = shapely.area(shapely.polygons(points[corners])) @ values[corners].mean(axis=1)
    assert_exact_on_coarse_meshes("f(x, y)", {"f": Table(tuple(points.T), values, "nearest")}, by_nearest)
    assert_meets(evenly_spread("f(x, y)", {"f": Table(tuple(points.T), values)}), by_planes, tol=1e-4, fields=False)


@pytest.mark.parametrize("seed", range(6))
def test_the_estimate_holds_on_random_rasters(seed):
    rng = np.random.default_rng(seed)
    data = Map(seed, ("linear", "step")[seed % 2], decay=rng.uniform(1, 2))
    diffusion = 10 ** rng.uniform(-3.5, -2)
    if seed % 3:
        terms = Loss("u", 1), Birth("u", "u", SATURATING)
        exact = data.r0(diffusion)
    else:
        terms = Loss("u", SATURATING), Birth("u", "u", "1 + x")
        exact = aligned_r0(data.knots, lambda x, y: diffusion, data.saturating, lambda x, y: 1 + x)
    model = single(Diffusion("u", diffusion), *terms, domain=SQUARE, tables=data.tables)
    assert_meets(model, exact, tol=1e-4, fields=False)


def test_rough_diffusion():
    data = Map(1, decay=2)
    model = single(
        Diffusion("u", f"0.01*{SATURATING}"), Loss("u", 1), Birth("u", "u", "1 + x"), domain=SQUARE, tables=data.tables
    )
    exact = aligned_r0(data.knots, lambda x, y: 0.01 * data.saturating(x, y), lambda x, y: 1, lambda x, y: 1 + x)
    assert_meets(model, exact, tol=1e-4, degree=4, fields=False)


@pytest.mark.parametrize(("interpolation", "diffusion"), [("linear", 1e-3), ("step", 1e-7)])
def test_a_line_of_36500_rows(interpolation, diffusion):
    data = Map(2, interpolation, (36_500,), decay=0.7)
    model = single(
        Diffusion("u", diffusion), Loss("u", 1), Birth("u", "u", "2*f(x)/(1 + f(x))"), domain=UNIT, tables=data.tables
    )
    result = assert_meets(model, data.r0(diffusion, degree=2), tol=1e-5, fields=False)
    assert result.unknowns < 36_500 / 5


def test_one_hot_pixel_far_from_a_broad_mode_is_found():
    data = Map(0, "step", (301, 301))
    x, y = data.knots
    data.values = 1 + 0.2 * np.outer(np.cos(3 * x), np.cos(2 * y))
    data.values[231, 183] = 8
    diffusion = 0.1 * x[1] ** 2
    # The mode falls by a factor of 20 with each pixel, so a window round it serves.
    window = [np.linspace(knots[hot - 6], knots[hot + 7], 40) for knots, hot in ((x, 231), (y, 183))]
    exact = aligned_r0(window, lambda x, y: diffusion, lambda x, y: 1, data)
    model = single(
        Diffusion("u", diffusion), Loss("u", 1), Birth("u", "u", "f(x, y)"), domain=SQUARE, tables=data.tables
    )
    result = assert_meets(model, exact, tol=1e-3, fields=False)
    assert result.unknowns < data.values.size / 4


@pytest.fixture(scope="module")
def smooth_map():
    data = Map(3, decay=2)
    return data, data.r0(0.01)


def on_map(data, *terms, **more):
    return single(Diffusion("u", "D"), *terms, domain=SQUARE, parameters={"D": 0.01}, tables=data.tables, **more)


def test_elasticity_and_growth_on_a_raster(smooth_map, engine):
    data, exact = smooth_map
    model = on_map(data, Loss("u", 1), Birth("u", "u", SATURATING))
    result = assert_meets(model, exact, tol=1e-4, elasticities=True, growth_rate=True, engine=engine)
    assert result.elasticities["D"] == pytest.approx(np.log(data.r0(0.0101) / exact) / np.log(1.01), abs=1e-3)
    assert data.r0(0.01, loss=1 + result.growth_rate) == pytest.approx(1, abs=1e-4)


def test_a_sweep_on_a_raster(smooth_map):
    data, exact = smooth_map
    rows = r0fem.sweep(on_map(data, Loss("u", 1), Birth("u", "u", SATURATING)), {"D": [0.01, 0.001]}, tol=1e-4)
    assert rows.r0.tolist() == pytest.approx([exact, data.r0(0.001)], rel=1e-4)


@pytest.mark.parametrize("birth", [SATURATING, f"sqrt(({SATURATING}*(2 + sin(t)))^2)/(2 + sin(t))"])
def test_seasons_on_a_raster(smooth_map, birth):
    """A loss that is the same everywhere counts by its mean. The second birth rate is the first in disguise."""
    data, exact = smooth_map
    model = on_map(data, Loss("u", "1 + 0.5*cos(t)"), Birth("u", "u", birth), period=2 * np.pi)
    assert_meets(model, exact, tol=1e-3, fields=False)


def test_a_background_that_follows_a_raster(smooth_map):
    data, _ = smooth_map
    hosts = Supply("S", SATURATING), Loss("S", 1), Diffusion("S", 1e4)
    model = on_map(data, *hosts, Loss("u", 1), Birth("u", "u", "S"), background=["S"])
    x, y = np.meshgrid(*[(np.arange(1000) + 0.5) / 1000] * 2)
    assert_meets(model, data.saturating(x, y).mean(), tol=1e-4, fields=False)
