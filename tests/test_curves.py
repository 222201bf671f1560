"""Coefficients that jump along curves: orders, error estimates, elasticities, and warnings where no mesh follows."""

import meshio
import numpy as np
import pytest
import skfem
from curves import Reserve, Shore
from helpers import SQUARE, assert_meets, single, triangles, unconverged

import r0fem
from r0fem import Advection, Birth, Boundary, Diffusion, Loss, Supply

ELLIPSE = "(x - 0.45)^2 + 2*(y - 0.5)^2 < c^2"
STEEP_SHORE = Shore(amplitudes=(0.3,), diffusion=(0.004, 0.04))
RATES = Loss("u", 1), Birth("u", "u", "1 + 2*x")


def divided(inside, c, *terms, domain=SQUARE, **more):
    diffusion = Diffusion("u", f"where({inside}, 0.02, 0.2)")
    return single(diffusion, *(terms or RATES), domain=domain, parameters={"c": c}, **more)


def by_differences(model, step=2e-3, **options):
    """The elasticity to c, from two solves that each have a mesh of their own."""
    values = model.parameters["c"] * np.exp([step, -step])
    above, below = (r0fem.solve(model, set={"c": c}, fields=False, **options).r0 for c in values)
    return np.log(above / below) / (2 * step)


def quietly(model, **options):
    result = r0fem.solve(model, elasticities=True, fields=False, **options)
    assert result.converged and not result.warnings
    return result


@pytest.fixture(scope="module")
def shore():
    return STEEP_SHORE.reference()


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_jump_of_diffusion_along_a_curve_keeps_order_2p(degree, shore):
    model = STEEP_SHORE.model(triangles(1))
    results = [r0fem.solve(model, refine=n, degree=degree, fields=False) for n in (1, 2)]
    coarse, fine = (result.r0 - shore.r0 for result in results)
    assert abs(fine) > 3 * shore.error, "the test would measure the error of the reference"
    assert np.log2(coarse / fine) == pytest.approx(2 * degree, abs=0.35)


@pytest.mark.quick
@pytest.mark.parametrize("engine", [None, "scipy"])
def test_a_round_reserve_has_the_r0_and_the_elasticity_of_bessel_functions(engine):
    reserve = Reserve()
    result = assert_meets(reserve.model(), reserve.r0, tol=1e-6, elasticities=True, fields=False, engine=engine)
    assert result.elasticities["radius"] == pytest.approx(reserve.elasticity, abs=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_the_estimate_holds_for_random_ellipses(seed):
    rng = np.random.default_rng(seed)
    reserve = Reserve.random(rng)
    result = assert_meets(reserve.model(), reserve.r0, tol=10 ** rng.uniform(-5, -3), elasticities=True, fields=False)
    # In the endless plane it does not matter where the centre is.
    expected = {"radius": reserve.elasticity, "x0": 0, "y0": 0}
    assert result.elasticities == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_holds_for_random_wavy_borders(seed):
    rng = np.random.default_rng(seed)
    shore = Shore.random(rng)
    reference = shore.reference()
    model = shore.model(triangles(1) if seed % 2 else SQUARE)
    result = assert_meets(model, reference.r0, tol=10 ** rng.uniform(-7, -3), elasticities=True, fields=False)
    assert result.elasticities["c"] == pytest.approx(reference.elasticities["c"], abs=1e-5)


def test_a_jump_of_a_rate_alone_reaches_a_tight_tolerance():
    reserve = Reserve(diffusion=(0.05, 0.05))
    assert assert_meets(reserve.model(), reserve.r0, tol=1e-7, fields=False).unknowns < 20_000


def test_a_jump_of_a_rate_converges_within_a_small_budget():
    model = single(
        Diffusion("u", 0.005), RATES[0], Birth("u", "u", f"1 + 2*({ELLIPSE})"), domain=SQUARE, parameters={"c": 0.3}
    )
    assert_meets(model, r0fem.solve(model, fields=False).r0, tol=1e-3, max_unknowns=5000, fields=False)


@pytest.mark.quick
def test_the_elasticity_to_an_oblique_line_on_a_given_mesh():
    model = divided("x + y < c", 0.8, domain=skfem.MeshTri.init_sqsymmetric().refined(4))
    assert quietly(model, refine=0).elasticities["c"] == pytest.approx(by_differences(model, refine=0), rel=1e-3)


SHAPES = {
    "discs that overlap": ("(x - 0.4)^2 + (y - 0.4)^2 < c^2 or (x - 0.6)^2 + (y - 0.6)^2 < 0.04", 0.22),
    "a triangle": ("x + y > c and y < 0.7 and x - 0.3*y < 0.6", 0.83),
    "a diamond": ("abs(x - 0.5) + abs(y - 0.47) < c", 0.3),
    "a line through two corners": ("x + y < c", 1),
    "a ray with a pole beside it": ("y/x < c", 0.7),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_elasticities_to_shapes_with_corners(shape):
    model = divided(*SHAPES[shape], domain=triangles(1))
    options = {"refine": 1, "degree": 3}
    assert quietly(model, **options).elasticities["c"] == pytest.approx(
        by_differences(model, 0.01, **options), rel=0.02
    )


FEATURES = {
    "drift": ([*RATES, Advection("u", [f"where({ELLIPSE}, 0.5, 0.1)", 0.1]), Boundary("all", "no-flux")], {}),
    "seasons": ([RATES[0], Birth("u", "u", "1 + 2*x*(1 + cos(2*pi*t))")], {"period": 1}),
    "a kernel": ([RATES[0], Birth("u", "u", "1 + 2*x", kernel="exp(-10*((x - x_src)^2 + (y - y_src)^2))")], {}),
    "a background": (
        [
            RATES[0],
            Birth("u", "u", "2*S"),
            Diffusion("S", f"where({ELLIPSE}, 0.01, 0.1)"),
            Supply("S", "1 + x"),
            Loss("S", 1),
        ],
        {"background": ["S"]},
    ),
}


@pytest.mark.parametrize("feature", FEATURES)
def test_the_elasticity_to_a_curve_with_other_features(feature):
    terms, more = FEATURES[feature]
    model = divided(ELLIPSE, 0.3, *terms, domain=triangles(1), **more)
    options = {"refine": 0, "degree": 3} | ({"steps": 4} if "period" in more else {})
    assert quietly(model, **options).elasticities["c"] == pytest.approx(
        by_differences(model, 0.01, **options), rel=5e-3
    )


def test_a_curve_may_differ_by_region():
    halves = {"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5}
    mesh = skfem.MeshTri.init_sqsymmetric().with_subdomains(halves)
    terms = [Diffusion("u", "where(y < c + tilt*(x - 0.5), 0.02, 0.2)"), *RATES]
    by_region = quietly(single(*terms, domain=mesh, parameters={"c": 0.4, "tilt": {"west": -0.3, "east": 0.3}}))
    by_formula = quietly(divided("y < c + 0.3*abs(x - 0.5)", 0.4))
    assert abs(by_region.r0 - by_formula.r0) <= by_region.error + by_formula.error
    assert by_region.elasticities["c"] == pytest.approx(by_formula.elasticities["c"], abs=1e-4)


def test_the_elasticity_to_a_place_in_map_coordinates():
    """A usual step of the parameter would move the line by more than a cell."""
    mesh = triangles(2)
    near = quietly(divided("x + 0.7*y < c", 0.8, domain=mesh), refine=0)
    far_mesh = skfem.MeshTri(mesh.p + np.array([[0], [1000]]), mesh.t)
    far = quietly(divided("x + 0.7*y < c", 700.8, domain=far_mesh), refine=0)
    assert far.elasticities["c"] / 700.8 == pytest.approx(near.elasticities["c"] / 0.8, rel=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize("domain", [SQUARE, triangles(1)], ids=["box", "mesh"])
def test_a_sweep_over_a_jump_agrees_with_single_solves(domain):
    model = divided("x + y < c", 0.8, domain=domain)
    table = r0fem.sweep(model, {"c": [0.63, 0.8, 1, 2.5]})
    assert table.converged.all()
    for row in table.itertuples():
        alone = r0fem.solve(model, set={"c": row.c}, fields=False)
        assert abs(row.r0 - alone.r0) <= row.error + alone.error


def test_fields_follow_the_curve(tmp_path):
    """Points beside the curve lie in cells with a bent side."""
    curved = Shore()
    result = r0fem.solve(curved.model(), tol=1e-7, output=tmp_path / "fields.vtu")
    straight = r0fem.solve(curved.straightened(), tol=1e-7)
    x = np.linspace(0, 1, 41)
    eta = curved.c + np.array([[-0.2], [-1e-6], [1e-6], [0.01]])
    y = eta + eta * (1 - eta) * sum(a * np.cos(k * np.pi * x) for k, a in enumerate(curved.amplitudes, 1))
    assert result.eigenfunction("u", x=x, y=y) == pytest.approx(straight.eigenfunction("u", x=x, y=eta), rel=1e-3)
    assert np.ptp(meshio.read(tmp_path / "fields.vtu").points[:, :2], axis=0) == pytest.approx(1)


def test_a_fixed_grid_says_that_it_cannot_follow():
    with pytest.warns(UserWarning):
        of_r0, of_elasticity = r0fem.solve(divided(ELLIPSE, 0.3), cells=10, elasticities=True).warnings
    assert "jumps inside cells" in of_r0 and "Without the option cells" in of_r0
    assert "elasticity to c may be far off" in of_elasticity


def test_a_jump_inside_a_python_function_gets_no_elasticity_and_no_false_accuracy():
    def diffusion(x, y, c, scale):
        return scale * np.where(x + y < c, 0.02, 0.2)

    model = single(Diffusion("u", diffusion), *RATES, domain=SQUARE, parameters={"c": 0.8, "scale": 1})
    result = unconverged(model, max_unknowns=3000, elasticities=True)
    assert sum("Python function" in warning for warning in result.warnings) == 2
    assert abs(result.r0 - r0fem.solve(divided("x + y < c", 0.8)).r0) < result.error
    assert np.isnan(result.elasticities["c"]) and result.elasticities["scale"] < 0


def test_two_lines_that_come_apart_give_a_kink():
    diffusion = Diffusion("u", "where(x + y < c and x + y < 0.8, 0.02, 0.2)")
    model = single(diffusion, *RATES, domain=triangles(1), parameters={"c": 0.8})
    with pytest.warns(UserWarning, match="undefined: it is 0.08.* just below its value"):
        assert np.isnan(r0fem.solve(model, refine=0, degree=4, elasticities=True).elasticities["c"])


def test_where_nothing_moves_the_highest_rate_may_lie_on_the_curve():
    births = Birth("u", "u", "where((x - 0.5)^2 + (y - 0.5)^2 < 0.25^2, 2 + 3*(x - 0.5) + 4*(y - 0.5), 1)")
    with pytest.warns(UserWarning, match="Nothing moves"):
        assert_meets(single(Loss("u", 1), births, domain=SQUARE), 2 + 5 * 0.25, tol=1e-3, fields=False)
