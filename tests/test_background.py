"""The disease-free state."""

import numpy as np
import pytest
from helpers import SQUARE, UNIT, assert_meets, example, single, triangles
from scipy.integrate import solve_bvp, solve_ivp

import r0fem
from r0fem import Advection, Birth, Boundary, Box, Diffusion, Loss, ModelError, Supply, Transition, WeakForm


def counting(*terms, background=("S",), domain=None, **more):
    """A model whose R0 is the total of S."""
    birth = Birth("u", "u", kernel="S_src") if domain else Birth("u", "u", "S")
    return single(*terms, Loss("u", 1), birth, domain=domain, background=background, **more)


@pytest.mark.parametrize("capacity", [1e-6, 3, 1e9])
def test_logistic_growth_in_any_units(capacity):
    assert_meets(counting(Birth("S", "S", 2), Loss("S", f"1 + S/{capacity}")), capacity)
    assert_meets(counting(Birth("S", "S", f"1 - S/{capacity}")), capacity)


def test_a_population_that_cannot_persist_dies_out():
    with pytest.warns(RuntimeWarning, match="dies out"):
        assert r0fem.solve(counting(Birth("S", "S", 1), Loss("S", "2 + S"))).r0 == 0


def test_the_result_carries_the_state():
    a, w = np.linspace(0, 2, 7)[:, None], np.linspace(0, 1, 5)
    state = r0fem.solve(example("age-immunity-background"), tol=1e-8).background("s", a=a, w=w)
    np.testing.assert_allclose(state, (1 - w) ** 2 * np.exp(-4 * a), atol=1e-5)


def test_the_periodic_orbit_of_logistic_mosquitoes():
    t = np.linspace(240, 252, 9)
    orbit = solve_ivp(
        lambda t, m: m * (0.5 + 0.63 * np.cos(np.pi * t / 6) - m / 200), (0, 252), [1.0], t_eval=t, rtol=1e-11
    )
    np.testing.assert_allclose(
        r0fem.solve(example("logistic-mosquitoes"), tol=1e-8).background(t=t), orbit.y[0], rtol=1e-5
    )


def test_a_logistic_population_between_deadly_edges():
    x = np.linspace(0, 1, 50)
    exact = solve_bvp(
        lambda x, y: [y[1], -100 * y[0] * (1 - y[0]), y[0]],
        lambda left, right: [left[0], right[0], left[2]],
        x,
        [np.sin(np.pi * x), np.cos(np.pi * x), x],
        tol=1e-10,
        max_nodes=10**5,
    )
    terms = Diffusion("S", 0.01), Birth("S", "S", 1), Loss("S", "S"), Boundary("all", "dirichlet")
    assert_meets(counting(*terms, domain=UNIT), exact.y[2, -1])


@pytest.mark.parametrize("domain", [SQUARE, triangles(1)], ids=["box", "triangles"])
def test_supply_in_the_plane(domain):
    assert_meets(
        counting(Supply("S", "exp(x + y)"), Diffusion("S", 0.1), Loss("S", 2), domain=domain), (np.e - 1) ** 2 / 2, 1e-6
    )


def test_births_that_fall_with_crowding_at_the_parents_age():
    """S = s exp(-a), and 1 = ∫ 3 exp(-a)/(1 + S) da = 3 ln((1 + s)/(1 + s/e))/s."""
    from scipy.optimize import brentq

    newborn = brentq(lambda s: 3 * np.log((1 + s) / (1 + s / np.e)) - s, 0.1, 10, xtol=1e-14)
    terms = Advection("S", 1), Loss("S", 1), Birth("S", "S", kernel="3/(1 + S_src)", on="a_min")
    assert assert_meets(counting(*terms, domain=Box(a=(0, 1))), newborn * (1 - 1 / np.e)).warnings == []


def test_diffusion_that_depends_on_the_density():
    """(S S')' = -1 with S'(0) = 0 and a flux S at x = 1 gives S = sqrt(2 - x²)."""
    terms = Supply("S", 1), Diffusion("S", "S"), Boundary("x_max", "robin", 1, "S")
    assert_meets(counting(*terms, domain=UNIT), 0.5 + np.pi / 4)


def test_blowflies_settle_with_a_short_delay_and_cycle_with_a_long_one():
    def blowflies(delay):
        return counting(Birth("S", "S", "30*exp(-S)", delay=delay, rate_delayed=True), Loss("S", 1))

    assert_meets(blowflies(0.5), np.log(30))
    with pytest.raises(ModelError, match="does not settle"):
        r0fem.solve(blowflies(3))


def test_predators_and_prey_that_cycle_are_refused():
    def enriched(capacity):
        terms = (
            Birth("S", "S", f"1 - S/{capacity}"),
            Loss("S", "P/(1 + S)"),
            Birth("P", "P", "S/(1 + S)"),
            Loss("P", 0.5),
        )
        return counting(*terms, background=["S", "P"])

    assert_meets(enriched(2), 1)
    with pytest.raises(ModelError, match="does not settle"):
        r0fem.solve(enriched(5))


def test_an_allee_effect_needs_a_start():
    terms = (Birth("S", "S", "(S/20 - 1)*(1 - S/100)"),)
    with pytest.raises(ModelError, match=r"not unique(.|\n)*initial"):
        r0fem.solve(counting(*terms))
    assert_meets(counting(*terms, initial={"S": 25}), 100)


def test_a_closed_population_keeps_its_total():
    terms = Transition("S", "V", "1 + cos(2*pi*t)"), Transition("V", "S", 3), Diffusion("S", 0.1), Diffusion("V", 1)
    model = counting(*terms, background=["S", "V"], domain=UNIT, period=1, initial={"S": "1000*x", "V": 0})
    result, x = r0fem.solve(model, tol=1e-8), np.linspace(0, 1, 5)
    np.testing.assert_allclose(result.background("S", x=x, t=0.3) + result.background("V", x=x, t=0.3), 500, rtol=1e-7)


@pytest.mark.parametrize(
    "terms", [[Supply("S", 1)], [Birth("S", "S", 2), Loss("S", 1)], [Supply("S", 1), Birth("S", "S", 2), Loss("S", 1)]]
)
def test_unbounded_growth_is_refused(terms):
    with pytest.raises(ModelError, match=r"grows without bound|does not settle"):
        r0fem.solve(counting(*terms))


def test_an_undershoot_is_not_a_negative_rate():
    terms = (
        Supply("S", 1, on="a_min"),
        Advection("S", 1),
        Loss("S", 60),
        Loss("u", 1),
        Birth("u", "u", "sqrt(S)", kernel=1),
    )
    assert_meets(single(*terms, domain=Box(a=(0, 1)), background=["S"]), 1 / 30, 1e-4)


def test_an_elasticity_follows_a_parameter_through_a_form_in_the_background():
    deaths = WeakForm("S", "S", lambda u, v, w: w.mu * u * v, part="M")
    model = counting(Supply("S", 3), Diffusion("S", 1), deaths, domain=UNIT, parameters={"mu": 2})
    assert assert_meets(model, 1.5, elasticities=True).elasticities["mu"] == pytest.approx(-1, rel=1e-6)
