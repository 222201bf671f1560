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
