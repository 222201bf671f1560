"""MSH files as Gmsh writes them, against what Gmsh's API says that they hold."""

import struct
import sys
from contextlib import contextmanager

import gmsh
import meshio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from r0fem import ModelError
from r0fem.data.meshfiles import read_mesh
from r0fem.messages import collecting_notices


@contextmanager
def strip(**options):
    """Three unit squares in a row, which are surfaces 1 to 3. Curves 1 to 6 run along them, and 7 to 10 across."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        geo = gmsh.model.geo
        low = [geo.addPoint(x, 0, 0, 0.4) for x in range(4)]
        high = [geo.addPoint(x, 1, 0, 0.4) for x in range(4)]
        bottom = [geo.addLine(low[i], low[i + 1]) for i in range(3)]
        top = [geo.addLine(high[i], high[i + 1]) for i in range(3)]
        across = [geo.addLine(low[i], high[i]) for i in range(4)]
        for i in range(3):
            geo.addPlaneSurface([geo.addCurveLoop([bottom[i], across[i + 1], -top[i], -across[i]])])
        geo.synchronize()
        yield gmsh.model
    finally:
        gmsh.finalize()


def written(path, partitions=0, **options):
    with strip(**options) as model:
        model.addPhysicalGroup(2, [1, 2, 3], 1, "land")
        model.addPhysicalGroup(1, [7, -10], 1, "coast")
        model.mesh.generate(2)
        if partitions:
            model.mesh.partition(partitions)
        gmsh.write(str(path))
    return path


def rounded(points):
    return frozenset(map(tuple, np.round(np.asarray(points)[:, :2] + 1 / 7, 8)))


def segments_in_gmsh(curves):
    found = set()
    for curve in curves:
        _, (tags,), (nodes,) = gmsh.model.mesh.getElements(1, abs(curve))
        for ends in nodes.reshape(len(tags), -1)[:, :2]:
            found.add(rounded([gmsh.model.mesh.getNode(node)[0] for node in ends]))
    return found


def squares_by_region(mesh):
    """The area that each region has in each of the three squares."""
    corners = mesh.points[mesh.cells]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    square = corners[..., 0].mean(axis=1).astype(int)
    found = {}
    for number, zone in enumerate(mesh.zones):
        inside = mesh.zone == number
        for region in zone:
            found[region] = found.get(region, 0) + np.bincount(square[inside], areas[inside], 3)
    return {region: np.round(area, 8).tolist() for region, area in found.items()}


def groups_of(count):
    """Groups by number: the entities, any of them backwards, and whether the group has a name."""
    entity = st.integers(-count, count).filter(bool)
    members = st.lists(entity, min_size=1, max_size=4, unique_by=abs)
    return st.dictionaries(st.integers(1, 4), st.tuples(members, st.booleans()), min_size=1, max_size=3)


FORMATS = [(4.1, 0), (4.1, 1), (2.2, 0), (2.2, 1), (4.0, 0)]
SWITCHES = ["SaveParametric", "RecombineAll", "PartitionCreateGhostCells", "PartitionOldStyleMsh2"]


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    curves=groups_of(10),
    surfaces=groups_of(3),
    form=st.sampled_from(FORMATS),
    switches=st.fixed_dictionaries(dict.fromkeys(SWITCHES, st.integers(0, 1))),
    order=st.integers(1, 2),
    partitions=st.sampled_from([0, 2, 5]),
    tag_step=st.sampled_from([1, 3, 1000]),
)
def test_groups_are_as_gmsh_has_them(tmp_path, curves, surfaces, form, switches, order, partitions, tag_step):
    surfaces = surfaces | {9: ([1, 2, 3], False)}
    version, binary = form
    edges = {}
    regions = {}
    with strip(MshFileVersion=version, Binary=binary, ElementOrder=order, Renumber=0, **switches) as model:
        for dim, groups in (1, curves), (2, surfaces):
            for number, (members, named) in groups.items():
                model.addPhysicalGroup(dim, members, number, f"the côte {number}" if named else "")
        model.mesh.generate(2)
        tags = model.mesh.getNodes()[0]
        model.mesh.renumberNodes(tags, tag_step * tags[::-1])
        for number, (members, _) in curves.items():
            edges[model.getPhysicalName(1, number) or str(number)] = segments_in_gmsh(members)
        for number, (members, _) in surfaces.items():
            areas = [float(square in map(abs, members)) for square in (1, 2, 3)]
            regions[model.getPhysicalName(2, number) or str(number)] = areas
        if partitions:
            model.mesh.partition(partitions)
        gmsh.write(str(tmp_path / "strip.msh"))
    with collecting_notices() as notices:
        mesh = read_mesh(tmp_path / "strip.msh")
    assert {name: {rounded(mesh.points[ends]) for ends in pairs} for name, pairs in mesh.edges.items()} == edges
    assert squares_by_region(mesh) == regions
    assert not notices


def test_a_name_that_is_another_groups_number(tmp_path):
    with strip() as model:
        model.addPhysicalGroup(2, [1], 1, "2")
        model.addPhysicalGroup(2, [2, 3], 2)
        model.mesh.generate(2)
        gmsh.write(str(tmp_path / "strip.msh"))
    assert squares_by_region(read_mesh(tmp_path / "strip.msh")) == {"2": [1, 0, 0], "unnamed 2": [0, 1, 1]}


@pytest.mark.parametrize("options", [{}, {"SaveAll": 1}, {"PartitionCreateGhostCells": 1}])
def test_one_partition_is_not_taken_for_the_whole(tmp_path, options):
    whole = written(tmp_path / "whole.msh", 3, **options)
    assert squares_by_region(read_mesh(whole)) == {"land": [1, 1, 1]}
    assert list(read_mesh(whole).edges) == ["coast"]
    written(tmp_path / "strip.msh", 3, PartitionSplitMeshFiles=1, **options)
    with pytest.raises(ModelError, match="only some of the mesh's partitions"):
        read_mesh(tmp_path / "strip_2.msh")


def test_one_partition_in_version_2_gives_a_warning(tmp_path):
    written(tmp_path / "strip.msh", 2, PartitionSplitMeshFiles=1, MshFileVersion=2.2)
    with collecting_notices() as notices:
        read_mesh(tmp_path / "strip_1.msh")
    assert "only one piece" in notices[0]


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_periodic_edges_give_a_warning_and_other_sections_are_passed_over(tmp_path, version, binary):
    path = tmp_path / "strip.msh"
    with strip(MshFileVersion=version, Binary=binary) as model:
        model.addPhysicalGroup(2, [1, 2, 3], 1, "land")
        model.addPhysicalGroup(1, [7, 10])
        model.mesh.setPeriodic(1, [10], [7], [1, 0, 0, 3, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
        model.mesh.generate(2)
        gmsh.write(str(path))
    comment = b"$Comments\n$Nodes\n1 2 3\n$EndComments\n"
    path.write_bytes(comment + path.read_bytes().replace(b"$Elements\n", comment + b"$Elements\n") + comment)
    with collecting_notices() as notices:
        assert squares_by_region(read_mesh(path)) == {"land": [1, 1, 1]}
    assert "does not join them" in notices[0]


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_damaged_file_gives_only_a_model_error(tmp_path, version, binary):
    path = written(tmp_path / "strip.msh", 2, MshFileVersion=version, Binary=binary)
    data = path.read_bytes()
    random = np.random.default_rng(0)
    for length in [*random.integers(20, len(data) - 1, 40), len(data) - 2, data.index(b"$Elements")]:
        path.write_bytes(data[:length])
        with pytest.raises(ModelError, match=r"strip\.msh: .*(cut short|no elements|MeshFormat|binary)"):
            read_mesh(path)
    for position in random.integers(0, len(data), 100):
        path.write_bytes(data[:position] + bytes([random.choice(list(b"09- \n\xff\0"))]) + data[position + 1 :])
        try:
            with np.errstate(all="ignore"):
                assert len(read_mesh(path).cells)
        except ModelError as error:
            assert "strip.msh" in str(error)


SQUARE = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n5 0 1 0\n$EndNodes\n"
SQUARE += "$Elements\n2\n1 2 0 1 2 3\n2 2 2 7 1 1 3 5\n$EndElements\n"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("$Elements\n2", "$Elements\n1", "as many numbers"),
        ("$Elements\n2", "$Elements\n3", "as many numbers"),
        ("1 3 5", "1 3 4", "not in the file"),
        ("1 3 5", "1 3 0", "not in the file"),
        ("5 0 1 0", "3 0 1 0", "same tag"),
        ("5 0 1 0", "5 0 1,5 0", "not a number"),
        ("2 2 2 7 1 1", "2 4 2 7 1 2 1", "3D mesh"),
        ("2 2 2 7", "2 21 2 7", "order 1 or 2"),
        ("2.2 0", "3 0", "version 3"),
    ],
)
def test_faults_are_named(tmp_path, old, new, words):
    (tmp_path / "square.msh").write_text(SQUARE.replace(old, new))
    with pytest.raises(ModelError, match=words):
        read_mesh(tmp_path / "square.msh")


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("size", "IQ")
def test_either_byte_order_and_either_size(tmp_path, order, size):
    def packed(layout, *values):
        return struct.pack(order + layout.replace("N", size), *values)

    head = f"$MeshFormat\n4.1 1 {struct.calcsize(order + size)}\n".encode() + packed("i", 1) + b"\n$EndMeshFormat\n"
    nodes = packed("4N3iN3N9d", 1, 3, 1, 9, 2, 1, 0, 3, 9, 1, 4, 0, 0, 0, 2, 0, 0, 0, 3, 0)
    elements = packed("4N3iN4N", 1, 1, 1, 1, 2, 1, 2, 1, 1, 9, 1, 4)
    data = head + b"$Nodes\n" + nodes + b"\n$EndNodes\n$Elements\n" + elements + b"\n$EndElements\n"
    (tmp_path / "one.msh").write_bytes(data)
    mesh = read_mesh(tmp_path / "one.msh")
    assert mesh.points[mesh.cells[0]].tolist() == [[0, 0], [2, 0], [0, 3]]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.0", "4.1"])
def test_files_that_meshio_writes(tmp_path, version, binary):
    points = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
    cells = np.array([[0, 1, 2], [0, 2, 3]], np.int32)
    meshio.gmsh.write(tmp_path / "square.msh", meshio.Mesh(points, {"triangle": cells}), version, binary)
    mesh = read_mesh(tmp_path / "square.msh")
    assert mesh.points[mesh.cells].tolist() == points[cells, :2].tolist()


def test_reading_needs_no_gmsh(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    (tmp_path / "square.msh").write_text(SQUARE)
    assert read_mesh(tmp_path / "square.msh").zones == [(), ("7",)]
