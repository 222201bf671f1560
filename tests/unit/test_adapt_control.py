"""Error control: its indicators, marks and stopping, and what it makes of an unknown error."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import example, single
from hypothesis import given
from hypothesis import strategies as st

from r0fem import Birth, Diffusion, Loss, SolverError
from r0fem.adapt.assessment import ModelAssessment
from r0fem.adapt.control import Goal, Outcome, control
from r0fem.adapt.indicators import Estimator, Indicators
from r0fem.adapt.marking import DoerflerMarking
from r0fem.adapt.stagnation import StagnationTest
from r0fem.analyses.options import Options
from r0fem.analyses.study import Study
from r0fem.eigen.eigenpair import UNKNOWN
from r0fem.linalg.launch import connect
from r0fem.linalg.problems import TooLarge
from r0fem.tolerances import ErrorBudget, SolverBudget


def solved(model, **options):
    return Study(model._system, Options(tol=1e-10, **options), connect("scipy")).run(model._system).solved


def assessed(approximation):
    discretisation = approximation.discretisation
    estimator = Estimator.of(discretisation.dofmap, discretisation.time, 2, in_space=True, in_time=False)
    return ModelAssessment(approximation, estimator, ErrorBudget(1e-6), checks_quadrature=True)


def test_the_indicators_add_up_to_the_error_two_degrees_lower():
    model, exact = example("sis-1d"), 1.24861218533
    lower_error = abs(solved(model, cells=16, degree=2).pair.value / exact - 1)
    assert 1 <= assessed(solved(model, cells=16, degree=4)).interpolation.total / lower_error < 2


def test_the_indicators_point_to_a_peak():
    model = single(Diffusion("u", 0.1), Loss("u", 1), Birth("u", "u", "1 + 20*exp(-((x - 0.65)/0.02)^2)"))
    assert np.argmax(assessed(solved(model, cells=10, degree=6)).indicators().space[0]) == 6


@given(st.lists(st.floats(1e-6, 1), min_size=1, max_size=30), st.floats(0, 1))
def test_doerfler_marks_the_bulk_and_no_more(errors, harmless):
    errors = np.array(errors)
    resolution = SimpleNamespace(mesh=SimpleNamespace(factors=[SimpleNamespace(count=len(errors))]))
    marked, _ = DoerflerMarking()(Indicators([errors], np.zeros(1)), resolution, harmless)
    allowed = max(0.1 * errors.sum(), harmless)
    assert marked[np.argmax(errors)] and errors[~marked].sum() <= allowed * (1 + 1e-12)
    if errors.sum() > 1.01 * allowed:
        smallest_marked = errors[marked] <= 1.002 * errors[marked].min()
        assert errors[~marked].sum() + errors[marked][smallest_marked].sum() >= allowed * (1 - 1e-12)


def estimate(error, unknowns):
    pair = SimpleNamespace(pencil=SimpleNamespace(M=SimpleNamespace(size=unknowns)))
    return SimpleNamespace(
        size=error, pair=pair, is_dominant=True, is_solved=True, is_limited_by_solver=lambda tol: False
    )


@pytest.mark.parametrize(("unknowns", "growth", "rounds"), [(100, 1, 24), (10**4, 1, 12), (10**4, 2, 4)])
def test_dear_rounds_stagnate_sooner_and_progress_forgives(unknowns, growth, rounds):
    test = StagnationTest(tol=1e-9)
    for error in (1e-2, 1e-3):
        for number in range(rounds):
            test.record(estimate(error, unknowns * growth**number), is_hopeless=False)
            assert not test.has_stagnated
    test.record(estimate(1e-3, unknowns * growth**rounds), is_hopeless=False)
    assert test.has_stagnated


def test_nothing_known_is_no_bound_even_on_zero():
    outcome = Outcome(SimpleNamespace(pair=SimpleNamespace(value=0.0)), UNKNOWN)
    assert outcome.absolute_error == outcome.upper_bound == np.inf


def test_a_breakdown_refines_everywhere_and_a_budget_stops():
    model = example("sis-1d")
    first, counts = solved(model, cells=1, degree=4).resolution, []

    def solve(resolution, previous):
        counts.append(resolution.mesh.count)
        if len(counts) == 1:
            raise np.linalg.LinAlgError("too coarse")
        return solved(model, cells=resolution.mesh.count, degree=4)

    outcome = control(
        solve, assessed, first, Goal(1e-12, True, False, lambda resolution: "cells" * (resolution.mesh.count > 2))
    )
    assert (counts, outcome.obstacle) == ([1, 2], "it stopped at its budget of cells")
    assert abs(outcome.value - 1.24861218533) <= outcome.absolute_error < 0.1
    counts.clear()
    with pytest.raises(SolverError, match="budget"):
        control(solve, assessed, first, Goal(1e-12, True, False, lambda resolution: "cells"))


def test_a_factorisation_that_is_too_large_ends_refinement():
    model = example("sis-1d")
    first = solved(model, cells=1, degree=4)
    counts = []

    def solve(resolution, previous):
        counts.append(resolution.mesh.count)
        if previous:
            raise TooLarge("MUMPS ran out of memory")
        return first

    outcome = control(solve, assessed, first.resolution, Goal(1e-12, True, False, lambda resolution: ""))
    assert (counts, outcome.solved) == ([1, 2], first)
    assert "budget of memory" in outcome.obstacle


@given(st.floats(1e-9, 1e-2))
def test_the_solvers_leave_most_of_the_tolerance_to_the_mesh(tol):
    budget = ErrorBudget(tol)
    solver = SolverBudget(budget.eigenvalue)
    assert budget.eigenvalue + budget.compression + budget.negligible + budget.unrefined < tol / 2
    assert solver.linear <= solver.krylov < solver.root < solver.tol
