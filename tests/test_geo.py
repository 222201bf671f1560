"""Outlines and projections."""

import os
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyproj
import pytest
import shapely
from helpers import assert_meets, single
from maps import area, box_area, geodesic_area, geojson, integral, meshed, ring, write_shapes

import r0fem
from r0fem import Birth, Boundary, Diffusion, Loss, ModelError, Outline
from r0fem.data.outlines import gmsh_program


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


def test_edges_are_straight_in_degrees(tmp_path):
    mesh = meshed(write_shapes(tmp_path / "box.json", {"land": shapely.box(-20, -35, 55, 37)}))
    assert area(mesh) == pytest.approx(box_area(-20, -35, 55, 37), rel=1e-5)
    lon, lat = mesh.to_degrees(*mesh.points.T)
    assert lon[mesh.edges["x_min"]] == pytest.approx(-20, abs=1e-3)
    assert lat[mesh.edges["y_max"]] == pytest.approx(37, abs=1e-3)
    assert sum(len(mesh.edges[f"{axis}_{end}"]) for axis in "xy" for end in ("min", "max")) == len(mesh.edges["outer"])
    centre = mesh.to_degrees(0, 0)
    angle = max(pyproj.Geod(ellps="WGS84").inv(*centre, *corner)[2] for corner in zip(lon, lat, strict=True)) / 6371e3
    stated = float(re.search(r"distorts lengths by up to (\S+)%", mesh.warnings[0])[1])
    assert stated == pytest.approx(100 / np.cos(angle / 2) - 100, abs=0.2)


@pytest.mark.parametrize(
    "corners",
    [
        [(-180, -90), (180, -90), (180, -80), (-180, -80)],
        [(0, -80), (90, -80), (180, -80), (-90, -80)],
    ],
    ids=["cut open", "a ring round the pole"],
)
def test_a_polar_cap_is_whole(tmp_path, corners):
    mesh = meshed(write_shapes(tmp_path / "cap.json", {"cap": shapely.Polygon(corners)}))
    assert area(mesh) == pytest.approx(box_area(-180, -90, 180, -80), rel=1e-5)
    assert mesh.to_degrees(*mesh.points[mesh.edges["outer"]].T)[1] == pytest.approx(-80, abs=1e-3)
    assert "inner" not in mesh.edges


@pytest.mark.parametrize(
    "shapes",
    [
        {"world": shapely.box(-180, -90, 180, 90)},
        {"tropics": shapely.box(-180, -23, 180, 23)},
        {"spain": shapely.box(-8, 37, 0, 43), "antipodes": shapely.box(175, -41, 177, -39)},
    ],
    ids=lambda shapes: next(iter(shapes)),
)
def test_too_much_of_the_globe_is_refused(tmp_path, shapes):
    with pytest.raises(ModelError, match="too much of the globe"):
        meshed(write_shapes(tmp_path / "world.json", shapes))


def test_a_far_islet_does_not_move_the_centre(tmp_path):
    shapes = {"main": shapely.box(2, 46, 2.6, 46.4), "islet": shapely.box(55.4, -21.2, 55.5, -21.1)}
    mesh = meshed(write_shapes(tmp_path / "country.json", shapes))
    assert "+lon_0=2.3 +lat_0=46.2" in mesh.crs
    assert "near lon 55.5000, lat -21.2000" in mesh.warnings[0]


def test_the_centre_is_the_middle_of_the_corners(tmp_path):
    """Models that name x and y rely on it."""
    (tmp_path / "land.csv").write_text("lon,lat\n10,50\n11,50\n11,51\n10.8,51.4")
    assert "+lon_0=10.7 +lat_0=50.7" in meshed(tmp_path / "land.csv").crs


def test_nothing_crosses_a_point(tmp_path):
    (tmp_path / "two.csv").write_text("x,y\n0,0\n1,0\n1,1\n0,1\n0,0\n1,1\n2,1\n2,2\n1,2")
    assert (meshed(tmp_path / "two.csv").points == 1).all(axis=1).sum() == 2


def test_a_narrow_spit_has_no_flat_triangles(tmp_path):
    (tmp_path / "spit.csv").write_text("x,y\n0,0\n3,0\n3,0.0001\n1.37,0.0001\n1,1\n0,1")
    mesh = meshed(tmp_path / "spit.csv")
    corners = mesh.points[mesh.cells] @ [1, 1j]
    angles = np.angle((np.roll(corners, 1, axis=1) - corners) / (np.roll(corners, -1, axis=1) - corners), deg=True)
    assert np.abs(angles).max() < 170


def test_a_hosts_gmsh_is_left_alone_and_changes_nothing(tmp_path):
    import gmsh

    path = write_shapes(tmp_path / "land.json", {"land": shapely.box(0, 0, 1, 1)})
    with ThreadPoolExecutor() as pool:
        alone = pool.submit(meshed, path).result()
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("first")
        gmsh.model.add("second")
        gmsh.model.setCurrent("first")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        beside = meshed(path)
        assert (gmsh.model.getCurrent(), gmsh.option.getNumber("Mesh.RecombineAll")) == ("first", 1)
    finally:
        gmsh.finalize()
    assert np.array_equal(alone.points, beside.points) and np.array_equal(alone.cells, beside.cells)


def test_a_hangup_stays_ignored(tmp_path):
    path = write_shapes(tmp_path / "land.json", {"land": shapely.box(0, 0, 1, 1)})
    program = (
        "import signal, sys, pathlib; from r0fem.data.outlines import mesh_outline; "
        "signal.signal(signal.SIGHUP, signal.SIG_IGN); mesh_outline(pathlib.Path(sys.argv[1])); "
        "signal.raise_signal(signal.SIGHUP)"
    )
    assert subprocess.run([sys.executable, "-c", program, path]).returncode == 0


def test_an_interrupt_ends_the_mesher(tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "started")
    endless = tmp_path / "endless.py"
    endless.write_text(
        f"import os, time\nwith open({str(tmp_path / 'started')!r}, 'w') as pipe: print(os.getpid(), file=pipe)\n"
        "time.sleep(600)"
    )
    monkeypatch.setattr(gmsh_program, "__file__", str(endless))
    children = []

    def interrupt():
        children.append(int((tmp_path / "started").read_text()))
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            meshed(write_shapes(tmp_path / "land.json", {"land": shapely.box(0, 0, 1, 1)}))
    finally:
        signal.signal(signal.SIGINT, before)
    with pytest.raises(ProcessLookupError):
        os.kill(children[0], 0)
