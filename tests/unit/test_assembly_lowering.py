"""How parts become Kronecker terms."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from discretised import discretised
from helpers import SQUARE, UNIT, single, triangles
from skfem import BilinearForm

from r0fem import Advection, Birth, Boundary, Diffusion, Loss, Model, ModelError, Transition, WeakForm
from r0fem.assembly.integrals import Integral
from r0fem.assembly.lowering import lower
from r0fem.assembly.regions import OnBoundary
from r0fem.assembly.tracing import Field
from r0fem.model.coefficient import Coefficient


def roles(discretisation):
    return sorted(term.role for term in discretisation.pencil.terms)


def totals(terms):
    """For u = v = 1, the sum of the terms at each time node."""
    return sum(term.matrix.csr.sum() * term.time_matrix.diagonal() for term in terms)


def test_terms_share_matrices_and_movement_has_its_own_unless_lean():
    terms = [Diffusion("E", 1), Diffusion("I", 2), Loss("E", 1), Loss("I", "x"), Transition("E", "I", 3)]
    terms += [Boundary("x_max", "robin", 1), Birth("I", "E", 2), Birth("E", "E", "x")]
    model = Model(["E", "I"], domain=UNIT, terms=terms)
    assert roles(discretised(model, cells=3)) == ["birth", "passage", "passage"]
    assert roles(discretised(model, lean=True, cells=3)) == ["birth", "passage"]


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize(("domain", "options"), [(SQUARE, {"cells": 3}), (triangles(1), {"refine": 0})])
def test_movement_in_a_closed_domain_keeps_the_total(domain, options, continuous):
    terms = Diffusion("u", [["1 + x", "y/2"], ["y/2", 1]]), Advection("u", ["y - 0.4", "x"]), Boundary("all", "no-flux")
    discretisation = discretised(single(*terms, Birth("u", "u"), domain=domain), 2, continuous, **options)
    matrix = sum(term.matrix.csr for term in discretisation.lower(discretisation.population.movements))
    assert abs(matrix).max() > 1
    np.testing.assert_allclose(matrix.sum(axis=0), 0, atol=1e-11 * abs(matrix).max())


def test_a_season_stays_exactly_zero():
    births = Birth("u", "u", "(t < 0.5)*(1 + x*t)"), Birth("u", "u", "(t < 0.25)*x")
    discretisation = discretised(single(Loss("u", 1), *births, period=1), cells=2, steps=4)
    t = discretisation.time.points
    found = totals(term for term in discretisation.pencil.terms if term.role == "birth")
    np.testing.assert_allclose(found, (t < 0.5) * (1 + t / 2) + (t < 0.25) / 2, rtol=1e-10, atol=0)


def test_coefficients_are_separated_into_as_few_products_as_they_need():
    model = single(Advection("u", "2 + sin(2*pi*t)"), Loss("u", "1 + x*t"), Birth("u", "u"), period=1)
    discretisation = discretised(model, cells=3, steps=4)
    # One between and in the cells, and one for the outflow.
    assert len(discretisation.lower(discretisation.population.movements)) == 2
    losses = discretisation.lower(flow for flow in discretisation.population.flows if flow.role == "passage")
    assert len(losses) == 2
    np.testing.assert_allclose(totals(losses), 1 + discretisation.time.points / 2)


def test_a_jump_that_moves_is_integrated_where_it_is():
    discretisation = discretised(single(Loss("u", 1), Birth("u", "u", "x < t"), period=1), cells=3, steps=2)
    births = discretisation.pencil.B
    found = births.apply(np.ones(births.shape)).sum(axis=0)
    np.testing.assert_allclose(found, discretisation.time.points, rtol=1e-9)


def test_a_new_kind_of_part_needs_one_form_and_one_lowering():
    @dataclass(frozen=True)
    class Trap:
        compartment: str
        on: str
        rate: Coefficient

    @BilinearForm
    def trapping(u, v, w):
        return w.rate * u * v

    @lower.register
    def _(trap: Trap, integrator):
        yield Integral(
            forms=(trapping,),
            fields=lambda batch, t: {"rate": Field.scalar(integrator.setting.evaluate(trap.rate, batch.points, t))},
            region=OnBoundary(trap.on),
            target=trap.compartment,
            source=trap.compartment,
            role="passage",
            coefficients=[trap.rate],
        )

    model = single(Loss("u", "x + y*t"), Birth("u", "u"), domain=SQUARE, period=1)
    discretisation = discretised(model, cells=2, steps=2)
    trap = Trap("u", "x_max", discretisation.population.flows[0].rate)
    np.testing.assert_allclose(totals(discretisation.lower([trap])), 1 + discretisation.time.points / 2)


def test_a_part_with_no_lowering_is_not_dropped():
    with pytest.raises(TypeError, match="object has no lowering"):
        discretised(single(Loss("u", 1), Birth("u", "u")), cells=1).lower([object()])


def test_a_form_may_not_differentiate_what_is_discontinuous():
    form = WeakForm("u", "u", lambda u, v, w: (w.t > 0.5) * u.grad[0] * v.grad[0], part="M")
    discretisation = discretised(single(form, Birth("u", "u"), period=1), continuous=False, cells=2, steps=4)
    with pytest.raises(ModelError, match="weakform 1: the form differentiates u"):
        discretisation.lower(discretisation.population.forms)


def test_what_results_keep_can_be_pickled():
    discretisation = discretised(single(Loss("u", "k"), Birth("u", "u"), parameters={"k": 2}), cells=2)
    functions = discretisation.functions(np.full((discretisation.dofmap.layout.size, 1), 3.0))
    setting = discretisation.varied(background=functions).setting
    setting, quality = pickle.loads(pickle.dumps((setting, discretisation.quality)))
    assert quality == discretisation.quality and setting.constants == {"k": 2}
    np.testing.assert_allclose(setting.background["u"].at(discretisation.sample(5), 0.0), 3)
