"""Saved results and pictures. Every format of result holds the same fields and one JSON description of the run."""

from __future__ import annotations

import csv
import io
import math
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from r0fem.analyses.findings import Findings
from r0fem.io.contents import Contents, fields_of, vectors_of
from r0fem.io.paraview import write_vtu, write_xdmf
from r0fem.io.text import spreadsheet_text
from r0fem.io.writing import atomically, check_path, write_whole
from r0fem.messages import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULT_SUFFIXES = (".vtu", ".xdmf", ".csv", ".npz")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".eps")


def save_result(result: Findings, name: str | PathLike[str]) -> None:
    path = check_path(name, RESULT_SUFFIXES)
    suffix = path.suffix.lower()
    if result._vectors is None:
        contents = fields_of(result, in_time=suffix != ".vtu")
    elif suffix in (".csv", ".npz"):
        contents = vectors_of(result)
    else:
        raise ModelError(f"{path}: the result of solve_pencil has no mesh. Save it as .csv or .npz.")
    with atomically(path) as draft:
        _WRITERS[suffix](draft, contents)


def save_figure(figure: Figure, path: Path) -> None:
    """It is drawn in memory, since on a full disk each of Matplotlib's writers fails in a way of its own."""
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix.lower().removeprefix("."))
    write_whole(path, picture.getvalue())


def _write_npz(path: Path, contents: Contents) -> None:
    import zipfile

    reserved = {"r0": contents.r0, "cells": contents.cells, "metadata": contents.description}
    named = dict(contents.coordinates)
    if contents.times is not None:
        named["t"] = contents.times
    named |= contents.fields
    arrays = {f"{name}_" if name in reserved else name: array for name, array in named.items()}
    # Not by np.savez, which takes names as keywords, and an axis may be called "file".
    with path.open("wb") as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in (arrays | reserved).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def _write_csv(path: Path, contents: Contents) -> None:
    """The description stands in the first row of a last column, so that any CSV reader opens the file."""
    places = dict(contents.coordinates)
    if contents.times is not None:
        repeated = {name: np.tile(along, len(contents.times)) for name, along in places.items()}
        places = {"t": np.repeat(contents.times, contents.point_count)} | repeated
    columns = [*places.values(), *(values.ravel() for values in contents.fields.values())]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(spreadsheet_text, [*places, *contents.fields, "metadata"]))
        metadata = contents.description
        for row in np.transpose(columns).tolist():
            cells = ["" if math.isnan(value) else value for value in row]
            writer.writerow([*cells, metadata])
            metadata = ""


_WRITERS = {".npz": _write_npz, ".csv": _write_csv, ".vtu": write_vtu, ".xdmf": write_xdmf}
