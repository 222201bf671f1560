"""What is called proved is true, and what is unknown is never used as a bound."""

import json

import numpy as np
import pytest
import skfem
from helpers import SQUARE, UNIT, assert_meets, run, single, triangles, unconverged

import r0fem
from r0fem import Advection, Birth, Boundary, Diffusion, Loss, Model, SolverError

RISING = Advection("u", [0, 1]), Loss("u", 1), Birth("u", "u", 2)
TRIANGLE = skfem.MeshTri.init_refdom().refined(1)
UNSEEN = "max(0, -x)"


def is_proved_zero(result):
    return (result.r0, result.error, result.converged) == (0, 0, True)


@pytest.mark.parametrize("conditions", [[], [Boundary("all", "no-flux")]])
def test_a_drift_that_piles_up_against_a_slanted_edge_is_no_proof_of_zero(conditions):
    """Nobody can leave, so R0 = 2."""
    result = r0fem.solve(single(Diffusion("u", [0.1, 0]), *RISING, *conditions, domain=TRIANGLE), max_unknowns=500)
    assert result.converged and abs(result.r0 - 2) <= result.error < 1e-9
    assert "No eigenfunction" in result.warnings[-1]


def test_with_uneven_births_there_the_error_still_holds():
    """All end in the corner at y = 1, where R0 = 3."""
    terms = Diffusion("u", [0.1, 0]), *RISING[:2], Birth("u", "u", "2 + y")
    result = r0fem.solve(single(*terms, domain=TRIANGLE), max_unknowns=500)
    assert abs(result.r0 - 3) <= result.error


def test_an_edge_that_is_closed_only_in_a_small_part_is_no_proof_either():
    diffusion = Diffusion("u", ["0.1*(abs(y - 0.37) < 1e-3)", 0])
    assert not is_proved_zero(r0fem.solve(single(diffusion, *RISING, domain=TRIANGLE), max_unknowns=2000))


@pytest.mark.parametrize(
    ("domain", "terms"),
    [
        (SQUARE, [Diffusion("u", [0.1, 0])]),
        (triangles(1), [Diffusion("u", [0.1, 0])]),
        (TRIANGLE, []),
        (TRIANGLE, [Diffusion("u", [0.1, 0]), Boundary("all", "open")]),
    ],
)
def test_a_drift_that_carries_everyone_out_proves_zero(domain, terms):
    assert is_proved_zero(r0fem.solve(single(*terms, *RISING, domain=domain)))


def test_an_unproved_zero_has_no_error_bound(tmp_path):
    result = unconverged(single(Diffusion("u", 1), Loss("u", 1), Birth("u", "u", UNSEEN)))
    assert (result.r0, result.error) == (0, np.inf)
    assert "not converged" in repr(result)
    result.save(tmp_path / "r.npz")
    assert json.loads(np.load(tmp_path / "r.npz")["metadata"].item())["error"] is None


def strains(second_rate, name=None):
    terms = [term for strain in "ab" for term in (Diffusion(strain, 1), Loss(strain, 1))]
    terms += [Birth("a", "a", "beta", name=name), Birth("b", "b", second_rate, name=name)]
    return Model(["a", "b"], domain=UNIT, parameters={"beta": 2}, terms=terms)


def test_a_strain_of_which_nothing_is_known_is_not_dropped():
    result = unconverged(strains(UNSEEN), elasticities=True)
    assert (result.r0, result.error) == (pytest.approx(2), np.inf)
    assert "(from b) could not be shown to be weaker" in result.warnings[0]
    assert np.isnan(result.elasticities["beta"]) and "tie for" not in " ".join(result.warnings)
    assert any(
        "target number may be larger" in text for text in unconverged(strains(UNSEEN, "all"), target="all").warnings
    )


def test_a_strain_that_is_shown_to_be_weaker_is_dropped():
    assert assert_meets(strains("1 + x"), 2).warnings == []


def test_no_crossing_is_claimed_where_r0_is_unknown():
    with pytest.raises(SolverError, match="R0 is unknown at beta"):
        r0fem.threshold(strains(UNSEEN), {"beta": (0.1, 0.5)})


def test_births_that_a_function_hides_are_not_proved_absent():
    with pytest.warns(RuntimeWarning):
        assert r0fem.solve_pencil(lambda t: [[1e9 * (abs(t - 0.3) < 1e-9)]], [[1]], period=1).error == np.inf
    assert is_proved_zero(r0fem.solve_pencil([[0]], [[1]], period=1))


def test_a_budget_too_small_for_the_rates_is_kept_and_named():
    result = unconverged(single(Diffusion("u", 1), Loss("u", 1), Birth("u", "u", "2 + sin(3000*x)")), max_unknowns=50)
    assert result.unknowns <= 50 and result.error == np.inf
    assert "max_unknowns" in result.warnings[0]


def test_the_command_reports_an_unknown_error(tmp_path):
    model = 'compartments = ["u"]\ndomain.axes.x = [0, 1]\nloss = [{ compartment = "u", rate = 1 }]\n'
    (tmp_path / "m.toml").write_text(model + f'birth = [{{ source = "u", target = "u", rate = "{UNSEEN}" }}]')
    done = run("r0fem", "solve", tmp_path / "m.toml")
    assert done.returncode == 3 and "R0 = 0 (not converged)" in done.stdout
