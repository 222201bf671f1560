"""Discrete time, against products of matrices that are computed here."""

import numpy as np
import pytest
from scipy.optimize import brentq
from test_pulses import assert_r0, r0_of, radius

import r0fem
from r0fem import Box, Loss, Model, ModelError


def stages(period=None, season="1"):
    updates = {"young": f"new(f*({season})*adults)", "adults": "s*young + 0.5*adults"}
    return Model(["young", "adults"], updates=updates, period=period, parameters={"f": 4, "s": 0.3})


def test_a_matrix_model():
    result = assert_r0(stages(), 4 * 0.3 / 0.5, growth_rate=True, elasticities=True)
    assert result.growth_rate == pytest.approx(np.log(radius([[0, 4], [0.3, 0.5]])), rel=1e-8)
    assert result.elasticities == pytest.approx({"f": 1, "s": 1}, abs=1e-7)


@pytest.mark.parametrize("period", [1, 3])
def test_a_cycle_reads_its_rates_at_the_start_of_each_step(period, method):
    def cycle(r0):
        steps = [np.array([[0, 4 * (1 + t**2) / r0], [0.3, 0.5]]) for t in reversed(range(period))]
        return np.linalg.multi_dot([np.eye(2), *steps])

    result = assert_r0(stages(period, "1 + t**2"), r0_of(cycle), method=method, growth_rate=True)
    assert result.growth_rate == pytest.approx(np.log(radius(cycle(1))) / period, rel=1e-8)


def test_a_cycle_whose_rates_do_not_split():
    """In each of the groups, R0 is the geometric mean of its births."""
    births = "1 + 1/(1.1 + cos(j + t/2))"
    model = Model(["u"], domain=Box(groups={"j": list(range(30))}), updates={"u": f"new(({births})*u)"}, period=30)
    j, t = np.ogrid[:30, :30]
    assert_r0(model, np.exp(np.log(1 + 1 / (1.1 + np.cos(j + t / 2))).mean(axis=1).max()))


def test_an_integrodifference_equation():
    """Kot and Schaffer, "Discrete-time growth-dispersal models": with Laplace's kernel the mode is cos(k x)."""
    updates = {"u": "new(integral(exp(-abs(x - x_src))/2*3*u_src/(1 + u_src), x_src))"}
    k = brentq(lambda k: k * np.tan(k) - 1, 0, 1.5, xtol=1e-15)
    result = assert_r0(Model(["u"], domain=Box(x=(-1, 1)), updates=updates), 3 / (1 + k**2), growth_rate=True)
    assert result.growth_rate == pytest.approx(np.log(result.r0), rel=1e-7)


def ricker_hosts(r, **keys):
    updates = {"S": "S*exp(r*(1 - S/100) - 0.01*I)", "I": "new(S*(1 - exp(-0.01*I))) + 0.6*I"}
    return Model(["I"], updates=updates, parameters={"r": r}, **keys)


@pytest.mark.parametrize("keys", [{}, {"domain": Box(groups={"j": [1, 2]})}])
def test_a_background_must_be_stable_under_the_map(keys):
    assert_r0(ricker_hosts(1.9, **keys), 2.5)
    with pytest.raises(ModelError, match="oscillate"):
        r0fem.solve(ricker_hosts(2.1, **keys))


def test_a_background_in_a_cycle():
    updates = {"S": "(1 + t)*4*S/(1 + S)", "I": "new(S*(1 + t)*I)"}
    even = brentq(lambda S: 32 * S / (1 + 5 * S) - S, 1, 50, xtol=1e-14)
    odd = 4 * even / (1 + even)
    assert_r0(Model(["I"], updates=updates, period=2), np.sqrt(even * 2 * odd))


def test_the_start_is_iterated_or_else_doubted():
    """From far above its capacity, the population crashes below its threshold in one step."""
    keys = {"updates": {"S": "0.01 + 4*S**2*exp(-S)", "I": "new(S*I)"}, "initial": {"S": 9}}
    assert_r0(Model(["I"], **keys), brentq(lambda S: 0.01 + 4 * S**2 * np.exp(-S) - S, 0, 0.1, xtol=1e-16))
    (warning,) = r0fem.solve(Model(["I"], domain=Box(groups={"j": [1, 2]}), **keys), fields=False).warnings
    assert "another stable state, (S = 0.0104" in warning


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"equations": {"u": "-u"}}, "no room for `equations`"),
        ({"terms": [Loss("u", 1)]}, "no room for `loss`"),
        ({"period": 2.5}, "period: 2.5 is no whole number"),
        ({"background": ["S"]}, "'S' has none"),
        ({"updates": {"u": "0.5*u"}}, r"Put new\(...\)"),
        ({"updates": {"u": "new(u) + diff(u, x, x)"}, "domain": Box(x=(0, 1))}, "update u: .*kernel"),
    ],
)
def test_bad_updates(keys, message):
    with pytest.raises(ModelError, match=message):
        Model(["u"], **({"updates": {"u": "new(2*u)"}} | keys))
