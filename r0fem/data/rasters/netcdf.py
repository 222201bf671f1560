"""NetCDF grids, by the CF conventions (Eaton et al., "NetCDF Climate and Forecast (CF) Metadata Conventions").

They are read by the format's own library. GDAL knows even grids only, and takes the last dimension for x whatever it
is, so it would shift a Gaussian grid and transpose one that is stored as (lon, lat).
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from r0fem.data.geography import geo_library
from r0fem.data.rasters.grid import Grid, Line, Pixels
from r0fem.messages import ModelError, quoted, suggestion

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

# What marks a coordinate as x or y: its units, its standard name, its `axis` or its own name, in that order of trust.
_MARKS = {
    "x": re.compile(r"degrees?_?e(ast)?|(grid_)?longitudes?|projection_x_coordinate|x|r?long?|easting"),
    "y": re.compile(r"degrees?_?n(orth)?|(grid_)?latitudes?|projection_y_coordinate|y|r?lat|northing"),
}
_DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "month": 365.25 / 12, "year": 365.25}
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1000.0, "kilometer": 1000.0, "kilometre": 1000.0}


@contextmanager
def _dataset(path: Path) -> Iterator[Dataset]:
    try:
        with geo_library("netCDF4").Dataset(path) as file:
            yield file
    except (OSError, RuntimeError) as error:
        raise ModelError(f"this is not a readable NetCDF file ({error}). Download or export it again.") from None


@dataclass(frozen=True)
class _Variable:
    """A variable's name, with its dimensions along x, y and the bands. Any others have a length of 1."""

    name: str
    x: str
    y: str
    band: str | None

    @contextmanager
    def __call__(self, path: Path) -> Iterator[Pixels]:
        with _dataset(path) as file:
            variable = file[self.name]
            # The library would unpack in single precision, and `missing` is compared with the stored numbers too.
            variable.set_auto_scale(False)
            is_unsigned = _text(variable, "_Unsigned") == "true"

            def read(bands: range, rows: slice, columns: slice) -> np.ma.MaskedArray:
                wanted = {self.band: slice(bands.start, bands.stop), self.y: rows, self.x: columns}
                stored = variable[tuple(wanted.get(name, 0) for name in variable.dimensions)]
                if is_unsigned:
                    stored = stored.astype(stored.dtype.str.replace("i", "u"))
                kept = [name for name in variable.dimensions if name in wanted]
                ordered = stored.transpose([kept.index(name) for name in wanted if name is not None])
                return ordered if self.band else ordered[None]

            yield read


def open_netcdf(path: Path, name: str | None) -> Grid:
    with _dataset(path) as file:
        _check_whole(file, path)
        variable = _chosen(file, name)
        layout = _layout(file, variable)
        count = len(file.dimensions[layout.band]) if layout.band else 1
        if not count:
            raise ModelError(f"{variable.name} has no time steps. Download or export the file again.")
        crs, crs_unit = _crs(file, variable)
        own_unit = _METRES.get(_text(file[layout.x], "units").removesuffix("s"))
        return Grid(
            path,
            layout,
            columns=_line(file[layout.x], may_wrap=crs_unit is None),
            rows=_line(file[layout.y], may_wrap=False),
            crs=crs,
            unit=own_unit / crs_unit if own_unit and crs_unit else 1.0,
            bands=range(count),
            scales=np.full(count, _decimal(getattr(variable, "scale_factor", 1.0))),
            offsets=np.full(count, _decimal(getattr(variable, "add_offset", 0.0))),
            days=_days(file[layout.band]) if layout.band in file.variables else None,
        )


def _check_whole(file: Dataset, path: Path) -> None:
    """The library reads zeros beyond the end of a classic file, as after a download that broke off."""
    if file.data_model.startswith("NETCDF3"):
        needed = sum(int(variable.size) * variable.dtype.itemsize for variable in file.variables.values())
        if path.stat().st_size < needed:
            raise ModelError(f"the file is cut short of its {needed:,} bytes of data. Download or export it again.")


def _text(variable: Variable, attribute: str) -> str:
    return str(getattr(variable, attribute, "")).strip().lower()


def _axis(file: Dataset, dimension: str) -> str | None:
    """Whether a dimension's coordinates are "x" or "y", or neither."""
    coordinate = file.variables.get(dimension)
    if coordinate is None or coordinate.ndim != 1:
        return None
    marks = [_text(coordinate, attribute) for attribute in ("units", "standard_name", "axis")]
    for mark in [*marks, dimension.lower()]:
        for axis, pattern in _MARKS.items():
            if pattern.fullmatch(mark):
                return axis
    return None


def _is_map(file: Dataset, variable: Variable) -> bool:
    axes = [_axis(file, dimension) for dimension in variable.dimensions]
    return axes.count("x") == 1 and axes.count("y") == 1 and np.issubdtype(variable.dtype, np.number)


def _chosen(file: Dataset, name: str | None) -> Variable:
    maps = [key for key, variable in file.variables.items() if _is_map(file, variable)]
    # Longitudes and latitudes that are given at each pixel describe the grid, and are no data.
    described = {word for key in maps for word in str(getattr(file[key], "coordinates", "")).split()}
    maps = [key for key in maps if key not in described]
    if not maps:
        raise ModelError(
            "no variable lies on a grid whose two dimensions have coordinates of their own, as lon and lat or x and y. "
            "Resample curved grids and stations onto such a grid, as with `cdo remapbil`."
        )
    if name is None and len(maps) > 1:
        raise ModelError(f"it holds several maps. Name one with `variable`. Choose from: {', '.join(maps)}.")
    if name is not None and name not in maps:
        raise ModelError(f"it has no map called {quoted(name)}. {suggestion(name, maps)}")
    return file[name or maps[0]]


def _layout(file: Dataset, variable: Variable) -> _Variable:
    by_axis = {_axis(file, dimension): dimension for dimension in variable.dimensions}
    others = [name for name in variable.dimensions if not _axis(file, name) and len(file.dimensions[name]) != 1]
    if len(others) > 1:
        raise ModelError(
            f"{variable.name} varies along {' and '.join(others)} as well as over the map, and only one of those can "
            "be its bands. Keep one level in the file, as with `cdo sellevel`."
        )
    return _Variable(variable.name, by_axis["x"], by_axis["y"], others[0] if others else None)


def _decimal(stored: object) -> np.ndarray:
    """The decimals that numbers were written as. In single precision, 0.1 would be 0.10000000149."""
    return np.asarray(stored).astype(str).astype(float)


def _crs(file: Dataset, variable: Variable) -> tuple[str | None, float | None]:
    """The coordinate system if the file names one, and its unit in metres if it is projected."""
    name = str(getattr(variable, "grid_mapping", "")).partition(":")[0].strip()
    if name not in file.variables:
        return None, None
    pyproj = geo_library("pyproj")
    try:
        crs = pyproj.CRS.from_cf(file[name].__dict__)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise ModelError(f"its grid mapping {name} is not understood ({error}). Export it as a GeoTIFF.") from None
    return crs.to_wkt(), crs.axis_info[0].unit_conversion_factor if crs.is_projected else None


def _line(coordinate: Variable, may_wrap: bool) -> Line:
    centres = _decimal(np.ma.filled(coordinate[:].astype(np.result_type(coordinate[:].dtype, np.float32)), np.nan))
    if may_wrap and np.abs(centres).max(initial=0) <= 360 and not _is_monotonic(centres):
        # Longitudes may jump at a seam, as 179.5, -179.5 does.
        centres = np.unwrap(centres, period=360)
    if len(centres) < 2 or not _is_monotonic(centres):
        raise ModelError(
            f"the coordinates of {coordinate.name} do not rise or fall through two values or more. Sort the grid."
        )
    return Line.through(centres)


def _is_monotonic(centres: np.ndarray) -> bool:
    steps = np.diff(centres)
    return bool((steps > 0).all() or (steps < 0).all())


def _days(coordinate: Variable) -> np.ndarray | None:
    """The times of the bands, if their units are such as "hours since 1900-01-01"."""
    unit, since, _ = _text(coordinate, "units").partition(" since ")
    length = _DAYS.get(unit.strip().removesuffix("s"))
    if not since or length is None:
        return None
    return length * np.asarray(coordinate[:], float)
