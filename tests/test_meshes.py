"""Mesh files, made here by Gmsh and meshio."""

from contextlib import contextmanager

import gmsh
import meshio
import numpy as np
import pytest
import skfem
from helpers import ROOT, assert_meets, single
from scipy.special import j0, jn_zeros

import r0fem
from r0fem import Birth, Boundary, Diffusion, Loss, ModelError


@contextmanager
def meshed(path, order=1, size=0.25, dim=2, **options):
    gmsh.initialize(interruptible=False)
    try:
        for name, value in {"MeshSizeMax": size, "ElementOrder": order, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh.model
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def two_fields(path, named=True, **options):
    """[0, 1] is forest, in quadrilaterals, and [1, 3] field, in triangles. Curves and surfaces share tags."""
    with meshed(path, **options) as model:
        model.occ.fragment([(2, model.occ.addRectangle(0, 0, 0, 1, 1))], [(2, model.occ.addRectangle(1, 0, 0, 2, 1))])
        model.occ.addPoint(9, 9, 0)
        model.occ.synchronize()
        model.mesh.setRecombine(2, 1)
        curve = {x: model.getEntitiesInBoundingBox(x - 0.1, -1, -1, x + 0.1, 2, 1, 1)[0][1] for x in (0, 1, 3)}
        groups = [(2, [1], 1, "forest"), (2, [2], 2, "field"), (2, [1, 2], 3, "land")]
        groups += [(1, [curve[0]], 1, "west"), (1, [curve[3]], 2, "east"), (1, [curve[1]], 3, "fence")]
        for dim, tags, number, name in groups if named else groups[:2] + groups[3:]:
            model.addPhysicalGroup(dim, tags, number, name * named)
    return path


def area(domain, weight=1):
    birth = Birth("u", "u", kernel="weight_src")
    return single(Diffusion("u", 1), Loss("u", 1), birth, domain=domain, parameters={"weight": weight})


def patch(domain, *edges):
    return single(Diffusion("u", 1), Birth("u", "u"), *(Boundary(edge, "dirichlet") for edge in edges), domain=domain)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_files_are_read_whole(tmp_path, version, binary, order):
    path = two_fields(tmp_path / "fields.msh", order=order, MshFileVersion=version, Binary=binary)
    assert_meets(area(path, {"forest": 10, "field": "x"}), 14)
    assert_meets(area(path, {"land": 1}), 3)
    assert_meets(patch(path, "west", "east"), 9 / np.pi**2)


def test_groups_with_no_name_go_by_number(tmp_path):
    path = two_fields(tmp_path / "fields.msh", named=False)
    assert_meets(area(path, {"1": 10, "2": 1}), 12)
    assert_meets(patch(path, "1"), 36 / np.pi**2)


def test_a_file_with_elements_outside_any_group(tmp_path):
    assert_meets(area(two_fields(tmp_path / "fields.msh", SaveAll=1), {"forest": 10, "field": 1}), 12)


def test_an_inner_curve_can_be_deadly_but_not_leaky(tmp_path):
    path = two_fields(tmp_path / "fields.msh")
    assert_meets(patch(path, "fence"), 16 / np.pi**2)
    with pytest.raises(ModelError, match="runs inside the mesh"):
        r0fem.solve(single(Diffusion("u", 1), Birth("u", "u"), Boundary("fence", "robin", 1), domain=path))


@pytest.mark.parametrize(
    ("weight", "words"),
    [
        ({"forest": 1}, "no value for the region"),
        ({"forest": 1, "land": 1}, "overlap"),
        ({"forrest": 1}, "Did you mean 'forest'"),
    ],
)
def test_regions_must_cover_each_cell_once(tmp_path, weight, words):
    with pytest.raises(ModelError, match=words):
        area(two_fields(tmp_path / "fields.msh"), weight)


@pytest.mark.parametrize("options", [{}, {"RecombineAll": 1}, {"RecombineAll": 1, "SecondOrderIncomplete": 1}])
def test_curved_cells_stay_curved(tmp_path, options):
    with meshed(tmp_path / "disc.msh", order=2, size=0.15, **options) as model:
        model.occ.addDisk(0, 0, 0, 1, 1)
        model.occ.synchronize()
    result = r0fem.solve(patch(tmp_path / "disc.msh", "all"), tol=1e-6)
    assert result.r0 == pytest.approx(jn_zeros(0, 1)[0] ** -2, rel=5e-6)
    # These points lie outside the chords of the cells, where the eigenfunction is Bessel's J0 all the same.
    near_edge = result.eigenfunction(x=0.9999 * np.cos(np.arange(50)), y=0.9999 * np.sin(np.arange(50)))
    np.testing.assert_allclose(near_edge / result.eigenfunction(x=0, y=0), j0(0.9999 * jn_zeros(0, 1)[0]), rtol=0.05)
    assert r0fem.solve(area(tmp_path / "disc.msh"), refine=2).r0 == pytest.approx(
        r0fem.solve(area(tmp_path / "disc.msh")).r0, rel=1e-11
    )


def test_a_mesh_of_a_line(tmp_path):
    with meshed(tmp_path / "line.msh", dim=1) as model:
        ends = [model.occ.addPoint(x, 0, 0) for x in (3, 1, 0)]
        lines = [model.occ.addLine(*ends[:2]), model.occ.addLine(*ends[1:])]
        model.occ.synchronize()
        for dim, tag, name in (1, lines[0], "long"), (1, lines[1], "short"), (0, ends[0], "mouth"):
            model.addPhysicalGroup(dim, [tag], name=name)
    assert_meets(area(tmp_path / "line.msh", {"long": 1, "short": 10}), 12)
    assert_meets(patch(tmp_path / "line.msh", "mouth"), 36 / np.pi**2)


@pytest.mark.parametrize("kind", [skfem.MeshLine, skfem.MeshTri, skfem.MeshQuad, skfem.MeshTri2, skfem.MeshQuad2])
def test_scikit_fem_meshes(kind):
    mesh = kind().refined(2).with_boundaries({"end": lambda x: x[0] == 1})
    mesh = mesh.with_subdomains({"low": lambda x: x[0] < 0.25, "high": lambda x: x[0] > 0.25})
    assert_meets(area(mesh, {"low": 5, "high": 1}), 2)
    assert_meets(patch(mesh, "end"), 4 / np.pi**2)


POINTS = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [1, 1, 0], [0, 0, 0], [0.9, 0.2, 0], [0, 0, 1]]


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "obj"])
def test_other_formats_with_unused_nodes(tmp_path, suffix):
    meshio.Mesh(np.array(POINTS, float), {"triangle": [[0, 1, 2], [3, 2, 0]]}).write(tmp_path / f"mesh.{suffix}")
    assert_meets(area(tmp_path / f"mesh.{suffix}"), 1)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"tetra": [[0, 1, 2, 8]]}, "3D mesh"),
        ({"triangle": [[0, 1, 2], [0, 1, 8]]}, "3D surface"),
        ({"triangle": [[0, 1, 2], [0, 1, 4]]}, "no area"),
        ({"triangle": [[0, 1, 2], [0, 1, 7]]}, "overlap"),
        ({"triangle": [[0, 1, 2], [6, 5, 3]]}, "without sharing"),
        ({"line": [[0, 1], [1, 2]]}, "only lines"),
    ],
)
def test_unusable_meshes_are_refused(tmp_path, cells, words):
    meshio.Mesh(np.array(POINTS, float), cells).write(tmp_path / "mesh.vtu")
    with pytest.raises(ModelError, match=f"mesh.vtu: .*{words}"):
        area(tmp_path / "mesh.vtu")


@pytest.mark.parametrize("kept", [0, 0.01, 0.3, 0.9])
def test_a_file_cut_short_is_refused(tmp_path, kept, capsys):
    text = (ROOT / "meshes/iaea-2d.msh").read_text()
    (tmp_path / "cut.msh").write_text(text[: int(kept * len(text))])
    with pytest.raises(ModelError, match=r"cut\.msh"):
        area(tmp_path / "cut.msh")
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_saved_again_on_windows(tmp_path, encoding):
    (tmp_path / "mesh.msh").write_bytes(
        two_fields(tmp_path / "plain.msh").read_text().replace("\n", "\r\n").encode(encoding)
    )
    assert_meets(area(tmp_path / "mesh.msh", {"forest": 10, "field": 1}), 12)
