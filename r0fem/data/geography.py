"""Map projections, by the libraries of the `geo` extra."""

from importlib import import_module
from typing import Any

import numpy as np

from r0fem.messages import ModelError, quoted


def geo_library(name: str) -> Any:
    try:
        return import_module(name)
    except (ImportError, OSError) as error:
        raise ModelError(
            f"this needs {name}, which cannot be imported ({error}). Install r0fem's extra `geo`: "
            "run `make setup`, or `pip install '.[geo]'` in the clone."
        ) from None


class Projection:
    """The map from one coordinate system to another, easting or longitude first."""

    def __init__(self, source: Any, target: Any) -> None:
        pyproj = geo_library("pyproj")
        self._systems = (source, target)
        try:
            self._transform = pyproj.Transformer.from_crs(source, target, always_xy=True).transform
        except (pyproj.exceptions.ProjError, TypeError, ValueError):
            wrong = source if target == 4326 else target
            raise ModelError(
                f"crs = {quoted(wrong)} is no coordinate system. Give a PROJ string or an EPSG code."
            ) from None

    def __call__(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        x, y = np.broadcast_arrays(x, y)
        # One extra point keeps pyproj from treating a single one as a scalar.
        first, second = self._transform(np.append(x, 0.0), np.append(y, 0.0))
        return np.asarray(first)[:-1].reshape(x.shape), np.asarray(second)[:-1].reshape(x.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        return Projection, self._systems


def short_way_round(degrees: np.ndarray) -> np.ndarray:
    """A difference of longitudes, brought within ±180°."""
    return degrees - 360 * np.round(degrees / 360)


def equal_area_crs(lon: np.ndarray, lat: np.ndarray) -> str:
    """Lambert's azimuthal projection, in kilometres, about the middle of these points."""
    centre = np.degrees(np.angle(np.exp(1j * np.radians(lon)).mean()))
    return f"+proj=laea +lon_0={centre:.1f} +lat_0={(lat.min() + lat.max()) / 2:.1f} +ellps=WGS84 +units=km"
