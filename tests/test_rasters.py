"""Rasters."""

import numpy as np
import pyproj
import pytest
import rasterio
from helpers import assert_meets, single
from maps import geojson, integral, ring
from rasterio.transform import Affine

import r0fem
from r0fem import Birth, Box, Loss, ModelError, Table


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


def test_monthly_rasters_on_a_box(tmp_path):
    """With one compartment and births spread evenly, R0 is the mean over pixels and months."""
    values = np.random.default_rng(0).uniform(1, 2, (12, 5, 7))
    with rasterio.open(
        tmp_path / "map.tif", "w", "GTiff", 7, 5, 12, "EPSG:4326", Affine(1 / 7, 0, 30, 0, -1 / 5, -1), "float64"
    ) as file:
        file.write(values)
    model = single(
        Loss("u", 1),
        Birth("u", "u", "f(lon, lat, t)", kernel=1),
        domain=Box(lon=(30, 31), lat=(-2, -1)),
        period=12,
        tables={"f": Table(file=tmp_path / "map.tif", interpolation="nearest", period=12)},
    )
    assert not assert_meets(model, values.mean(), tol=1e-6).warnings
