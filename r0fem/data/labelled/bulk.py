"""The fast way through a long text file whose rows are all alike. Anything unusual is left to the careful reader."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count, islice

import numpy as np

from r0fem.data.labelled.entries import Column
from r0fem.data.sheets.body import is_decoration
from r0fem.data.sheets.cells import Cell, Strip, clean
from r0fem.data.sheets.delimited import lines_of
from r0fem.data.sheets.pages import Page
from r0fem.data.sheets.sheet import Sheet


def read_in_bulk(
    page: Page, head: Sheet, coded: Sequence[int], plain: Sequence[int]
) -> tuple[dict[int, Column], dict[int, np.ndarray], np.ndarray] | None:
    """The columns that are `coded`, the numbers of the `plain` ones, and the number of each row.

    `head` holds the header and the first rows of the page. NumPy's parser numbers each distinct cell as it goes, so
    that no text is kept for each row.
    """
    width = len(head.header.cells)
    first = head.rows[0].number
    numberings: dict[int, dict[str, int]] = {index: defaultdict(count().__next__) for index in coded}
    converters: dict[int | str, Callable[[str], int]] = {index: len for index in range(width) if index not in plain}
    for index, numbering in numberings.items():
        converters[index] = numbering.__getitem__
    lines = islice(lines_of(page.text), first - 1, None)
    try:
        table = np.loadtxt(
            lines, delimiter=page.delimiter, quotechar='"', comments=None, converters=converters, encoding=None, ndmin=2
        )
    except ValueError:
        return None
    # Blank lines and cells of several lines would put the rows' numbers out.
    last = page.text.rstrip("\n").count("\n") + 1
    if table.shape != (last + 1 - first, width) or not all(np.isfinite(table[:, index]).all() for index in plain):
        return None
    rows = np.arange(first, last + 1)
    columns = {}
    for index, numbering in numberings.items():
        strip = replace(head.strip(index), cells=list(numbering), row_numbers=rows)
        column = _tidied(strip, table[:, index].astype(np.intp), head)
        if column is None:
            return None
        columns[index] = column
    return columns, {index: table[:, index].copy() for index in plain}, rows


def is_regular(head: Sheet) -> bool:
    """Whether the first rows are worth the attempt."""
    width = len(head.header.cells)
    is_delimited = head.notation.delimiter not in ("", " ")
    return is_delimited and all(len(row.cells) == width and not is_decoration(row, head.header) for row in head.rows)


def _tidied(strip: Strip, codes: np.ndarray, head: Sheet) -> Column | None:
    """Cells that differ only in stray spaces become one. None, if a cell is blank or may be a comment or misquoted."""
    raw = [cell for cell in strip.cells if isinstance(cell, str)]
    joined = "\n".join(["", *raw, ""])
    cells: list[Cell] = list(map(str.strip if joined.isascii() else clean, raw))
    if "" in cells or '"' in joined or "\n#" in joined:
        return None
    if cells != raw:
        numbered: dict[Cell, int] = {}
        codes = np.array([numbered.setdefault(cell, len(numbered)) for cell in cells])[codes]
        cells = list(numbered)
    return Column.coded(replace(strip, cells=cells), codes, head.notation)
