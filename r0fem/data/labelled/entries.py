"""A table's data with its inputs still as they were written, so that each can be read as labels or as knots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from r0fem.data.labelled.labels import Labels
from r0fem.data.records import Knots
from r0fem.data.sheets.cells import Cell, Strip
from r0fem.data.sheets.knots import read_knots
from r0fem.data.sheets.numbers import Notation
from r0fem.messages import ModelError


@dataclass(frozen=True, eq=False)
class Column:
    """One input: its `distinct` cells in the order of their appearance, and for each entry which of them it has.

    The sides of a matrix may be labelled with what are perhaps "row numbers", or be "unlabelled".
    """

    distinct: Strip
    codes: np.ndarray
    notation: Notation
    date_order: str | None = None
    kind: Literal["labels", "row numbers", "unlabelled"] = "labels"

    @classmethod
    def of(cls, strip: Strip, notation: Notation, date_order: str | None = None) -> Column:
        numbered: dict[Cell, int] = {}
        codes = np.array([numbered.setdefault(cell, len(numbered)) for cell in strip.cells], np.intp)
        return cls.coded(replace(strip, cells=list(numbered)), codes, notation, date_order)

    @classmethod
    def coded(cls, strip: Strip, codes: np.ndarray, notation: Notation, date_order: str | None = None) -> Column:
        """The strip holds distinct cells, and the row of every entry. Cells that no entry has are left out."""
        first = np.full(len(strip.cells), -1)
        first[codes[::-1]] = np.arange(len(codes))[::-1]
        cells = strip.cells
        if first[0] < 0 or (np.diff(first) < 0).any():
            used = np.argsort(first)[np.count_nonzero(first < 0) :]
            renumbered = np.zeros(len(cells), np.intp)
            renumbered[used] = np.arange(len(used))
            cells = [cells[index] for index in used.tolist()]
            codes = renumbered[codes]
            first = first[used]
        rows = np.asarray(strip.row_numbers)[first]
        return cls(replace(strip, cells=cells, row_numbers=rows), codes, notation, date_order)

    @cached_property
    def labels(self) -> Labels:
        return Labels.read(self.distinct, self.notation)

    def knots(self) -> Knots:
        """For each entry."""
        if self.kind == "unlabelled":
            raise ModelError(
                f"{self.distinct.source}: {self.distinct.name} are missing. Give the table knots = [...], "
                "with one list for the rows and one for the columns."
            )
        knots = read_knots(self.distinct, self.notation, self.date_order)
        return replace(knots, values=knots.values[self.codes])


@dataclass(frozen=True, eq=False)
class Entries:
    """A column for each input, and `values` (n,), which are NaN in a gap.

    Each entry stands in the row, or other `unit` of the `source`, that `places` gives. Unless it `is_matrix`, an entry
    may be absent. `warnings` are what its reader had to say.
    """

    columns: Sequence[Column]
    values: np.ndarray
    source: str
    places: np.ndarray
    unit: str = "row"
    is_matrix: bool = False
    warnings: tuple[str, ...] = ()

    def where(self, index: int) -> str:
        return f"{self.unit} {self.places[index]}"

    @property
    def is_complete(self) -> bool:
        """Whether there are as many entries as combinations of the inputs."""
        return len(self.values) == np.prod([len(column.distinct.cells) for column in self.columns])

    def only(self, kept: np.ndarray) -> Entries:
        """The entries that a mask marks."""
        if kept.all():
            return self
        places = self.places[kept]
        columns = []
        for column in self.columns:
            strip = replace(column.distinct, row_numbers=places)
            narrowed = Column.coded(strip, column.codes[kept], column.notation, column.date_order)
            columns.append(replace(narrowed, kind=column.kind))
        return replace(self, columns=columns, values=self.values[kept], places=places)


def as_matrix(down: Column, across: Column, values: np.ndarray, source: str, rows: Sequence[int]) -> Entries:
    """From the columns of a matrix's two sides, its flattened values, and the number of each of its rows."""
    width = len(across.codes)
    columns = [
        replace(down, codes=np.repeat(down.codes, width)),
        replace(across, codes=np.tile(across.codes, len(down.codes))),
    ]
    return Entries(columns, values, source, np.repeat(rows, width), is_matrix=True)
