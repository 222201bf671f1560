"""Rasters as functions of a place, and perhaps of the time.

`grid` says what a raster file holds, and `gdal` and `netcdf` find that out. `tiles` reads the pixels as they are
needed, and `lookup` interpolates between them.
"""

import re
from dataclasses import replace
from pathlib import Path

from r0fem.data.interpolation import Lookup
from r0fem.data.rasters.gdal import open_ascii_grid, open_geotiff
from r0fem.data.rasters.grid import Grid
from r0fem.data.rasters.lookup import Raster
from r0fem.data.rasters.netcdf import open_netcdf
from r0fem.data.text import check_file
from r0fem.messages import ModelError, notify

_SIGNATURES = {
    "GeoTIFF": re.compile(rb"II[*+]\0|MM\0[*+]"),
    "NetCDF": re.compile(rb"CDF[\x01\x02\x05]|\x89HDF\r\n"),
    "ESRI ASCII": re.compile(rb"\W*n(cols|rows)[ \t]+\d+\s+n(cols|rows)\s", re.IGNORECASE),
}
# Enough for the longest signature.
_HEAD_BYTES = 200
# A damaged file has no signature, but its message should still speak of its format.
_SUFFIXES = {".tif": "GeoTIFF", ".tiff": "GeoTIFF", ".nc": "NetCDF", ".nc4": "NetCDF"}
# The units in which a model may count time, in days.
_TIME_UNITS = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
# A period fits a file's time steps if it is this close to their span. A year may be taken as 360 days or 52 weeks.
_PERIOD_SLACK = 0.02


def _format(path: Path) -> str | None:
    try:
        check_file(path, float("inf"))
    except ModelError:
        return _SUFFIXES.get(path.suffix.lower())
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for name, signature in _SIGNATURES.items():
        # Text in UTF-16 has a zero byte beside each letter.
        if signature.match(head) or signature.match(head.replace(b"\0", b"")):
            return name
    return _SUFFIXES.get(path.suffix.lower())


def is_raster(path: Path) -> bool:
    """Whether this is a GeoTIFF, a NetCDF file or an ESRI ASCII grid."""
    return _format(path) is not None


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
    """The raster in a file. The keywords are those of `Table`."""
    check_file(path, float("inf"))
    try:
        if interpolation == "cubic":
            raise ModelError('a raster has no cubic interpolation. Use "linear" or "nearest".')
        grid = _open(path.resolve(), variable)
        if period is None:
            grid = _one_band(grid, band)
        else:
            _check_seasons(grid, band, period)
        return Raster(grid, interpolation, period, projected, missing)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _open(path: Path, variable: str | None) -> Grid:
    kind = _format(path)
    if kind == "NetCDF":
        return open_netcdf(path, variable)
    if variable is not None:
        raise ModelError(f"only a NetCDF file has variables, and this is {kind}. Remove `variable`.")
    return open_geotiff(path) if kind == "GeoTIFF" else open_ascii_grid(path)


def _one_band(grid: Grid, band: int | None) -> Grid:
    count = len(grid.bands)
    if band is None:
        band = 1
        if count > 1:
            notify(
                f"{grid.path.name} has {count} bands or time steps, and only the first is used. Choose one with "
                "`band`; or, if they are the seasons, give the table a `period` and call it with t as well."
            )
    if band > count:
        raise ModelError(f"there is no band {band}. Choose one from 1 to {count}.")
    return replace(grid, bands=range(band - 1, band))


def _check_seasons(grid: Grid, band: int | None, period: float) -> None:
    if band is not None:
        raise ModelError("`period` spreads all the bands over time, and `band` chooses one. Remove one of the two.")
    days = grid.span_in_days()
    if days is None:
        return
    spans = {unit: days / length for unit, length in _TIME_UNITS.items()}
    if not any(abs(period / span - 1) < _PERIOD_SLACK for span in spans.values()):
        notify(
            f"the {len(grid.bands)} time steps of {grid.path.name} cover {days:.4g} days, or {spans['months']:.4g} "
            f"months, and all are spread over the period {period:g}. Make `period` their span in the model's unit of "
            "time, or keep the steps of one period in the file."
        )
