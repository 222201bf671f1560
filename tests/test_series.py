"""Long series in time, and rates that do not split into space × time."""

import numpy as np
import pytest
from helpers import assert_meets, single
from series import Monodromy, host_vector, weather

import r0fem
from r0fem import Birth, Diffusion, Loss, Model, Supply, Table
from r0fem.linalg import implicit
from r0fem.model.breaks import find_breaks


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
    celsius = weather(60, seed)
    # At this degree the error is well above that of the reference.
    exact = Monodromy(celsius, interpolation, modes=16, parts=parts).r0()
    assert_meets(host_vector(celsius, interpolation, "x"), exact, 1e-4, degree=4, fields=False)


def test_the_other_questions_of_a_series():
    celsius = weather(60, 7)
    model = host_vector(celsius, "step", "x")
    result = r0fem.solve(model, tol=1e-4, degree=4, method="root", growth_rate=True, elasticities=True)
    assert result.growth_rate == pytest.approx(Monodromy(celsius, "step", modes=16).growth_rate(), rel=1e-4)
    # R0 is the geometric mean of the two births.
    assert result.elasticities["biting"] == pytest.approx(0.5, abs=1e-6)
    coldest = np.argmin(celsius)
    assert celsius[coldest] < 18
    assert result.new_cases("v", x=0, t=coldest + 0.5) == 0 < result.new_cases("v", x=20, t=0.5)


@pytest.mark.parametrize("room", [0, 1e9], ids=["shared factors", "own factors"])
def test_frozen_steps_solve_what_exact_ones_do(room, monkeypatch):
    model = host_vector(weather(12, 8), "linear", "x")
    options = {"cells": 4, "steps": 13, "tol": 1e-9, "fields": False}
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
