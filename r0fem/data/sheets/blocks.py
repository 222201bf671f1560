"""Finding a matrix in a file: its block of values, and whatever labels stand above it and to its left."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median_high

from r0fem.data.sheets.body import is_decoration, is_note, starts_a_note
from r0fem.data.sheets.cells import Cell, Row, is_formula, label, spelt
from r0fem.data.sheets.headers import find_sheet
from r0fem.data.sheets.knots import is_knot
from r0fem.data.sheets.numbers import Notation, is_no_value, is_number
from r0fem.data.sheets.pages import Document, Page
from r0fem.data.sheets.request import Request
from r0fem.data.sheets.selection import is_total, selected
from r0fem.data.sheets.sheet import Sheet
from r0fem.messages import ModelError

# As R and pandas number what has no name: 1, X1, V1, [,1] and [1,].
_SERIAL = re.compile(r"(?:[XV]|\[,?|Column ?)?([0-9]{1,9})(?:,?\])?", re.IGNORECASE)
# In the corner, these may be the first value of a matrix that has no labels.
_NOT_AVAILABLE = ("na", "n/a", "nan", "#n/a")
# A caption and a corner, or a corner and "Total".
_WORDS_BESIDE_LABELS = 2
_NO_HEADER = Row(0, [])


def are_serial(cells: Sequence[Cell]) -> bool:
    """Whether the cells only count their places, from 0 or from 1."""
    matches = [_SERIAL.fullmatch(spelt(cell)) for cell in cells]
    numbers = [int(match[1]) for match in matches if match]
    return len(cells) > 1 and numbers in (list(range(len(cells))), list(range(1, len(cells) + 1)))


def is_label(cell: Cell) -> bool:
    return is_knot(cell) or _SERIAL.fullmatch(spelt(cell)) is not None


def find_matrix(document: Document, request: Request) -> Sheet:
    """The matrix with its labels, and without captions, notes and empty columns. Its header may have no cells."""
    if request.rows:
        sheet = find_sheet(document, [list(request.rows)], request.decimal)
        sheet = selected(_without_notes(sheet), request.rows)
        sheet = _without_columns(sheet, [sheet.index(name) for name in request.rows])
    else:
        page = document.page_with(lambda page: any(map(_has_values, page.head)))
        if page is None:
            raise ModelError(f"{document.path}: no matrix was found. It needs two columns of numbers or more.")
        sheet = _without_notes(_below_captions(page, request.decimal))
    sheet = _with_corner(sheet)
    _check_rectangular(sheet)
    return _without_columns(sheet, _unused_columns(sheet))


def _unused_columns(sheet: Sheet) -> list[int]:
    """Those of totals, and those that are empty."""
    rows = [sheet.header, *sheet.rows]
    columns = range(max(row.width() for row in rows))
    filled = [index for index in columns if any(row.cell(index) != "" for row in rows)]
    # The corner may well say "All" or "Mean".
    totals = [index for index in filled[1:] if is_total(sheet.header.cell(index))]
    return [*totals, *set(columns).difference(filled)]


def _has_values(row: Row) -> bool:
    """Whether two numbers stand side by side, as they do not where a row is cut at its decimal commas."""
    are_values = (is_number(cell) or is_formula(cell) for cell in row.filled())
    return not row.is_comment() and any(map(all, pairwise(are_values)))


def _below_captions(page: Page, decimal: str | None) -> Sheet:
    """The first row of labels or values is the top of the matrix. It is never skipped, whatever else it holds."""
    rows = list(page.rows)
    width = median_high(len(row.filled()) for row in page.head if _has_values(row))
    top = next(position for position, row in enumerate(rows) if _is_part(row, width))
    rows[top] = _with_plain_corner(rows[top], rows[top + 1 :])
    naming = next((position for position in range(top) if _names_rows(rows[position], rows[position + 1 :])), None)
    if naming is not None:
        header = rows[naming]
        top = naming + 1
    elif _is_header(rows[top], rows[top + 1 :]):
        header = rows[top]
        top += 1
    elif top > 0 and _names_columns(rows[top - 1], rows[top]):
        header = rows[top - 1]
    else:
        header = _NO_HEADER
    return Sheet(page.source, header, rows[top:], Notation(decimal, page.delimiter, rows[top:]))


def _is_part(row: Row, width: int) -> bool:
    """Whether the row holds labels or values, and is no title. `width` counts the cells of a full row."""
    cells = row.filled()
    count = sum(is_label(cell) or is_formula(cell) for cell in cells)
    if _has_values(row) and len(cells) == width:
        return True
    if row.is_comment() or starts_a_note(row) or not count:
        return False
    if row.width() < width - 1 and not is_label(cells[0]):
        return False
    gaps = sum(map(is_no_value, cells))
    return count + gaps >= max(2, len(cells) - _WORDS_BESIDE_LABELS) or (count == len(cells) and row.width() >= width)


def _with_plain_corner(row: Row, below: list[Row]) -> Row:
    """A corner such as X1 looks like a label. It is none if the rest of the row repeats the first column."""
    corner = row.cells[0]
    if is_label(corner) and not is_number(corner) and row.filled()[1:] == _first_column(below):
        return Row(row.number, ["", *row.cells[1:]])
    return row


def _first_column(rows: list[Row]) -> list[Cell]:
    return [row.cells[0] for row in rows if _has_values(row)]


def _is_header(row: Row, below: list[Row]) -> bool:
    """Whether the top row holds labels, and not values."""
    labels = [cell for cell in row.cells if is_label(cell)]
    # A row of values has one label at most, which may follow its number.
    if not all(map(is_number, labels[-1:] + labels[2:])):
        return True
    start = next(index for index, cell in enumerate(row.cells) if is_label(cell) or is_formula(cell))
    if not below:
        return start > 0
    if start == 0:
        # R's write.table leaves out the corner. Then the header repeats the first column.
        return labels == _first_column(below) and row.width() == below[0].width() - 1
    # Otherwise a header has a corner: a blank above the rows' labels, or a word above their knots.
    under_corner = [other.cell(start - 1) for other in below]
    if row.cells[start - 1] == "":
        return any(cell != "" for cell in under_corner)
    if label(row.cells[start - 1]) in _NOT_AVAILABLE:
        return labels == under_corner
    return any(map(is_label, under_corner))


def _names_rows(row: Row, below: list[Row]) -> bool:
    """Whether most of the row's cells stand in the first column too, as the names round a square matrix do."""
    names = set(row.filled())
    repeated = names.intersection(other.cells[0] for other in below[: len(names) + _WORDS_BESIDE_LABELS])
    return len(repeated) > max(1, len(names) / 2)


def _names_columns(row: Row, values: Row) -> bool:
    """Whether a row just above the values has a word for each of their columns."""
    numbers = sum(map(is_number, values.cells))
    return values.width() - 1 <= row.width() <= values.width() + 1 and len(row.filled()) >= max(numbers - 1, 2)


def _without_notes(sheet: Sheet) -> Sheet:
    rows = [row for row in sheet.rows if not is_decoration(row, _NO_HEADER)]
    while rows and _is_caption(rows[-1]):
        rows.pop()
    while rows and _is_caption(rows[0]):
        del rows[0]
    if not rows:
        sheet.fail(sheet.header.number, "there are no rows below the header. Add the data.")
    return replace(sheet, rows=rows)


def _is_caption(row: Row) -> bool:
    return is_note(row, range(len(row.cells))) and not all(map(is_no_value, row.cells))


def _with_corner(sheet: Sheet) -> Sheet:
    """Line the header up with the right end of the rows, where its corner is absent or is several words."""
    cells = sheet.header.cells[: sheet.header.width()]
    excess = len(cells) - max(row.width() for row in sheet.rows)
    if not cells or not sheet.notation.delimiter:
        return sheet
    if excess == -1 and cells[0] != "" and (is_label(cells[0]) or len(cells) == len(sheet.rows)):
        cells = ["", *cells]
    elif excess > 0 and sheet.notation.delimiter == " " and not any(map(is_label, cells[:excess])):
        cells = cells[excess:]
    return replace(sheet, header=Row(sheet.header.number, cells))


def _check_rectangular(sheet: Sheet) -> None:
    first = sheet.header if sheet.header.cells else sheet.rows[0]
    for row in sheet.rows:
        is_short = bool(sheet.notation.delimiter) and len(row.cells) < first.width()
        if is_short or row.width() > len(first.cells):
            sheet.fail(
                row.number,
                f"there are {row.width()} cells, but the header or first row, row {first.number}, has {first.width()}. "
                "Give all rows of a matrix one length, and keep one matrix in a file or a sheet.",
            )


def _without_columns(sheet: Sheet, unused: Sequence[int]) -> Sheet:
    dropped = set(unused)

    def narrowed(row: Row) -> Row:
        return Row(row.number, [cell for index, cell in enumerate(row.cells) if index not in dropped])

    return replace(sheet, header=narrowed(sheet.header), rows=[narrowed(row) for row in sheet.rows])
