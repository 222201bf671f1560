"""The expression language."""

import math

import numpy as np
import pytest
from helpers import single
from hypothesis import given, settings
from hypothesis import strategies as st

import r0fem
from r0fem import Birth, Loss, Model, ModelError


def value(text, **parameters):
    return Model(["u"], parameters={**parameters, "value": text})._system.values["value"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + 3*4 - 6/4/3", 13.5),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1*4", 2),
        ("1 + 2*3^2", 19),
        ("1.e1 + .5 + 2E-1", 10.7),
        ("1 < 2 <= 2 < 3", 1),
        ("3 > 2 > 2", 0),
        ("1 < 2 and 2 < 1 or not 2 == 3", 1),
        ("where(0, sqrt(-1), 7)", 7),
        ("min(4, 2, 3) + max(1, abs(-5))", 7),
        ("asin(1) + arctan(1) + tanh(0) + log(exp(1))", 0.75 * math.pi + 1),
        ("2 × 3 − 1", 5),
        ("1" + " + 1" * 4000, 4001),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


def test_names_that_other_languages_reserve():
    assert value("lambda*gamma*I*E*β*in", **{"lambda": 2, "gamma": 3, "I": 5, "E": 7, "β": 11, "in": 13}) == 30030


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("9^9^9^9", "infinite"),
        ("1/0", "infinite"),
        ("0/0", "NaN"),
        ("sqrt(-1) > 0", "NaN"),
        ("2 3", "unexpected"),
        ("0,5", "decimals with a point"),
        ("(1", "ends too early"),
        ("", "ends too early"),
        ("exp(1, 2)", "Give it 1"),
        ("cot(2)", "function 'cot' is unknown"),
        ("pi(2)", "For a product"),
        ("().__class__", "unexpected"),
        ("(" * 200 + "1" + ")" * 200, "nesting"),
        ("-" * 200 + "1", "nesting"),
        ("1+" * 20000 + "1", "longer than"),
    ],
    ids=lambda text: text[:12],
)
def test_refusals(text, words):
    with pytest.raises(ModelError, match=words):
        value(text)


def test_parameters_that_double_each_other_stay_cheap():
    parameters = {"p0": "x"} | {f"p{n}": f"(p{n - 1}*p{n - 1} + p{n - 1})/(p{n - 1} + 1)" for n in range(1, 50)}
    model = single(Loss("u", 1), Birth("u", "u", kernel="p49_src"), parameters=parameters)
    assert r0fem.solve(model).r0 == pytest.approx(0.5)


def test_a_rate_times_its_own_source_gives_a_warning():
    assert "counts as 0" in r0fem.solve(single(Loss("u", 1), Birth("u", "u", "2*u"), domain=None)).warnings[0]


TREES = st.recursive(
    st.integers(1, 9).map(lambda n: (str(n), float(n))),
    lambda trees: st.tuples(trees, st.sampled_from("+-*"), trees).map(
        lambda t: (
            f"({t[0][0]} {t[1]} {t[2][0]})",
            {"+": t[0][1] + t[2][1], "-": t[0][1] - t[2][1], "*": t[0][1] * t[2][1]}[t[1]],
        )
    ),
)


@given(TREES)
def test_arithmetic_agrees_with_python(tree):
    assert value(tree[0]) == tree[1]


WORDS = "x t 0 1 2.5 1e999 + - * / ^ ( ) ( ) , < == and or not where( min( exp( log( sqrt( pi x_src ² '"
TOKENS = st.sampled_from(WORDS.split())


@settings(max_examples=400)
@given(st.lists(TOKENS, max_size=9).map(" ".join) | st.text(max_size=12))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_any_text_gives_a_result_or_a_model_error(text):
    try:
        model = single(r0fem.Diffusion("u", 1), Loss("u", 1), Birth("u", "u", text))
        result = r0fem.solve(model, cells=2)
    except ModelError as error:
        assert "birth 1" in str(error)
    else:
        # With a loss of 1 and closed edges, R0 is a weighted mean of the birth rate.
        rate = model._system.infected.flows[-1].rate.formula({"x": np.linspace(0, 1, 1001)})
        assert np.nanmin(rate) * (1 - 1e-9) <= result.r0 <= np.nanmax(rate) * (1 + 1e-9)
