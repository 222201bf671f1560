"""Three dimensions, and axes beside a mesh, on models that equal one in fewer dimensions."""

import meshio
import numpy as np
import pytest
import skfem

import r0fem
from r0fem import Boundary, Box, Dispersal, Mesh, Model, ModelError, Table
from r0fem.linalg import substitution

AGE = {"a": (0, 2)}
UNIT = np.linspace(0, 1, 3)
TRIANGLES = skfem.MeshTri.init_tensor(UNIT, UNIT).with_boundaries({"x_max": lambda x: x[0] == 1})
AGEING = "-diff(n, a) + 0.05*lap(n)"
NEWBORN = {"n": {"a_min": "new(b*(1 + x)*integral(a*n, a))"}}


def model(domain, equation, inflows=NEWBORN, terms=(), others=None, **keys):
    equations = {"n": equation, **(others or {})}
    infected = [name for name in equations if name != "S"]
    parameters = {"b": 2, "c": 0.7}
    return Model(
        infected, domain=domain, equations=equations, inflows=inflows, terms=terms, parameters=parameters, **keys
    )


def test_age_and_space_separate_on_a_box_and_on_triangles():
    """The mode cos(πx/2) adds a loss of D π²/4, and R0 is then Lotka's integral."""
    loss = 0.5 + 0.05 * np.pi**2 / 4
    expected = 2 * (1 - np.exp(-2 * loss)) / loss
    for domain in (Box(x=(0, 1), **AGE, y=(0, 1)), Mesh(TRIANGLES, axes=AGE)):
        inflows = {"n": {"a_min": "new(b*integral(n, a))"}}
        result = r0fem.solve(model(domain, f"{AGEING} - 0.5*n", inflows, [Boundary("x_max", "dirichlet")]))
        assert result.converged
        assert abs(result.r0 - expected) <= result.error
        assert result.route == "krylov-schur/substitution"
        ratio = result.eigenfunction(x=0.5, y=0.3, a=1) / result.eigenfunction(x=0, y=0.8, a=0)
        assert ratio == pytest.approx(np.cos(np.pi / 4) * np.exp(-loss), rel=1e-4)


SAME_ALONG_Y = {
    "rates that do not separate": {"equation": "-diff((1 - 0.3*a + 0.2*x)*n, a) + 0.05*(1 + a)*lap(n) - exp(-a*x)*n"},
    "diffusion along the axis": {"equation": f"{AGEING} + 0.01*diff(n, a, a) - x*n"},
    "contacts between ages": {"equation": f"{AGEING} - x*n + new(integral(exp(-abs(a - a_src))*n_src, a_src))"},
    "jumps in size": {
        "equation": f"{AGEING} - x*n",
        "terms": [Dispersal("n", rate="1 + x", kernel="exp(-(a - a_src)^2)", over=["a"])],
    },
    "a background": {
        "equation": f"{AGEING} - n + new(S*integral(n, a)/integral(S, a))",
        "others": {"S": "-diff(S, a) + 0.1*lap(S) - x*a*S"},
        "inflows": {"S": {"a_min": "1 + x"}},
    },
}


@pytest.mark.parametrize("name", SAME_ALONG_Y)
def test_a_mesh_on_which_nothing_varies_along_y(name):
    flat = r0fem.solve(model(Box(x=(0, 1), **AGE), **SAME_ALONG_Y[name]), cells=2, degree=4, fields=False)
    solid = r0fem.solve(model(Mesh(TRIANGLES, axes=AGE), **SAME_ALONG_Y[name]), cells=2, degree=4, fields=False)
    assert solid.r0 == pytest.approx(flat.r0, rel=2e-5)


def test_seasons_groups_and_a_compartment_without_age():
    def solved(**axes):
        domain = Box(**AGE, **axes, groups={"sex": 2}, axes_of={"egg": [*axes, "sex"]})
        eggs = {"egg": "new((2 + cos(2*pi*t))*sum(integral(a*n, a), sex)) - egg"}
        stated = model(domain, f"{AGEING} - (x + sex)*n", {"n": {"a_min": "egg"}}, others=eggs, period=1)
        return r0fem.solve(stated, cells=2, degree=1, steps=2, fields=False).r0

    assert solved(x=(0, 1), y=(0, 1)) == pytest.approx(solved(x=(0, 1)), rel=1e-7)


def test_growth_and_elasticities_with_a_jump_in_age():
    equation = f"{AGEING} - where(a < c, 0.3, 1)*n - x*n"
    options = {"growth_rate": True, "elasticities": True, "tol": 1e-3, "degree": 4, "fields": False}
    line = skfem.MeshLine(UNIT)
    flat, solid = (r0fem.solve(model(Mesh(mesh, axes=AGE), equation), **options) for mesh in (line, TRIANGLES))
    assert abs(solid.r0 - flat.r0) <= solid.error + flat.error
    assert solid.growth_rate == pytest.approx(flat.growth_rate, abs=1e-4)
    assert solid.elasticities == pytest.approx(flat.elasticities, abs=1e-4)


@pytest.mark.parametrize("habitat", ["f(x, y)", "1 + (x^2 + y^2 < 0.6)"])
def test_the_total_over_age_obeys_the_model_without_age(habitat):
    """It does so on each grid, up to those who grow older than 20, if the data is integrated on the edge a_min too."""
    knots = np.linspace(0, 1, 41)
    tables = {"f": Table((knots, knots), np.random.default_rng(0).uniform(0.5, 1.5, (41, 41)))}
    square = {"x": (0, 1), "y": (0, 1)}
    total = model(Box(**square), f"0.05*lap(n) - ({habitat})*n - n + new(({habitat})*n)", {}, tables=tables)
    inflows = {"n": {"a_min": f"new(({habitat})*integral(n, a))"}}
    by_age = model(Box(a=(0, 20), **square), f"{AGEING} - ({habitat})*n - n", inflows, tables=tables)
    expected = r0fem.solve(total, cells=2, degree=3, fields=False).r0
    assert r0fem.solve(by_age, cells=(5, 2, 2), degree=3, fields=False).r0 == pytest.approx(expected, rel=1e-6)


def test_offspring_that_disperse_in_the_plane():
    """As above, the total over age obeys the model without age."""
    plane = "0.05*lap(n) - (2 + x*y)*n"
    settling = "exp(-(x - x_src)^2 - 2*(y - y_src)^2)*n_src"
    total = model(Mesh(TRIANGLES), f"{plane} + new(integral({settling}, x_src, y_src))", {})
    inflows = {"n": {"a_min": f"new(integral({settling}, a_src, x_src, y_src))"}}
    by_age = model(Mesh(TRIANGLES, axes={"a": (0, 20)}), f"-diff(n, a) + {plane}", inflows)
    expected = r0fem.solve(total, refine=0, degree=3, fields=False).r0
    assert r0fem.solve(by_age, cells=5, degree=3, fields=False).r0 == pytest.approx(expected, rel=1e-5)


def test_layers_that_share_factors_only_precondition(monkeypatch):
    stated = model(Mesh(TRIANGLES, axes=AGE), f"{AGEING} - (x + 0.2*a^2)*n")
    exact = r0fem.solve(stated, cells=12, degree=1, fields=False)
    monkeypatch.setattr(substitution, "_FACTOR_BYTES", 0)
    shared = r0fem.solve(stated, cells=12, degree=1, fields=False)
    assert (exact.route, shared.route) == ("krylov-schur/substitution", "krylov-schur/gmres+substitution")
    assert shared.r0 == pytest.approx(exact.r0, rel=1e-8)


def test_three_axes_that_diffuse():
    equation = "lap(n) + 2*diff(n, z, z) + new(n)"
    walls = [Boundary(edge, "dirichlet") for edge in ("x_max", "y_max", "z_max")]
    result = r0fem.solve(model(Box(x=(0, 1), y=(0, 1), z=(0, 1)), equation, {}, walls), degree=4, tol=1e-3)
    assert abs(result.r0 - 1 / np.pi**2) <= result.error <= 1e-3 * result.r0


def test_fields_are_saved_on_tetrahedra_and_drawn_as_totals(tmp_path):
    result = r0fem.solve(model(Mesh(TRIANGLES, axes=AGE), f"{AGEING} - x*n"), cells=2, degree=3)
    result.save(tmp_path / "fields.vtu")
    saved = meshio.read(tmp_path / "fields.vtu")
    corners = saved.points[saved.cells_dict["tetra"]]
    assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 6 == pytest.approx(2)

    curve = next(axes.lines[0] for axes in result.plot("eigenfunction").axes if axes.lines)
    # The density at birth is the flux of births, which is R0 times less than the new cases.
    assert curve.get_ydata()[0] == pytest.approx(1 / result.r0, rel=1e-2)


@pytest.mark.parametrize(
    ("domain", "loss", "message"),
    [
        (Mesh(TRIANGLES, axes={**AGE, "s": (0, 1)}), "1", "at most three can be continuous. Drop one"),
        (Box(**AGE, x=(0, 1), y=(0, 1), s=(0, 1)), "1", "at most three can be continuous"),
        (Mesh(TRIANGLES, axes={"y": (0, 1)}), "1", "no axis can be called y"),
        (Mesh(TRIANGLES, axes=AGE), "(a < 1 + x)", "at a value of a that differs from place to place"),
    ],
)
def test_refusals(domain, loss, message):
    with pytest.raises(ModelError, match=message):
        r0fem.solve(model(domain, f"{AGEING} - {loss}*n"))
