"""Saved results. Every format holds the same fields and one JSON description of the run."""

from __future__ import annotations

import base64
import csv
import json
import os
import re
import secrets
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np

from r0fem.io.sampling import Samples
from r0fem.io.text import spreadsheet_text, summary, versions
from r0fem.messages import ModelError

if TYPE_CHECKING:
    from r0fem.analyses.findings import Findings

FORMAT = 1
RESULT_SUFFIXES = (".vtu", ".xdmf", ".csv", ".npz")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".eps")
_VTK_CELLS = {1: 1, 2: 3, 3: 5}
_XDMF_CELLS = {1: "Polyvertex", 2: "Polyline", 3: "Triangle"}


def check_path(path: str | PathLike[str], suffixes: Collection[str], inputs: Collection[Path] = ()) -> Path:
    """Make sure, before any work is done, that the file can be written."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise ModelError(f"{path}: this kind of file cannot be written. End its name in {', '.join(suffixes)}.")
    try:
        if path.is_dir() or (path.exists() and not (path.is_file() and os.access(path, os.W_OK))):
            raise ModelError(f"{path}: this is a folder, or cannot be written to. Choose another name.")
        if path.exists() and any(path.samefile(other) for other in inputs):
            raise ModelError(f"{path}: the model reads this file, and it would be overwritten. Choose another name.")
        probe = _scratch(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ModelError(f"{path}: cannot be written ({error.strerror}). Make its folder, or choose another.") from None
    return path


def _scratch(path: Path) -> Path:
    return path.resolve().with_name(f".r0fem-{secrets.token_hex(6)}{path.suffix}")


@contextmanager
def failing_to_write(path: Path | str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ModelError(
            f"{path}: cannot be written ({error.strerror}). Free some space, or choose another place."
        ) from None


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is whole."""
    scratch = _scratch(path)
    try:
        with failing_to_write(path):
            yield scratch
            if path.exists():
                scratch.chmod(path.stat().st_mode)
            scratch.replace(path.resolve())
    finally:
        scratch.unlink(missing_ok=True)


def save_result(result: Findings, name: str | PathLike[str]) -> None:
    path = check_path(name, RESULT_SUFFIXES)
    described = {
        "format": FORMAT,
        **summary(result),
        "parameters": result.parameters,
        "versions": versions(result.engine),
    }
    suffix = path.suffix.lower()
    if result._vectors is not None:
        if suffix not in (".csv", ".npz"):
            raise ModelError(f"{path}: the result of solve_pencil has no mesh. Save it as .csv or .npz.")
        coordinates, times, cells = {}, None, np.empty((0, 1), int)
        fields = {"right": result.right, "left": result.left}
    else:
        samples = Samples(result)
        system = samples.solution.system
        described |= {
            "axes": list(system.axes),
            "period": system.period,
            "crs": system.mesh and system.mesh.crs and str(system.mesh.crs),
        }
        coordinates, times, cells = samples.coordinates, None if suffix == ".vtu" else samples.times, samples.cells
        fields = samples.everything(times)
    with atomically(path) as scratch:
        _WRITERS[suffix](scratch, coordinates, times, cells, fields, described)


def _npz(path: Path, coordinates: dict, times: Any, cells: np.ndarray, fields: dict, described: dict) -> None:
    import zipfile

    arrays = coordinates | ({} if times is None else {"t": times}) | fields
    fixed = {"r0": described["r0"], "cells": cells, "metadata": json.dumps(described)}
    # Written by hand, since np.savez takes names as keywords, and an axis may be called "file".
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in (
            {f"{name}_" if name in fixed else name: array for name, array in arrays.items()} | fixed
        ).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def _csv(path: Path, coordinates: dict, times: Any, cells: np.ndarray, fields: dict, described: dict) -> None:
    """The description stands in the first row of a last column, so that any CSV reader opens the file."""
    columns = dict(coordinates)
    if times is not None:
        count = next(iter(fields.values())).shape[1]
        columns = {"t": np.repeat(times, count)} | {name: np.tile(x, len(times)) for name, x in columns.items()}
    table = np.transpose([*columns.values(), *(values.ravel() for values in fields.values())])
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(spreadsheet_text, [*columns, *fields, "metadata"]))
        for index, row in enumerate(table.tolist()):
            writer.writerow(
                [*("" if value != value else value for value in row), "" if index else json.dumps(described)]
            )


def _points(coordinates: dict, described: dict, fields: dict) -> np.ndarray:
    points = np.zeros((next(iter(fields.values())).shape[-1], 3))
    for index, axis in enumerate(described["axes"]):
        points[:, index] = coordinates[axis]
    return points


def _element(parent: Any, tag: str, text: str | None = None, **attributes: Any) -> ElementTree.Element:
    safe = {key: re.sub("[\x00-\x1f\ufffe\uffff]", "?", str(value)) for key, value in attributes.items()}
    element = ElementTree.Element(tag, safe) if parent is None else ElementTree.SubElement(parent, tag, safe)
    element.text = text
    return element


def _vtu(path: Path, coordinates: dict, times: Any, cells: np.ndarray, fields: dict, described: dict) -> None:
    """meshio's writer neither escapes names nor keeps field data, so the XML is made here."""

    def array(parent: Any, name: str, values: np.ndarray, kind: str, **more: Any) -> None:
        data = np.ascontiguousarray(values, np.dtype(kind.lower()).newbyteorder("<")).tobytes()
        text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
        _element(parent, "DataArray", text, type=kind, Name=name, format="binary", **more)

    root = _element(
        None, "VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    grid, points = _element(root, "UnstructuredGrid"), _points(coordinates, described, fields)
    about, text = _element(grid, "FieldData"), np.frombuffer(json.dumps(described).encode(), np.uint8)
    array(about, "r0", np.array([described["r0"]]), "Float64", NumberOfTuples=1)
    array(about, "metadata", text, "UInt8", NumberOfTuples=len(text))
    piece = _element(grid, "Piece", NumberOfPoints=len(points), NumberOfCells=len(cells))
    array(_element(piece, "Points"), "Points", points, "Float64", NumberOfComponents=3)
    topology, data = _element(piece, "Cells"), _element(piece, "PointData")
    array(topology, "connectivity", cells, "Int64")
    array(topology, "offsets", np.arange(1, len(cells) + 1) * cells.shape[1], "Int64")
    array(topology, "types", np.full(len(cells), _VTK_CELLS[cells.shape[1]]), "UInt8")
    for name, values in (
        fields | {name: x for name, x in coordinates.items() if name not in described["axes"]}
    ).items():
        array(data, name, values, "Float64")
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def _xdmf(path: Path, coordinates: dict, times: Any, cells: np.ndarray, fields: dict, described: dict) -> None:
    """One file with its numbers inline, so that it can be replaced in one move."""

    def item(parent: Any, values: np.ndarray) -> None:
        kind, text = (
            "Int" if values.dtype.kind == "i" else "Float",
            " ".join(map("{:.12g}".format, values.ravel().tolist())),
        )
        _element(
            parent,
            "DataItem",
            text,
            DataType=kind,
            Dimensions=" ".join(map(str, values.shape)),
            Format="XML",
            Precision=8,
        )

    def mesh(grid: Any) -> None:
        item(_element(grid, "Geometry", GeometryType="XYZ"), _points(coordinates, described, fields))
        shape = {
            "TopologyType": _XDMF_CELLS[cells.shape[1]],
            "NumberOfElements": len(cells),
            "NodesPerElement": cells.shape[1],
        }
        item(_element(grid, "Topology", **shape), cells)

    def attributes(grid: Any, index: Any) -> None:
        for name, values in fields.items():
            item(_element(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node"), values[index])

    root = _element(None, "Xdmf", Version="3.0", **{"xmlns:xi": "http://www.w3.org/2001/XInclude"})
    domain = _element(root, "Domain")
    if times is None:
        mesh(grid := _element(domain, "Grid", Name="mesh", GridType="Uniform"))
        attributes(grid, slice(None))
    else:
        series = _element(domain, "Grid", Name="period", GridType="Collection", CollectionType="Temporal")
        mesh(_element(domain, "Grid", Name="mesh", GridType="Uniform"))
        for index, t in enumerate(times):
            grid = _element(series, "Grid")
            _element(grid, "xi:include", xpointer='xpointer(//Grid[@Name="mesh"]/*[self::Topology or self::Geometry])')
            _element(grid, "Time", Value=float(t))
            attributes(grid, index)
    # A comment, since readers refuse elements that they do not know. JSON may spell a hyphen as an escape.
    root.insert(0, ElementTree.Comment(re.sub("-(?=-)", r"\\u002d", json.dumps(described))))
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


_WRITERS = {".npz": _npz, ".csv": _csv, ".vtu": _vtu, ".xdmf": _xdmf}
