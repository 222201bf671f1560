"""Which condition holds where, and what it lets through."""

import numpy as np
import pytest
import skfem
from discretised import discretised
from helpers import SQUARE, single, triangles
from hypothesis import assume, given
from hypothesis import strategies as st

from r0fem import Advection, Birth, Boundary, Diffusion, Loss, ModelError
from r0fem.assembly.transport import _check_tensor

WEDGE = skfem.MeshTri.init_refdom().refined(1)


def retains(terms, domain, axis, direction, **more):
    options = {"cells": 2} if domain is SQUARE else {"refine": 0}
    discretisation = discretised(single(*terms, Loss("u", 1), Birth("u", "u"), domain=domain, **more), **options)
    return discretisation.boundaries["u"].may_retain(axis, direction, discretisation.setting)


@pytest.mark.parametrize(
    ("conditions", "expected"),
    [
        ([], True),
        ([Boundary("all", "no-flux")], True),
        ([Boundary("all", "robin", 1)], True),
        ([Boundary("all", "open")], False),
        ([Boundary("all", "dirichlet")], False),
        ([Boundary("all", "no-flux"), Boundary("all", "neumann")], False),
    ],
)
def test_a_slanted_edge_retains_a_drift_if_it_is_closed(conditions, expected):
    assert retains([Diffusion("u", [0.1, 0]), *conditions], WEDGE, 1, 1) is expected


def test_only_edges_that_face_downstream_and_have_diffusion_across_retain():
    sideways = [Diffusion("u", [0.1, 0])]
    assert not retains(sideways, WEDGE, 1, -1)
    assert not retains(sideways, SQUARE, 1, 1)
    assert not retains(sideways, triangles(1), 1, 1)
    assert not retains([], WEDGE, 1, 1)
    assert not retains([Diffusion("u", ["0*x", 1])], SQUARE, 0, 1)
    one_end_open = [*sideways, Boundary("x_max", "open")]
    assert not retains(one_end_open, SQUARE, 0, 1)
    assert retains(one_end_open, SQUARE, 0, -1e-20)


def test_diffusion_in_one_season_retains():
    assert retains([Diffusion("u", ["t > 0.8", 0])], WEDGE, 1, 1, period=1)


@pytest.mark.parametrize(
    ("terms", "flux"),
    [
        ([], 3),
        ([Diffusion("u", 1)], 0),
        ([Diffusion("u", 1), Boundary("all", "open")], 3),
        ([Diffusion("u", 1), Boundary("x_max", "neumann")], 3),
        ([Diffusion("u", 1), Boundary("all", "open"), Boundary("x_max", "no-flux")], 0),
        ([Diffusion("u", 1), Boundary("x_max", "robin", "(2*x - 1)*y")], 0.5),
        ([Diffusion("u", [0, 1]), Boundary("all", "robin", 5)], 3 + 2 * 5),
        ([Diffusion("u", "y > 0.5")], 1.5),
    ],
)
def test_the_flux_of_an_even_density_through_the_boundary(terms, flux):
    model = single(Advection("u", [3, 0]), *terms, Birth("u", "u"), domain=SQUARE)
    discretisation = discretised(model, cells=2)
    terms = discretisation.lower(discretisation.population.movements)
    assert sum(term.matrix.csr.sum() for term in terms) == pytest.approx(flux, abs=1e-9)


@given(st.integers(2, 4), st.integers(0, 2**32))
def test_a_tensor_is_refused_just_if_it_has_a_negative_eigenvalue(dim, seed):
    matrix = np.random.default_rng(seed).uniform(-0.6, 0.6, (dim, dim))
    matrix = matrix + matrix.T
    np.fill_diagonal(matrix, 0.8)
    least = np.linalg.eigvalsh(matrix)[0]
    assume(abs(least) > 1e-6)
    tensor = dict(np.ndenumerate(matrix))
    if least > 0:
        _check_tensor(tensor, dim, "here")
        return
    with pytest.raises(ModelError, match="here: the tensor is negative"):
        _check_tensor(tensor, dim, "here")
