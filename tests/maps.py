"""Small maps for the tests."""

import json

import numpy as np
import pyproj
import shapely
from helpers import single

from r0fem import Birth, Diffusion, Loss, Outline
from r0fem.data.meshdata import signed_areas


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


def box_area(west, south, east, north):
    """In km², between two meridians and two parallels of WGS 84 (Snyder 1987, equation 3-12)."""
    radius, e = 6378.137, 0.08181919084262149
    sines = np.sin(np.radians([south, north]))
    q = (1 - e**2) * (sines / (1 - (e * sines) ** 2) + np.arctanh(e * sines) / e)
    return radius**2 / 2 * np.radians(east - west) * (q[1] - q[0])


def write_shapes(path, shapes, **members):
    """GeoJSON from shapely's geometries by name."""
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shapely.geometry.mapping(shape)}
        for name, shape in shapes.items()
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features, **members}))
    return path


def meshed(path, **options):
    return Outline(path, **options)._data


def area(mesh):
    return np.abs(signed_areas(mesh.points[mesh.cells])).sum()
