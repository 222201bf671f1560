"""The lengths by which a map is mended."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely

from r0fem.data.outlines.drawing import Sides
from r0fem.data.outlines.polygons import Polygons

# No overlap that is a sliver is wider than this share of the features' size, nor is a gap that is merely thin.
_WIDEST = 0.05
# With no overlap to go by, a gap between separate land masses is a sliver only within this share of the features'
# size, and within this many km. Wider ones are rivers and straits as often as not.
_APART_SHARE = 0.005
_APART_KM = 0.2
# Coordinates with five decimals of a degree are off by up to this many km.
_ROUND_OFF_KM = 0.0015
# The same as a share of the features' size: at most, on small maps; and for plain x and y.
_MOST_ROUND_OFF = 1e-3
_PLAIN_ROUND_OFF = 1e-6
# Snapping must not simplify a finely drawn coast, so it spans at most this share of a typical side.
_SNAP_SHARE = 0.01


@dataclass(frozen=True)
class Scales:
    """`size` is the root of the features' mean area. Mending within `round_off` needs no word.

    Corners within `snap` are made one. `widest` limits slivers, and `apart` those between land masses.
    """

    size: float
    snap: float
    round_off: float
    apart: float
    widest: float

    @classmethod
    def of(cls, polygons: Polygons) -> Scales:
        size = float(np.sqrt(shapely.area(polygons.shapes).sum() / len(np.unique(polygons.features))))
        round_off = _PLAIN_ROUND_OFF * size
        apart = _APART_SHARE * size
        if polygons.crs is not None:
            round_off = min(_ROUND_OFF_KM, _MOST_ROUND_OFF * size)
            apart = min(_APART_KM, apart)
        typical_side = float(np.median(Sides.of(polygons.shapes).lengths))
        return cls(size, min(round_off, _SNAP_SHARE * typical_side), round_off, apart, _WIDEST * size)
