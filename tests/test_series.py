"""Long series in time, and rates that do not split into space × time."""

import numpy as np
import pytest
import rasterio
from helpers import ROOT, assert_meets, run, single
from rasterio.transform import Affine
from series import Monodromy, host_vector, weather

import r0fem
from r0fem import Advection, Birth, Boundary, Box, Diffusion, Loss, Model, ModelError, Supply, Table
from r0fem.eigen import routes
from r0fem.linalg import implicit, solvers
from r0fem.model.breaks import find_breaks
from r0fem.symbolic import breakpoints, crossings


def daily(values, interpolation="step"):
    return Table(np.arange(len(values)), values, interpolation, period=len(values))


@pytest.mark.parametrize("seed", [1, 2])
def test_the_estimate_holds_for_daily_steps_in_one_place(seed):
    celsius = weather(400, seed)
    assert_meets(host_vector(celsius, "step"), Monodromy(celsius, "step").r0(), 1e-8, fields=False)


def test_the_estimate_holds_for_interpolated_days_in_one_place():
    # With these few temperatures the rate kinks only between the reference's steps, which keeps that accurate.
    celsius = np.clip(2 * np.round(weather(200, 3) / 2), 14, 22)
    assert_meets(host_vector(celsius, "linear"), Monodromy(celsius, "linear", parts=24).r0(), 1e-6, fields=False)


@pytest.mark.parametrize(("interpolation", "seed", "parts"), [("step", 4, 1), ("step", 5, 1), ("linear", 6, 6)])
def test_the_estimate_holds_where_the_weather_moves_a_kink(interpolation, seed, parts):
    celsius = weather(60 // parts, seed)
    # At this degree the error is well above that of the reference.
    exact = Monodromy(celsius, interpolation, modes=16, parts=parts).r0()
    assert_meets(host_vector(celsius, interpolation, "x"), exact, 1e-4, degree=4, fields=False)


def test_the_other_questions_of_a_series(short_is_long):
    celsius = weather(12, 7)
    model = host_vector(celsius, "step", "x")
    for result in short_is_long(model, tol=1e-4, cells=10, degree=5, growth_rate=True, elasticities=True):
        assert result.growth_rate == pytest.approx(Monodromy(celsius, "step", modes=16).growth_rate(), rel=1e-4)
        # R0 is the geometric mean of the two births.
        assert result.elasticities["biting"] == pytest.approx(0.5, abs=1e-6)
    assert result.route == "period-map/subspace"
    coldest = np.argmin(celsius)
    assert celsius[coldest] < 17
    assert result.new_cases("v", x=0, t=coldest + 0.5) == 0 < result.new_cases("v", x=20, t=0.5)


@pytest.mark.parametrize("room", [0, 1e9], ids=["shared factors", "own factors"])
def test_frozen_steps_solve_what_exact_ones_do(room, monkeypatch):
    model = host_vector(weather(6, 8), "linear", "x")
    options = {"cells": 4, "steps": 7, "tol": 1e-9, "fields": False}
    exact = r0fem.solve(model, method="direct", **options).r0
    for name, value in {"_FEW_STEPS": 0, "_INVERTED_SIZE": 0, "_OWN_BYTES": room}.items():
        monkeypatch.setattr(implicit, name, value)
    assert r0fem.solve(model, method="root", **options).r0 == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("rate_delayed", [False, True])
@pytest.mark.parametrize(("method", "days"), [("direct", 8), ("root", 60)])
def test_a_delayed_rate_that_does_not_separate(method, days, rate_delayed):
    """The kink never enters the domain, so all places are alike."""
    more = {"period": days, "tables": {"b": daily(weather(days, 9) ** 3 / 20_000)}}

    def birth(rate):
        return Birth("u", "u", rate, delay=0.6, rate_delayed=rate_delayed)

    options = {"steps": days, "tol": 1e-9, "fields": False}
    lumped = Model(["u"], terms=[Loss("u", "0.1 + b(t)^2"), birth("b(t)")], **more)
    spread = single(Diffusion("u", 1), Loss("u", "0.1 + b(t)^2"), birth("max(b(t), x - 2)"), **more)
    expected = r0fem.solve(lumped, method="direct", **options).r0
    assert r0fem.solve(spread, method=method, cells=2, **options).r0 == pytest.approx(expected, rel=1e-8)


@pytest.fixture
def short_is_long(monkeypatch):
    """Lets a few days on a small mesh take the routes of a year on a large one."""
    monkeypatch.setattr(solvers, "LONG_PERIOD", 0)
    monkeypatch.setattr(solvers, "_LONG_VARYING_PERIOD", 0)

    def in_full_and_in_a_subspace(model, **options):
        for smallest in (np.inf, 0):
            monkeypatch.setattr(routes, "REDUCED_FROM", smallest)
            yield r0fem.solve(model, **options)

    return in_full_and_in_a_subspace


def test_a_subspace_holds_the_eigenfunctions_in_the_plane(short_is_long):
    celsius = weather(10, 12)
    whole, result = short_is_long(
        host_vector(celsius, "step", "xy"), cells=(12, 2), degree=3, tol=1e-4, elasticities=True
    )
    assert result.route == "period-map/subspace"
    assert result.r0 == pytest.approx(Monodromy(celsius, "step", modes=16).r0(), rel=1e-4)
    assert result.elasticities["biting"] == pytest.approx(0.5, abs=1e-5)
    place = {"x": 15, "y": 5, "t": 3.5}
    assert result.eigenfunction("h", **place) == pytest.approx(whole.eigenfunction("h", **place), rel=1e-2)


def test_a_subspace_on_two_ranks():
    program = (
        "import r0fem; from series import host_vector, weather; "
        "result = r0fem.solve(host_vector(weather(55, 3), 'step', 'xy'), cells=10, tol=1e-4, fields=False); "
        "assert (result.route, result.ranks) == ('period-map/subspace', 2); print(f' {result.r0} ')"
    )
    done = run("python", "-m", "mpi4py", "-c", program, ranks=2, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr
    exact = Monodromy(weather(55, 3), "step", modes=16).r0()
    assert [float(word) for word in done.stdout.split()] == pytest.approx([exact, exact], rel=1e-4)


def test_a_subspace_finds_a_patch_that_only_the_seasons_favour(short_is_long):
    """On average the broad patch is the better. The narrow one wins by a thousandth, since its losses fluctuate."""
    tables = {"w": daily(np.clip(weather(20, 1) / 4 - 4, 0, None))}

    def model(broad, narrow):
        rate = f"{broad}*exp(-(x/10)^2) + {narrow}*exp(-((x - 70)/1.5)^2)"
        terms = [Birth("h", "v", rate), Birth("v", "h", rate), Diffusion("v", 0.02), Diffusion("h", 0.02)]
        terms += [Loss("v", "0.2*(1 + min(x/50, 1)*(w(t)^2 - 1))"), Loss("h", 0.2)]
        return Model(["v", "h"], domain=Box(x=(0, 100)), period=20, tables=tables, terms=terms)

    options = {"cells": 100, "steps": 20, "fields": False}
    narrow, broad = (r0fem.solve(model(*heights), **options).r0 for heights in [(0, 0.3), (1, 0)])
    _, result = short_is_long(model(0.999 * narrow / broad, 0.3), **options)
    assert result.route == "period-map/subspace"
    assert result.r0 == pytest.approx(narrow, rel=1e-5)


@pytest.mark.parametrize(
    ("terms", "route"),
    [
        ([Birth("u", "u", 0.05, kernel="exp(-(x - x_src)^2)"), Boundary("x_min", "dirichlet")], "subspace"),
        ([Advection("u", "3*w(t)"), Boundary("x_max", "open")], "lu"),
    ],
    ids=["a kernel", "too fast a current"],
)
def test_a_subspace_is_used_only_where_it_converges(terms, route, short_is_long):
    birth = Birth("u", "u", "0.3*max(w(t) - 0.1*x, 0)", delay=1, rate_delayed=True)
    more = {"domain": Box(x=(0, 10)), "period": 6, "tables": {"w": daily(weather(6, 1) / 4 - 4)}}
    model = single(Diffusion("u", 0.1), Loss("u", 0.2), birth, *terms, **more)
    whole, result = short_is_long(model, cells=50 if route == "subspace" else 12, steps=6, fields=False)
    assert result.route == f"period-map/{route}"
    assert result.r0 == pytest.approx(whole.r0, rel=1e-5)


def test_a_series_of_maps(tmp_path):
    """With fast diffusion, R0 is the mean over pixels and days."""
    pixels = np.random.default_rng(13).uniform(0.1, 0.3, (30, 6, 7))
    transform = Affine(1 / 7, 0, 30, 0, -1 / 6, -1)
    with rasterio.open(tmp_path / "map.tif", "w", "GTiff", 7, 6, 30, "EPSG:4326", transform, "float64") as file:
        file.write(pixels)
    more = {"period": 30, "tables": {"f": Table(file=tmp_path / "map.tif", interpolation="step", period=30)}}
    terms = Diffusion("u", 1e4), Loss("u", 0.1), Birth("u", "u", "max(f(lon, lat, t), 0.2)")
    model = single(*terms, domain=Box(lon=(30, 31), lat=(-2, -1)), **more)
    result = r0fem.solve(model, cells=(7, 6), degree=1, steps=30, method="root", fields=False)
    assert result.r0 == pytest.approx(np.maximum(pixels, 0.2).mean() / 0.1, rel=1e-5)


def test_a_background_that_follows_a_series():
    """On average S is lost as fast as it is supplied, and infection is in proportion to that loss."""
    supply = weather(55, 10) / 20
    terms = [Supply("S", "supply(t)"), Loss("S", "max(supply(t), x - 2)^2"), Diffusion("S", 1), Diffusion("u", 1)]
    terms += [Loss("u", 0.5), Birth("u", "u", "S*max(supply(t), x - 2)^2")]
    model = single(*terms, background=["S"], period=55, tables={"supply": daily(supply)})
    assert_meets(model, supply.mean() / 0.5, 1e-4, degree=4, fields=False)


def test_one_day_in_thousands_is_not_missed():
    births = np.full(6000, 0.1)
    births[4321] = 3
    model = Model(["u"], period=6000, tables={"b": daily(births)}, terms=[Loss("u", 0.1), Birth("u", "u", "b(t)")])
    assert_meets(model, births.mean() / 0.1, 1e-4, fields=False)


def test_every_day_of_a_century_is_a_break():
    celsius = weather(36_500, 11)
    breaks = find_breaks(host_vector(celsius, "linear")._system)["t"]
    crossings = np.count_nonzero((celsius > 18) != np.roll(celsius > 18, 1))
    assert len(breaks) == 36_501 + crossings


def test_breaks_in_time_are_all_found_or_refused(monkeypatch):
    for module in (breakpoints, crossings):
        monkeypatch.setattr(module, "MOST_CROSSINGS", 5000)
    monkeypatch.setattr(breakpoints, "_MOST_BREAKS_IN_TIME", 25_000)

    def breaks(days):
        return find_breaks(Model(["u"], period=days, terms=[Loss("u", 1), Birth("u", "u", "floor(t)")])._system)["t"]

    np.testing.assert_allclose(breaks(20_000), np.arange(20_001))
    with pytest.raises(ModelError, match="over 25,000 times"):
        breaks(1e12)
