"""Groups that are uncoupled or coupled one way, against dense next-generation matrices taken block by block."""

import numpy as np
import pytest
from helpers import single
from scipy.sparse.csgraph import connected_components

import r0fem
from r0fem import Advection, Birth, Box, Diffusion, Dispersal, Loss, Model, Production, Table, Transition

TIE = "Two lineages tie for R0, so its eigenfunction is not unique. The fields are only one choice."
NEXT = "g == g_src + 1"


def largest_of_blocks(births, losses):
    """R0 and the growth rate. The eigenvalues of the whole may be defective, and then have no digits."""
    count, block = connected_components((births != 0) | (losses != 0), connection="strong")
    r0s = []
    rates = []
    for number in range(count):
        inside = np.ix_(block == number, block == number)
        r0s.append(np.abs(np.linalg.eigvals(np.linalg.solve(losses[inside], births[inside]))).max())
        rates.append(np.linalg.eigvals(births[inside] - losses[inside]).real.max())
    return max(r0s), max(rates)


def random_model(seed, axes):
    """With its matrices. In half of them all the groups are alike, so that their blocks tie."""
    random = np.random.default_rng(seed)
    count = random.choice([2, 3, 5, 9, 20, 60])
    spread = seed % 2
    identity = np.eye(count)
    onward = np.eye(count, k=-1)

    def rates(*shape):
        return np.exp(random.normal(0, spread, shape))

    def pairs():
        scattered = random.random((count, count)) < 1.2 / count
        some = np.diag(random.random(count) < 0.6)
        patterns = [identity, onward, identity + onward, np.tri(count, k=-1), scattered, some]
        return rates(count, count) * patterns[random.integers(len(patterns))]

    contacts = 3 * pairs()
    trips = pairs() * (1 - identity)
    leaving = trips.sum(axis=0)
    death = 0.5 * rates(count) + (0 if spread else leaving.max() - leaving)
    onset = rates(count) * (random.random(count) < 0.9)
    nothing = np.zeros((count, count))
    births = np.block([[nothing, contacts], [nothing, nothing]])
    losses = np.block([[np.diag(onset + 1), nothing], [-np.diag(onset), np.diag(death + leaving) - trips]])

    labels = np.arange(count)
    tables = {"contacts": Table((labels, labels), contacts), "trips": Table((labels, labels), trips)}
    tables |= {"death": Table(labels, death), "onset": Table(labels, onset)}
    terms = [
        Birth("I", "E", "beta", kernel="contacts(g, g_src)", over=["g"]),
        Transition("E", "I", "onset(g)"),
        Loss("E", 1),
        Loss("I", "death(g)"),
        Dispersal("I", 1, "trips(g, g_src)", over=["g"]),
    ]
    if axes:
        terms += [Diffusion("E", 0.1), Diffusion("I", "0.1 + g")]
    domain = Box(**axes, groups={"g": int(count)})
    return Model(["E", "I"], domain=domain, tables=tables, terms=terms, parameters={"beta": 1}), births, losses


@pytest.mark.parametrize("seed", range(16))
def test_random_reducible_models(seed):
    model, births, losses = random_model(seed, {"x": (0, 1)} if seed % 3 == 0 else {})
    r0, rate = largest_of_blocks(births, losses)
    engine = "scipy" if seed % 4 < 2 else None
    result = r0fem.solve(model, tol=1e-8, growth_rate=True, elasticities=bool(r0), engine=engine)
    assert result.converged
    assert set(result.warnings) <= {TIE}
    assert abs(result.r0 - r0) <= result.error + 1e-11 * r0
    assert result.growth_rate == pytest.approx(rate, abs=1e-6)
    assert not r0 or result.elasticities["beta"] == pytest.approx(1)


@pytest.mark.parametrize("more", [{}, {"period": 1}], ids=["steady", "seasonal"])
def test_a_long_chain_of_alike_stages(more):
    rate = "3 + cos(2*pi*t)" if more else 3
    terms = [Birth("u", "u", rate), Loss("u", 2), Production("u", "u", 1.5, kernel=NEXT, over=["g"])]
    result = r0fem.solve(single(*terms, domain=Box(groups={"g": 60}), **more), tol=1e-9)
    assert result.converged
    assert result.r0 == pytest.approx(1.5, rel=1e-9)


def test_a_chain_whose_rate_does_not_split_into_space_and_time():
    onward = Production("u", "u", "max(0, x - 0.5 + cos(2*pi*t))", kernel=NEXT, over=["g"])
    terms = [Birth("u", "u", 2), Loss("u", 1), Diffusion("u", 0.1), onward]
    result = r0fem.solve(single(*terms, domain=Box(x=(0, 1), groups={"g": 6}), period=1))
    assert result.converged
    assert result.r0 == pytest.approx(2, rel=1e-10)


def test_a_chain_that_is_kept_in_factors():
    # The upper half infects both halves, and the lower half only itself.
    halves = "where(g < 1500, 1, 0)", "where(g >= 1500, 1, 0)*(g_src >= 1500)"
    terms = [*(Birth("u", "u", 3, kernel=kernel, over=["g"]) for kernel in halves), Loss("u", 1500)]
    result = r0fem.solve(single(*terms, domain=Box(groups={"g": 3000})), tol=1e-9)
    assert result.converged
    assert result.r0 == pytest.approx(3, rel=1e-9)


def test_one_town_a_little_above_very_many_is_found():
    rate = "where(g == 7777, 1.51, 1 + 0.5*mod(0.618034*g, 1))"
    result = r0fem.solve(single(Birth("u", "u", rate), Loss("u", 1), domain=Box(groups={"g": 20_000})), tol=1e-9)
    assert result.converged
    assert result.r0 == pytest.approx(1.51, rel=1e-9)


def test_few_distinct_eigenvalues_do_not_stop_arpack():
    domain = Box(x=(0, 1), groups={"j": 3, "g": 2})
    model = Model(["u", "v"], equations={"u": "new(where(g, x, 1)*u) - u", "v": "u - v"}, domain=domain)
    assert r0fem.solve(model, engine="scipy", cells=2, degree=1).r0 == pytest.approx(1)


def test_births_that_only_lead_onward_prove_r0_to_be_0():
    terms = [Birth("u", "u", "50*(1 + x)", kernel=NEXT, over=["g"]), Loss("u", 2), Diffusion("u", 1)]
    result = r0fem.solve(single(*terms, domain=Box(x=(0, 1), groups={"g": 30})), growth_rate=True)
    assert (result.r0, result.error, result.converged, result.warnings) == (0, 0, True, [])
    assert result.growth_rate == pytest.approx(-2)


def test_groups_that_all_drift_out_prove_r0_to_be_0():
    terms = [Birth("u", "u", 5), Loss("u", 1), Advection("u", "1 + g")]
    result = r0fem.solve(single(*terms, domain=Box(x=(0, 1), groups={"g": 3})))
    assert (result.r0, result.converged) == (0, True)


def test_the_fields_reach_the_groups_downstream():
    terms = [Birth("u", "u", "4*(g == 1)"), Loss("u", 2), Production("u", "u", 1, kernel=NEXT, over=["g"])]
    result = r0fem.solve(single(*terms, domain=Box(groups={"g": 4})))
    densities = np.array([result.eigenfunction("u", g=g) for g in range(4)])
    values = np.array([result.reproductive_value("u", g=g) for g in range(4)])
    assert result.r0 == pytest.approx(2)
    np.testing.assert_allclose(densities / densities[1], [0, 1, 0.5, 0.25], atol=1e-9)
    np.testing.assert_allclose(values / values[1], [0.5, 1, 0, 0], atol=1e-9)


@pytest.mark.parametrize("count", [3, 6000])
def test_tied_groups_have_only_the_elasticities_that_they_agree_on(count):
    terms = [Birth("u", "u", "common*where(g < half, own, 2)"), Loss("u", 1)]
    parameters = {"common": 1.5, "own": 2, "half": f"{count}/2"}
    model = single(*terms, domain=Box(groups={"g": count}), parameters=parameters)
    result = r0fem.solve(model, elasticities=True)
    assert result.r0 == pytest.approx(3)
    assert result.elasticities["common"] == pytest.approx(1)
    assert np.isnan(result.elasticities["own"])
    assert not result.group_shares


@pytest.mark.parametrize(("loss", "fate"), [("g != 777", "does not die out"), ("1 - 2*(g == 777)", "grows")])
def test_one_town_of_many_in_which_the_infected_stay_is_named(loss, fate):
    model = Model(["u"], domain=Box(groups={"g": 5000}), equations={"u": f"new(u) - ({loss})*u"})
    with pytest.raises(r0fem.ModelError, match=rf"\(u, where g = 777\) {fate}"):
        r0fem.solve(model)
