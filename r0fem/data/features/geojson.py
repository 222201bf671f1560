"""GeoJSON (RFC 7946), and the `crs` of its older form.

shapely builds the shapes. GDAL is passed over here, as it skips a malformed feature and turns some names into dates.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from r0fem.data.features.layer import Features
from r0fem.data.geography import DEGREES, geo_library
from r0fem.messages import ModelError, quoted

# The fewest positions that shapely takes for a ring.
_RING = 4
_MALFORMED = (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError)


def parse_json(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text, strict=False))
    except _MALFORMED as error:
        raise _invalid(error) from None


def geojson_features(document: dict[str, Any]) -> Features:
    shapely = geo_library("shapely")
    try:
        features = list(_features(document))
        shapes = np.array([_shape(feature.get("geometry")) for feature in features], object)
        properties = [_properties(feature) for feature in features]
    except (*_MALFORMED, shapely.errors.ShapelyError) as error:
        raise _invalid(error) from None
    return Features(shapes, properties, stated_crs(document))


def stated_crs(document: dict[str, Any]) -> str | int:
    """The system that a member `crs` names. A link is never followed, but an EPSG code in it is understood."""
    try:
        stated = document.get("crs") or {}
        if isinstance(stated, str):
            return stated
        properties = stated.get("properties") or {}
        if "name" in properties:
            name = str(properties["name"])
            return DEGREES if re.search(r"(\D|^)4326$|CRS84$", name) else name
        if "code" in properties:
            return int(properties["code"])
        code = re.search(r"epsg\D{1,4}(?:0/)?(\d{4,5})", str(properties), re.IGNORECASE)
    except _MALFORMED as error:
        raise _invalid(error) from None
    return int(code[1]) if code else DEGREES


def _invalid(error: Exception) -> ModelError:
    return ModelError(f"this is not valid GeoJSON ({quoted(str(error))}). Export it again.")


def _features(item: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if item["type"] == "FeatureCollection":
        for member in item["features"]:
            yield from _features(member)
    elif item["type"] == "Feature":
        yield item
    else:
        yield {"geometry": item}


def _properties(feature: dict[str, Any]) -> dict[str, object]:
    properties = dict(feature.get("properties") or {})
    if "id" in feature:
        properties.setdefault("id", feature["id"])
    return properties


def _shape(geometry: dict[str, Any] | None) -> object:
    shapely = geo_library("shapely")
    if not geometry:
        return None
    if geometry["type"] == "GeometryCollection":
        return shapely.GeometryCollection([_shape(member) for member in geometry["geometries"]])
    if geometry["type"] == "Polygon":
        return _polygon(geometry["coordinates"])
    if geometry["type"] == "MultiPolygon":
        return shapely.MultiPolygon([_polygon(rings) for rings in geometry["coordinates"]])
    try:
        return shapely.force_2d(shapely.geometry.shape(geometry))
    except shapely.errors.GEOSException:
        # A line of one position, which has no length to lose.
        return None


def _polygon(rings: list[list[list[float]]]) -> object:
    """Heights are dropped. Simplifiers leave rings of one or two positions, which are padded and enclose nothing."""
    shapely = geo_library("shapely")
    lines = [np.array([(position[0], position[1]) for position in ring], float) for ring in rings if ring]
    if not lines:
        return shapely.Polygon()
    if not all(np.isfinite(line).all() for line in lines):
        raise ValueError("a coordinate is not a number")
    shell, *holes = (np.pad(line, ((0, max(0, _RING - len(line))), (0, 0)), "edge") for line in lines)
    return shapely.Polygon(shell, holes)
