"""From text to rows of cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from r0fem.data.sheets.cells import Cell, Row, clean
from r0fem.data.sheets.knots import is_knot
from r0fem.messages import ModelError

_WORD = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
# So many characters are cut into lines at a time.
_STRETCH = 1_000_000


def lines_of(text: str) -> Iterator[str]:
    """Each with its end. They are cut as they are needed, so a long file is never held twice."""

    def stretches() -> Iterator[io.StringIO]:
        start = 0
        while start < len(text):
            end = text.find("\n", start + _STRETCH) + 1 or len(text)
            yield io.StringIO(text[start:end])
            start = end

    return chain.from_iterable(stretches())


def split_at(delimiter: str, text: str, source: str) -> Iterator[Row]:
    """The rows that are not empty, with quotes as in RFC 4180."""
    tidy = str.strip if text.isascii() else clean
    reader = csv.reader(lines_of(text), delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for raw in reader:
            if reader.line_num > number and _swallows_rows(raw, delimiter):
                raise ModelError(
                    f'{source}, row {number}: a quotation mark (") opens here and runs on to row {reader.line_num}, '
                    "so rows would be lost. Remove the mark, or close it in the same row."
                )
            cells: list[Cell] = list(map(tidy, raw))
            if any(cells):
                yield Row(number, cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f'{source}, row {number}: {error}. Look for a quotation mark (") that is left open.') from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what looks like a row of data, and not a note or a long name."""
    for cell in cells:
        if "\n" not in cell:
            continue
        for line in cell.split("\n"):
            pieces = line.split(delimiter)
            knots = sum(is_knot(clean(piece).strip('"')) for piece in pieces)
            if knots > 1 or (knots == 1 and len(pieces) >= max(len(cells), 2)):
                return True
    return False


def split_at_spaces(lines: Iterable[str]) -> Iterator[Row]:
    """The words of each line that has any. Words in quotes stay together."""
    for number, line in enumerate(lines, 1):
        cells: list[Cell]
        if line.isascii() and '"' not in line:
            cells = list(line.split())
        else:
            cells = [clean(in_quotes or word) for in_quotes, word in _WORD.findall(line.removesuffix("\n"))]
        if any(cells):
            yield Row(number, cells)
