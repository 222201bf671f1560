"""Groups that never meet, on one mesh: R0 is the largest of those that they have alone, each on a mesh of its own."""

import numpy as np
import pytest
from helpers import single

import r0fem
from r0fem import Advection, Birth, Boundary, Box, Diffusion, Loss, Model, Table, WeakForm

LINE = {"x": (0, 1)}
PLANE = {"x": (0, 1), "y": (0, 1)}
# In no order, so that a position is not taken for a label.
LABELS = [2, 3, 1]
KNOTS = np.linspace(0, 1, 40)
PIXELS = {"p": Table((KNOTS, KNOTS), np.exp(np.random.default_rng(0).standard_normal((40, 40))), "step")}


def births(rate, diffusion=0.01):
    return [Loss("u", 1), Birth("u", "u", rate), *([Diffusion("u", diffusion)] if diffusion else [])]


def together(axes, terms, **more):
    return single(*terms, domain=Box(**axes, groups={"g": LABELS}), **more)


def leader_alone(axes, terms, **more):
    """Group 3 leads in all these models."""
    parameters = more.pop("parameters", {}) | {"g": 3}
    return single(*terms, domain=Box(**axes) if axes else None, parameters=parameters, **more)


CASES = {
    "jump": (LINE, births("2*(x < 0.11*g)"), {}, 1e-8),
    "narrow window": (LINE, births("1 + 3*(abs(x - 0.21*g) < 1e-3*g)", 1e-8), {}, 1e-7),
    "peak in one group": (LINE, births("1.5 - 0.1*g + 3*(g == 3)*exp(-((x - 0.21*g)/1e-3)^2)", 1e-8), {}, 1e-7),
    "jump in a function": (LINE, births(lambda x, g: 2.0 * (x < 0.11 * g)), {}, 1e-8),
    "jump of diffusion": (LINE, births("1 + g*x", "0.01 + 0.1*(x < 0.11*g)"), {}, 1e-8),
    "jump in time": ({}, births("2*(t < 0.11*g)", 0), {"period": 1}, 1e-8),
    "peak in time": ({}, births("1.5 - 0.1*g + 300*(g == 3)*exp(-((t - 0.21*g)/1e-3)^2)", 0), {"period": 1}, 1e-7),
    "travelling jump": (LINE, births("2*(x < 0.1*g*(2 + sin(2*pi*t)))"), {"period": 1}, 1e-4),
    "some do not diffuse": (
        LINE,
        [*births("1 + g*x*(1 - x)", "0.01*(g > 1)"), Boundary("x_max", "dirichlet", compartment="u")],
        {},
        1e-8,
    ),
    "some do not drift": (
        LINE,
        [*births("1 + g*x*(1 - x)"), Advection("u", "0.1*(g > 1)"), Boundary("x_max", "open")],
        {},
        1e-8,
    ),
    "layer in a group that trails on a coarse mesh": (
        LINE,
        births("where(g < 3, 1.9, 2*exp(-30*x))", "where(g < 3, 1, 1e-8)"),
        {},
        1e-7,
    ),
    "arcs": (PLANE, births("1 + g*x", "0.01 + 0.1*(x^2 + y^2 < 0.25*g)"), {}, 1e-4),
    "rough data": (PLANE, births("1 + (p(x, y) > 2/g)", "0.01*g"), {"tables": PIXELS}, 1e-2),
    "weak form": (LINE, [*births(0), WeakForm("u", "u", lambda u, v, w: w.g * w.x[0] * u * v)], {}, 1e-8),
}


@pytest.mark.parametrize("name", CASES)
def test_the_mesh_sees_the_features_of_each_group(name):
    axes, terms, more, tol = CASES[name]
    alone = r0fem.solve(leader_alone(axes, terms, **more), tol=tol)
    result = r0fem.solve(together(axes, terms, **more), tol=tol)
    assert result.converged
    assert not result.warnings
    assert abs(result.r0 - alone.r0) <= result.error + alone.error + 1e-11


def test_cut_cells_follow_the_jump_of_their_own_group():
    terms = births("2*(x + y < 0.33*g)")
    alone = r0fem.solve(leader_alone(PLANE, terms), cells=6)
    assert r0fem.solve(together(PLANE, terms), cells=6).r0 == pytest.approx(alone.r0, rel=1e-10)


def test_jumps_that_differ_in_very_many_groups_are_left_to_cut_cells():
    terms = births("2*(x < 0.1 + g/500)", 0.1)
    alone = r0fem.solve(single(*terms, parameters={"g": 199}), tol=1e-8)
    result = r0fem.solve(single(*terms, domain=Box(**LINE, groups={"g": 200})), tol=1e-6)
    assert result.converged
    assert abs(result.r0 - alone.r0) <= result.error + alone.error
    assert result.resolution["cells"][0] < 50


def test_a_test_of_the_labels_makes_no_break():
    result = r0fem.solve(together({"x": (0, 5)}, births("where(g < 2.3, 1, 2)")), cells=1)
    assert result.r0 == pytest.approx(2)
    assert result.resolution["cells"] == [1]


def test_nodes_follow_a_jump_that_a_parameter_moves_in_each_group():
    terms = births("2*(x < edge*g)")
    alone = r0fem.solve(leader_alone(LINE, terms, parameters={"edge": 0.11}), elasticities=True)
    result = r0fem.solve(together(LINE, terms, parameters={"edge": 0.11}), elasticities=True)
    assert result.elasticities["edge"] == pytest.approx(alone.elasticities["edge"], rel=1e-5)


def test_multigrid_keeps_the_groups_apart():
    terms = births("g*(1 + x*y)", "0.1/g")
    alone = r0fem.solve(leader_alone(PLANE, terms), cells=48)
    result = r0fem.solve(together(PLANE, terms), cells=48)
    assert result.route == "davidson/multigrid"
    assert result.r0 == pytest.approx(alone.r0, rel=1e-7)


def test_the_steps_follow_a_fast_group_that_trails_on_long_ones():
    def model(domain, **parameters):
        terms = [
            Loss("h", "speed*(1 + (g > 1)*0.9*sin(2*pi*t))"),
            Loss("v", "speed*(1 + (g > 1)*0.9*cos(2*pi*t))"),
            Birth("h", "v", "bites"),
            Birth("v", "h", "bites"),
        ]
        parameters |= {"speed": "where(g > 1, 150, 1)", "bites": "speed*where(g > 1, (1 + cos(2*pi*t))^2, slow)"}
        return Model(["h", "v"], domain=domain, period=1, parameters=parameters, terms=terms)

    fast = r0fem.solve(model(None, g=2, slow=0))
    result = r0fem.solve(model(Box(groups={"g": [1, 2]}), slow=0.999 * fast.r0))
    assert result.converged
    assert abs(result.r0 - fast.r0) <= result.error + fast.error
