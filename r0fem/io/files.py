"""Saved results and pictures. Every format of result holds the same fields and one JSON description of the run."""

from __future__ import annotations

import csv
import io
import math
from collections.abc import Sequence
from itertools import chain, repeat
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
from r0fem.model.groups import Group

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULT_SUFFIXES = (".vtu", ".xdmf", ".csv", ".npz")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".eps")
# As Python's objects, numbers take several times the room.
_ROWS_AT_ONCE = 50_000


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
    if contents.groups:
        named |= _by_group(contents)
    arrays = {f"{name}_" if name in reserved else name: array for name, array in named.items()}
    # Not by np.savez, which takes names as keywords, and an axis may be called "file".
    with path.open("wb") as stream, zipfile.ZipFile(stream, "w") as archive:
        for name, array in (arrays | reserved).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def _by_group(contents: Contents) -> dict[str, np.ndarray]:
    """The labels, and the fields as (times, one axis for each set of groups, points), with those that there are."""
    arrays = {group.name: np.array(group.labels) for group in contents.groups}
    shape = (*contents.counts, -1) if contents.axes else contents.counts
    arrays |= {name: values.reshape(*values.shape[:-1], *shape) for name, values in contents.fields.items()}
    if contents.shares is not None:
        arrays[contents.share_name] = contents.shares.reshape(contents.counts)
    return arrays


def _write_csv(path: Path, contents: Contents) -> None:
    """The description stands in the first row of a last column, so that any CSV reader opens the file."""
    times = 1 if contents.times is None else len(contents.times)
    shape = (times, contents.combinations, contents.point_count)
    # Each broadcasts to that shape.
    columns = {} if contents.times is None else {"t": contents.times[:, None, None]}
    for group, positions in zip(contents.groups, contents.positions(), strict=True):
        columns[group.name] = np.array(_for_spreadsheets(group), object)[positions, None]
    columns |= contents.coordinates
    columns |= {name: values.reshape(shape) for name, values in contents.fields.items()}
    if contents.shares is not None:
        columns[contents.share_name] = contents.shares[:, None]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(spreadsheet_text, [*columns, "metadata"]))
        metadata = contents.description
        for start in range(0, math.prod(shape), _ROWS_AT_ONCE):
            batch = slice(start, start + _ROWS_AT_ONCE)
            cells = [_cells(np.broadcast_to(column, shape).flat[batch]) for column in columns.values()]
            writer.writerows(zip(*cells, chain([metadata], repeat("")), strict=False))
            metadata = ""


def _for_spreadsheets(group: Group) -> Sequence[str]:
    """A label that is a number, as -1 is, is no formula."""
    return list(map(spreadsheet_text, group.labels)) if group.is_text else group.labels


def _cells(values: np.ndarray) -> list[object]:
    """NaN is left blank."""
    if values.dtype == object:
        return values.tolist()
    return np.where(np.isnan(values), "", values.astype(object)).tolist()


_WRITERS = {".npz": _write_npz, ".csv": _write_csv, ".vtu": write_vtu, ".xdmf": write_xdmf}
