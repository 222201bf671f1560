"""Operators on space × time, their scaling, and the linear solvers, against dense matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from pencils import drifting_chain, matrix_on, periodic_pencil

from r0fem.linalg.cycle import Inertia, VCycle
from r0fem.linalg.engines import engine_of
from r0fem.linalg.launch import connect
from r0fem.linalg.preconditioners import averaged_inverse
from r0fem.linalg.problems import Level, Singular
from r0fem.linalg.scaling import UNSCALED, LogScaling
from r0fem.linalg.solvers import IterativeSolver, inverse
from r0fem.linalg.stepping import Marching
from r0fem.linalg.superlu import DenseLU, SuperLU, downwind_order

CHAIN = drifting_chain(5, 1.5, 0.5)[0]


def seasonal(engine="scipy"):
    return periodic_pencil(
        np.eye(5), lambda t: CHAIN + np.diag(np.arange(5.0)) * np.sin(np.pi * t) ** 2, 4, 2, engine
    ).M


def load_for(operator):
    return np.random.default_rng(0).random(operator.shape)


def test_an_operator_is_the_sum_of_its_kronecker_products(engine):
    operator = seasonal(engine)
    expected = sum(np.kron(product.space.dense, product.dense_time) for product in operator.products)
    u = load_for(operator)
    np.testing.assert_allclose(operator.explicit().dense, expected, atol=1e-12)
    np.testing.assert_allclose(operator.dense(), expected, atol=1e-12)
    np.testing.assert_allclose(operator.apply(u).ravel(), expected @ u.ravel(), atol=1e-11)
    np.testing.assert_allclose(operator.apply(u, transposed=True).ravel(), expected.T @ u.ravel(), atol=1e-11)
    assert operator.contributions(u**2, u).sum() == pytest.approx(u.ravel() ** 2 @ expected @ u.ravel())


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("scaled", [False, True])
def test_factorised_and_iterative_solves_agree_with_a_dense_one(engine, transposed, scaled):
    operator = seasonal(engine)
    load = load_for(operator)
    expected = np.linalg.solve(operator.dense().T if transposed else operator.dense(), load.ravel())
    for solver in inverse(operator, 1e-12), IterativeSolver(operator, 1e-12, LogScaling(load) if scaled else UNSCALED):
        np.testing.assert_allclose(solver(load, transposed).ravel(), expected, rtol=1e-9)


@pytest.mark.parametrize("transposed", [False, True])
def test_marching_inverts_all_but_the_wrap_round_the_period(transposed):
    operator = seasonal()
    step = np.tile(np.arange(operator.shape[1]) // operator.stages, operator.shape[0])
    causal = operator.dense() * (step[:, None] >= step)
    load = load_for(operator)
    found = Marching(operator, lambda block: DenseLU(block.dense()), tol=0.0)(load, transposed)
    np.testing.assert_allclose((causal.T if transposed else causal) @ found.ravel(), load.ravel(), atol=1e-11)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_average_is_exact_without_seasons(transposed):
    operator = periodic_pencil(np.eye(5), CHAIN, 4, 2).M
    load = load_for(operator)
    np.testing.assert_allclose(
        operator.apply(averaged_inverse(operator)(load, transposed), transposed), load, atol=1e-9
    )


def poisson_levels(comm, count=63):
    matrix, levels = drifting_chain(count, 1.02, 0.98, 2.0)[0], []
    while matrix.shape[0] > 7:
        size = matrix.shape[0]
        prolongation = sp.diags([0.5, 1, 0.5], [-1, 0, 1], (size, size), format="csc")[:, 1::2]
        levels.append(Level(matrix_on(comm, matrix), matrix_on(comm, prolongation)))
        matrix = prolongation.T @ matrix @ prolongation
    return [*levels, Level(matrix_on(comm, matrix), None)]


@pytest.mark.quick
@pytest.mark.parametrize("transposed", [False, True])
def test_a_v_cycle_contracts_the_error_fivefold(engine, transposed):
    comm = connect(engine)
    levels = poisson_levels(comm)
    cycle, matrix = engine_of(comm).multigrid(levels), levels[0].matrix.dense
    images = [cycle(column[:, None].copy(), transposed)[:, 0] for column in (matrix if transposed else matrix.T)]
    assert np.abs(np.linalg.eigvals(np.eye(63) - images)).max() < 0.2


def test_one_cycle_serves_all_frequencies():
    comm, frequencies = connect("scipy"), np.array([0.01, 0.1j, 1 + 2j])
    levels = poisson_levels(comm)
    masses = [matrix_on(comm, np.eye(63))]
    for level in levels[:-1]:
        masses.append(masses[-1].projected(level.prolongation))

    def coarsest(load, transposed):
        matrices = [levels[-1].matrix.dense + s * masses[-1].dense for s in frequencies]
        return np.array(list(map(np.linalg.solve, matrices, load.T))).T

    cycle, error = VCycle(levels, coarsest, Inertia(masses, frequencies)), np.ones((63, 3), complex)
    for _ in range(6):
        error -= cycle(levels[0].matrix.dense @ error + frequencies * error)
    assert np.abs(error).max() < 0.25**6


def test_a_sweep_is_found_for_a_one_way_flow_only():
    order = np.random.default_rng(0).permutation(500)
    one_way = drifting_chain(500, 1, 0)[0][order][:, order]
    one_way.eliminate_zeros()
    solver = SuperLU(one_way, downwind_order(one_way))
    assert solver.name == "sweep"
    np.testing.assert_allclose(one_way @ solver(np.ones(500)), 1)
    assert downwind_order(drifting_chain(500)[0]) is None


@pytest.mark.quick
def test_a_singular_matrix_is_reported(engine):
    comm = connect(engine)
    with pytest.raises(Singular):
        engine_of(comm).factorise(matrix_on(comm, np.ones((2, 2))))(np.ones(2))


def test_a_scaling_in_time_has_no_limit_to_its_range():
    scaling = LogScaling(100.0 * np.arange(20))
    similar = scaling.time_matrix(sp.csr_matrix(np.eye(20) + np.eye(20, k=-1))).toarray()
    np.testing.assert_allclose(similar, np.eye(20) + np.exp(-100) * np.eye(20, k=-1))
