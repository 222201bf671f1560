"""Growth rates, elasticities, targets, thresholds and sweeps."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import UNIT, example, single, stream_r0, triangles
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import lambertw

import r0fem
from r0fem import Advection, Birth, Diffusion, Loss, Model, ModelError, Production, Transition


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sis-1d", 0.29441482),
        ("ticks", 0.061792279),
        ("lotka", 0.0055428366),
        ("seasonal-delays", 0.09547553),
        ("age-immunity-smooth", -4.0877264),
        ("seasonal-scalar", 0.15),
        ("rectangle-patch", 1.5 - 0.125 * np.pi**2),
        ("closed-population", 0.4),
    ],
)
def test_growth_rates(name, expected):
    result = r0fem.solve(example(name), tol=1e-8, growth_rate=True)
    assert result.converged
    assert result.growth_rate == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("period", [None, 0.7])
@pytest.mark.parametrize("birth", [0, 1e-3, 1, 50])
def test_a_delay_counts_in_the_growth_rate(birth, period):
    model = single(Loss("u", 1), Birth("u", "u", birth, delay=2), domain=None, period=period)
    result = r0fem.solve(model, tol=1e-8, growth_rate=True)
    assert result.converged
    assert result.growth_rate == pytest.approx(lambertw(2 * birth * np.e**2).real / 2 - 1, rel=1e-8, abs=1e-11)


def test_a_finite_life_with_no_births_has_no_growth_rate():
    with pytest.warns(RuntimeWarning, match="No growth rate"):
        assert np.isnan(r0fem.solve(single(Advection("u", 1), Loss("u", 1)), growth_rate=True).growth_rate)


def test_the_slowest_compartment_sets_the_decay():
    terms = [Loss("a", 1), Birth("a", "a", 0.1), Transition("a", "b", 1), Loss("b", 0.01)]
    assert r0fem.solve(Model(["a", "b"], terms=terms), growth_rate=True).growth_rate == pytest.approx(-0.01)


@given(st.integers(0, 10**6))
def test_the_growth_rate_has_the_sign_of_r0_minus_1(seed):
    random = np.random.default_rng(seed)
    spatial, periodic = random.random(2) < 0.5

    def rate(mean):
        phase = f"{random.uniform(0, 6)}" + " + 3*x" * int(spatial) + " + pi*t" * int(periodic)
        return f"{mean * random.uniform(0.3, 2)}*(1 + 0.8*cos({phase}))"

    terms = [Loss("a", rate(1.5)), Loss("b", rate(1)), Birth("a", "b", rate(1), delay=random.uniform(0, 3))]
    terms += [Birth("b", "a", rate(1)), Production("a", "b", rate(0.1), delay=random.uniform(0, 1))]
    terms += [Diffusion("a", 0.05), Diffusion("b", random.uniform(0.01, 1))] * int(spatial)
    model = Model(["a", "b"], terms=terms, domain=UNIT if spatial else None, period=2 if periodic else None)
    result = r0fem.solve(model, tol=1e-4, growth_rate=True, fields=False)
    assert result.converged
    assert np.sign(result.growth_rate) == np.sign(result.r0 - 1)


def with_parameters(name, *terms, **parameters):
    model = example(name)
    return replace(model, terms=[*model.terms, *terms], parameters={**model.parameters, **parameters})


def patches(domain):
    terms = Diffusion("u", "where(x < edge, d, 0.2)"), Loss("u", 1), Birth("u", "u", "where(x < edge, 3, 0.5)")
    return single(*terms, domain=domain, parameters={"edge": 0.37, "d": 0.02})


def seasonal():
    terms = Loss("u", "3 + sin(2*pi*t/T)"), Birth("u", "u", "where(t < end, 9, 1)", delay="tau")
    spread = Production("u", "u", 0.5, delay=["tau", "longest"], delay_weight="exp(-k*lag)")
    return single(
        *terms, spread, domain=None, period="T", parameters={"T": 2, "end": 0.7, "tau": "3/10", "longest": 1.1, "k": 2}
    )


def ageing():
    births = (
        Birth("u", "u", kernel="(a_src > first)*exp(-a_src)", on="a_min"),
        Birth("u", "u", kernel="exp(-(a - a_src)^2/reach)"),
    )
    parameters = {"last": 3, "first": 0.8, "reach": 0.5, "speed": 1.2}
    return single(
        Advection("u", "speed"), Loss("u", "a"), *births, domain=r0fem.Box(a=(0, "last")), parameters=parameters
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: example("stream"),
        lambda: example("rectangle-patch"),
        lambda: patches(UNIT),
        lambda: patches(triangles(1)),
        ageing,
        seasonal,
        lambda: example("seasonal-host-vector-delay-1d"),
        lambda: with_parameters("vaccination-1d", Transition("S", "V", "campaign*(x < end)"), campaign=0.2, end=0.4),
        lambda: with_parameters("logistic-mosquitoes", Loss("M", "spray*M"), spray=0.001),
    ],
    ids=["stream", "patch", "jump", "jump on a mesh", "ageing", "seasonal", "delay", "vaccination", "mosquitoes"],
)
def test_elasticities_match_finite_differences(make):
    model = make()
    result = r0fem.solve(model, tol=1e-7, elasticities=True, fields=False)
    assert result.elasticities.keys() == result.parameters.keys()
    for name, value in result.parameters.items():
        low, high = (
            r0fem.solve(model.with_parameters(**{name: value * np.exp(step)}), tol=1e-8, fields=False).r0
            for step in (-2e-3, 2e-3)
        )
        assert result.elasticities[name] == pytest.approx(np.log(high / low) / 4e-3, abs=2e-5), name


def test_elasticities_by_region_obey_eulers_identity():
    found = r0fem.solve(example("iaea-2d"), refine=0, elasticities=True).elasticities
    assert sum(value for name, value in found.items() if name.startswith("fission")) == pytest.approx(1, abs=1e-6)
    assert found["fission1.zone1"] == 0


def test_a_parameter_at_the_end_of_its_range():
    model = single(Loss("u", 1), Birth("u", "u", "2*(1 - p)"), Birth("u", "u", 1), domain=None, parameters={"p": 1})
    assert r0fem.solve(model, elasticities=True).elasticities["p"] == pytest.approx(-2)


def test_a_jump_that_starts_on_another_jump():
    terms = Loss("u", "1 + 2*(s < t < 8)"), Birth("u", "u", "1 + 4*(3 < t < 6)")
    model = single(*terms, domain=None, period=12, parameters={"s": 3})
    assert r0fem.solve(model, elasticities=True).elasticities["s"] == pytest.approx(6 / 22, rel=1e-4)


@pytest.mark.parametrize("rate", ["2*min(p, 1)", "where(p >= 1, 2, 0.5)"])
def test_a_kink_or_a_jump_has_no_elasticity(rate):
    result = r0fem.solve(
        single(Loss("u", 1), Birth("u", "u", rate), domain=None, parameters={"p": 1}), elasticities=True
    )
    assert np.isnan(result.elasticities["p"]) and "undefined" in result.warnings[0]


def test_a_tie_leaves_elasticities_undefined():
    result = r0fem.solve(example("two-strains"), elasticities=True)
    assert np.isnan(list(result.elasticities.values())).all()
    assert "tie" in result.warnings[0]
    assert r0fem.solve(example("two-strains", b=3), elasticities=True).elasticities == pytest.approx({"a": 0, "b": 1})


def routes(vertical):
    births = Birth("u", "u", 3, name="horizontal"), Birth("u", "u", vertical, name="vertical")
    return single(Loss("u", 2), *births, domain=None)


def test_shares_and_target_numbers():
    result = r0fem.solve(routes(1), target="horizontal")
    assert result.shares == pytest.approx({"horizontal": 0.75, "vertical": 0.25})
    assert (result.target_number, result.control_effort) == pytest.approx((3, 2 / 3))
    found = r0fem.solve(example("vertical-transmission"), tol=1e-8, target="horizontal")
    assert found.target_number == pytest.approx(1.4804235, rel=1e-7)


def test_a_route_that_cannot_stop_the_spread():
    result = r0fem.solve(routes(1), target="vertical")
    assert (result.target_number, result.control_effort, result.r0) == (np.inf, None, pytest.approx(2))
    assert "cannot stop" in result.warnings[0]
    with pytest.raises(ModelError, match="Did you mean 'vertical'"):
        r0fem.solve(routes(1), target="vertikal")


@pytest.mark.parametrize(
    ("name", "vary", "level", "exact"),
    [
        ("rectangle-patch", {"L": (0.5, 5)}, 1, (15 / np.pi**2 - 1) ** -0.5),
        ("stream", {"v": (0.1, 5)}, 1, brentq(lambda v: stream_r0(v) - 1, 0.1, 5, xtol=1e-14)),
        ("stream", {"b": (0, 100)}, 2.5, 5 / stream_r0(1)),
        ("stream", {"m": (1e-6, 1)}, 3.88, brentq(lambda m: stream_r0(1, m=m) - 3.88, 0, 1, xtol=1e-16)),
    ],
)
def test_thresholds(name, vary, level, exact):
    found = r0fem.threshold(example(name), vary, level=level, tol=1e-7)
    assert found.converged
    assert abs(found.value - exact) <= found.error + 1e-13 <= 1e-7 * exact
    assert found.result.r0 == pytest.approx(level)


def test_a_range_may_start_where_r0_is_infinite():
    model = single(Loss("u", "m"), Birth("u", "u", 2), domain=None, parameters={"m": 1})
    assert r0fem.threshold(model, {"m": (0, 5)}).value == pytest.approx(2, rel=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_error_of_a_flat_crossing_holds():
    model = single(Loss("u", 1), Birth("u", "u", "1 + (c - 0.3)^3"), domain=None, parameters={"c": 0})
    found = r0fem.threshold(model, {"c": (0, 1)})
    assert abs(found.value - 0.3) <= found.error


def test_a_range_with_no_crossing_gives_both_ends():
    with pytest.raises(ModelError, match=rf"{stream_r0(0.1):.5g} at v = 0.1 and {stream_r0(1):.5g} at v = 1"):
        r0fem.threshold(example("stream"), {"v": (0.1, 1)})


def test_a_jump_across_the_level_is_not_a_crossing():
    model = single(Loss("u", 1), Birth("u", "u", "where(p < 0.4, 0.5, 2)"), domain=None, parameters={"p": 0})
    with pytest.warns(RuntimeWarning, match="jumps"):
        assert r0fem.threshold(model, {"p": (0, 1)}).value == pytest.approx(0.4, rel=1e-4)


def test_a_sweep_goes_on_past_a_bad_point():
    with pytest.warns(RuntimeWarning, match="3 of 9"):
        table = r0fem.sweep(example("stream"), {"D": [1, -1, 0.1], "L": [1, 3, 9]}, tol=1e-8, growth_rate=True)
    assert list(table.columns) == ["D", "L", "r0", "error", "converged", "message", "growth_rate"]
    good, bad = table[table.D > 0], table[table.D < 0]
    exact = np.array([stream_r0(1, D, L=L) for D, L in zip(good.D, good.L, strict=True)])
    assert (np.abs(good.r0 - exact) <= good.error + 1e-13).all()
    np.testing.assert_allclose(good.growth_rate, 2 - 2 / exact, rtol=1e-7)
    assert bad.r0.isna().all() and bad.message.str.contains("negative").all()


def test_a_sweep_finds_a_peak_that_moves():
    birth = Birth("u", "u", kernel="1 + 100*exp(-((x_src - p)/1e-3)^2)")
    model = single(Diffusion("u", 1), Loss("u", 1), birth, parameters={"p": 0.5})
    np.testing.assert_allclose(
        r0fem.sweep(model, {"p": [0.11, 0.52, 0.93]}, tol=1e-8).r0, 1 + 0.1 * np.pi**0.5, rtol=1e-8
    )
