"""Cells, and the rows and strips that they stand in."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np

from r0fem.messages import ModelError, quoted

# Only a workbook has cells that are numbers already. An empty cell is "".
Cell = str | float

_INVISIBLE = re.compile("[\u200b-\u200f\ufeff]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")
# East Asian keyboards have a wide form of each ASCII sign.
_NARROW = {ord("！") - ord("!") + code: code for code in range(ord("!"), ord("~") + 1)}
_SPACE = re.compile(r"\s")
_WORD_BREAK = re.compile(r"[\s_]+")
_FORMULA = re.compile(r"=[^=]")


class Row(NamedTuple):
    """The cells of a row, and its number in the file."""

    number: int
    cells: list[Cell]

    def cell(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""

    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    def width(self) -> int:
        """The number of cells up to the last that is not empty."""
        width = len(self.cells)
        while width and self.cells[width - 1] == "":
            width -= 1
        return width

    def is_comment(self) -> bool:
        first = self.cells[0]
        if not isinstance(first, str) or not first.startswith("#"):
            return False
        # A row that starts with #1 or #N/A, and goes on, is data.
        return first.lstrip("#")[:1] in ("", " ") or self.width() == 1


@dataclass(frozen=True)
class Strip:
    """Cells that are read together, such as a column. `name` and the row of each cell serve messages."""

    source: str
    name: str
    cells: Sequence[Cell]
    row_numbers: Sequence[int] | np.ndarray

    def about(self, index: int) -> str:
        """The start of a sentence about one cell."""
        return f"{self.source}, row {self.row_numbers[index]}: {quoted(spelt(self.cells[index]))} in {self.name}"

    def fail(self, index: int, cause: str) -> NoReturn:
        raise ModelError(f"{self.about(index)} {cause}")


def clean(text: str) -> str:
    """The text with plain digits, dashes and spaces, and with nothing invisible."""
    if not text.isascii():
        text = _DASHES.sub("-", _INVISIBLE.sub("", text)).translate(_NARROW)
        text = _SPACE.sub(" ", unicodedata.normalize("NFC", text))
    return text.strip()


def spelt(cell: Cell) -> str:
    """The cell as a spreadsheet shows it: 2019, not 2019.0."""
    if isinstance(cell, str):
        return cell
    return repr(cell).removesuffix(".0")


def label(cell: Cell) -> str:
    """A name without its letter case and stray spaces."""
    return _WORD_BREAK.sub("_", clean(spelt(cell)).casefold())


def is_formula(cell: Cell) -> bool:
    return isinstance(cell, str) and _FORMULA.match(cell) is not None
