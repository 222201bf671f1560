"""Evaluating, printing, substituting into, differentiating and pickling expressions."""

import copy
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from r0fem.symbolic.breakpoints import breakpoints
from r0fem.symbolic.calculus import derivative, substitute
from r0fem.symbolic.expression import Operation, apply, constant, product, variable
from r0fem.symbolic.functions import FUNCTIONS
from r0fem.symbolic.opaque import PythonFunction
from r0fem.symbolic.parser import parse
from r0fem.symbolic.piecewise import less, select
from r0fem.symbolic.printing import to_text

X = variable("x")
POINTS = {"x": np.array([-1.3, 0.0, 0.4, 2.1]), "y": np.array([0.7, -0.2, 1.0, 3.0])}


class Names:
    def __init__(self, **known):
        self.known = known

    def value(self, name):
        return self.known.get(name) or variable(name)


def parsed(text, **known):
    return parse(text, Names(**known), "here")


def python_function(function, *names):
    return apply(PythonFunction("f", function, names, {}, "here"), *map(variable, names))


def texts(operators, functions):
    def larger(parts):
        infix = st.builds("({} {} {})".format, parts, st.sampled_from(operators), parts)
        calls = st.builds(str.format, st.sampled_from(functions), parts, parts, parts)
        return infix | calls

    return st.recursive(st.sampled_from(["x", "y", "x", "2", "0.5"]), larger, max_leaves=8)


SMOOTH = texts("+-*", ["sin({})", "-{}", "{}/(2 + cos({}))", "(2 + sin({}))^cos({})", "({})^3", "exp(cos({}))"])
ANY = texts(
    ["+", "-", "*", "/", "^", "<", ">=", "==", "and", "or"],
    ["-{}", "(not {})", "where({}, {}, {})", "min({}, {})", "mod({}, {})", "abs({})", "sqrt({})"],
)


@settings(max_examples=100)
@given(SMOOTH)
def test_derivatives_agree_with_the_complex_step(text):
    """Im f(x + ih)/h is f' to round-off, and uses no rule of differentiation."""
    expression = parsed(text)
    expected = np.imag(expression(POINTS | {"x": POINTS["x"] + 1e-30j})) / 1e-30
    np.testing.assert_allclose(derivative(expression, "x")(POINTS), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if FUNCTIONS[name].arity == 1])
def test_each_function_has_its_derivative(name):
    function = parsed(f"{name}(x)")
    x = 1.6 if name.endswith("cosh") else 0.6
    difference = (function({"x": x + 1e-6}) - function({"x": x - 1e-6})) / 2e-6
    assert derivative(function, "x")({"x": x}) == pytest.approx(difference, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "x", "expected"),
    [
        ("where(x > 0, sqrt(x), 3*x)", [-1, 4], [3, 0.25]),
        ("max(2*x, -x)", [-1, 0, 1], [-1, 2, 2]),
        ("max(-x, 2*x)", [-1, 0, 1], [-1, 2, 2]),
        ("min(2*x, -x)", [-1, 0, 1], [2, -1, -1]),
        ("abs(-3*x)", [-1, 0, 1], [-3, 3, 3]),
        ("mod(3*x, 2) + (x > 1 and x < 2)", [0.1, 1.5], [3, 3]),
        ("x^2 + x^1 + x^0", [-2, 0], [-3, 1]),
        ("(x > 1)^x", [0.5, 2], [0, 0]),
        ("sqrt(x)", [0], [np.inf]),
        ("sqrt(x^2)", [0], [np.nan]),
    ],
)
def test_derivatives_at_kinks_and_at_zero(text, x, expected):
    slope = derivative(parsed(text), "x")({"x": np.array(x, float)})
    np.testing.assert_allclose(slope, expected)


def test_a_derivative_keeps_the_kinks_and_adds_none():
    slope = derivative(parsed("max(x^2, 0.25) + abs(x^2 - 0.64)"), "x")
    np.testing.assert_allclose(breakpoints([slope], ["x"], -0.1, 1, {}, {}), [-0.1, 0.5, 0.8, 1])


def test_a_choice_is_differentiated_choice_by_choice():
    chosen = select(variable("zone"), [X * X, constant(5), parsed("sqrt(x)")])
    slope = derivative(chosen, "x")({"zone": np.arange(3), "x": np.array([-3.0, -1, 4])})
    np.testing.assert_allclose(slope, [-6, 0, 0.25])
    assert to_text(substitute(chosen, {"zone": constant(0)})) == "x*x"


@pytest.mark.parametrize("size", [1e-6, 1, 1e9])
def test_a_python_function_is_differenced_in_any_units(size):
    function = python_function(lambda x: math.exp(x / size), "x")
    x = size * np.array([-1, 0.3, 2])
    np.testing.assert_allclose(derivative(function, "x", size)({"x": x}), np.exp(x / size) / size, rtol=1e-8)


def test_a_difference_never_steps_below_zero():
    function = python_function(lambda x: 2 * x + math.sqrt(x) ** 4, "x")
    np.testing.assert_allclose(derivative(function, "x")({"x": np.array([0, 1e-12])}), 2, rtol=1e-6)


@pytest.mark.parametrize(
    "text", ["a - (b - c)", "a - b - c", "a/(b*c)", "-a^2", "(-a)^2", "a^b^c", "(a^b)^c", "(a < b) < c", "2^(-a)"]
)
def test_only_the_needed_brackets_are_printed(text):
    assert to_text(parsed(text)) == text


@settings(max_examples=150)
@given(ANY)
def test_printing_and_pickling_keep_the_values(text):
    expression = parsed(text)
    whole, *definitions = to_text(expression).split("; ")
    known = {"inf": constant(np.inf), "nan": constant(np.nan)}
    for definition in definitions:
        name, part = definition.split(" = ")
        known[name] = parsed(part, **known)
    for other in (parsed(whole, **known), pickle.loads(pickle.dumps(expression)), copy.deepcopy(expression)):
        np.testing.assert_array_equal(other(POINTS), expression(POINTS))


def test_substitution_is_simultaneous_and_folds():
    expression = parsed("x - 2*y + where(z > 0, 0, sqrt(x))*w")
    assert to_text(substitute(expression, {"x": variable("y"), "y": X, "z": constant(1)})) == "y - 2*x + 0"


def test_zero_times_a_variable_is_zero_but_not_zero_times_infinity():
    assert parsed("0*x").value == parsed("0/x").value == 0
    assert np.isnan(parsed("0*(1/0)").value)


def test_factors_multiply_to_the_whole():
    factors = parsed("3*x*(x + y)/(1 + y^2)").factors()
    assert sorted(map(to_text, factors)) == ["1/(1 + y^2)", "3", "x", "x + y"]
    assert product(factors)({"x": 2.0, "y": 3.0}) == pytest.approx(3)


def test_less_reports_nan():
    np.testing.assert_array_equal(less(X, constant(1))({"x": np.array([0, 1, np.nan])}), [1, 0, np.nan])


def test_shared_parts_never_blow_up():
    """As a tree this has 4^60 nodes. Each link is (p² + p)/(p + 1) = p."""
    expression = X
    for _ in range(60):
        expression = parsed("(p*p + p)/(p + 1)", p=expression)
    slope = derivative(expression, "x")
    assert slope({"x": 0.3}) == pytest.approx(1)
    assert len(slope.nodes) < 1000
    assert len(substitute(expression, {"x": variable("y")}).nodes) == len(expression.nodes)
    assert len(to_text(slope)) < 20_000
    assert len(pickle.dumps(slope)) < 100_000


def test_the_longest_sum_needs_no_recursion():
    text = "x" + "+x" * 9999
    expression = parsed(text)
    assert pickle.loads(pickle.dumps(expression))({"x": 2.0}) == 20_000
    assert copy.deepcopy(expression)({"x": 2.0}) == 20_000
    assert derivative(expression, "x").value == 10_000
    assert to_text(expression).replace(" ", "") == text


def test_what_two_expressions_share_is_still_shared_after_pickling():
    shared = parsed("abs(x - 1)")
    first, second = pickle.loads(pickle.dumps([shared * X, shared + X]))
    assert first.arguments[0] is second.arguments[0]


class Hypotenuse(Operation):
    name = "hypot"
    evaluate = np.hypot

    def partial(self, node, index):
        return node.arguments[index] / node


def test_a_new_operation_is_one_class():
    expression = pickle.loads(pickle.dumps(apply(Hypotenuse(), X, constant(4))))
    assert to_text(derivative(expression, "x")) == "x/hypot(x, 4)"
    assert derivative(expression, "x")({"x": 3.0}) == pytest.approx(0.6)
    assert substitute(expression, {"x": constant(3)}).value == pytest.approx(5)


@pytest.mark.parametrize(
    ("text", "inner"),
    [
        ("floor(4*x + 0.5)", [0.125, 0.375, 0.625, 0.875]),
        ("abs(x - 0.3) < 1e-6", [0.3 - 1e-6, 0.3, 0.3 + 1e-6]),
        ("min(x, 0.2)*(x < y)", [0.2]),
    ],
)
def test_breakpoints_of_switches(text, inner):
    np.testing.assert_allclose(breakpoints([parsed(text)], ["x"], 0, 1, {}, {}), [0, *inner, 1], atol=1e-14)


def test_only_a_python_functions_straight_jumps_are_breakpoints():
    function = python_function(lambda x, y: np.exp(5 * x) + 1e-3 * (x > 0.37) + (x > y), "x", "y")
    np.testing.assert_allclose(breakpoints([function], ["x"], 0, 1, {"y": (0, 1)}, {}), [0, 0.37, 1], atol=1e-13)
