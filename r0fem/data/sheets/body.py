"""Which rows below a header are data, and whether their cells stand in the right columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from r0fem.data.sheets.cells import Row, is_formula, label, spelt
from r0fem.data.sheets.knots import is_knot
from r0fem.data.sheets.numbers import is_number
from r0fem.data.sheets.sheet import Sheet
from r0fem.messages import notify

# A word such as "Source:", or a mark and then two words. A mark before a knot, as in *85+, starts no note.
_NOTE_START = re.compile(
    r"(?:sources?|notes?|footnotes?|quelle|fuente) ?:|©|(?:[*†‡¹²³]{1,3}|[(\[]?\w[)\]]) ?[^\W\d]+ [^\W\d]",
    re.IGNORECASE,
)
_ANY_DELIMITER = re.compile(r"[;,|\t]| {2}")
_REMARKS = re.compile(r"note|comment|remark|flag|source|status")
# Below a header may stand units, a translation and a line that underlines them.
_MOST_UNIT_ROWS = 3
# So many rows show which columns hold numbers.
_SAMPLE_ROWS = 200


def starts_a_note(row: Row) -> bool:
    return _NOTE_START.match(" ".join(map(spelt, row.filled()))) is not None


def is_decoration(row: Row, header: Row) -> bool:
    """Whether the row is a comment, a line drawn across the table, or the header again."""
    if row.cells == header.cells:
        return True
    first = row.cells[0]
    if not isinstance(first, str) or first[:1].isalnum():
        return False
    return row.is_comment() or all(isinstance(cell, str) and not cell.strip("-=_+| ") for cell in row.cells)


def is_note(row: Row, columns: Sequence[int]) -> bool:
    """Whether the row holds words only, and nothing that could be data for these columns."""
    used = [row.cell(index) for index in columns]
    if all(map(is_knot, used)) or any(map(is_formula, row.cells)):
        return False
    if starts_a_note(row):
        return True
    if any(map(is_knot, used)):
        return False
    # A row that was typed with another delimiter is data, and will be refused.
    pieces = [piece.strip() for cell in row.filled() for piece in _ANY_DELIMITER.split(spelt(cell))]
    if len(pieces) == 1:
        pieces = pieces[0].rsplit(" ", 1)
    return sum(map(is_knot, pieces)) < 2


def without_notes(sheet: Sheet, columns: Sequence[int]) -> Sheet:
    """Leave out decoration, units below the header, and footnotes below the table."""
    rows = [row for row in sheet.rows if not is_decoration(row, sheet.header)]
    while rows and is_note(rows[-1], columns):
        rows.pop()
    for _ in range(_MOST_UNIT_ROWS):
        if rows and is_note(rows[0], columns):
            del rows[0]
    if not rows:
        sheet.fail(sheet.header.number, "there are no rows of numbers below the header. Add the data.")
    return replace(sheet, rows=rows)


def check_widths(sheet: Sheet) -> None:
    """Refuse or warn where a row's cells may have slipped sideways. In a workbook they cannot."""
    if not sheet.notation.delimiter:
        return
    width = sheet.header.width()
    lengths = Counter(len(row.cells) for row in sheet.rows)
    if set(lengths) == {width}:
        return
    for row in sheet.rows:
        if len(row.cells) > width:
            _check_long_row(sheet, row, width)
    unfilled = sheet.header.cells[max(lengths) : width]
    if not all(_REMARKS.search(label(cell)) for cell in unfilled):
        _report_slip(sheet, sheet.rows[0])
        return
    # All rows may end in a delimiter. Between spaces, a longer row is no model for the others.
    usual = max(lengths, key=lambda length: (length >= width, lengths[length]))
    if sheet.notation.delimiter == " ":
        usual = min(usual, width)
    sample = [row for row in sheet.rows if len(row.cells) == usual][:_SAMPLE_ROWS]
    patterns = {_numeric_columns(row, width) for row in sample}
    for row in sheet.rows:
        if len(row.cells) != usual and _numeric_columns(row, width) not in patterns and _may_slip(sheet, row):
            _report_slip(sheet, row)
            return


def _numeric_columns(row: Row, width: int) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(row.cells[:width]) if is_knot(cell))


def _may_slip(sheet: Sheet, row: Row) -> bool:
    """A short row may lack any cell. A long one that ends in blanks may have a number that is cut in two."""
    width = sheet.header.width()
    if len(row.cells) < width:
        return row.width() > 1
    return len(row.cells) > len(sheet.header.cells) and row.width() == width and is_number(row.cells[width - 1])


def _check_long_row(sheet: Sheet, row: Row, width: int) -> None:
    extra = [cell for cell in row.cells[width:] if cell != ""]
    is_remark = sheet.notation.delimiter == " " and not any(map(is_number, extra))
    if extra and not is_remark:
        sheet.fail(
            row.number,
            f"there are {row.width()} cells below a header of {width}. Name every column, also one of row numbers, "
            "and put quotes round cells that hold the delimiter.",
        )


def _report_slip(sheet: Sheet, row: Row) -> None:
    cause = (
        f"there are {len(row.cells)} cells below a header of {sheet.header.width()}, "
        "so some may stand in the wrong column."
    )
    if sheet.notation.delimiter == " ":
        sheet.fail(row.number, f"{cause} Put quotes round names of several words, and a mark such as NA in each gap.")
    notify(f"{sheet.source}, row {row.number}: {cause} Give each row one cell for each column, empty if need be.")
