"""Rasters as functions of longitude and latitude."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from r0fem.data.geography import Projection, geo_library, short_way_round
from r0fem.data.interpolation import Gridded, Lookup, Orders
from r0fem.data.text import check_file
from r0fem.messages import ModelError

MAX_PIXELS = 200_000_000
_COAST_PIXELS = 2
# The step, in degrees, of the central difference of a raster's projection: it is then accurate to about 1e-10.
_DEGREE_STEP = 1e-3


class Raster(Lookup):
    """A band of a GeoTIFF as a function of (lon, lat).

    Coastlines never match pixels, so a no-data pixel within two pixels of data takes the nearest value.
    """

    def __init__(self, path: Path, band: int, kind: str) -> None:
        if kind == "cubic":
            raise ModelError(f'{path}: a GeoTIFF has no cubic interpolation. Use "linear" or "nearest".')
        values, self.to_pixels, crs = _read_band(path, band)
        self.project = Projection(4326, crs.to_wkt())
        pixels = ~self.to_pixels
        self.middle_lon = pixels.c + pixels.a * values.shape[1] / 2 if crs.is_geographic else None
        values = _filled(np.pad(values, _COAST_PIXELS, constant_values=np.nan), everywhere=kind == "nearest")
        centres = [np.arange(count) + 0.5 - _COAST_PIXELS for count in values.shape]
        self.grid = Gridded(centres, values, "linear" if kind == "linear" else "nearest")
        self.extent = [(along[0], along[-1]) for along in centres]
        self.anywhere = kind == "nearest"
        self.reach = 'there is no data at that place. Give (lon, lat) in that order, or use interpolation = "nearest".'

    def derivative(self, orders: Orders, *point: Any) -> np.ndarray:
        if sum(orders) > 1:
            raise ModelError("a GeoTIFF has no second derivative: it kinks at every pixel. Differentiate it once only.")
        pixel = self._pixel(*self._projected(*point))
        values = self._slope(orders, point, pixel) if any(orders) else self.grid(*pixel)
        inside = np.all([(at >= low) & (at <= high) for at, (low, high) in zip(pixel, self.extent, strict=True)], 0)
        return np.where(inside | self.anywhere, values, np.nan)

    def _projected(self, lon: Any, lat: Any) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.project(lon, lat)
        if self.middle_lon is not None:
            # A raster may count longitudes from 0 to 360.
            x = x - 360 * np.round((x - self.middle_lon) / 360)
        return x, y

    def _pixel(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column, in pixels, of a point in the raster's own coordinates."""
        matrix = self.to_pixels
        return matrix.d * x + matrix.e * y + matrix.f, matrix.a * x + matrix.b * y + matrix.c

    def _slope(self, orders: Orders, point: tuple[Any, ...], pixel: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """The chain rule. The slope between pixels is exact, and only the smooth projection is differenced."""
        lon, lat = point
        east, north = _DEGREE_STEP * np.array(orders)
        dx, dy = np.subtract(self.project(lon + east, lat + north), self.project(lon - east, lat - north))
        if self.middle_lon is not None:
            dx = short_way_round(dx)
        matrix = self.to_pixels
        by_row = self.grid.derivative((1, 0), *pixel) * (matrix.d * dx + matrix.e * dy)
        by_column = self.grid.derivative((0, 1), *pixel) * (matrix.a * dx + matrix.b * dy)
        return (by_row + by_column) / (2 * _DEGREE_STEP)


def _read_band(path: Path, band: int) -> tuple[np.ndarray, Any, Any]:
    check_file(path, np.inf)
    rasterio = geo_library("rasterio")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path.resolve(), driver="GTiff") as file:
            if file.crs is None:
                raise ModelError(f"{path}: the GeoTIFF names no projection. Assign one, as with `rio edit-info --crs`.")
            if band > file.count:
                raise ModelError(f"{path}: there is no band {band}. Choose one from 1 to {file.count}.")
            if file.width * file.height > MAX_PIXELS:
                raise ModelError(f"{path}: there are more than {MAX_PIXELS:,} pixels. Crop or resample the file.")
            values = file.read(band, masked=True).astype(float).filled(np.nan)
            values = values * file.scales[band - 1] + file.offsets[band - 1]
            if np.isnan(values).all():
                raise ModelError(f"{path}: band {band} holds no data. Choose another band or file.")
            return values, ~file.transform, file.crs
    except rasterio.errors.RasterioError as error:
        raise ModelError(f"{path}: this is not a readable GeoTIFF ({error}). Export it again.") from None


def _filled(values: np.ndarray, everywhere: bool) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt

    distance, nearest = distance_transform_edt(np.isnan(values), return_indices=True)
    return np.where(everywhere | (distance < 1.5 * _COAST_PIXELS), values[tuple(nearest)], np.nan)


def is_raster(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def open_raster(
    path: Path,
    *,
    interpolation: str,
    band: int | None,
    variable: str | None,
    period: float | None,
    projected: bool,
    missing: tuple[float, ...],
) -> Lookup:
    if variable or period or projected or missing:
        raise ModelError("variable, period, projected and missing have no meaning for a GeoTIFF. Remove them.")
    return Raster(path, band or 1, interpolation)
