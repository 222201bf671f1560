"""Columns of numbers from CSV files and spreadsheets, as people save them. What is ambiguous is refused."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from r0fem.data.text import MAX_DATA_BYTES, check_file, read_text
from r0fem.messages import ModelError, quoted, suggestion

Cell = str | float
Row = tuple[int, list[Cell]]
_DELIMITERS = ("\t", ";", ",", "|", " ")
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_NOTATIONS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(rf"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}")
_GROUP = re.compile(r"([0-9.,]+) ?(?:\+|(?:-|to) ?[0-9.,]+|(?:and|or) (?:over|older|more))(?: ?(?:y|yrs?|years?))?")


def label(cell: Cell) -> str:
    """A header without its letter case and stray spaces."""
    return re.sub(r"[\s_]+", "_", _clean(str(cell)).casefold())


def _clean(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\u200b-\u200f\ufeff]", "", re.sub("[−–‑]", "-", text))
        text = re.sub(r"\s", " ", unicodedata.normalize("NFC", text))
    return text.strip()


@dataclass(frozen=True)
class Sheet:
    """A header and the rows below it, each with its row number in the file."""

    path: Path
    header: Row
    rows: list[Row]
    delimiter: str = ""
    decimal: str | None = None

    def fail(self, row: int, cause: str) -> NoReturn:
        raise ModelError(f"{self.path}, row {row}: {cause}")

    @cached_property
    def _is_plain(self) -> bool:
        """Whether commas only ever separate cells, so that a point is a decimal mark."""
        commas = any("," in str(cell) for _, cells in self.rows for cell in cells)
        return self.delimiter == "," and self.decimal != "," and not commas

    def index(self, name: str) -> int:
        number, cells = self.header
        found = [index for index, cell in enumerate(cells) if label(cell) == label(name)]
        exact = [index for index in found if cells[index] == name]
        if len(exact or found) > 1:
            self.fail(number, f"two columns are called {quoted(name)}. Rename one.")
        return (exact or found)[0]

    def column(self, index: int, knots: bool = False) -> np.ndarray:
        name = self.header[1][index] if index < len(self.header[1]) else ""
        cells = [(number, cells[index] if index < len(cells) else "") for number, cells in self.rows]
        return self.numbers(cells, f"column {quoted(name)}", knots)

    def numbers(self, cells: list[tuple[int, Cell]], place: str, knots: bool = False) -> np.ndarray:
        """Read cells in one notation. Among `knots`, a group such as 0-4 or 85+ stands for its lower end."""
        if knots:
            cells = [(number, _lower_end(cell)) for number, cell in cells]
        texts = [(number, cell) for number, cell in cells if isinstance(cell, str)]
        if self._is_plain and all(_PLAIN.fullmatch(cell) for _, cell in texts):
            mark = "."
        else:
            mark = self._decimal_mark(texts, place)
        values = np.array([_number(cell, mark) for _, cell in cells])
        for index in np.flatnonzero(~np.isfinite(values))[:1]:
            self.fail(cells[index][0], f"{quoted(cells[index][1])} in {place} is not finite. Put a number there.")
        return values

    def _decimal_mark(self, texts: list[tuple[int, str]], place: str) -> str:
        marks = {self.decimal} if self.decimal else set(_NOTATIONS)
        for number, text in texts:
            fitting = _marks(text)
            if not fitting:
                cause = f"{quoted(text)} in {place} is not a number" if text else f"{place} has a gap"
                self.fail(number, f"{cause}. Put a number there, or remove the row.")
            if not marks & fitting:
                self.fail(number, f"{quoted(text)} in {place} has another decimal mark than expected. Use one mark.")
            marks &= fitting
        doubtful = next((item for item in texts if re.search("[.,]", item[1])), None)
        if len(marks) == 1 or doubtful is None:
            return max(marks)
        # Like 1,234 or 1.234: the rest of the file may tell.
        elsewhere = [_marks(cell) for _, cells in self.rows for cell in cells if isinstance(cell, str)]
        told = {max(fitting) for fitting in elsewhere if len(fitting) == 1}
        if len(told) == 1:
            return max(told)
        if not told and "." in doubtful[1] and self.delimiter in (",", " "):
            return "."
        self.fail(
            doubtful[0],
            f"{quoted(doubtful[1])} in {place} is ambiguous: its mark may set off decimals or thousands. "
            'Give the table decimal = "." or decimal = ",", or save the numbers without thousands separators.',
        )


def _marks(text: str) -> set[str]:
    """The decimal marks with which the text is a number."""
    return {mark for mark, pattern in _NOTATIONS.items() if pattern.fullmatch(text)}


def _number(cell: Cell, mark: str) -> float:
    if not isinstance(cell, str):
        return cell
    try:
        return float(
            cell if mark == "." and _PLAIN.fullmatch(cell) else re.sub(rf"[^-+0-9eE{mark}]", "", cell).replace(",", ".")
        )
    except ValueError:
        return np.nan


def _lower_end(cell: Cell) -> Cell:
    group = _GROUP.fullmatch(cell.casefold()) if isinstance(cell, str) else None
    return group[1] if group else cell


def is_knot(cell: Cell) -> bool:
    cell = _lower_end(cell)
    return not isinstance(cell, str) or bool(_marks(cell))


def read_sheet(path: Path, headers: Sequence[Sequence[str]] | None, decimal: str | None = None) -> Sheet:
    """Find the header: a row with all the names of one of `headers`, or for None, a matrix's row of knots."""
    names: list[str] = []
    found = []
    for delimiter, rows in _readings(path):
        position = _matrix_header(rows) if headers is None else _named_header(rows, headers)
        if position is not None:
            found.append(Sheet(path, rows[position], rows[position + 1 :], delimiter, decimal))
            if delimiter:
                break
        texts = ([str(cell) for cell in cells if cell != "" and not is_knot(cell)] for _, cells in rows[:100])
        names = max([names, *texts], key=len) if delimiter != " " or not names else names
    if len(found) > 1:
        raise ModelError(f"{path}: {len(found)} worksheets hold such a table. Keep one in the workbook.")
    if found:
        return _checked(found[0])
    if headers is None or not names:
        raise ModelError(f"{path}: no table was found. It needs a header, and two columns (a matrix, three) or more.")
    missing = next((name for name in headers[0] if label(name) not in map(label, names)), headers[0][0])
    raise ModelError(f"{path}: the header has no column {quoted(missing)}. {suggestion(missing, names)}")


def _named_header(rows: list[Row], headers: Sequence[Sequence[str]]) -> int | None:
    for position, (_, cells) in enumerate(rows[:100]):
        if any(set(map(label, names)) <= set(map(label, cells)) for names in headers):
            return position
    return None


def _matrix_header(rows: list[Row]) -> int | None:
    """The first row that is about as wide as the numbers. What it holds is checked later, never skipped."""
    width = max((len(cells) for _, cells in rows if all(map(is_knot, cells[1:]))), default=0)
    wide = (position for position, (_, cells) in enumerate(rows) if len(cells) >= max(width - 1, 3))
    return next(wide, None) if width > 2 else None


def _checked(sheet: Sheet) -> Sheet:
    number, header = sheet.header
    if not sheet.rows:
        sheet.fail(number, "there are no rows below the header. Add the data.")
    for number, cells in sheet.rows:
        if len(cells) > len(header):
            sheet.fail(
                number,
                f"there are {len(cells)} cells below a header of {len(header)}. "
                "Name every column, and put quotes round numbers that hold the delimiter.",
            )
    if label(first := sheet.rows[-1][1][0]) in ("total", "sum", "all", "grand_total"):
        sheet.fail(number, f"{quoted(first)} is a total, and would be read as data. Remove the row.")
    return sheet


def _readings(path: Path) -> Iterator[tuple[str, list[Row]]]:
    """The ways to read the file as rows: one for each delimiter, or one for each worksheet."""
    check_file(path, MAX_DATA_BYTES)
    with path.open("rb") as file:
        signature = file.read(4)
    if signature == b"\xd0\xcf\x11\xe0":
        raise ModelError(f"{path}: this is an old Excel workbook. Save it as .xlsx or CSV.")
    if signature == b"PK\x03\x04":
        yield from (("", _filled(rows)) for rows in _worksheets(path))
        return
    text = read_text(path)
    for delimiter in _DELIMITERS:
        if delimiter in text:
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            try:
                yield delimiter, _filled([(reader.line_num, list(cells)) for cells in reader])
            except csv.Error as error:
                raise ModelError(f"{path}, row {reader.line_num}: {error}. Look for an unclosed quote.") from None


def _filled(rows: list[Row]) -> list[Row]:
    """Drop empty rows, comments, empty cells at the end of a row, and empty columns on the left."""
    kept = []
    for number, raw in rows:
        cells = [_clean(cell) if isinstance(cell, str) else cell for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if cells and not re.match(r"#( |$)|sep=", str(cells[0])):
            kept.append((number, cells))
    while kept and all(cells[0] == "" for _, cells in kept):
        kept = [(number, cells[1:]) for number, cells in kept]
    return kept


def _worksheets(path: Path) -> list[list[Row]]:
    import zipfile

    import openpyxl

    def cell(value: Any) -> Cell:
        number = isinstance(value, int | float) and not isinstance(value, bool)
        return float(value) if number else "" if value is None else str(value)

    try:
        with path.open("rb") as file:
            if sum(item.file_size for item in zipfile.ZipFile(file).infolist()) > MAX_DATA_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_DATA_BYTES / 1e6:g} MB")
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            for sheet in sheets:
                sheet.reset_dimensions()
            return [[(number, list(map(cell, row))) for number, row in enumerate(sheet.values, 1)] for sheet in sheets]
    except Exception as error:
        raise ModelError(f"{path}: this is not a readable workbook ({error}). Save it as .xlsx or CSV.") from None
