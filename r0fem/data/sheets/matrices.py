"""Matrices: the rows go with the first input, and the columns with the second."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from r0fem.data.records import Knots, Records, grid_points
from r0fem.data.sheets.blocks import are_serial, find_matrix, is_label
from r0fem.data.sheets.cells import Strip, is_formula, label, spelt
from r0fem.data.sheets.knots import is_knot, read_knots
from r0fem.data.sheets.numbers import is_no_value, is_number
from r0fem.data.sheets.request import Request
from r0fem.data.sheets.selection import how_to_choose, is_total, without_totals
from r0fem.data.sheets.sheet import Sheet
from r0fem.messages import ModelError, quoted

# What R and pandas call a column of row numbers.
_INDEX_NAMES = ("", "x", "index", "unnamed:_0")


def read_matrix(request: Request, given: Sequence[np.ndarray] | None) -> Records:
    """`given` holds the knots of the rows and of the columns, for a matrix whose labels are none."""
    with request.opened([]) as document:
        sheet = find_matrix(document, request)
        if given is not None:
            sheet = _with_numbers_as_header(sheet, given)
        width = max(row.width() for row in (sheet.header, *sheet.rows))
        margin = margin_of(sheet, width, given)
        if margin:
            sheet = without_totals(sheet, [margin - 1])
        down = replace(sheet.strip(margin - 1), name="the rows' labels") if margin else None
        across = header_of(sheet, margin, width) if sheet.header.cells else None
        if given is None:
            knots = _knots_from_labels(sheet, down, across, width - margin, request.date_order)
        else:
            knots = _knots_as_given(sheet, [down, across], given, width - margin, request.date_order)
        cells = values_of(sheet, margin, width)
        values = sheet.notation.numbers(cells, request.missing)
    points = grid_points([along.values for along in knots])
    columns = width - margin

    def remedy_for_repeat(first: int, second: int) -> str:
        rows = sheet.rows
        return how_to_choose(sheet, rows[first // columns], rows[second // columns], range(margin - 1, width))

    return Records(
        [replace(along, values=spread) for along, spread in zip(knots, points, strict=True)],
        values,
        sheet.source,
        where=lambda index: f"row {cells.row_numbers[index]}",
        remedy_for_repeat=remedy_for_repeat,
    )


def values_of(sheet: Sheet, margin: int, width: int) -> Strip:
    """Row after row."""
    cells = [row.cell(index) for row in sheet.rows for index in range(margin, width)]
    row_numbers = [row.number for row in sheet.rows for _ in range(margin, width)]
    return Strip(sheet.source, "the matrix", cells, row_numbers)


def header_of(sheet: Sheet, margin: int, width: int) -> Strip:
    cells = [sheet.header.cell(index) for index in range(margin, width)]
    return Strip(sheet.source, "the header", cells, [sheet.header.number] * len(cells))


def _with_numbers_as_header(sheet: Sheet, given: Sequence[np.ndarray]) -> Sheet:
    """A first row of plain numbers is a header if it is one row too many, and only counts or repeats the knots."""
    top, *rows = sheet.rows
    if not sheet.header.cells and len(rows) == len(given[0]) and _count_or_repeat(top.filled(), given[1]):
        return replace(sheet, header=top, rows=rows)
    return sheet


def _count_or_repeat(cells: Sequence[str | float], knots: np.ndarray) -> bool:
    if len(cells) != len(knots):
        return False
    return are_serial(cells) or list(map(spelt, cells)) == list(map(spelt, knots.tolist()))


def margin_of(sheet: Sheet, width: int, given: Sequence[np.ndarray] | None) -> int:
    """The number of columns on the left that hold no values. The last of them labels the rows."""
    margin = 0
    while margin < width - 1 and _is_margin(sheet, margin):
        margin += 1
    if given is not None and width - margin == len(given[1]) + 1:
        cells = [row.cell(margin) for row in sheet.rows if not is_total(row.cell(margin))]
        if _count_or_repeat(cells, given[0]):
            margin += 1
    return margin


def _is_margin(sheet: Sheet, index: int) -> bool:
    cells = sheet.strip(index).cells
    if not any(is_number(cell) or is_formula(cell) for cell in cells):
        return not all(map(is_no_value, cells))
    if not sheet.header.cells:
        return any(is_knot(cell) and not is_number(cell) for cell in cells)
    name = sheet.header.cell(index)
    if is_label(name) or is_formula(name):
        return False
    if not any(map(is_label, sheet.header.cells)):
        return name == ""
    # Numbers below a word are the rows' knots, unless an earlier column holds those.
    return not any(_holds_knots(sheet, earlier) for earlier in range(index))


def _holds_knots(sheet: Sheet, index: int) -> bool:
    cells = sheet.strip(index).cells
    is_index = label(sheet.header.cell(index)) in _INDEX_NAMES and are_serial(cells)
    return not is_index and any(map(is_knot, cells))


def _knots_from_labels(
    sheet: Sheet, down: Strip | None, across: Strip | None, columns: int, date_order: str | None
) -> list[Knots]:
    """A square matrix may be labelled on one side only."""
    if len(sheet.rows) == columns:
        down = down or across
        across = across or down
    if across is None:
        _ask_for_knots(sheet, "the matrix has no header")
    if down is None:
        _ask_for_knots(sheet, "the rows have no labels")
    for labels in (across, down):
        if not any(is_knot(cell) or is_formula(cell) for cell in labels.cells) or _are_named_serially(labels):
            name = quoted(spelt(labels.cells[-1]))
            _ask_for_knots(sheet, f"there are names such as {name} in {labels.name}, and no knots")
    header = _read(sheet, across, date_order)
    if len(set(header.values)) < columns:
        sheet.fail(across.row_numbers[0], f"a knot is repeated in {across.name}. Give each once.")
    return [_read(sheet, down, date_order), header]


def _are_named_serially(labels: Strip) -> bool:
    return are_serial(labels.cells) and not is_number(labels.cells[0])


def _read(sheet: Sheet, labels: Strip, date_order: str | None) -> Knots:
    knots = read_knots(labels, sheet.notation, date_order)
    if are_serial(labels.cells):
        return replace(knots, kind="serial")
    return knots


def _ask_for_knots(sheet: Sheet, cause: str) -> NoReturn:
    raise ModelError(
        f"{sheet.source}: {cause}. Give the table knots = [...], with the lower end of the group of each of its "
        f"{len(sheet.rows)} rows, in their order."
    )


def _knots_as_given(
    sheet: Sheet, labels: list[Strip | None], given: Sequence[np.ndarray], columns: int, date_order: str | None
) -> list[Knots]:
    """The user's knots, which must fit the matrix and must not contradict knots of its own."""
    if [len(along) for along in given] != [len(sheet.rows), columns]:
        raise ModelError(
            f"{sheet.source}: the matrix has {len(sheet.rows)} rows and {columns} columns of values, but knots has "
            f"{len(given[0])} for the rows and {len(given[1])} for the columns. Give one knot for each, the lower end "
            "of its group; if rows and columns differ, give two lists, as knots = [[0, 20], [0, 10, 20]]."
        )
    for strip, knots in zip(labels, given, strict=True):
        if strip is None or are_serial(strip.cells) or not all(map(is_knot, strip.cells)):
            continue
        differs = read_knots(strip, sheet.notation, date_order).values != knots
        if differs.any():
            index = int(np.argmax(differs))
            strip.fail(index, f"is a knot already, but knots has {knots[index]:g} there. Remove knots, or correct it.")
    down, across = labels
    if down and across and down.cells != across.cells and set(down.cells) == set(across.cells):
        sheet.fail(sheet.header.number, "the columns are in another order than the rows. Put both in that of knots.")
    return [Knots(along) for along in given]
