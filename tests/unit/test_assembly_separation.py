"""The interpolative decomposition, on coefficients of known rank."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from r0fem.assembly.separation import interpolative_decomposition
from r0fem.linalg.launch import connect

TIMES = np.linspace(0, 1, 60, endpoint=False)[:, None, None]


def decomposed(samples, tol=1e-10):
    return interpolative_decomposition(samples, len(TIMES), connect("scipy"), tol)


def rebuilt(sample, chosen, factors):
    return np.tensordot(factors.T, sample[chosen], 1)


@given(st.integers(1, 20), st.sampled_from([7, 300]), st.integers(0, 1000))
def test_a_low_rank_is_recovered_exactly(rank, cells, seed):
    random = np.random.default_rng(seed)
    sample = np.tensordot(random.normal(size=(len(TIMES), rank)), random.normal(size=(rank, 4, cells)), 1)
    chosen, factors = decomposed([sample])
    assert len(chosen) == rank
    np.testing.assert_allclose(rebuilt(sample, chosen, factors), sample, atol=1e-9)


def test_a_smooth_coefficient_meets_the_tolerance_with_few_products():
    sample = np.exp(np.linspace(0, 1, 800).reshape(4, -1) * np.sin(2 * np.pi * TIMES))
    chosen, factors = decomposed([sample], tol=1e-8)
    assert len(chosen) < 10
    np.testing.assert_allclose(rebuilt(sample, chosen, factors), sample, rtol=1e-6)


def test_one_point_with_a_tiny_coefficient_counts_too():
    sample = np.tile(2 + np.sin(2 * np.pi * TIMES), (1, 4, 500))
    sample[:, 2, 123] = 1e-30 * (2 + np.cos(2 * np.pi * TIMES.ravel()))
    np.testing.assert_allclose(rebuilt(sample, *decomposed([sample])), sample, rtol=1e-9)


def test_a_constant_is_kept_beside_a_season():
    chosen, factors = decomposed([np.sin(2 * np.pi * TIMES), 3.0])
    assert len(chosen) == 2
    np.testing.assert_allclose(factors.sum(axis=0), 1)


def test_a_season_without_births_stays_exactly_empty():
    sample = np.maximum(np.sin(2 * np.pi * TIMES), 0) * np.exp(TIMES * np.linspace(0, 1, 50))
    _, factors = decomposed([sample])
    assert not factors[:, TIMES.ravel() > 0.51].any()


def test_every_time_is_kept_where_nothing_splits():
    chosen, factors = decomposed([np.random.default_rng(0).normal(size=(len(TIMES), 4, 100))])
    assert chosen.tolist() == list(range(len(TIMES)))
    np.testing.assert_array_equal(factors, np.eye(len(TIMES)))
