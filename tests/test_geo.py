"""Outlines and projections."""

import sys

import numpy as np
import pytest
from helpers import assert_meets, single
from maps import geodesic_area, geojson, integral, ring

import r0fem
from r0fem import Birth, Boundary, Diffusion, Loss, ModelError, Outline


@pytest.mark.parametrize("west", [10, 179.5])
def test_islands_and_holes_keep_their_areas(tmp_path, west):
    large, lake, islet, small = (
        ring(west, 60, 1),
        ring(west + 0.2, 60.2, 0.5),
        ring(west + 0.3, 60.3, 0.1),
        ring(west + 2, 61, 0.3),
    )
    domain = geojson(tmp_path / "islands.geojson", large=[large, lake], islet=[islet], small=[small])
    model = integral("w_src", domain, parameters={"w": {"large": 1, "islet": 5, "small": 3}})
    exact = np.dot([1, -1, 5, 3], [geodesic_area(corners) for corners in (large, lake, islet, small)])
    assert r0fem.solve(model, fields=False).r0 == pytest.approx(exact, rel=1e-5)


def test_districts_that_share_borders_and_an_enclave(tmp_path):
    west, east, town = ring(0, 0, 1, 8), ring(1, 0, 1, 8), ring(1.25, 0.25, 0.5, 4)
    domain = geojson(tmp_path / "districts.geojson", west=[west], east=[east, town[::-1]], town=[town])
    exact = np.dot([1, 2, 5], [geodesic_area(corners) for corners in (west, east, town)])
    model = integral("w_src", domain, parameters={"w": {"west": 1, "east": 2, "town": 7}})
    assert r0fem.solve(model, fields=False).r0 == pytest.approx(exact, rel=1e-5)
    patch = single(Diffusion("u", 1), Birth("u", "u"), Boundary("all", "dirichlet"), domain=domain)
    assert r0fem.solve(patch).r0 == pytest.approx(111**2 / (1.25 * np.pi**2), rel=1e-2)
    with pytest.raises(ModelError, match="overlaps"):
        integral(1, geojson(tmp_path / "overlap.geojson", east=[east], town=[town]))


def test_separate_islands_give_the_larger_r0(tmp_path):
    rows = [*ring(0, 0, 1, 1), *ring(2, 0, 1.001, 3)]
    (tmp_path / "islands.csv").write_text("X;Y\n" + "\n".join(f"{x};{y}" for x, y in rows))
    model = single(
        Diffusion("u", 1), Birth("u", "u"), Boundary("outer", "dirichlet"), domain=Outline(tmp_path / "islands.csv")
    )
    assert_meets(model, 1.001**2 / (2 * np.pi**2))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x,y\n0,0\n1,1\n1,0\n0,1", "crosses"),
        ("x,y\n0,0\n1,1\n2,2", "no area"),
        ("lon,lat\n500000,100\n500100,100\n500000,200", "not degrees"),
        ("east,north\n0,0", "no column"),
        ('{"type": "Point", "coordinates": [1, 2]}', "no Polygon"),
        ('{"type": "Polygon", "coordinates": 3}', "not valid GeoJSON"),
    ],
)
def test_bad_outlines_are_refused(tmp_path, content, words):
    (tmp_path / "outline.txt").write_text(content)
    with pytest.raises(ModelError, match=f"outline.txt: .*{words}"):
        integral(1, Outline(tmp_path / "outline.txt"))


def test_fields_by_longitude_and_latitude(tmp_path):
    model = single(
        Loss("u", 1),
        Birth("u", "u", "lon", kernel=1),
        domain=geojson(tmp_path / "land.geojson", land=[ring(47, -19, 1)]),
    )
    cases = r0fem.solve(model).new_cases(lon=[47.1, 47.9], lat=-18.5)
    assert cases[0] / cases[1] == pytest.approx(47.1 / 47.9)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ModelError, match="extra `geo`"):
        integral(1, geojson(tmp_path / "land.geojson", land=[ring(47, -19, 1)]))
