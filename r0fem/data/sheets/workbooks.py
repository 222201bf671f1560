"""From the sheets of an .xlsx workbook to rows of cells."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from r0fem.data.sheets.cells import Cell, Row, clean
from r0fem.data.text import MAX_DATA_BYTES
from r0fem.messages import ModelError

if TYPE_CHECKING:
    import openpyxl
    from openpyxl.cell.read_only import ReadOnlyCell

_FORMULA_TAG = re.compile(rb"<(?:\w{1,20}:)?f[ >/]")
_TO_BE_COMPUTED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
# The parts of a number format that are no codes: locales, colours and literal text.
_NO_CODES = re.compile(r'\[[^\]]{0,40}\]|"[^"]{0,40}"')


class Workbook:
    """A workbook whose sheets are read when they are asked for."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._data = path.read_bytes()
        with self._reading(), zipfile.ZipFile(io.BytesIO(self._data)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_DATA_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_DATA_BYTES / 1e6:g} MB")
            self._values = self._load(data_only=True)
            parts = archive.namelist()
            self._has_formulas = any(_FORMULA_TAG.search(archive.read(part)) for part in parts if "sheets/" in part)
            # A library that writes formulas cannot compute them. It stores 0, and asks for them to be computed.
            self._is_stale = any(_TO_BE_COMPUTED.search(archive.read(part)) for part in parts if "workbook" in part)
        self.names: list[str] = [sheet.title for sheet in self._values.worksheets]

    def rows(self, name: str) -> Iterator[Row]:
        """The rows that are not empty. A formula with no computed value is its own text, so it is never a blank."""
        with self._reading():
            stored = [list(row) for row in self._values[name].iter_rows()]
            rows = [Row(number, [_cell(cell) for cell in row]) for number, row in enumerate(stored, 1)]
            formulas = self._formulas_of(name)
        are_placeholders = self._is_stale and not any(stored[row][column].value for row, column in formulas)
        for (row, column), formula in formulas.items():
            cell = stored[row][column]
            # A formula that gave empty text has no value either, but has a type.
            if are_placeholders or (cell.value is None and cell.data_type == "n"):
                rows[row].cells[column] = formula
        yield from (row for row in rows if row.filled())

    def _formulas_of(self, name: str) -> dict[tuple[int, int], str]:
        if not self._has_formulas:
            return {}
        formulas = {}
        for row, cells in enumerate(self._formulas[name].iter_rows()):
            for column, cell in enumerate(cells):
                if cell.data_type == "f":
                    formulas[row, column] = cell.value if isinstance(cell.value, str) else "=..."
        return formulas

    @cached_property
    def _formulas(self) -> "openpyxl.Workbook":
        return self._load(data_only=False)

    def _load(self, data_only: bool) -> "openpyxl.Workbook":
        import openpyxl

        book = openpyxl.load_workbook(io.BytesIO(self._data), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            # Some writers state a size that is too small.
            sheet.reset_dimensions()
        return book

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """openpyxl warns of styles that it lacks, and a damaged file makes it raise errors of any kind."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except Exception as error:
            cause = f"this is not a readable workbook ({error})"
            raise ModelError(f"{self._path}: {cause}. Save it as .xlsx or CSV.") from None


def _cell(cell: "ReadOnlyCell") -> Cell:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date):
        return _date(value, cell.number_format)
    return clean(str(value))


def _date(value: datetime.date, number_format: str) -> str:
    """A date in ISO 8601. One that is shown as Jan-19 is a month, although its first day is stored."""
    shows_day = "d" in _NO_CODES.sub("", number_format).casefold()
    if value.day == 1 and not shows_day:
        return f"{value.year:04}-{value.month:02}"
    return value.isoformat().removesuffix("T00:00:00")
