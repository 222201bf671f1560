"""The batched assembler against scikit-fem's own assembly of the same form objects."""

from functools import cache

import numpy as np
import pytest
import skfem
from discretised import discretised
from helpers import single, triangles
from hypothesis import given
from hypothesis import strategies as st
from skfem.assembly.form.form import FormExtraParams
from skfem.helpers import dot, grad

from r0fem import Birth, Box, Loss, WeakForm
from r0fem.assembly import forms
from r0fem.assembly.batched import assemble, assemble_load, integrands, load_integrand
from r0fem.assembly.regions import BetweenCells, InCells, OnBoundary
from r0fem.assembly.tracing import Field, contract, linear_function
from r0fem.spaces.points import located

X = np.array([0.0, 0.3, 1.0, 2.0])
Y = np.array([0.0, 0.6, 1.0])
TRIANGLE_ELEMENTS = {1: skfem.ElementTriP1, 2: skfem.ElementTriP2, 4: skfem.ElementTriP4}
SPACES = [
    (cell, degree, continuous)
    for cell, degrees in (("line", (1, 2, 5)), ("quadrilateral", (1, 2)), ("triangle", (1, 2, 4)))
    for degree in degrees
    for continuous in (True, False)
]
FIELDS = {
    forms.reaction: ["rate"],
    forms.transport: ["D", "c"],
    forms.first_order: ["D", "c", "b", "rate"],
    forms.upwind_flux: ["outflow"],
    forms.interior_penalty: ["penalty", "conormal"],
    forms.boundary_outflow: ["outflow"],
    forms.robin: ["rate"],
    forms.nitsche: ["penalty", "conormal"],
}
RANKS = {"rate": 0, "outflow": 0, "penalty": 0, "f": 0, "c": 1, "b": 1, "conormal": 1, "D": 2}


class ElementLine(skfem.ElementLinePp):
    """ElementLinePp keeps its values by the number of points, and so confuses a cell's two ends."""

    def lbasis(self, X, i):
        return skfem.ElementLinePp(self.p).lbasis(X, i)


def skfem_element(cell, degree):
    if cell == "triangle":
        return TRIANGLE_ELEMENTS[degree]()
    if cell == "quadrilateral":
        return {1: skfem.ElementQuad1, 2: skfem.ElementQuad2}[degree]()
    return ElementLine(degree) if degree > 2 else {1: skfem.ElementLineP1, 2: skfem.ElementLineP2}[degree]()


class Twins:
    """One space in r0fem and in scikit-fem. `transfer` writes our basis functions in theirs."""

    def __init__(self, cell, degree, continuous, terms=()):
        if cell == "line":
            self.mesh = skfem.MeshLine(X)
            setup = {"domain": Box(x=(0, 2)), "breaks": {"x": list(X[1:-1])}}
        elif cell == "quadrilateral":
            self.mesh = skfem.MeshQuad.init_tensor(X, Y)
            setup = {"domain": Box(x=(0, 2), y=(0, 1)), "breaks": {"x": list(X[1:-1]), "y": list(Y[1:-1])}}
        else:
            self.mesh = triangles(0)
            setup = {"domain": self.mesh}
        options = {"refine": 0} if cell == "triangle" else {"cells": 1}
        model = single(Loss("u", 1), Birth("u", "u"), *terms, parameters={"k": 0.7}, **setup)
        self.ours = discretised(model, degree, continuous, **options)
        element = skfem_element(cell, degree)
        self.element = element if continuous else skfem.ElementDG(element)
        self.order = 2 * degree + 2
        self.basis = skfem.Basis(self.mesh, self.element, intorder=self.order)
        self.transfer = self._transfer()

    def _transfer(self):
        x = np.array(self.basis.global_coordinates())
        cells, count = x.shape[1:]
        rows = np.arange(cells * count)
        theirs = np.zeros((len(rows), self.basis.N))
        for dofs, (values,) in zip(self.basis.element_dofs, self.basis.basis, strict=True):
            theirs[rows, np.repeat(dofs, count)] = np.ravel(values)
        points, _ = located(self.ours.mesh, x.reshape(len(x), -1))
        ours = np.zeros_like(theirs)
        dofs = self.ours.dofmap.of_cells("u", points.cells)
        ours[rows[:, None], dofs] = points.table(self.ours.degree, False)[0, :, 0].T
        transfer = np.linalg.lstsq(theirs, ours, rcond=None)[0]
        np.testing.assert_allclose(theirs @ transfer, ours, atol=1e-10)
        return transfer

    def our_matrix(self, form, region):
        batches = (
            integrands((form,), our_fields(FIELDS[form], batch.points), "u", "u", batch.views, self.ours.setting)
            for batch in region.batches(self.ours)
        )
        return assemble(batches, self.ours.dofmap, self.ours.dofmap)

    def assert_same(self, ours, theirs):
        expected = self.transfer.T @ theirs @ self.transfer
        assert np.abs(expected).max() > 1e-3
        np.testing.assert_allclose(ours.csr.toarray(), expected, atol=1e-8 * np.abs(expected).max())


twins = cache(Twins)


def components(name, x, normal):
    """Components that all differ. They are linear in the place and the normal, so both quadratures are exact."""
    random = np.random.default_rng(list(RANKS).index(name))
    variables = [1.0, *x, *normal]
    return {
        index: sum(random.normal() * variable for variable in variables)
        for index in np.ndindex((len(x),) * RANKS[name])
    }


def our_fields(names, points):
    return {name: Field(RANKS[name], components(name, points.x, points.normal)) for name in names}


def their_fields(names, basis, normal=()):
    x = np.array(basis.global_coordinates())
    shapes = {name: (len(x),) * RANKS[name] + x.shape[1:] for name in names}
    return {name: np.reshape(list(components(name, x, normal).values()), shapes[name]) for name in names}


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_forms_in_cells(space):
    pair = twins(*space)
    for form in (forms.reaction, forms.transport, forms.first_order):
        theirs = skfem.asm(form, pair.basis, **their_fields(FIELDS[form], pair.basis))
        pair.assert_same(pair.our_matrix(form, InCells()), theirs)


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_forms_on_the_boundary(space):
    pair = twins(*space)
    basis = skfem.FacetBasis(pair.mesh, pair.element, intorder=pair.order)
    for form in (forms.boundary_outflow, forms.robin, forms.nitsche):
        theirs = skfem.asm(form, basis, **their_fields(FIELDS[form], basis, np.array(basis.normals)))
        pair.assert_same(pair.our_matrix(form, OnBoundary()), theirs)


@pytest.mark.parametrize("space", [space for space in SPACES if not space[2]], ids=str)
def test_forms_between_cells(space):
    pair = twins(*space)
    sides = [skfem.InteriorFacetBasis(pair.mesh, pair.element, side=side, intorder=pair.order) for side in (0, 1)]
    normal = np.array(sides[0].normals)
    region = BetweenCells(tuple(range(pair.ours.mesh.shape.sides)))
    for form in (forms.upwind_flux, forms.interior_penalty):
        halves = [
            skfem.asm(form, bases, bases, **their_fields(FIELDS[form], bases[0], outward))
            for bases, outward in ((sides, normal), (sides[::-1], -normal))
        ]
        pair.assert_same(pair.our_matrix(form, region), sum(halves))


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_loads(space):
    pair = twins(*space)
    with_gradient = skfem.LinearForm(lambda v, w: w.f * v + dot(w.c, grad(v)))
    for form in (forms.load, with_gradient):
        batches = (
            load_integrand(form, our_fields(["f", "c"], points), "u", points, pair.ours.setting)
            for points in pair.ours.cell_rules
        )
        theirs = skfem.asm(form, pair.basis, **their_fields(["f", "c"], pair.basis))
        np.testing.assert_allclose(assemble_load(batches, pair.ours.dofmap, 1)[:, 0], theirs @ pair.transfer, atol=1e-9)


@pytest.mark.parametrize("cell", ["line", "quadrilateral", "triangle"])
def test_a_users_form(cell):
    @skfem.BilinearForm
    def form(u, v, w):
        return w.k * w.x[0] * u.grad[0] * v.grad[-1] + w.h * u.grad[-1] * v + 3 * u * v.grad[0] + w.x[-1] * u * v

    pair = Twins(cell, 2, True, [WeakForm("u", "u", form)])
    (term,) = pair.ours.lower(pair.ours.population.forms)
    pair.assert_same(term.matrix, skfem.asm(form, pair.basis, k=0.7))


@given(st.sampled_from(list(FIELDS)), st.integers(1, 4), st.integers(0, 1), st.integers(0, 1), st.integers(0, 2**32))
def test_the_entries_give_the_forms_value_in_any_dimension(form, dim, side_of_u, side_of_v, seed):
    random = np.random.default_rng(seed)
    u, v = random.normal(size=(2, dim + 1))
    arrays = {name: random.normal(size=(dim,) * RANKS[name]) for name in FIELDS[form]}
    fields = {name: Field(array.ndim, dict(np.ndenumerate(array))) for name, array in arrays.items()}
    entries = contract((form,), fields, dim, (side_of_u, side_of_v))

    w = FormExtraParams({name: array[..., None, None] for name, array in arrays.items()}, idx=(side_of_u, side_of_v))
    expected = form.form(linear_function(u, (1, 1)), linear_function(v, (1, 1)), w)
    assert sum(entry * v[a] * u[b] for (a, b), entry in entries.items()) == pytest.approx(expected.item(), abs=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda u, v, w: w.p * w.q * u * v,
        lambda u, v, w: w.p**2 * u * v,
        lambda u, v, w: np.maximum(w.p, 0) * u * v,
        lambda u, v, w: (1 + w.p) * u * v,
    ],
)
def test_a_form_that_is_not_linear_in_its_fields_is_refused(function):
    with pytest.raises(TypeError, match="not linear in its fields"):
        contract((skfem.BilinearForm(function),), {"p": Field.scalar(2.0), "q": Field.scalar(3.0)}, 1)
