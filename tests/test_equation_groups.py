"""Sums, labels and shifts in equations, against dense next-generation matrices."""

import numpy as np
import pytest
from helpers import UNIT

import r0fem
from r0fem import Birth, Box, Loss, Model, ModelError, Table

TOWNS = ["Paris", "Lyon", "Nice"]


def r0(equation, groups, **more):
    domain = Box(groups=groups, **more.pop("axes", {}))
    result = r0fem.solve(
        Model(["u"], equations={"u": equation, **more.pop("others", {})}, domain=domain, **more), tol=1e-9
    )
    assert result.converged, result.warnings
    return result.r0


def radius(births, others):
    return np.abs(np.linalg.eigvals(births @ np.linalg.inv(others))).max()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "travel",
    ["sum(m(town_src, town)*u_src - m(town, town_src)*u, town_src)", "sum(L(town, town_src)*u(town_src), town_src)"],
)
def test_travel_as_rates_and_as_a_laplacian(seed, travel):
    rng = np.random.default_rng(seed)
    rates = rng.random((3, 3))
    laplacian = rates.T - np.diag(rates.sum(axis=1))
    beta = rng.random(3)
    tables = {"m": Table((TOWNS, TOWNS), rates), "L": Table((TOWNS, TOWNS), laplacian)}
    parameters = {"beta": dict(zip(TOWNS, beta, strict=True))}
    found = r0(f"new(beta*u) - u/2 + {travel}", {"town": TOWNS}, tables=tables, parameters=parameters)
    assert found == pytest.approx(radius(np.diag(beta), np.eye(3) / 2 - laplacian))


def test_a_chain_of_stages_reads_its_rates_only_where_there_is_a_stage():
    parameters = {"k": {"0": 1, "1": 2, "2": 4}}
    found = r0("new((j == 0)*sum(j*u, j)) + k(j - 1)*u(j - 1) - (k + 1)*u", {"j": 3}, parameters=parameters)
    assert found == pytest.approx(1 / 2 * (1 / 3 + 2 / 3 * 2 / 5))


def test_a_shift_inside_a_sum_and_a_swap_of_two_sets():
    rng = np.random.default_rng(0)
    weights = rng.random((3, 3))
    equation = "new(sum(w(i, j)*u(i = j, j = i), j) + sum(i*u(i - 1), i) + 2*u(i = j)) - u"
    births = np.zeros((3, 3, 3, 3))
    for i, j, k in np.ndindex(3, 3, 3):
        births[i, j, k, i] += weights[i, k]
        births[i, j, k, j] += (k + 1) * (k < 2) + 2 * (k == j)
    found = r0(equation, {"i": 3, "j": 3}, tables={"w": Table(([0, 1, 2], [0, 1, 2]), weights)})
    assert found == pytest.approx(radius(births.reshape(9, 9), np.eye(9)))


def test_two_sets_of_text_are_matched_by_label_in_any_order():
    groups = {"home": TOWNS, "now": TOWNS[::-1]}
    size = Table(TOWNS, [5, 2, 1])
    assert r0("new(where(home == now, size(home), 0)*u) - u", groups, tables={"size": size}) == pytest.approx(5)
    more = {"tables": {"size": size}, "parameters": {"here": "size(now)"}}
    assert r0("new((home == 'Lyon')*here(now = home)*u(now = home)) - u", groups, **more) == pytest.approx(2)
    assert r0("new(here(now = 'Lyon')*u) - u", groups, **more) == pytest.approx(2)


def test_a_label_in_quotes_keeps_its_typeset_dash():
    assert r0("new((1 + (age == '5–9'))*u) - u", {"age": ["0–4", "5–9"]}) == pytest.approx(2)


def test_sums_and_integrals_nest_in_either_order():
    """The kernel is (1 + j) x_src j_src, and a parameter that is closed is a field, which _src moves."""
    exact = (0 * 1 + 1 * 2 + 2 * 3) / 2
    parameters = {"load": "integral(x_src*u_src, x_src)"}
    for incidence in (
        "sum(integral(x_src*j_src*u_src, x_src), j_src)",
        "integral(x_src*sum(j_src*u_src, j_src), x_src)",
        "sum(j*integral(x*u, x), j)",
        "sum(j_src*load_src, j_src)",
    ):
        found = r0(f"new((1 + j)*{incidence}) - u", {"j": 3}, axes=UNIT.axes, parameters=parameters)
        assert found == pytest.approx(exact)


def test_a_source_stays_at_the_target_along_what_is_not_summed():
    parameters = {"N": "(1 + j)*(1 + x)"}
    equation = "0.01*lap(u) + new(N*sum(u_src/N_src, j_src)) - u"
    assert r0(equation, {"j": 3}, axes=UNIT.axes, parameters=parameters) == pytest.approx(3)


def test_a_rate_of_a_term_may_hold_a_sum():
    terms = [Birth("u", "u", "sum(share*j, j)"), Loss("u", 1)]
    model = Model(["u"], domain=Box(groups={"j": 4}), terms=terms, parameters={"share": "p*j/sum(j, j)", "p": 3})
    result = r0fem.solve(model.with_parameters(p=6), elasticities=True)
    assert result.r0 == pytest.approx(14)


def test_a_shift_finds_its_label_despite_round_off():
    assert r0("new((v == 0.1)*sum(u, v)) + u(v - 0.1) - u", {"v": [0.1, 0.2, 0.3, 0.4]}) == pytest.approx(4)


def test_a_shift_that_falls_between_labels_is_refused():
    bands = {"age": ["0-4", "5-9", "10-14"]}
    with pytest.raises(ModelError, match="age has no group 4"):
        r0("new((age == 0)*sum(u, age)) + u(age - 1) - u", bands)
    assert r0("new((age == 0)*sum(u, age)) + u(age - 5) - u", bands) == pytest.approx(3)


def test_all_groups_but_ones_own():
    assert r0("new(sum(u, j) - u) - u", {"j": 4}) == pytest.approx(3)


@pytest.mark.parametrize("spread", [False, True])
def test_a_delay_of_each_groups_own(spread):
    earlier = "integral(exp(-{1}*lag)*{0}(t - lag), lag, 0, {1})" if spread else "{0}(t - {1})"
    loss = "(1 + 0.8*sin(2*pi*t))"
    season = "(1 + 0.8*cos(2*pi*t))"
    both = f"{earlier.format('a', 0.3)} + 2*{earlier.format('b', 0.7)}"
    equations = {name: f"new({season}*({both})) - {loss}*{name}" for name in "ab"}
    exact = r0fem.solve(Model(["a", "b"], equations=equations, period=1), tol=1e-10).r0
    more = {"period": 1, "parameters": {"tau": {"0": 0.3, "1": 0.7}}}
    found = r0(f"new({season}*sum((1 + j)*{earlier.format('u', 'tau')}, j)) - {loss}*u", {"j": 2}, **more)
    assert found == pytest.approx(exact, rel=1e-8)


def test_a_terms_delay_by_group_has_the_growth_rate_of_the_leading_group():
    terms = [Birth("u", "u", 2, delay="1 + j"), Loss("u", 1)]
    result = r0fem.solve(Model(["u"], domain=Box(groups={"j": 2}), terms=terms), growth_rate=True, tol=1e-9)
    assert 2 * np.exp(-result.growth_rate) == pytest.approx(1 + result.growth_rate)


def test_initial_densities_by_label():
    more = {"others": {"S": "-S*u"}, "initial": {"S": {"Nice": 1, "Lyon": 4, "Paris": 2}}}
    assert r0("new((town != 'Paris')*S*u) - u", {"town": TOWNS}, **more) == pytest.approx(4)


def test_a_value_by_label_has_an_elasticity_and_can_be_set():
    equations = {"u": "new(sum(b*u, town)) - u"}
    model = Model(
        ["u"], equations=equations, domain=Box(groups={"town": TOWNS}), parameters={"b": dict.fromkeys(TOWNS, 1)}
    )
    result = r0fem.solve(model, set={"b.Lyon": 2}, elasticities=True)
    assert result.elasticities == pytest.approx({"b.Paris": 0.25, "b.Lyon": 0.5, "b.Nice": 0.25})


@pytest.mark.parametrize(
    ("rate", "parameters", "words"),
    [
        ("town", {}, "can only be compared"),
        ("2*town", {}, "can only be compared"),
        ("(town < 'Lyon')", {}, "can only be compared"),
        ("exp(here)", {"here": "town"}, "can only be compared"),
        ("(town == 1)", {}, "Put a label in quotes"),
        ("(town == j)", {}, "Put a label in quotes"),
        ("(town == 'Lyons')", {}, "no group 'Lyons'"),
        ("(town == Lyon)", {}, "'Lyon' is unknown"),
        ("b(town - 1)", {"b": "j"}, "can only be compared"),
        ("b(j = 7)", {"b": "j"}, "j has no group 7"),
        ("integral(1, j)", {}, "Write sum(e, j)"),
        ("b", {"b": {"Paris": 1, "Lyon": 2}}, "no value for town 'Nice'"),
        ("b", {"b": {"Paris": 1, "Lyon": 2, "Nise": 3}}, "no group 'Nise'"),
        ("b", {"b": {"0": 1, "1": 2}}, "fit both j and k"),
    ],
)
def test_refusals(rate, parameters, words):
    with pytest.raises(ModelError) as caught:
        r0(f"new({rate}*u) - u", {"town": TOWNS, "j": 2, "k": 2}, parameters=parameters)
    assert words in str(caught.value)


def test_a_value_by_label_beyond_the_groups_is_refused():
    with pytest.raises(ModelError, match="b is read beyond the groups of j"):
        r0("new(b(j - 1)*u) - u", {"j": 2}, parameters={"b": {"0": 1, "1": 2}})
