"""The disease-free state is found whenever there is one, and a refusal is true."""

import numpy as np
import pytest
from hosts import community, fate, fate_in_seasons, fate_on_a_line, is_stable_state, jacobian
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import r0fem
from r0fem import Birth, Box, Diffusion, Loss, Model, ModelError, Supply

pytestmark = pytest.mark.filterwarnings("ignore:The background dies out", "ignore::RuntimeWarning")

LINE = {"x": (0, 1)}
AGES = {"a": (0, 10)}
# Alone, none of these has two stable states or a cycle.
SETTLING = ("logistic", "supplied", "sigmoid", "ricker", "beverton", "staged", "vaccinated", "doomed")


def counting(equations, axes=None, counted="S", groups=None, **more):
    """A model whose R0 is the total of what is `counted`."""
    births = f"integral(({counted})*u, {', '.join(axes)})" if axes else f"({counted})*u"
    if groups:
        births = f"sum({births}, {', '.join(groups)})"
    domain = Box(**axes or {}, **{"groups": groups} if groups else {}) if axes or groups else None
    return Model(["u"], equations={**equations, "u": f"new({births}) - u"}, domain=domain, **more)


def r0(model, tol=1e-7, **options):
    result = r0fem.solve(model, tol=tol, engine="scipy", **options)
    assert result.converged or not result.r0
    return result.r0


def crowd(hosts):
    return " + ".join(f"{name}/{size}" for name, size in hosts.sizes.items())


def with_a_disease(hosts):
    """All the equations, as strings that Python can evaluate too."""
    first = next(iter(hosts.sizes))
    equations = {name: f"{hosts.equation(name)} - I*{name}/(1 + I)" for name in hosts.sizes}
    equations["E"] = f"new((1 + {crowd(hosts)})*(I + 0.3*E)/(1 + I)) - (2 + {first}/{hosts.sizes[first]})*E"
    equations["I"] = "2*E - 0.5*I - I**2"
    return equations


def next_generation(hosts, scaled):
    equations = with_a_disease(hosts)
    state = {name: size * own for (name, size), own in zip(hosts.sizes.items(), scaled, strict=True)}

    def linearised(new):
        def changes(infected):
            values = state | dict(zip("EI", infected, strict=True)) | {"new": new}
            return [eval(equations[name], values) for name in "EI"]

        return jacobian(changes, np.zeros(2))

    losses = -linearised(lambda births: 0)
    births = linearised(lambda births: births) + losses
    return np.abs(np.linalg.eigvals(births @ np.linalg.inv(losses))).max()


def check_community(seed):
    """Returns r0fem's verdict, having checked it."""
    hosts = community(seed)
    count = len(hosts.sizes)
    try:
        result = r0fem.solve(Model(["E", "I"], equations=with_a_disease(hosts)), engine="scipy")
    except ModelError as error:
        random = np.random.default_rng(seed)
        starts = [np.full(count, 3.0), np.full(count, 1e-4), *10.0 ** random.choice([-6, 1], (20, count))]
        fates = []
        for start in starts:
            fates.append(fate(hosts, start))
            if fates[-1] is None or np.abs(fates[-1] - fates[0]).max() > 1e-4:
                return str(error)
        raise
    scaled = np.array([result.background(name) / size for name, size in hosts.sizes.items()]).ravel()
    assert is_stable_state(hosts, scaled)
    rest = fate(hosts, np.full(count, 3.0))
    # A weakly damped focus takes too long to integrate.
    assert result.r0 == pytest.approx(next_generation(hosts, scaled if rest is None else rest), rel=1e-6)
    return "found"


def check_on_a_line(seed):
    hosts = community(seed, "(1 + 0.9*cos(2*pi*x))", SETTLING, most_species=1)
    random = np.random.default_rng(seed)
    hosts.diffusion = {name: rate * 10 ** random.uniform(-1.3, 1) for name, rate in hosts.rates.items()}
    equations = {name: f"{hosts.diffusion[name]}*lap({name}) {hosts.equation(name)}" for name in hosts.sizes}
    expected = 1 + fate_on_a_line(hosts).mean(axis=1).sum()
    assert r0(counting(equations, LINE, f"1 + {crowd(hosts)}"), 1e-5) == pytest.approx(expected, rel=1e-4)


def check_in_seasons(seed):
    hosts = community(seed, "(1 + 0.9*cos(2*pi*t))", SETTLING, most_species=1, decades=(0, 0.7))
    equations = {name: hosts.equation(name) for name in hosts.sizes}
    expected = 1 + fate_in_seasons(hosts, periods=40).mean(axis=1).sum()
    model = counting(equations, counted=f"1 + {crowd(hosts)}", period=1)
    assert r0(model, 1e-5) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(40))
def test_random_communities(seed):
    check_community(seed)


@pytest.mark.parametrize("seed", range(4))
def test_random_hosts_that_diffuse(seed):
    check_on_a_line(seed)


@pytest.mark.parametrize("seed", range(2))
def test_random_hosts_in_seasons(seed):
    check_in_seasons(seed)


def test_hosts_that_stay_put_live_only_where_they_can():
    exact = (2 + np.sin(7)) / 7
    assert r0(counting({"S": "S*(cos(7*x) - S)"}, LINE), 1e-5) == pytest.approx(exact, rel=1e-5)


def test_a_small_habitat_that_the_search_mesh_misses_is_filled():
    """The search runs on 400 cells, and none of their points is in the second habitat."""
    model = counting({"S": "1e-9*lap(S) + S*(-1 + 2*(x < 0.1) + 3*exp(-((x - 0.7012)/2e-4)^2) - S)"}, LINE)
    assert r0fem.solve(model, cells=10_000, engine="scipy").background(x=0.7012) > 1.5


def test_wide_seasonal_swings():
    """The mean of S is K times the mean rate of growth, though S falls to a thousandth of it."""
    assert r0(counting({"S": "S*(1 + 5*cos(t) - S/1e8)"}, period="2*pi"), 1e-5) == pytest.approx(1e8, rel=1e-5)


def test_a_course_of_infection_is_marched_along_its_age():
    equations = {"T": "10 - 0.1*T - 0.002*V*T", "Y": "0.002*V*T - 0.5*Y", "V": "50*Y - 3*V"}

    def slopes(a, y):
        return [*(eval(each, dict(zip("TYV", y, strict=False))) for each in equations.values()), y[2]]

    exact = solve_ivp(slopes, (0, 60), [100, 0, 0.01, 0], "DOP853", rtol=1e-11, atol=1e-13).y[3, -1]
    ageing = {name: f"-diff({name}, a) + {each}" for name, each in equations.items()}
    model = counting(ageing, {"a": (0, 60)}, "V", inflows={"T": {"a_min": 100}, "V": {"a_min": 0.01}})
    assert r0(model) == pytest.approx(exact, rel=1e-7)


def test_births_that_fall_with_the_total_over_age():
    model = counting(
        {"S": "-diff(S, a) - 0.2*S"}, AGES, inflows={"S": {"a_min": "exp(-integral(S, a)/1e6)*integral(0.6*S, a)"}}
    )
    assert r0(model) == pytest.approx(1e6 * np.log(3 * (1 - np.exp(-2))), rel=1e-7)


def test_a_delay_in_crowding_settles_up_to_a_quarter_turn():
    assert r0(counting({"S": "S*(1 - S(t - 1.5)/7)"})) == pytest.approx(7)
    with pytest.raises(ModelError, match=r"background \(S\): it does not settle at \(S = 7\): .* oscillate"):
        r0(counting({"S": "S*(1 - S(t - 1.65)/7)"}))


def test_seasonal_blowflies_are_verified_to_be_stable_or_to_cycle():
    def blowflies(delay):
        births = f"30*(1 + 0.2*cos(2*pi*t))*S(t - {delay})*exp(-S(t - {delay}))"
        return counting({"S": f"{births} - S"}, period=1)

    assert r0fem.solve(blowflies(0.4), engine="scipy").warnings == []
    with pytest.raises(ModelError, match="does not settle"):
        r0(blowflies(3))


def test_a_slow_cycle_is_seen_beside_a_fast_rate():
    equations = {
        "S": "1e-5*(0.1*lap(S) + S*(1 - S/5) - S*P/(1 + S))",
        "P": "1e-5*(0.1*lap(P) + P*S/(1 + S) - P/2)",
        "F": "1e3*(1 - F)",
    }
    with pytest.raises(ModelError, match=r"does not settle at \(S = 1, P = 1.6, F = 1 on average\).* 1e-06"):
        r0(counting(equations, LINE), cells=2)


@pytest.mark.parametrize(
    ("equations", "states"),
    [
        ({"S": "S*(S/1e11 - 1)*(1 - S/1e12)"}, ["S = 0", "S = 1e+12"]),
        ({"S": "S*(1 - S - 2*P)", "P": "P*(1 - P - 2*S)"}, ["S = 1, P = 0", "S = 0, P = 1"]),
        ({"S": "0.5*S*(1 - S/10) - S^2/(1 + S^2)"}, ["S = 0.683375", "S = 7.31662"]),
    ],
)
def test_two_stable_states_are_shown(equations, states):
    with pytest.raises(ModelError, match="not unique") as refusal:
        r0(counting(equations))
    assert all(f"({state})" in str(refusal.value) for state in states)


@pytest.mark.parametrize("axes", [None, LINE], ids=["plain", "line"])
def test_a_start_near_a_threshold_stays_on_its_side(axes):
    equations = {"S": ("0.01*lap(S) + " if axes else "") + "S*(S/20 - 1)*(1 - S/100)"}
    assert r0(counting(equations, axes, "1 + S", initial={"S": 20.3})) == pytest.approx(101)
    assert r0(counting(equations, axes, "1 + S", initial={"S": 19.7})) == pytest.approx(1)


def test_a_total_is_kept_through_fast_and_slow_exchanges():
    equations = {"S": "1e3*(V - S) - 1e-5*S + 2e-5*W", "V": "1e3*(S - V)", "W": "1e-5*S - 2e-5*W"}
    assert r0(counting(equations, initial={"S": 1e9, "V": 0, "W": 0})) == pytest.approx(4e8, rel=1e-6)


def test_a_state_that_depends_on_the_whole_path():
    """V / S² is conserved, and the state has S + V = 1."""
    equations = {"S": "S*(1 - S - V)", "V": "2*V*(1 - S - V)"}
    exact = brentq(lambda S: S + 10 * S**2 - 1, 0, 1)
    assert r0(counting(equations, initial={"S": 0.1, "V": 0.1})) == pytest.approx(exact, rel=1e-8)
    diffusing = {name: f"lap({name}) + {each}" for name, each in equations.items()}
    with pytest.raises(ModelError, match=r"r0fem failed .* whole path"):
        r0(counting(diffusing, LINE, initial={"S": 0.1, "V": 0.1}))


def test_the_recovered_stay_exactly_zero():
    model = counting({"S": "0.1*lap(S) + S*(1 + x - S/1e9 - R)", "R": "0.1*lap(R) + u"}, LINE)
    assert not r0fem.solve(model, engine="scipy").background("R", x=np.linspace(0, 1, 9)).any()


@pytest.mark.parametrize("axes", [None, LINE], ids=["plain", "line"])
def test_an_unstable_zero_of_the_users_is_refused(axes):
    with pytest.raises(ModelError, match=r"unstable.* P starts at 0(.|\n)*\[initial\]"):
        r0(counting({"S": "1 - S", "P": "P*(1 - P)"}, axes, initial={"P": 0}))


def test_groups_of_very_different_sizes_and_speeds():
    """Every third group dies out, and the others hold 1 each in their own units."""
    equations = {"S": "10^(g/2 - 5)*S*(where(mod(g, 3) == 0, -1, 1) - S/10^(12 - g))"}
    assert r0(counting(equations, counted="S/10^(12 - g)", groups={"g": 17})) == pytest.approx(11, rel=1e-9)


def test_many_crowded_towns_need_no_search_for_their_recovered(monkeypatch):
    monkeypatch.delattr("r0fem.analyses.background.search.search")
    hosts = {"S": "(2 + sin(g))*(S + R) - (S + R + I)*S + R - S*I", "R": "I - (1 + S + R + I)*R"}
    model = r0fem.Model(["I"], equations={**hosts, "I": "new(sum(S*I, g)) - I"}, domain=r0fem.Box(groups={"g": 7000}))
    assert r0(model) == pytest.approx((2 + np.sin(np.arange(7000))).sum(), rel=1e-9)


def test_many_crowded_towns_need_one_start_but_one_allee_town_is_seen():
    towns = {"g": 7000}
    exact = np.maximum(np.sin(np.arange(7000)) + 0.5, 0).sum()
    assert r0(counting({"S": "S*(sin(g) + 0.5 - S)"}, groups=towns)) == pytest.approx(exact, rel=1e-9)
    with pytest.raises(ModelError, match="not unique"):
        r0(counting({"S": "S*(2 - S)*where(g == 4321, S - 0.3, 1)"}, groups=towns))


def test_each_group_keeps_its_own_total():
    equations = {"S": "3*V - S", "V": "S - 3*V"}
    model = counting(equations, counted="S/1000^g", groups={"g": 4}, initial={"S": "(g > 0)*1000^g", "V": 0})
    assert r0(model) == pytest.approx(3 * 0.75, rel=1e-9)


@pytest.mark.parametrize(
    ("equations", "axes", "cause"),
    [
        ({"S": "lap(S) + 1"}, LINE, "grows without bound"),
        ({"S": "1 + S^2"}, None, "grows without bound"),
        ({"S": "-1 - S"}, None, r"negative density \(S = -1\)"),
        ({"S": "S - S*P", "P": "S*P/3 - P"}, None, r"\(S = 3, P = 1\): disturbances oscillate and never die away"),
    ],
)
def test_what_has_no_stable_state_is_refused_with_its_cause(equations, axes, cause):
    with pytest.raises(ModelError, match=cause):
        r0(counting(equations, axes))


@pytest.mark.parametrize("owner", ["u", "S"])
def test_a_coefficient_is_judged_at_the_state(owner):
    def model(supply):
        terms = [Supply("S", supply), Loss("S", 1), Diffusion(owner, "0.5 - S"), Loss("u", 1), Birth("u", "u", 2)]
        moving = [Diffusion("u", 1)] if owner == "S" else []
        return Model(["u"], background=["S"], domain=Box(**LINE), terms=terms + moving)

    assert r0(model(0.2)) == pytest.approx(2)
    with pytest.raises(ModelError, match=r"0\.5 - S.* is negative"):
        r0(model(0.7))


def test_a_share_of_nobody_is_refused_unless_it_tends_to_zero():
    def model(rate):
        terms = [Loss("u", 1), Birth("u", "u", f"2 + {rate}")]
        return Model(["u"], background=["S", "V"], terms=terms, initial={"S": 0, "V": 0})

    assert r0(model("S*V/(S + V)")) == 2
    for rate in ("S/(S + V)", "S/(S + u)", "(1 - exp(-S))/S"):
        with pytest.raises(ModelError, match=r"S = (V = )?0 there"):
            r0(model(rate))
