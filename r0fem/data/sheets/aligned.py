"""Columns that are lined up with spaces. Their places tell what counting words cannot: where a name has two words,
where a cell is blank, and where a remark follows."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress, pairwise

from r0fem.data.sheets.body import is_decoration, starts_a_note
from r0fem.data.sheets.cells import Cell, Row, clean
from r0fem.data.sheets.knots import is_knot
from r0fem.data.sheets.numbers import is_number
from r0fem.data.sheets.sheet import is_called

_BLANK_OR_INK = bytes(code != ord(" ") for code in range(256))


@dataclass(frozen=True)
class _Span:
    """A run of character positions, with ink in the header, in the data, or in both."""

    start: int
    end: int
    is_named: bool
    has_data: bool

    def is_whole(self) -> bool:
        return self.is_named and self.has_data


@dataclass(frozen=True)
class _Column:
    """What a span holds: a name, which may be blank, and its distinct cells."""

    name: str
    cells: set[str]
    is_asked_for: bool

    def has_a_word_for_each(self) -> bool:
        """Whether every cell has as many words as the name."""
        return all(len(cell.split()) == len(self.name.split()) for cell in self.cells)

    def may_be_several(self) -> bool:
        return " " in self.name and not self.is_asked_for and self.has_a_word_for_each()

    def has_several_numbers(self) -> bool:
        crowded = (cell for cell in self.cells if " " in cell and (is_number(cell) or not is_knot(cell)))
        return any(sum(map(is_number, cell.split())) > 1 for cell in crowded)


def holds_data(row: Row) -> bool:
    """Whether the row has words enough for a knot and a value."""
    return sum(map(is_knot, row.cells)) > 1 and not starts_a_note(row) and not row.is_comment()


def realigned(lines: list[str], header: Row, rows: list[Row], names: Sequence[str]) -> tuple[Row, list[Row]]:
    """The header and rows, which come as words, cut at the blanks that all share. If they do not line up, as words."""
    as_words = Row(header.number, [word for word in header.cells if word != "#"]), rows
    title = re.sub("^ *#+", lambda marks: " " * len(marks[0]), lines[header.number - 1].expandtabs())
    body = _body(header, rows)
    texts = [lines[row.number - 1].expandtabs() for row in body]
    spans = _columns(title, texts)
    cut_header = _cut(title, spans)
    cut_rows = [_cut(text, spans) for text in texts]
    columns = []
    for index, name in enumerate(cut_header):
        is_asked_for = any(is_called(name, wanted) for wanted in names)
        columns.append(_Column(str(name), {str(row[index]) for row in cut_rows}, is_asked_for))
    if '"' in title or not _line_up(spans, columns):
        return as_words
    width = Row(header.number, cut_header).width()
    by_number = {row.number: Row(row.number, cells[:width]) for row, cells in zip(body, cut_rows, strict=True)}
    others = [row for row in rows if row.cells != header.cells]
    return Row(header.number, cut_header[:width]), [by_number.get(row.number, row) for row in others]


def _body(header: Row, rows: list[Row]) -> list[Row]:
    """The rows from the first of data to the last. Units and footnotes need not keep to the columns."""
    first = next((index for index, row in enumerate(rows) if holds_data(row)), 0)
    last = next((index for index in reversed(range(len(rows))) if holds_data(rows[index])), 0)
    return [row for row in rows[first : last + 1] if not is_decoration(row, header)]


def _ink(texts: Iterable[str]) -> set[int]:
    """The positions at which any of the texts has a sign."""
    patterns = {text.encode("ascii", "replace").translate(_BLANK_OR_INK) for text in texts}
    return {position for pattern in patterns for position, is_ink in enumerate(pattern) if is_ink}


def _columns(title: str, texts: list[str]) -> list[_Span]:
    """The runs of ink, joined where they are parts of one column."""
    named = _ink([title])
    data = _ink(texts)
    inked = named | data
    starts = sorted(position for position in inked if position - 1 not in inked)
    ends = sorted(position + 1 for position in inked if position + 1 not in inked)
    spans: list[_Span] = []
    for start, end in zip(starts, ends, strict=True):
        run = range(start, end)
        span = _Span(start, end, is_named=not named.isdisjoint(run), has_data=not data.isdisjoint(run))
        if spans and _belong_together(spans[-1], span, title):
            left = spans.pop()
            span = _Span(left.start, end, left.is_named or span.is_named, left.has_data or span.has_data)
        spans.append(span)
    return spans


def _belong_together(left: _Span, right: _Span, title: str) -> bool:
    """Runs a single blank apart do, if one lacks a name or data, or if their names make up a band such as 0 to 4."""
    if right.start > left.end + 1:
        return False
    if not left.is_whole() or not right.is_whole():
        return True
    name = clean(title[left.start : right.end])
    return is_knot(name) and not is_knot(clean(title[right.start : right.end]))


def _cut(text: str, spans: list[_Span]) -> list[Cell]:
    return [clean(text[span.start : span.end]) for span in spans]


def _line_up(spans: list[_Span], columns: list[_Column]) -> bool:
    """Whether the spans are the table's columns, and no accident of words that single spaces part."""
    named = [column for column in columns if column.name]
    if len(named) < 2 or any(column.is_asked_for and column.cells == {""} for column in named):
        return False
    # Numbers with no name are row numbers on the left, and anywhere else a sign that the header is out of line.
    if any(is_number(cell) for column in columns[1:] if not column.name for cell in column.cells):
        return False
    if any(column.may_be_several() for column in named) and all(column.has_a_word_for_each() for column in named):
        return False
    # One blank from its neighbour, or with a wide blank inside, a column may well be two that ran together.
    is_cramped = [any("  " in cell for cell in column.cells) for column in columns]
    for index, (left, right) in enumerate(pairwise(spans)):
        if right.start == left.end + 1:
            is_cramped[index] = is_cramped[index + 1] = True
    if any(is_cramped) and any(column.cells == {""} for column in named):
        return False
    return not any(column.name and column.has_several_numbers() for column in compress(columns, is_cramped))
