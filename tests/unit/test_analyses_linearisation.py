"""The slopes of rates that depend on the background's densities."""

import numpy as np
import pytest
from scipy.optimize import brentq

import r0fem
from r0fem import Birth, Box, Loss, Model, Supply, Table
from r0fem.analyses.background.linearisation import slope


def slope_of(rate, size=1.0):
    """As a coefficient, which is how it is assembled."""
    model = Model(["u"], background=["S", "R"], domain=Box(x=(0, 1)), terms=[Loss("S", rate)])
    stated = model._system.background.flows[0].rate
    return stated.part(slope(stated.formula, "S", size))


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
def test_slopes_are_exact_in_any_units(size):
    """A difference would be wrong by 1e-6 on so steep a function."""
    S = size * np.array([0.98, 1, 1.01])
    found = slope_of(f"tanh(300*(S/{size} - 1))", size)({"S": S})
    np.testing.assert_allclose(found, 300 / size / np.cosh(300 * (S / size - 1)) ** 2, rtol=1e-11)


@pytest.mark.parametrize("rate", ["sqrt(S)", "S^0.5", "S/(S + R)"])
def test_slopes_stay_moderate_at_and_below_zero(rate):
    found = slope_of(rate)({"S": np.array([-1e-6, -1e-300, 0, 1e-300]), "R": np.zeros(4)})
    assert np.abs(found).max() < 1e9


def test_a_smooth_rate_keeps_its_slope_at_and_below_zero():
    S = np.array([-1e-3, 0, 1e-12])
    np.testing.assert_allclose(slope_of("S/(1 + S)")({"S": S}), 1 / (1 + S) ** 2, rtol=1e-7)


@pytest.mark.parametrize("rate", ["1/(1 + exp(1000*S))", "exp(-exp(1000*S))", "sqrt((x > 0.5)*S)"])
def test_zero_times_infinity_does_not_hide_a_plain_slope(rate):
    assert slope_of(f"2*S + {rate}")({"S": np.array([1.0]), "x": 0.1}) == pytest.approx(2)


@pytest.mark.parametrize(
    ("rate", "function"),
    [
        ("sqrt(S)", np.sqrt),
        ("f(S)", lambda S: 1 + S),
        (lambda S: 1 + S * S, lambda S: 1 + S * S),
        ("2 - 1/(1 + exp(20*(S - 1)))", lambda S: 2 - 1 / (1 + np.exp(20 * (S - 1)))),
    ],
)
def test_the_state_is_found_with_each_kind_of_rate(rate, function):
    terms = [Supply("S", 3), Loss("S", rate), Loss("u", 1), Birth("u", "u", "S")]
    model = Model(["u"], background=["S"], terms=terms, tables={"f": Table([0, 1000], [1, 1001])})
    exact = brentq(lambda S: S * function(S) - 3, 0, 10)
    assert r0fem.solve(model, engine="scipy").r0 == pytest.approx(exact, rel=1e-8)
