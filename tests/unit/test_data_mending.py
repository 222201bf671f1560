"""Joining neighbours, without meshing."""

from dataclasses import dataclass

import numpy as np
import pyproj
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from maps import write_shapes
from shapely import MultiPolygon, Polygon, box

from r0fem import ModelError
from r0fem.data.outlines.chart import charted
from r0fem.data.outlines.mending import mended
from r0fem.data.outlines.polygons import read_polygons
from r0fem.messages import collecting_notices

NORTH = box(7, 48, 7.6, 48.2)


@dataclass
class Mended:
    """Polygons in the file's coordinates."""

    land: np.ndarray
    faces: np.ndarray
    regions: list
    said: str

    @property
    def holes(self):
        return shapely.get_num_interior_rings(self.land).sum()

    @property
    def area(self):
        return shapely.area(self.faces).sum()


def mend(folder, shapes, sliver=None, **members):
    with collecting_notices() as notices:
        polygons, chart = charted(read_polygons(write_shapes(folder / "map.json", shapes, **members), None, None, None))
        coverage = mended(polygons, chart, sliver)
    assert shapely.coverage_is_valid(coverage.faces)
    land, faces = (shapely.transform(each, lambda xy: xy / chart.scale) for each in (coverage.land, coverage.faces))
    return Mended(land, faces, list(coverage.regions), " ".join(notices))


def south(*border):
    return Polygon([(7, 47.8), (7.6, 47.8), *border])


@pytest.mark.parametrize(
    ("border", "words"),
    [
        ([(7.6, 48), (7.3, 48), (7, 48)], ""),
        ([(7.6, 48), (7.3, 47.999995), (7.1, 48.000004), (7, 48)], ""),
        ([(7.6, 48), (7.3, 48.002), (7, 48)], "overlaps between polygons were mended"),
        ([(7.6, 48), (7.3, 47.998), (7, 48)], "0.25% of the area, up to 22"),
        ([(7.6, 47.998), (7, 48)], "gaps between neighbours were mended"),
        ([(7.6, 47.9995), (7, 47.9995)], "gaps between neighbours were mended"),
    ],
    ids=["a corner more", "rounded", "overlap", "enclosed gap", "open gap", "apart"],
)
def test_slivers_are_mended(tmp_path, border, words):
    result = mend(tmp_path, {"north": NORTH, "south": south(*border)})
    assert (len(result.land), result.holes) == (1, 0)
    assert result.area == pytest.approx(0.24, rel=2e-5)
    assert words in result.said and bool(words) == bool(result.said)


def test_a_large_overlap_is_refused_with_its_place(tmp_path):
    with pytest.raises(ModelError, match=r"'south' near lon 7\.3000, lat 48\.0250 is 5\.\d km wide"):
        mend(tmp_path, {"north": NORTH, "south": box(7, 47.7, 7.6, 48.05)})
    followed = mend(tmp_path, {"north": NORTH, "south": box(7, 47.7, 7.6, 48.05)}, sliver=6)
    assert followed.area == pytest.approx(0.3) and followed.faces[0].area == pytest.approx(NORTH.area)


def test_a_river_is_kept_and_the_advice_closes_it(tmp_path):
    shapes = {"north": NORTH, "south": box(7, 47.8, 7.6, 47.995)}
    river = mend(tmp_path, shapes)
    assert len(river.land) == 2 and "a long gap about 556 m wide" in river.said
    assert mend(tmp_path, shapes, sliver=0.6).area == pytest.approx(0.24)
    assert mend(tmp_path, shapes, sliver=0).said == ""


def test_a_sliver_can_be_kept_as_water(tmp_path):
    result = mend(tmp_path, {"north": NORTH, "south": south((7.6, 48), (7.3, 47.998), (7, 48))}, sliver=0)
    assert result.area == pytest.approx(0.24 - 0.0006) and result.said == ""


@pytest.mark.parametrize(
    ("shapes", "masses", "holes"),
    [
        ({"north": NORTH - box(7.3, 48, 7.31, 48.005), "south": box(7, 47.8, 7.6, 48)}, 1, 1),
        ({"north": NORTH - box(7.1, 48.1, 7.5, 48.1002), "south": box(7, 47.8, 7.6, 48)}, 1, 1),
        ({"north": NORTH, "south": south((7.6, 47.99), (7.58, 48), (7, 48))}, 1, 0),
        ({"isles": MultiPolygon([NORTH, box(7, 47.8, 7.6, 47.9995)])}, 2, 0),
        ({"north": NORTH, "corner": box(7.6005, 47.8, 8, 47.9995)}, 2, 0),
    ],
    ids=["lake on a border", "canal", "estuary", "islands of a feature", "near capes"],
)
def test_water_stays_water(tmp_path, shapes, masses, holes):
    result = mend(tmp_path, shapes)
    assert (len(result.land), result.holes, result.said) == (masses, holes, "")
    assert result.area == pytest.approx(sum(shape.area for shape in shapes.values()), rel=1e-9)


def test_an_enclave_that_fits_badly(tmp_path):
    result = mend(
        tmp_path, {"land": NORTH - box(7.2, 48.05, 7.4, 48.15), "town": box(7.2003, 48.0502, 7.4003, 48.1502)}
    )
    assert (result.holes, result.regions) == (0, ["land", "town"])
    assert result.area == pytest.approx(NORTH.area)


@pytest.mark.parametrize(
    "shapes",
    [
        {"west": box(179, 60, 180, 61), "east": box(-180, 60, -179, 61)},
        {"one": MultiPolygon([box(179, 60, 179.9999, 61), box(-179.9999, 60, -179, 61)])},
        {"uncut": Polygon([(179, 60), (-179, 60), (-179, 61), (179, 61)])},
        {"both": Polygon([(179, 60), (180, 60), (-180, 60), (-179, 60), (-179, 61), (-180, 61), (180, 61), (179, 61)])},
    ],
    ids=lambda shapes: next(iter(shapes)),
)
def test_land_is_whole_across_the_antimeridian(tmp_path, shapes):
    result = mend(tmp_path, shapes)
    assert len(result.land) == 1 and result.area == pytest.approx(2)


def test_web_mercator_is_whole_across_the_antimeridian(tmp_path):
    project = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform
    halves = shapely.transform([box(179, 60, 180, 61), box(-180, 60, -179, 61)], project, interleaved=False)
    crs = {"type": "name", "properties": {"name": "EPSG:3857"}}
    assert len(mend(tmp_path, dict(zip("ab", halves, strict=True)), crs=crs).land) == 1


def test_an_edge_that_could_go_either_way_round(tmp_path):
    result = mend(tmp_path, {"wide": box(-100, 0, 100, 10)})
    assert result.area == pytest.approx(2000) and "away from the antimeridian" in result.said


def test_a_small_loop_is_repaired(tmp_path):
    result = mend(tmp_path, {"land": Polygon([(0, 0), (0, 0), (1.01, 0), (1, -0.01), (1, 1), (0, 1)])})
    assert result.area == pytest.approx(1.00005) and "repaired" in result.said


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(4, 25), st.floats(-10, -3.3), st.sampled_from([0.05, 2]))
def test_districts_that_were_drawn_one_by_one_fill_their_country(tmp_path_factory, seed, count, noise, side):
    random = np.random.default_rng(seed)
    country = box(10, 45, 11, 46)
    towns = shapely.multipoints(random.uniform((10, 45), (11, 46), (count, 2)))
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(towns, extend_to=country)), country)
    rings = [shapely.get_coordinates(cell)[:-1] for cell in shapely.segmentize(cells, side)]
    shapes = {f"d{at}": Polygon(ring + 10**noise * random.uniform(-1, 1, ring.shape)) for at, ring in enumerate(rings)}
    result = mend(tmp_path_factory.mktemp("districts"), shapes)
    assert (len(result.land), result.holes, set(result.regions)) == (1, 0, set(shapes))
    # The coast moves by the noise, and by snapping within 1.5 m.
    assert result.area == pytest.approx(1, abs=4 * (10**noise + 2e-5))
    assert result.land[0].length < 4.1
