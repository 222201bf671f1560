"""A header and the rows below it."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from r0fem.data.sheets.cells import Cell, Row, Strip, label, spelt
from r0fem.data.sheets.numbers import Notation
from r0fem.messages import ModelError, quoted, suggestion


@dataclass(frozen=True)
class Sheet:
    """A header and the rows below it. `source` names the file, and the worksheet if there is one."""

    source: str
    header: Row
    rows: list[Row]
    notation: Notation

    def fail(self, row: int, cause: str) -> NoReturn:
        raise ModelError(f"{self.source}, row {row}: {cause}")

    def index(self, name: str) -> int:
        """The column of this name, in any letter case unless that leaves two."""
        cells = self.header.cells
        found = [index for index, cell in enumerate(cells) if is_called(cell, name)]
        exact = [index for index in found if cells[index] == name]
        if not found:
            remedy = suggestion(name, map(spelt, self.header.filled()))
            self.fail(self.header.number, f"the header has no column {quoted(name)}. {remedy}")
        found = exact or found
        if len(found) > 1 and not self._are_copies(found):
            self.fail(self.header.number, f"two columns are called {quoted(name)}. Rename one.")
        return found[0]

    def _are_copies(self, columns: list[int]) -> bool:
        """A wide table may repeat its first column on the right."""
        full_rows = [row for row in self.rows if row.width() >= self.header.width()]
        return bool(full_rows) and all(len({row.cell(index) for index in columns}) == 1 for row in full_rows)

    def strip(self, index: int) -> Strip:
        name = f"column {quoted(spelt(self.header.cell(index)))}"
        return Strip(self.source, name, [row.cell(index) for row in self.rows], [row.number for row in self.rows])

    def column(self, index: int) -> np.ndarray:
        return self.notation.numbers(self.strip(index))


def is_called(cell: Cell, name: str) -> bool:
    """Whether a header's cell is this name. NumPy and others put # before the first."""
    text = spelt(cell)
    return label(name) in (label(text), label(text.lstrip("#")))
