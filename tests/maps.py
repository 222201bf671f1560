"""Small maps for the tests."""

import json

import numpy as np
import pyproj
from helpers import single

from r0fem import Birth, Diffusion, Loss, Outline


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
