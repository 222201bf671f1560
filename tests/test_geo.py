"""Outlines, projections and rasters."""

import json
import sys

import numpy as np
import pyproj
import pytest
import rasterio
from helpers import assert_meets, single
from rasterio.transform import Affine

import r0fem
from r0fem import Birth, Boundary, Diffusion, Loss, ModelError, Outline, Table


def ring(west, south, size, points=12):
    side = np.linspace(0, size, points, endpoint=False)
    corners = np.concatenate([side, size + 1j * side, size - side + 1j * size, 1j * (size - side), [0]])
    return np.transpose([west + corners.real, south + corners.imag]).tolist()


def geodesic_area(corners):
    return abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*np.transpose(corners))[0]) / 1e6


def geojson(path, **islands):
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": rings}}
        for name, rings in islands.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return Outline(path)


def integral(kernel, domain, **more):
    return single(Diffusion("u", 1e4), Loss("u", 1), Birth("u", "u", kernel=kernel), domain=domain, **more)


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


def raster(path, crs, hole=0):
    """A raster of the latitude round 47° E, 19° S, with no data in `hole` × `hole` pixels."""
    (west, east), (south, north) = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(
        [46, 49], [-20, -17]
    )
    transform = Affine((east - west) / 60, 0, west, 0, (south - north) / 60, north)
    rows, columns = np.indices((60, 60)) + 0.5
    values = -pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(
        west + transform.a * columns, north + transform.e * rows
    )[1]
    values[25 : 25 + hole, 25 : 25 + hole] = -9999
    with rasterio.open(path, "w", "GTiff", 60, 60, 2, crs, transform, "float64", nodata=-9999) as file:
        file.write(np.array([np.ones_like(values), values]))
    return Table(file=path, band=2)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32738"])
def test_a_geotiff_in_its_own_projection(tmp_path, crs):
    domain = geojson(tmp_path / "land.geojson", land=[ring(47, -19, 1)])
    model = integral("south(lon_src, lat_src)", domain, tables={"south": raster(tmp_path / "map.tif", crs, hole=1)})
    assert r0fem.solve(model, tol=1e-4).r0 == pytest.approx(r0fem.solve(integral("-lat_src", domain)).r0, rel=1e-4)


def test_no_data_is_never_read_as_a_number(tmp_path):
    domain = geojson(tmp_path / "land.geojson", land=[ring(47, -19, 1)])
    with pytest.raises(ModelError, match=r"map\.tif.*no data"):
        r0fem.solve(
            integral("south(lon_src, lat_src)", domain, tables={"south": raster(tmp_path / "map.tif", "EPSG:4326", 12)})
        )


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
