"""The time matrices of delays, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import PPoly

from r0fem import Birth, Loss, Model, ModelError, Table
from r0fem.assembly.delays import DelayOperator, delayed_rate_matrix
from r0fem.messages import collecting_notices
from r0fem.spaces.timegrid import STEADY, TimeGrid, folded

UNEVEN = TimeGrid(np.array([0, 0.13, 0.4, 0.47, 0.81, 1.0]), 3)
FINE = TimeGrid(np.linspace(0, 1, 9), 8)


def delay_of(delay, weight=None, **tables):
    birth = Birth("u", "u", delay=delay, delay_weight=weight)
    model = Model(["u"], period=1, terms=[Loss("u", 1), birth], tables=tables)
    return next(flow.delay for flow in model._system.infected.flows if flow.delay)


def unrolled(times, matrix, time):
    """Times of one period, repeated in each period that a matrix reaches back into."""
    periods = matrix.shape[1] // time.size
    return np.add.outer(np.arange(1 - periods, 1), times).ravel()


def between_steps(matrix, time):
    """∫ (D u)(t) dt over each step, where u is 1 on one unrolled step and 0 elsewhere."""
    weighted = time.weights[:, None] * matrix.toarray()
    return weighted.reshape(time.count, time.stages, -1, time.stages).sum(axis=(1, 3))


def table(rows, kind):
    """A rough table on [0, 1.7], and the same function from SciPy."""
    random = np.random.default_rng(rows)
    knots = np.concatenate([[0], np.sort(random.uniform(0, 1.7, rows - 2)), [1.7]])
    values = random.uniform(0, 1, rows) ** 4
    slopes = np.diff(values) / np.diff(knots) if kind == "linear" else np.zeros(rows - 1)
    return Table(knots, values, kind), PPoly(np.array([slopes, values[:-1]]), knots)


@pytest.mark.parametrize("lag", [0, 0.05, 0.4, 1, 2.37])
def test_a_lag_shifts_a_polynomial(lag):
    matrix = DelayOperator(delay_of(lag), UNEVEN).matrix()
    past = unrolled(UNEVEN.points, matrix, UNEVEN)
    np.testing.assert_allclose(matrix @ past**3, (UNEVEN.points - lag) ** 3, atol=1e-11)


@pytest.mark.parametrize(
    ("delay", "weight", "expected"),
    [
        ("0.3 + t*(1 - t)", None, lambda t: t - 0.3 - t * (1 - t)),
        ([0.2, 1.4], "lag", lambda t: t * (1.4**2 - 0.2**2) / 2 - (1.4**3 - 0.2**3) / 3),
        ([0, 4], "lag^-0.5", lambda t: 4 * t - 16 / 3),
        (["t/2", "1 + t"], "1", lambda t: t * (1 + t / 2) - ((1 + t) ** 2 - t**2 / 4) / 2),
        ([0, 2], "lag < 0.5 + t", lambda t: t * (0.5 + t) - (0.5 + t) ** 2 / 2),
        ([0, 2], lambda lag, t: 1.0 * (lag < 0.5 + t), lambda t: t * (0.5 + t) - (0.5 + t) ** 2 / 2),
        ([0, 2], "exp(-((lag - 0.5 - t)/0.003)^2)/(0.003*sqrt(pi))", lambda t: -0.5 + 0 * t),
    ],
    ids=["moving lag", "spread", "singular", "moving ends", "moving jump", "a function's jump", "moving peak"],
)
def test_delays_of_the_function_t(delay, weight, expected):
    matrix = DelayOperator(delay_of(delay, weight), UNEVEN).matrix()
    np.testing.assert_allclose(matrix @ unrolled(UNEVEN.points, matrix, UNEVEN), expected(UNEVEN.points), atol=1e-9)


@pytest.mark.parametrize("growth", [0, 0.7, -0.4])
def test_a_fourier_mode_is_multiplied_by_the_transform_of_the_weight(growth):
    mode = np.exp(2j * np.pi * FINE.points)
    z = 1 + growth + 2j * np.pi
    transform = (1 - np.exp(-3 * z) * (1 + 3 * z)) / z**2
    matrix = folded(DelayOperator(delay_of([0, 3], "lag*exp(-lag)"), FINE).matrix(growth))
    np.testing.assert_allclose(matrix @ mode, transform * mode, atol=1e-10)


def test_with_no_period_the_matrix_is_the_laplace_transform():
    matrix = DelayOperator(delay_of([0, 3], "exp(-lag)"), STEADY).matrix(0.5)
    assert matrix.toarray().tolist() == [[pytest.approx(-np.expm1(-4.5) / 1.5, rel=1e-12)]]


@pytest.mark.parametrize("kind", ["step", "linear"])
@pytest.mark.parametrize("rows", [10, 40, 400])
def test_every_kink_of_a_table_is_integrated(rows, kind):
    """Over a step of t and a step of s, ∫∫ w(t − s) is a second difference of w's second antiderivative."""
    weight, exact = table(rows, kind)
    matrix = DelayOperator(delay_of([0, 1.7], "w(lag)", w=weight), UNEVEN).matrix()

    lags = np.subtract.outer(UNEVEN.nodes, np.append(unrolled(UNEVEN.nodes[:-1], matrix, UNEVEN), 1))
    twice = exact.antiderivative(2)(np.clip(lags, 0, 1.7)) + exact.integrate(0, 1.7) * np.maximum(lags - 1.7, 0)
    np.testing.assert_allclose(between_steps(matrix, UNEVEN), -np.diff(np.diff(twice, axis=0), axis=1), atol=1e-12)


def test_the_work_grows_as_the_kinks_and_not_as_their_square():
    few, many = (DelayOperator(delay_of([0, 1.7], "w(lag)", w=table(rows, "step")[0]), UNEVEN) for rows in (40, 400))
    assert many.rule.lags.size < 11 * few.rule.lags.size


def test_a_table_between_ends_that_move():
    weight, exact = table(60, "step")
    matrix = DelayOperator(delay_of(["0.1 + t/2", "1.6 - t/3"], "w(lag)", w=weight), UNEVEN).matrix()
    twice = exact.antiderivative(2)
    primitive = -3 * twice(1.6 - UNEVEN.nodes / 3) - 2 * twice(0.1 + UNEVEN.nodes / 2)
    np.testing.assert_allclose(between_steps(matrix, UNEVEN).sum(axis=1), np.diff(primitive), atol=1e-12)


def test_a_jump_that_moves_is_an_end_that_moves():
    as_jump = DelayOperator(delay_of([0, 1.2], "lag < 1 + 0.5*sin(2*pi*t)"), FINE).matrix()
    as_end = DelayOperator(delay_of([0, "1 + 0.5*sin(2*pi*t)"], "lag < 1.2"), FINE).matrix()
    np.testing.assert_allclose(folded(as_jump).toarray(), folded(as_end).toarray(), atol=1e-9)


def test_extra_points_reveal_the_error_of_the_ordinary_rule():
    time = TimeGrid(np.array([0.0, 1.0]), 1)
    exact = quad(lambda t: np.exp(np.sin(2 * np.pi * t)), 0, 1)[0]
    delay = delay_of([0, 1], "exp(sin(2*pi*t))")
    ordinary, richer = (between_steps(DelayOperator(delay, time, extra).matrix(), time).sum() for extra in (0, 3))
    assert ordinary - richer == pytest.approx(ordinary - exact, rel=0.2)


def test_a_singularity_that_floating_point_cannot_reach_is_never_silent():
    with collecting_notices() as notices:
        total = DelayOperator(delay_of([1, 2], "(lag - 1)^-0.5"), STEADY).matrix().sum()
    assert "singular at lag = 1," in notices[0]
    assert total == pytest.approx(2, rel=1e-6)
    with pytest.raises(ModelError, match="singularity"):
        DelayOperator(delay_of([1, 2], "(lag - 1)^-0.8"), STEADY)


@pytest.mark.parametrize(
    ("delay", "weight", "words"),
    [(2000, None, "1000 periods"), (["2*t", 1], "1", "longer lag is shorter"), ([0, 1], "1/lag", "singularity")],
)
def test_refusals(delay, weight, words):
    with pytest.raises(ModelError, match=words):
        DelayOperator(delay_of(delay, weight), UNEVEN)


@pytest.mark.parametrize(("of_rate", "rate_lag"), [(False, 0), (True, 1.3)])
def test_a_rate_is_taken_now_or_at_the_delayed_time(of_rate, rate_lag):
    t = FINE.points
    rate = FINE.multiplication(np.cos(2 * np.pi * t), FINE)
    matrix = folded(delayed_rate_matrix(rate, DelayOperator(delay_of(1.3), FINE).matrix(), of_rate))
    expected = np.cos(2 * np.pi * (t - rate_lag)) * np.sin(2 * np.pi * (t - 1.3))
    np.testing.assert_allclose(matrix @ np.sin(2 * np.pi * t), expected, atol=1e-7)
