"""Keeping the rows that the user asks for, and leaving out totals."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from r0fem.data.sheets.cells import Cell, Row, is_formula, label, spelt
from r0fem.data.sheets.numbers import FORMULA_REMEDY, is_number, unmarked
from r0fem.data.sheets.sheet import Sheet
from r0fem.messages import notify, quoted, suggestion

# For each column that is named, the values of the rows to keep.
Wanted = Mapping[str, Sequence[Cell]]

_TOTAL = re.compile(
    r"(?:grand_|sub-?_?)?total(?:s|e|t|_.*)?|all(?:_ages|_age_groups|_persons)?|sum|overall|mean|average|ann(?:ual)?"
    r"|insgesamt|gesamt|summe|zusammen|ensemble|totaal|razem|ogółem|celkem|всего|итого|σύνολο|合計|総数|合计|总计|합계"
)
_UNKNOWN = re.compile(r"(?:age_)?(?:unk|unknown|not_stated|not_known|unspecified)(?:_age)?|unbekannt|inconnu|不詳")


def selected(sheet: Sheet, wanted: Wanted) -> Sheet:
    """The rows that have one of the wanted values in each of those columns."""
    kept: Sequence[int] = range(len(sheet.rows))
    for name, values in wanted.items():
        strip = sheet.strip(sheet.index(name))
        cells = _filled_down(strip.cells)
        present = list(dict.fromkeys(cells[index] for index in kept))
        for formula in filter(is_formula, present):
            strip.fail(cells.index(formula), FORMULA_REMEDY)
        matches = {cell for value in values for cell in matching(sheet, name, value, present)}
        kept = [index for index in kept if cells[index] in matches]
        for before, after in pairwise(kept):
            if after == before + 2 and cells[before + 1] == "":
                notify(f"{strip.about(before + 1)} is blank, so the row is left out. Fill it in if the row belongs.")
                break
    return replace(sheet, rows=[sheet.rows[index] for index in kept])


def _filled_down(cells: Sequence[Cell]) -> Sequence[Cell]:
    """Where a name stands only at the top of each block, as in merged cells, give it to the whole block."""
    has_neighbours = any(upper != "" and lower != "" for upper, lower in pairwise(cells))
    if cells[0] == "" or has_neighbours:
        return cells
    filled = list(cells)
    for index in range(1, len(filled)):
        if filled[index] == "":
            filled[index] = filled[index - 1]
    return filled


def matching(sheet: Sheet, name: str, value: Cell, present: list[Cell]) -> list[Cell]:
    found = [cell for cell in present if is_same(cell, value)]
    if not found:
        remedy = suggestion(spelt(value), map(spelt, present))
        sheet.fail(sheet.header.number, f"no row has {quoted(spelt(value))} in column {quoted(name)}. {remedy}")
    return found


def is_same(cell: Cell, value: Cell) -> bool:
    """Text matches in any letter case and with a footnote mark, and a number however it is written."""
    text = spelt(cell)
    if label(value) in (label(text), label(unmarked(text))):
        return True
    try:
        return not isinstance(value, str) and float(text) == value
    except ValueError:
        return False


def is_total(cell: Cell) -> bool:
    return _is_word(_TOTAL, cell)


def is_unknown(cell: Cell) -> bool:
    return _is_word(_UNKNOWN, cell)


def _is_word(words: re.Pattern[str], cell: Cell) -> bool:
    if not isinstance(cell, str) or not cell[:1].isalpha():
        return False
    return words.fullmatch(label(unmarked(cell).rstrip(":"))) is not None


def without_totals(sheet: Sheet, inputs: Sequence[int]) -> Sheet:
    """Leave out the rows that sum others and, with a warning, those whose input is "unknown"."""
    rows = sheet.rows
    for index in inputs:
        column = [row.cell(index) for row in rows]
        cells = {cell for cell in column if isinstance(cell, str) and not cell[:1].isdigit()}
        unknown = set(filter(is_unknown, cells))
        if unknown:
            row = next(row for row in rows if row.cell(index) in unknown)
            notify(f"{sheet.source}, row {row.number}: {quoted(row.cell(index))} is no knot, so the row is left out.")
        dropped = unknown | set(filter(is_total, cells))
        if dropped or "" in cells:
            rows = [row for row in rows if row.cell(index) not in dropped and not _is_total_beside_blank(row, index)]
    rows = _without_named_total(rows)
    if not rows:
        sheet.fail(sheet.header.number, "there are only totals below the header. Add the data.")
    return replace(sheet, rows=rows)


def _is_total_beside_blank(row: Row, index: int) -> bool:
    return row.cell(index) == "" and is_total(row.filled()[0])


def _without_named_total(rows: list[Row]) -> list[Row]:
    """A list of places may start or end with their total. Many rows of one such name are a group, as of both sexes."""
    for end in (-1, 0):
        if len(rows) > 2 and is_total(rows[end].filled()[0]):
            others = [row for row in rows if row.filled()[0] != rows[end].filled()[0]]
            if len(others) == len(rows) - 1:
                return others
    return rows


def how_to_choose(sheet: Sheet, first: Row, second: Row, used: Sequence[int]) -> str:
    """The remedy for two rows that claim one place: a column, not among those `used`, that tells them apart."""
    named = [index for index in range(sheet.header.width()) if index not in used and sheet.header.cells[index] != ""]
    differing = [index for index in named if first.cell(index) != second.cell(index)]
    if not differing:
        return "Give each knot once."

    def kinds(index: int) -> tuple[int, bool]:
        return len({row.cell(index) for row in sheet.rows}), is_number(first.cell(index))

    index = min(differing, key=kinds)
    example = f'rows = {{ "{spelt(sheet.header.cells[index])}" = "{spelt(first.cell(index))}" }}'
    return f"If the file holds several tables, choose one, as with {example}. Otherwise give each knot once."
