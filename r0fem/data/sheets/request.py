"""What the user says about a file of cells, whatever its layout."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from r0fem.data.sheets.cells import spelt
from r0fem.data.sheets.pages import Document
from r0fem.data.sheets.selection import Wanted
from r0fem.messages import ModelError


@dataclass(frozen=True)
class Request:
    """The keys of a table, with their types checked."""

    path: Path
    worksheet: str | None
    rows: Wanted
    decimal: str | None
    date_order: str | None
    missing: Sequence[float | str]

    @contextmanager
    def opened(self, names: Sequence[str]) -> Iterator[Document]:
        """The file, in which `names` are sought. An error that may come of a wrong code page says so."""
        values = [spelt(value) for values in self.rows.values() for value in values]
        document = Document(self.path, self.worksheet, [*names, *self.rows, *values])
        try:
            yield document
        except ModelError as error:
            if not document.letters_in_doubt or str(error).replace(str(self.path), "").isascii():
                raise
            raise ModelError(f"{error} The file is not in UTF-8, so its letters may be misread: save it so.") from None
