"""Seasons and delays, by both methods."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_meets, example, single, stream_r0, triangles
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import r0fem
from r0fem import Advection, Birth, Boundary, Diffusion, Dispersal, Loss, Model, ModelError, Production, Table


def scalar(*terms, period=1, **more):
    return single(*terms, domain=None, period=period, **more)


@pytest.mark.parametrize(
    "name", ["ticks", "spread-out-delay", "leaky-patch", "lotka", "nonlocal-dispersal", "age-space"]
)
def test_a_constant_model_given_a_period_keeps_its_r0(name, method):
    model = example(name)
    assert_meets(replace(model, period=7), r0fem.solve(model, tol=1e-10).r0, 1e-6, method=method)


@pytest.mark.parametrize(
    ("loss", "birth", "exact"),
    [
        ("1 + cos(2*pi*t)", "1e-12*(1 + sin(2*pi*t))", 1e-12),
        ("1 + cos(2*pi*t)", "1e12*(1 + sin(2*pi*t))", 1e12),
        (1, "1 + 1000*exp(-((t - 0.3137)/0.001)^2)", 1 + np.sqrt(np.pi)),
        ("2*(t > 0.5)", "10*(t < 0.2)", 2),
        (1e-4, "2e-4*(1 + sin(2*pi*t))", 2),
        (1, lambda t: 3 if t < 0.37 else 1, 1.74),
        (1, lambda t: 1 + 1e4 * ((t > 0.3) & (t < 0.3001)), 2),
        (1, lambda t: np.interp(t, [0, 0.3, 1], [1, 3, 1]), 2),
        (1, "1 + 2*(mod(7*t, 1) < 0.25)", 1.5),
    ],
)
def test_one_compartment_gives_the_ratio_of_the_means(loss, birth, exact, method):
    assert assert_meets(scalar(Loss("u", loss), Birth("u", "u", birth)), exact, method=method).warnings == []


def test_a_monthly_table():
    rates = 1 + np.arange(12) % 5
    tables = {"monthly": Table(np.arange(12), rates, "step", period=12)}
    model = scalar(Loss("u", 1), Birth("u", "u", "monthly(t + 0.3)"), period=12, tables=tables)
    assert_meets(model, rates.mean())


def test_against_a_monodromy_matrix(method, engine):
    def radius(r0):
        def rates(t, y):
            matrix = [[-3 - np.sin(2 * np.pi * t), 9 * (t < 0.4) / r0], [(4 + 3 * np.cos(2 * np.pi * t)) / r0, -1]]
            return (matrix @ y.reshape(2, 2)).ravel()

        state = np.eye(2).ravel()
        for span in ((0, 0.4 - 1e-14), (0.4, 1)):
            state = solve_ivp(rates, span, state, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return np.linalg.eigvals(state.reshape(2, 2)).real.max() - 1

    terms = [
        Loss("a", "3 + sin(2*pi*t)"),
        Loss("b", 1),
        Birth("b", "a", "9*(t < 0.4)"),
        Birth("a", "b", "4 + 3*cos(2*pi*t)"),
    ]
    assert_meets(
        Model(["a", "b"], period=1, terms=terms), brentq(radius, 1, 5, xtol=1e-13), method=method, engine=engine
    )


@pytest.mark.parametrize("delay", [1, 3])
def test_a_delay_of_whole_periods_drops_out(delay, method):
    assert_meets(scalar(Loss("u", 2), Birth("u", "u", "1 + 9*(t < 0.37)", delay=delay)), (1 + 3.33) / 2, method=method)


def test_a_singular_delay_weight(method):
    assert_meets(
        scalar(Loss("u", 1), Birth("u", "u", delay=[0, 3], delay_weight="lag^-0.5")), 2 * 3**0.5, method=method
    )


@pytest.mark.parametrize(("kind", "rows", "tol"), [("step", 40, 1e-9), ("linear", 40, 1e-9), ("step", 300, 1e-6)])
def test_a_tabulated_delay_weight(kind, rows, tol):
    """The birth rate is the one for which u = 1 + 0.9 cos(ωt) is the eigenfunction, with R0 = 2."""
    random = np.random.default_rng(rows)
    knots = np.concatenate([[0], np.sort(random.uniform(0, 1.3, rows - 2)), [1.3]])
    values = random.uniform(0, 1, rows) ** 8
    omega = 6 * np.pi
    # The weight is a sum of steps or of ramps, which gives its Fourier transform.
    starts = values[:-1]
    stops = starts if kind == "step" else values[1:]
    waves = np.exp(1j * omega * knots)
    slopes = (stops - starts) / np.diff(knots)
    transform = np.sum((stops * waves[1:] - starts * waves[:-1]) / (1j * omega) + slopes * np.diff(waves) / omega**2)
    mean = np.diff(knots) @ (starts + stops) / 2

    def rate(t):
        delayed = mean + 0.9 * np.real(transform * np.exp(-1j * omega * t))
        return 2 * (60 * (1 + 0.9 * np.cos(omega * t)) - 0.9 * omega * np.sin(omega * t)) / delayed

    birth = Birth("u", "u", rate, delay=[0, 1.3], delay_weight="weight(lag)")
    assert_meets(scalar(Loss("u", 60), birth, tables={"weight": Table(knots, values, kind)}), 2, tol, fields=False)


def test_a_delay_weight_whose_jump_moves():
    rate = "5*(1 + 0.9*cos(2*pi*t))"
    as_jump = Birth("u", "u", rate, delay=[0, 2], delay_weight="lag < 1 + 0.5*sin(2*pi*t)")
    as_end = Birth("u", "u", rate, delay=[0, "1 + 0.5*sin(2*pi*t)"], delay_weight=1)
    assert_meets(scalar(Loss("u", 5), as_jump), r0fem.solve(scalar(Loss("u", 5), as_end), tol=1e-10).r0, 1e-6)


def test_a_delayed_rate_is_a_shifted_one():
    late = scalar(Loss("u", 3), Birth("u", "u", "where(t < 0.37, 12, 1)", delay=0.21, rate_delayed=True))
    shifted = scalar(Loss("u", 3), Birth("u", "u", "where(0.21 < t < 0.58, 12, 1)", delay=0.21))
    assert_meets(late, r0fem.solve(shifted, tol=1e-11).r0)


@pytest.mark.parametrize(
    "terms",
    [
        [Advection("u", "sin(2*pi*t)"), Diffusion("u", 0.02), Birth("u", "u", "1 + x"), Boundary("all", "open")],
        [Diffusion("u", 0.01), Birth("u", "u", kernel="exp(-(x - x_src)^2*(2 + sin(2*pi*t)))", delay=0.3)],
        [Dispersal("u", "2 + x*sin(2*pi*t)", "exp(-9*(x - x_src)^2)"), Birth("u", "u", "1 + x")],
        [Advection("u", "1 + t*(1 - t)"), Birth("u", "u", "2 + cos(2*pi*t)", kernel="x_src", on="x_min", delay=0.1)],
        [Diffusion("u", 0.01), Birth("u", "u", "where(x < 0.5 + 0.2*sin(2*pi*t), 3, 1)")],
        [Diffusion("u", "0.1*(t < 0.5)"), Birth("u", "u", "1 + x"), Boundary("x_min", "robin", "t")],
    ],
    ids=["tide", "kernel", "dispersal", "ageing", "moving jump", "seasonal diffusion"],
)
def test_the_methods_agree(terms):
    model = single(Loss("u", 1), *terms, period=1)
    root, direct = (r0fem.solve(model, tol=1e-5, method=method, fields=False) for method in ("root", "direct"))
    assert root.converged and direct.converged
    assert abs(root.r0 - direct.r0) <= root.error + direct.error


def test_births_in_separate_seasons_do_not_leak(method):
    """Each compartment passes on only what survives from its own season to the other's."""
    terms = [Loss("a", 20), Loss("b", 150), Birth("b", "a", "0.1 < t < 0.2"), Birth("a", "b", "0.5 < t < 0.6")]

    def survivors(loss, wait):
        return np.exp(-loss * wait) / -np.expm1(-loss)

    coupling = [quad(lambda t, sign=sign: np.exp(sign * 130 * t), 0, 0.1)[0] for sign in (1, -1)]
    exact = np.sqrt(survivors(20, 0.4) * survivors(150, 0.6) * np.prod(coupling))
    assert_meets(Model(["a", "b"], period=1, terms=terms), exact, 1e-6, method=method)


def test_a_strong_tide(method):
    terms = Advection("u", "3*sin(2*pi*t)"), Diffusion("u", 0.02), Loss("u", 1), Birth("u", "u", 2)
    assert assert_meets(
        single(*terms, period=1), 2, 1e-6, method=method, growth_rate=True
    ).growth_rate == pytest.approx(1)


def test_a_moving_jump_is_integrated():
    birth = Birth("u", "u", "where(x < 0.5 + 0.3*sin(2*pi*t)^2, 3, 1)")
    assert_meets(single(Diffusion("u", 1e7), Loss("u", 1), birth, period=1), 2.3, 1e-6)


def test_seasons_on_triangles(method):
    model = replace(example("seasonal-2d"), domain=triangles(0))
    assert_meets(model, 1.36180134776, 1e-5, method=method, fields=False)


def test_seasons_in_a_fast_stream(method):
    terms = Advection("u", 15), Diffusion("u", 1), Loss("u", "0.5 + 0.5*cos(2*pi*t)"), Birth("u", "u", 2)
    assert_meets(single(*terms, Boundary("x_max", "neumann"), period=1), stream_r0(15, L=1), 1e-7, method=method)


def test_a_swing_beyond_the_range_of_floating_point():
    model = scalar(Loss("u", 8), Birth("u", "u", "10.4*(1 + 0.9*cos(2*pi*t/365))"), period=365)
    assert assert_meets(model, 1.3, 1e-4).method == "root"


def test_direct_follows_a_fast_disease_in_the_forecasts_scaling():
    assert assert_meets(example("fast-disease"), 1.3, 1e-6, method="direct", fields=False).method == "direct"


def test_the_eigenfunction_at_any_time(method):
    result, t = r0fem.solve(example("seasonal-scalar"), tol=1e-10, method=method), np.linspace(-12, 24, 50)

    def shape(t):
        return np.exp(0.24 / np.pi * (-np.cos(np.pi * t / 6) - np.sin(np.pi * t / 6)))

    births = quad(lambda t: 0.35 * (1 + 0.2 * np.sin(np.pi * t / 6)) * shape(t), 0, 12)[0] / 12
    np.testing.assert_allclose(result.eigenfunction(t=t), shape(t) / births, rtol=1e-6)
    np.testing.assert_allclose(result.reproductive_value(t=t) * result.eigenfunction(t=t), 1 / 0.35, rtol=1e-6)


def test_a_coefficient_with_another_period_gives_a_warning():
    result = r0fem.solve(scalar(Loss("u", 1), Birth("u", "u", "2 + sin(2*pi*t/12)"), period=6))
    assert "does not repeat" in result.warnings[0]


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ([Loss("u", 1), Birth("u", "u", delay="sin(2*pi*t)")], "negative"),
        ([Birth("u", "u", "1 + sin(2*pi*t)")], "does not die out"),
        ([Loss("u", 1), Production("u", "u", "1.01 + cos(2*pi*t)", delay=1), Birth("u", "u")], "grows"),
    ],
)
def test_refusals(terms, words, method):
    with pytest.raises(ModelError, match=words):
        r0fem.solve(scalar(*terms), method=method)


def test_productions_in_the_wrong_season_do_not_sustain(method):
    """On average they would, but each fills a compartment that empties before the other's season."""
    terms = [Loss("a", 20), Loss("b", 20), Birth("a", "a", 1)]
    terms += [Production("a", "b", "150*(t < 0.2)"), Production("b", "a", "150*(0.5 < t < 0.7)")]
    assert 0.05 < r0fem.solve(Model(["a", "b"], period=1, terms=terms), method=method).r0 < 0.2
