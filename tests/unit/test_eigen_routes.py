"""Each way to an eigenpair, on pencils whose eigenvalues are known."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from pencils import drifting_chain, periodic_pencil, steady_pencil

from r0fem.eigen.eigenpair import UNKNOWN, Eigensolver, rayleigh_quotient
from r0fem.eigen.krylov_schur import krylov_schur
from r0fem.eigen.period_map import PeriodMap
from r0fem.eigen.resolvent import is_tied
from r0fem.eigen.routes import Request, choose_route, dominant_pair, forecast
from r0fem.eigen.secant import increasing_root
from r0fem.eigen.survival import Persists
from r0fem.linalg.eigensolvers import leading_pairs, pencil_pairs, preconditioned_pairs
from r0fem.linalg.problems import Iteration, PencilProblem
from r0fem.linalg.scaling import UNSCALED, LogScaling
from r0fem.linalg.solvers import inverse

IDENTITY = sp.identity(60, format="csr")


def swinging(rate):
    """R0 = 1.3, and the logarithm of the eigenfunction swings by rate/π."""
    return periodic_pencil(lambda t: [[1.3 * rate * (1 + np.cos(2 * np.pi * t))]], [[rate]], steps=max(8, rate // 2))


@pytest.mark.quick
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("shifted", [False, True])
def test_krylov_schur_solves_the_pencil_at_any_shift_and_scaling(engine, shifted, scaled):
    losses, lowest = drifting_chain(60, 1.05, 0.95)
    pencil, shift = steady_pencil(IDENTITY, losses, engine), 1.001 / lowest if shifted else np.inf
    scaling = LogScaling(np.linspace(0, 3, 60)[:, None]) if scaled else UNSCALED
    problem = PencilProblem(pencil.B, pencil.M, inverse(pencil.shifted(shift), 0), shift, scaling)
    ((value, vector),) = pencil_pairs(problem, np.ones((60, 1)), Iteration(1e-11, 20, 200))
    assert value == pytest.approx(1 / lowest, rel=1e-9)
    np.testing.assert_allclose(losses @ scaling.unscaled(vector), lowest * scaling.unscaled(vector), atol=1e-8)
    # The solver was only lent.
    np.testing.assert_allclose(pencil.shifted(shift).apply(problem.solver(vector)), vector, atol=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize("transposed", [False, True])
def test_davidson_needs_only_a_rough_inverse(engine, transposed):
    losses, lowest = drifting_chain(60, 1.02, 0.98)
    pencil, shift = steady_pencil(IDENTITY, losses, engine), 1.001 / lowest
    rough = inverse(steady_pencil(IDENTITY, drifting_chain(60)[0], engine).shifted(1.01 * shift), 0)
    problem = PencilProblem(pencil.B, pencil.M, rough, shift, transposed=transposed)
    start = np.sin(np.pi * np.arange(1, 61) / 61)[:, None]
    ((value, vector),) = preconditioned_pairs(problem, start, Iteration(1e-10, 8, 100))
    assert value == pytest.approx(1 / lowest, rel=1e-8)
    np.testing.assert_allclose(pencil.M.apply(vector, transposed), lowest * vector, atol=1e-8)
    assert preconditioned_pairs(problem, start, Iteration(1e-10, 8, 2)) == []


@pytest.mark.quick
def test_what_a_shell_raises_reaches_the_caller(engine):
    def interrupted(vector):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        leading_pairs(
            interrupted, np.ones((60, 1)), steady_pencil(IDENTITY, IDENTITY, engine).layout, Iteration(1e-9, 9, 9)
        )


def test_balancing_tames_an_eigenvector_that_spans_forty_orders(engine):
    losses, lowest = drifting_chain(60, 2, 0.1)
    pair = krylov_schur(steady_pencil(IDENTITY, losses, engine), 1e-10)
    assert not pair.balancing.is_identity and pair.error < 1e-10
    assert pair.value == pytest.approx(1 / lowest, rel=1e-10)


def test_shifts_separate_a_cluster_and_the_gap_is_found(engine):
    pair = krylov_schur(
        steady_pencil(sp.diags(2 - 1e-7 * np.arange(60.0) ** 4), IDENTITY, engine), 1e-11, with_gap=True
    )
    assert (pair.value, pair.gap) == (pytest.approx(2, rel=1e-11), pytest.approx(5e-8, rel=1e-2))
    assert not is_tied(pair)
    assert is_tied(krylov_schur(steady_pencil(2 * IDENTITY, IDENTITY, engine), 1e-10))


def test_vectors_that_do_not_belong_together_give_an_unknown_error():
    pencil = steady_pencil(np.diag([2.0, 1.0]), np.eye(2))
    pair = krylov_schur(pencil, 1e-10)
    assert rayleigh_quotient(pencil, pair.right, 1 - pair.left.round(), [2.0], pair.route).error == UNKNOWN
    assert pair.with_further_error(0.7).error == UNKNOWN


@pytest.mark.parametrize(("losses", "grows"), [([[1, -1], [-1, 1]], False), ([[1, -2], [-2, 1]], True)])
def test_a_population_that_does_not_die_out_is_reported(losses, grows):
    with pytest.raises(Persists) as raised:
        krylov_schur(steady_pencil(np.eye(2), losses), 1e-9)
    assert raised.value.grows == grows


def test_the_period_map_has_the_multiplier_of_the_mean_rate():
    period_map = PeriodMap(swinging(100), 1e-12)
    period_map.prepare(birth_weight=1.0)
    multiplier = period_map.dominant(period_map.rescale(period_map.start()), 1e-12).value
    assert np.log(multiplier.real) + period_map.log_growth.sum() == pytest.approx(30, rel=1e-5)


def test_the_period_maps_transpose_is_its_adjoint():
    pencil = periodic_pencil(lambda t: [[0, 2 + np.cos(2 * np.pi * t)], [1, 0]], [[1, 0], [-1, 3]], 4, 2)
    period_map = PeriodMap(pencil, 1e-12)
    period_map.prepare(birth_weight=0.7)
    period_map.rescale(period_map.start())
    u, z = np.random.default_rng(0).random((2, 2, period_map.memory))
    forward, backward = period_map.forward(u)[:, -period_map.memory :], period_map.backward(z)[:, : period_map.memory]
    assert np.vdot(z, forward) == pytest.approx(np.vdot(backward, u))


def test_the_forecast_is_exact_for_one_equation():
    found = forecast(swinging(100))
    assert (found.r0, found.swing) == (pytest.approx(1.3), pytest.approx(100 / np.pi, rel=1e-2))


@pytest.mark.parametrize(
    ("rate", "method", "route"),
    [
        (10, "auto", [Eigensolver.KRYLOV_SCHUR, Eigensolver.PERIOD_MAP]),
        (100, "auto", [Eigensolver.PERIOD_MAP]),
        (10, "root", [Eigensolver.PERIOD_MAP]),
        (100, "direct", [Eigensolver.KRYLOV_SCHUR]),
    ],
)
def test_the_route_follows_the_swing_and_the_method(rate, method, route):
    request = Request(swinging(rate), 1e-9, method)
    assert choose_route(request) == route
    pair = dominant_pair(request)
    assert (pair.route.eigensolver, pair.value) == (route[0], pytest.approx(1.3, rel=1e-7))
    assert choose_route(replace(request, method="auto", previous=pair))[0] == route[0]


@given(root=st.floats(0.01, 100), slope=st.floats(1e-3, 1e3), power=st.sampled_from([0.3, 1, 3]))
def test_the_secant_method_needs_no_bracket_and_no_good_slope(root, slope, power):
    found = increasing_root(
        lambda x: x**power - root**power, 1.0, slope, lambda x, step: abs(step) < 1e-12 * x, floor=0
    )
    assert found.place == pytest.approx(root, rel=1e-9)


def test_a_function_with_no_root_has_none_found():
    assert increasing_root(lambda x: -1 - np.exp(-abs(x)), 1.0, 1.0, lambda x, step: abs(step) < 1e-9) is None


@pytest.mark.parametrize("guess", [0.5, 0.95, 0.985, 1, 3])
def test_no_guess_leads_to_a_lesser_mode(guess, engine, monkeypatch):
    """Each unknown is a mode of its own, and as positive as the dominant one."""
    monkeypatch.setattr("r0fem.eigen.krylov_schur._GUESSED_FROM", 0)
    pencil = steady_pencil(sp.diags(np.linspace(0.1, 1, 60)), IDENTITY, engine)
    assert krylov_schur(pencil, 1e-10, guess=guess).value == pytest.approx(1, rel=1e-10)


def test_a_guess_does_not_hide_a_population_that_stays(engine, monkeypatch):
    monkeypatch.setattr("r0fem.eigen.krylov_schur._GUESSED_FROM", 0)
    all_but_one = sp.diags(np.arange(60.0).clip(max=1))
    with pytest.raises(Persists):
        krylov_schur(steady_pencil(all_but_one, all_but_one, engine), 1e-10, guess=1.0)
