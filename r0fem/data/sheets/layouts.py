"""Tables with a column for each quantity, or a row for each."""

from collections.abc import Sequence
from dataclasses import replace

from r0fem.data.records import Records
from r0fem.data.sheets.body import check_widths, without_notes
from r0fem.data.sheets.cells import Cell, Row, Strip, is_formula, spelt
from r0fem.data.sheets.headers import find_sheet
from r0fem.data.sheets.knots import is_knot, read_knots
from r0fem.data.sheets.numbers import is_number
from r0fem.data.sheets.pages import Document
from r0fem.data.sheets.request import Request
from r0fem.data.sheets.selection import how_to_choose, is_total, selected, without_totals
from r0fem.data.sheets.sheet import Sheet
from r0fem.messages import notify, quoted

_MONTHS = 12


def read_columns(request: Request, inputs: Sequence[Sequence[str]], output: str) -> Records:
    """Each input is one column, or the columns that hold the year, the month and the day of a date."""
    names = [*(name for parts in inputs for name in parts), output]
    with request.opened(names) as document:
        sheet = find_sheet(document, [names], request.decimal)
        used = [sheet.index(name) for name in names]
        sheet = without_notes(sheet, used)
        check_widths(sheet)
        sheet = without_totals(selected(sheet, request.rows), used[:-1])
        knots = []
        for parts in inputs:
            strip = joined([sheet.strip(sheet.index(name)) for name in parts])
            order = "ymd"[: len(parts)] if len(parts) > 1 else request.date_order
            knots.append(read_knots(strip, sheet.notation, order))
        if [output] in inputs:
            values = knots[inputs.index([output])].values
        else:
            values = sheet.notation.numbers(sheet.strip(used[-1]), request.missing)
    return Records(
        knots,
        values,
        sheet.source,
        where=lambda index: f"row {sheet.rows[index].number}",
        remedy_for_repeat=lambda first, second: how_to_choose(sheet, sheet.rows[first], sheet.rows[second], used),
    )


def joined(strips: list[Strip]) -> Strip:
    if len(strips) == 1:
        return strips[0]
    cells = ["/".join(map(spelt, parts)) for parts in zip(*(strip.cells for strip in strips), strict=True)]
    return replace(strips[0], name="the columns of the date", cells=cells)


def read_rows(request: Request, inputs: Sequence[str], output: str) -> Records:
    """The first input heads the column of the quantities' names, and its row, the header, holds the knots."""
    with request.opened([*inputs, output]) as document:
        sheet, quantities, described = find_quantities(document, request, inputs, output)
        columns = knot_columns(sheet, quantities[-1], described)
        strips = [across(sheet, row, columns) for row in (sheet.header, *quantities)]
        knots = [read_knots(strip, sheet.notation, request.date_order) for strip in strips[:-1]]
        values = sheet.notation.numbers(strips[-1], request.missing)
    return Records(knots, values, sheet.source, where=lambda index: f"column {columns[index] + 1}")


def find_quantities(
    document: Document, request: Request, inputs: Sequence[str], output: str
) -> tuple[Sheet, list[Row], list[int]]:
    """The sheet, the rows of the further inputs and of the output, and the columns that describe a row."""
    sheet = find_sheet(document, [inputs[:1]], request.decimal)
    if not sheet.rows:
        sheet.fail(sheet.header.number, "there are no rows below the header. Add the data.")
    sheet = selected(sheet, request.rows)
    quantities = [_quantity(sheet, inputs[0], name) for name in (*inputs[1:], output)]
    check_widths(replace(sheet, rows=quantities))
    return sheet, quantities, [sheet.index(name) for name in (inputs[0], *request.rows)]


def _quantity(sheet: Sheet, column: str, name: str) -> Row:
    """The one row that has this name in that column."""
    index = sheet.index(column)
    named = replace(sheet, rows=[row for row in sheet.rows if row.cell(index) != ""] or sheet.rows)
    first, *others = selected(named, {column: [name]}).rows
    if others:
        described = [index for index, cell in enumerate(sheet.header.cells) if is_knot(cell)]
        remedy = how_to_choose(sheet, first, others[0], [index, *described])
        sheet.fail(others[0].number, f"{quoted(name)} is repeated from row {first.number}. {remedy}")
    return first


def knot_columns(sheet: Sheet, values: Row, described: Sequence[int]) -> list[int]:
    """The columns from the header's first knot to its last. Those before describe a row, and those after sum it."""
    header = sheet.header
    others = [index for index in range(max(header.width(), values.width())) if index not in described]
    others = [index for index in others if not is_total(header.cell(index))]
    others = [index for index in others if header.cell(index) != "" or values.cell(index) != ""]
    at_knots = [index for index in others if is_knot(header.cell(index)) or is_formula(header.cell(index))]
    if not at_knots:
        sheet.fail(header.number, 'the header holds no numbers, bands or dates, as layout = "rows" needs. Add them.')
    if not _are_all_months([header.cells[index] for index in at_knots]):
        for index in others:
            is_next_to_knots = index == at_knots[0] - 1 or index > at_knots[-1]
            if is_next_to_knots and is_number(values.cell(index)):
                notify(
                    f"{sheet.source}, row {header.number}: {quoted(header.cell(index))} is no knot, so its column is "
                    "left out. If it is one, write it as 0-4 or 85+."
                )
    return [index for index in others if at_knots[0] <= index <= at_knots[-1]]


def _are_all_months(cells: list[Cell]) -> bool:
    return len(cells) == _MONTHS and all(spelt(cell).isalpha() for cell in cells)


def across(sheet: Sheet, row: Row, columns: list[int]) -> Strip:
    name = "the header" if row is sheet.header else "that row"
    return Strip(sheet.source, name, [row.cell(index) for index in columns], [row.number] * len(columns))
