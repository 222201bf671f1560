"""Hard steady models with known answers."""

import numpy as np
import pytest
import skfem
from helpers import SQUARE, UNIT, assert_meets, example, single, stream_r0, triangles, unconverged
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from scipy.special import ai_zeros

import r0fem
from r0fem import Advection, Birth, Boundary, Box, Diffusion, Loss, Model, ModelError, Production, Transition

DIRICHLET = Boundary("all", "dirichlet")
LEAKY = 1.84992684988


@pytest.mark.parametrize("v", [0.01, 20, 100])
def test_wash_out_at_any_peclet_number(v, engine):
    assert_meets(example("stream", v=v), stream_r0(v), engine=engine)


def test_drift_into_a_deadly_edge():
    model = single(Advection("u", 1), Diffusion("u", 0.01), Loss("u", 0.5), Birth("u", "u", 2), DIRICHLET)
    assert_meets(model, 2 / (25.5 + 0.01 * np.pi**2))


@pytest.mark.parametrize("domain", [SQUARE, triangles()], ids=["box", "triangles"])
def test_drift_in_the_plane(domain):
    terms = Advection("u", [1, 0]), Diffusion("u", 0.05), Loss("u", 0.5), Birth("u", "u", 2)
    assert_meets(single(*terms, Boundary("x_max", "neumann"), domain=domain), stream_r0(1, 0.05, L=1), 1e-6)


def test_flow_that_piles_up_against_a_wall():
    assert_meets(example("gut-bacteria", flow=1e4), 24 / 13)


def test_a_default_wall_in_the_flow_gives_a_warning():
    terms = Advection("u", 1), Diffusion("u", 1), Loss("u", 1), Birth("u", "u", 2)
    assert "piles up" in r0fem.solve(single(*terms)).warnings[0]
    assert r0fem.solve(single(*terms, Boundary("all", "no-flux"))).warnings == []


def test_round_off_of_fast_diffusion_is_no_loss():
    assert_meets(single(Diffusion("u", 1e6), Loss("u", 0.5), Birth("u", "u", 2)), 4, 1e-9)


def test_tiny_diffusion_follows_airy():
    d, zero = 1e-9, -ai_zeros(1)[0][0]
    model = single(Diffusion("u", d), Loss("u", "1 + x"), Birth("u", "u", 1), DIRICHLET)
    assert_meets(model, 1 / (1 + zero * d ** (1 / 3)))


def test_the_higher_of_two_distant_peaks_wins():
    def rate(x):
        return 1 + 0.5 * np.cos(4 * np.pi * (x - 0.1234)) * (1 + 0.001 * x)

    highest = -minimize_scalar(lambda x: -rate(x), bracket=(0.6, 0.62, 0.65)).fun
    result = assert_meets(single(Loss("u", 1), Birth("u", "u", rate)), highest, 1e-6)
    assert "no eigenvalue" in result.warnings[0]


@pytest.mark.parametrize(
    ("kernel", "exact"),
    [
        ("1 + 1000*exp(-((x_src - 0.3137)/1e-4)^2)", 1 + 0.1 * np.sqrt(np.pi)),
        ("1 + 1e6*(abs(x_src - 0.3137) < 1e-6)", 3),
    ],
)
def test_narrow_features_are_found(kernel, exact):
    assert_meets(single(Diffusion("u", 1), Loss("u", 1), Birth("u", "u", kernel=kernel)), exact)


@pytest.mark.parametrize("domain", [SQUARE, triangles()], ids=["box", "triangles"])
@pytest.mark.parametrize("radius", [0.3, 0.01])
def test_a_curved_jump_is_integrated(domain, radius):
    birth = Birth("u", "u", kernel=f"(x_src - 0.41)^2 + (y_src - 0.53)^2 < {radius}^2")
    assert_meets(single(Diffusion("u", 1), Loss("u", 1), birth, domain=domain), np.pi * radius**2, 1e-6)


def leaky(diffusion, birth, domain=UNIT):
    edges = Boundary("x_min", "robin", 0.1), Boundary("x_max", "dirichlet")
    return single(Diffusion("u", diffusion), Loss("u", 1), Birth("u", "u", birth), *edges, domain=domain)


def test_a_straight_jump_cuts_a_mesh():
    assert_meets(leaky("where(x < 0.37, 0.02, 0.2)", "where(x < 0.37, 3, 0.5)", triangles()), LEAKY)


def test_the_jumps_of_python_functions_are_found():
    result = assert_meets(leaky(lambda x: np.where(x < 0.37, 0.02, 0.2), lambda x: 3 if x < 0.37 else 0.5), LEAKY)
    assert result.unknowns < 100


def test_a_small_patch_of_a_python_function_is_found():
    birth = Birth(
        "u", "u", kernel=lambda x_src, y_src: 1 + 200 * ((abs(x_src - 0.3) < 0.01) & (abs(y_src - 0.6) < 0.02))
    )
    assert_meets(single(Diffusion("u", 1), Loss("u", 1), birth, domain=SQUARE), 1.16)


def test_a_reentrant_corner():
    """The L-shaped membrane of Trefethen and Betcke, "Computed eigenmodes of planar regions"."""
    model = single(Diffusion("u", 1), Birth("u", "u", 1), DIRICHLET, domain=skfem.MeshTri.init_lshaped())
    assert_meets(model, 1 / 9.6397238440219, 1e-7)


def test_a_tensor_is_the_laplacian_on_a_sheared_domain():
    shear = np.array([[1, 0.5], [0, 1]])
    sheared = skfem.MeshTri(shear @ triangles().p, triangles().t)
    model = single(Diffusion("u", (shear @ shear.T).tolist()), Birth("u", "u", 1), DIRICHLET, domain=sheared)
    assert_meets(model, 1 / (2 * np.pi**2))


def test_diffusion_that_vanishes_on_half_the_domain():
    model = single(Diffusion("u", "0.1*(x > 0.5)"), Loss("u", 1), Birth("u", "u", "1 + 2*(x > 0.5)"), DIRICHLET)
    assert_meets(model, 3 / (1 + 0.1 * np.pi**2))


def test_a_later_rule_overrides_and_an_idle_one_warns():
    terms = Diffusion("u", 0.1), Loss("u", 0.5), Birth("u", "u", 2)
    assert_meets(single(*terms, DIRICHLET, Boundary("x_min", "no-flux")), 2 / (0.5 + 0.025 * np.pi**2))
    assert "no effect" in assert_meets(single(*terms, DIRICHLET, Boundary("all", "open")), 4).warnings[0]


@given(length=st.integers(-9, 9), time=st.integers(-20, 20), count=st.integers(-12, 12))
def test_units_do_not_matter(length, time, count):
    length, rate, count = 10.0**length, 10.0**time, 10.0**count
    terms = [term for name in "ab" for term in (Diffusion(name, 0.1 * rate * length**2), Loss(name, 0.5 * rate))]
    terms += [Birth("a", "b", 2 * rate * count), Birth("b", "a", 2 * rate / count), DIRICHLET]
    assert_meets(Model(["a", "b"], domain=Box(x=(0, length)), terms=terms), 2 / (0.5 + 0.1 * np.pi**2))


@pytest.mark.parametrize(("count", "domain"), [(2, UNIT), (5, UNIT), (30, None)])
def test_cycles_with_complex_ties(count, domain, engine):
    names = [f"c{index}" for index in range(count)]
    terms = [Loss(name, 1) for name in names] + [Birth(names[at - 1], name, 2) for at, name in enumerate(names)]
    terms += [Diffusion(name, 0.1) for name in names if domain]
    assert_meets(Model(names, domain=domain, terms=terms), 2, engine=engine)


def test_a_tie_in_which_one_strain_feeds_the_other():
    terms = [term for name in "ab" for term in (Diffusion(name, 1), Loss(name, 1), Birth(name, name, 2))]
    assert_meets(Model(["a", "b"], domain=UNIT, terms=[*terms, Birth("a", "b", 1)]), 2)


@given(st.integers(0, 10**6))
def test_random_compartments_match_the_next_generation_matrix(seed):
    random = np.random.default_rng(seed)
    count = random.integers(1, 7)
    births, moves = random.random((2, count, count)) * (random.random((2, count, count)) < 0.4)
    np.fill_diagonal(moves, 0)
    losses, names = 0.1 + random.random(count), [f"c{index}" for index in range(count)]
    terms = [Loss(name, rate) for name, rate in zip(names, losses, strict=True)]
    for kind, rates in ((Birth, births), (Transition, moves)):
        terms += [kind(names[j], names[i], rates[i, j]) for i, j in zip(*np.nonzero(rates), strict=True)]
    generation = births @ np.linalg.inv(np.diag(losses + moves.sum(axis=0)) - moves)
    result = r0fem.solve(Model(names, terms=terms), tol=1e-10)
    assert result.r0 == pytest.approx(np.abs(np.linalg.eigvals(generation)).max(), rel=1e-9, abs=1e-7)


def test_births_that_lead_nowhere_give_exactly_zero():
    result = r0fem.solve(Model(["a", "b"], terms=[Loss("a", 1), Loss("b", 1), Birth("a", "b", 5)]))
    assert (result.r0, result.error, result.converged) == (0, 0, True)


def test_zero_that_cannot_be_proved_is_not_converged():
    assert unconverged(single(Diffusion("u", 1), Loss("u", 1), Birth("u", "u", "max(0, -x)"))).r0 == 0


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_a_degree_alone_keeps_the_error_control(degree):
    assert assert_meets(example("sis-1d"), 1.24861218533, 1e-6, degree=degree).resolution["degree"] == degree


def test_the_budget_ends_a_solve_with_an_honest_error():
    model = single(Diffusion("u", 1), Birth("u", "u", 1), DIRICHLET, domain=skfem.MeshTri.init_lshaped())
    result = unconverged(model, tol=1e-9, max_unknowns=2000)
    assert result.unknowns <= 2000
    assert abs(result.r0 - 1 / 9.6397238440219) <= result.error
    assert "budget" in result.warnings[0]


def test_a_tolerance_below_round_off_is_not_claimed():
    assert unconverged(example("stream"), tol=1e-16).r0 == pytest.approx(stream_r0(1), rel=1e-12)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ([Diffusion("a", 1), Loss("b", 1)], r"\(a\) does not die out"),
        ([Transition("a", "b", 1), Transition("b", "a", 3), Diffusion("a", 1e3)], "does not die out"),
        ([Loss("a", 1), Transition("a", "b", 1)], r"\(b\) does not die out"),
        ([Loss("a", "x > 0.5"), Loss("b", 1)], "does not die out"),
        ([Loss("a", 1), Loss("b", 1), Production("b", "b", "1.01*(x > 0.9)")], r"\(b\) grows"),
    ],
)
def test_survival_without_births_is_refused(terms, words, engine):
    with pytest.raises(ModelError, match=words):
        r0fem.solve(Model(["a", "b"], domain=UNIT, terms=[*terms, Birth("a", "a", 1)]), engine=engine)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ([Advection("u", 1), Diffusion("u", 1), Boundary("all", "neumann")], "enters"),
        ([Advection("u", 1), Boundary("x_max", "no-flux", compartment="u")], "no diffusion across"),
        ([Boundary("x_max", "dirichlet", compartment="u")], "would do nothing"),
        ([Birth("u", "u", kernel=1, on="x_min")], "neither flows in nor diffuses"),
        ([Advection("u", 1), Birth("u", "u", kernel=1, on="x_max")], "neither flows in nor diffuses"),
        ([Diffusion("u", 1), DIRICHLET, Birth("u", "u", kernel=1, on="x_min")], "holds it at 0"),
    ],
)
def test_boundaries_that_cannot_hold_are_refused(terms, words):
    with pytest.raises(ModelError, match=words):
        r0fem.solve(single(*terms, Loss("u", 1), Birth("u", "u", kernel=1)))
