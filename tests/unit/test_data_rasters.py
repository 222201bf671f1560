"""Rasters in each format read back as the function that they were sampled from."""

import pickle

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.transform import Affine
from scipy.spatial import KDTree

from r0fem import ModelError, Table
from r0fem.data.rasters import tiles


def plane(x, y):
    return 100 + 3 * x - 2 * y


def centres(transform, shape):
    rows, columns = np.indices(shape) + 0.5
    a, b, c, d, e, f = transform[:6]
    return a * columns + b * rows + c, d * columns + e * rows + f


def geotiff(path, values, transform, crs="EPSG:4326", **options):
    values = np.reshape(values, (-1, *np.shape(values)[-2:]))
    count, height, width = values.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, transform, values.dtype, **options) as file:
        file.write(values)
    return path


def netcdf(path, coordinates, values, units=None, model="NETCDF4", **attributes):
    with netCDF4.Dataset(path, "w", format=model) as file:
        for name, along in coordinates.items():
            file.createDimension(name, len(along))
            file.createVariable(name, np.asarray(along).dtype.str.replace("i8", "i4"), name)[:] = along
            if name in (units or {}):
                file[name].units = units[name]
        fill = attributes.pop("fill", None)
        variable = file.createVariable("warmth", values.dtype, tuple(coordinates), fill_value=fill)
        variable[:] = values
        variable.setncatts(attributes)
    return path


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_LONGEST_SIDE", 16)
    monkeypatch.setattr(tiles, "_SMALL", 1)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    angle=st.sampled_from([0, 0, 20, 90]),
    east=st.sampled_from([0.1, -0.1]),
    north=st.sampled_from([0.07, -0.07]),
    shape=st.tuples(st.integers(2, 40), st.integers(2, 40)),
)
def test_a_plane_is_read_back_however_the_pixels_lie(tmp_path_factory, angle, east, north, shape):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    transform = Affine(east * cos, -north * sin, 30, east * sin, north * cos, -5)
    x, y = centres(transform, shape)
    lookup = Table(file=geotiff(tmp_path_factory.mktemp("map") / "map.tif", plane(x, y), transform)).lookup
    x, y = (0.3 * along[:-1, :-1] + 0.7 * along[1:, 1:] for along in (x, y))
    assert lookup(x, y) == pytest.approx(plane(x, y))
    assert lookup.derivative((1, 0), x, y) == pytest.approx(3 + 0 * x)
    assert lookup.derivative((0, 1), x, y) == pytest.approx(-2 + 0 * x)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    order=st.permutations(["level", "lon", "lat"]),
    falling=st.booleans(),
    first=st.sampled_from([-20.0, 175.0, 340.0]),
    model=st.sampled_from(["NETCDF4", "NETCDF3_CLASSIC"]),
)
def test_netcdf_in_any_order_with_uneven_rows(tmp_path_factory, order, falling, first, model):
    east = np.arange(12.0)
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(8)[0]))[:: -1 if falling else 1]
    stored = {"level": np.array([850.0]), "lon": (first + east + 180) % 360 - 180, "lat": lat}
    true = dict(
        zip(order, np.meshgrid(*[(stored | {"lon": east})[name] for name in order], indexing="ij"), strict=True)
    )
    path = tmp_path_factory.mktemp("map") / "map.nc"
    netcdf(path, {name: stored[name] for name in order}, plane(true["lon"], true["lat"]), model=model)
    lookup = Table(file=path).lookup
    for turn in (-360, 0):
        assert lookup(first + turn + np.array([0.4, 9.9]), 33.3) == pytest.approx(plane(np.array([0.4, 9.9]), 33.3))


def test_packed_netcdf_with_a_fill_value_and_several_maps(tmp_path):
    stored = np.array([[100, 200, -32767], [300, 400, -32767]], np.int16)
    path = tmp_path / "map.nc"
    coordinates = {"latitude": np.float32([0.1, 0.2]), "longitude": np.float32([7.1, 7.2, 7.3])}
    netcdf(path, coordinates, stored, fill=-32767, scale_factor=np.float32(0.01), add_offset=np.float32(273.15))
    assert Table(file=path).lookup(np.array([7.15, 7.3]), 0.1) == pytest.approx([274.65, 275.15], rel=1e-12)
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("rain", "f8", tuple(coordinates))[:] = 5
    with pytest.raises(ModelError, match=r"several maps.*warmth, rain"):
        Table(file=path).lookup(0, 0)
    assert Table(file=path, variable="rain").lookup(7.2, 0.1) == pytest.approx(5)


def test_projected_netcdf_in_kilometres(tmp_path):
    x, y = np.arange(4000.0, 4500, 10), np.arange(2800.0, 3300, 10)
    values = plane(*np.meshgrid(x, y))
    path = netcdf(tmp_path / "map.nc", {"y": y, "x": x}, values, {"x": "km", "y": "km"}, grid_mapping="laea")
    with netCDF4.Dataset(path, "a") as file:
        file.createVariable("laea", "i4").setncatts(pyproj.CRS(3035).to_cf())
    # By the definition of EPSG:3035, its origin at 10° E, 52° N has the coordinates (4321, 3210) km.
    assert Table(file=path).lookup(10, 52) == pytest.approx(plane(4321, 3210))
    assert Table(file=path, projected=True).lookup(4321, 3210) == pytest.approx(plane(4321, 3210))


def monthly(path, days):
    values = np.arange(len(days))[:, None, None] * np.ones((2, 2))
    coordinates = {"time": np.asarray(days, float), "lat": [0.0, 1.0], "lon": [0.0, 1.0]}
    return netcdf(path, coordinates, values, {"time": "days since 2001-01-01"})


def test_time_steps_are_seasons(tmp_path):
    path = monthly(tmp_path / "year.nc", np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30]))
    steps = Table(file=path, period=12, interpolation="step").lookup
    assert steps(0.5, 0.5, np.array([0, 0.99, 1, 11.5, 12.5, -0.5])).tolist() == [0, 0, 1, 11, 0, 11]
    smooth = Table(file=path, period=365).lookup
    assert smooth(0.5, 0.5, 365 / 12 * np.array([0.5, 2, 12])) == pytest.approx([0, 1.5, 5.5])
    assert smooth.derivative((0, 0, 1), 0.5, 0.5, 100.0) == pytest.approx(12 / 365)
    assert not steps.warnings and not smooth.warnings
    assert Table(file=path, band=3).lookup(0, 0) == pytest.approx(2)
    assert "only the first is used" in Table(file=path).lookup.warnings[0]


def test_time_steps_that_do_not_fit_the_period(tmp_path):
    (warning,) = Table(file=monthly(tmp_path / "two.nc", 30.4 * np.arange(24)), period=12).lookup.warnings
    assert "23.97 months" in warning
    with pytest.raises(ModelError, match="from 30 to 60 days apart"):
        Table(file=monthly(tmp_path / "gap.nc", [0, 30, 90]), period=12).lookup(0, 0, 0)


def test_a_netcdf_file_that_is_cut_short(tmp_path):
    coordinates = {"lat": np.arange(50.0), "lon": np.arange(50.0)}
    path = netcdf(tmp_path / "map.nc", coordinates, np.ones((50, 50)), model="NETCDF3_CLASSIC")
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(ModelError, match="cut short"):
        Table(file=path).lookup(0, 0)


HEADER = "ncols 3\nnrows 2\nxllcorner {}\nyllcorner 5\ncellsize 1\nNODATA_value -9999\n"


def test_an_ascii_grid(tmp_path):
    path = tmp_path / "map.asc"
    path.write_text(HEADER.format(10) + "1.23456789012 2 -9999\r\n4 5 6\r\n")
    lookup = Table(file=path, interpolation="step").lookup
    assert lookup(10.5, np.array([6.5, 5.5])).tolist() == [1.23456789012, 4]
    assert lookup(12.5, 6.5) in (2, 6)
    path.write_text(HEADER.format(500000) + "1 2 3\n4 5 6\n")
    with pytest.raises(ModelError, match="projected = true"):
        Table(file=path).lookup(0, 0)
    assert Table(file=path, projected=True).lookup(500001, 6) == pytest.approx(3)


@pytest.mark.parametrize(
    ("numbers", "words"),
    [("1 2 3\n4 NA 6", "line 8 holds 'NA'"), ("1 2 3 0\n4 5 6", "there are 7"), ("1 2\n4 5 6", "5")],
)
def test_a_faulty_ascii_grid(tmp_path, numbers, words):
    (tmp_path / "map.asc").write_text(HEADER.format(10) + numbers)
    with pytest.raises(ModelError, match=words):
        Table(file=tmp_path / "map.asc").lookup(0, 0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_ascii_grid_that_is_not_ascii(tmp_path, encoding):
    (tmp_path / "map.asc").write_text(HEADER.format(10) + "1 2 3\n4 5 6", encoding)
    with pytest.raises(ModelError, match="plain ASCII"):
        Table(file=tmp_path / "map.asc").lookup(0, 0)


@pytest.mark.parametrize("west", [-180, 0])
def test_a_world_map_has_no_seam(tmp_path, small_tiles, west):
    transform = Affine(2, 0, west, 0, -2, 90)
    lon, _ = centres(transform, (90, 180))
    values = np.sin(np.radians(lon))
    lookup = Table(file=geotiff(tmp_path / "world.tif", values, transform)).lookup
    places = np.array([-180.5, -180, -0.3, 0, 0.3, 179.7, 180, 359.9])
    assert lookup(places, 10) == pytest.approx(np.sin(np.radians(places)), abs=1e-5)
    values[:, :2] = np.nan
    lookup = Table(file=geotiff(tmp_path / "coast.tif", values, transform), interpolation="step").lookup
    assert lookup(west + 1, 10) == values[0, -1]


@pytest.mark.parametrize("seed", range(3))
def test_gaps_take_the_nearest_value_across_tiles(tmp_path, small_tiles, seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((70, 50)) < 0.004, rng.random((70, 50)), -1)
    transform = Affine(1, 0, 0, 0, -1, 70)
    path = geotiff(tmp_path / "map.tif", values, transform)
    x, y = centres(transform, values.shape)
    distance, nearest = KDTree(np.transpose([x[values > 0], y[values > 0]])).query(np.dstack([x, y]), k=2)
    expected = values[values > 0][nearest[..., 0]]
    untied = distance[..., 1] - distance[..., 0] > 1e-9
    assert (Table(file=path, interpolation="nearest", missing=-1).lookup(x, y) == expected)[untied].all()
    coast = Table(file=path, interpolation="step", missing=-1).lookup(x, y)
    np.testing.assert_array_equal(coast[untied], np.where(distance[..., 0] < 3, expected, np.nan)[untied])


def test_only_the_window_is_read(tmp_path):
    """The whole would be 30 GB. The file is sparse: only the window has been written."""
    transform = Affine(1 / 240, 0, -180, 0, -1 / 240, 90)
    shape = {"width": 86400, "height": 43200, "blockxsize": 2048, "blockysize": 2048}
    options = {"tiled": True, "sparse_ok": True, "compress": "lzw", "nodata": -1, "count": 1, "dtype": "int16"}
    path = tmp_path / "world.tif"
    with rasterio.open(path, "w", "GTiff", crs="EPSG:4326", transform=transform, **shape, **options) as file:
        file.write(np.full((240, 240), 7, np.int16), 1, window=((21600, 21840), (50400, 50640)))
    lookup = Table(file=path).lookup
    assert lookup(np.array([30.1, 30.9]), -0.5) == pytest.approx(7)
    copy = pickle.dumps(lookup)
    assert len(copy) < 5e6
    path.unlink()
    assert pickle.loads(copy)(30.5, -0.5) == pytest.approx(7)
    assert np.isnan(lookup(40, 10)) and "changed or gone" in lookup.why_outside(40, 10)


def test_a_window_that_is_too_large(tmp_path, small_tiles, monkeypatch):
    monkeypatch.setattr(tiles, "MAX_VALUES", 1000)
    transform = Affine(1, 0, 0, 0, -1, 64)
    lookup = Table(file=geotiff(tmp_path / "map.tif", np.ones((64, 64)), transform)).lookup
    with pytest.raises(ModelError, match="more than 1,000 values"):
        lookup(*centres(transform, (64, 64)))
