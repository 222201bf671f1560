"""What is printed is true as it stands, and as accurate as was asked."""

from fractions import Fraction

import pytest
from helpers import example
from hypothesis import given, settings
from hypothesis import strategies as st

import r0fem
from r0fem.io.digits import percentage, trusted

values = st.builds(lambda size, sign: sign * size, st.floats(1e-30, 1e30), st.sampled_from([1, -1]))
tols = st.builds(lambda power: 10**-power, st.floats(0.5, 14))


def read(text):
    return [Fraction(number) for number in text.split(" ± ")]


@settings(max_examples=300)
@given(values, tols, st.floats(1e-6, 1e6))
def test_the_printed_error_covers_the_true_one_and_meets_tol_if_that_does(value, tol, share):
    error = share * tol * abs(value)
    shown, shown_error = read(trusted(value, error, tol))
    assert abs(shown - Fraction(str(value))) + Fraction(str(error)) <= shown_error
    assert share > 1 or float(shown_error) <= tol * abs(float(shown)) * (1 + 1e-15)


@given(values, tols, st.sampled_from([None, 0.0]))
def test_a_value_with_no_error_meets_tol(value, tol, error):
    assert float(trusted(value, error, tol)) == pytest.approx(value, rel=tol, abs=0)


@given(st.floats(1e-6, 1), st.floats(1e-7, 0.1))
def test_a_percentage_meets_tol(share, tol):
    assert float(percentage(share, None, tol)[:-1]) == pytest.approx(100 * share, rel=tol, abs=0)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.381349, 6e-6, "1.38135 ± 7e-06"),
        (1.381345, 8e-6, "1.381345 ± 8e-06"),
        (1.381341, 1.3e-5, "1.381341 ± 1.3e-05"),
        (1.381341, 2e-3, "1.38 ± 4e-03"),
        (0.0, 2.2e-15, "0 ± 3e-15"),
        (2.5, float("inf"), "2.5"),
        (float("nan"), None, "undefined"),
    ],
)
def test_examples(value, error, text):
    assert trusted(value, error, 1e-5) == text


def test_every_line_of_a_report_meets_tol():
    result = r0fem.solve(example("vertical-transmission"), tol=1e-7, growth_rate=True, target="horizontal")
    lines = dict(line.split(" = ") for line in repr(result).splitlines()[:-1])
    for label in ("R0", "growth rate", "target number"):
        shown, error = read(lines[label])
        assert error <= 1e-7 * abs(shown)
    assert float(lines["control effort"].split("%")[0]) == pytest.approx(100 * result.control_effort, rel=1e-7)
