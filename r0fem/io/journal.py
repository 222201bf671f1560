"""A CSV file that grows by whole rows, so that a run which was cut short can go on from it.

The file is plain CSV. What else is known of its run is kept in an extended attribute, which other programs do not see.
Some file systems have none, and most ways of copying drop it.
"""

from __future__ import annotations

import csv
import hashlib
import io
import json
import math
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import count
from pathlib import Path

from r0fem.analyses.sweep import Cell, Row
from r0fem.io.fingerprint import Fingerprint
from r0fem.io.text import spreadsheet_text
from r0fem.io.writing import atomically, failing_to_write

_ATTRIBUTE = "user.r0fem.run"
_TRUTHS = {"true": True, "false": False}


@dataclass(frozen=True)
class Record:
    """Of a run: what it depends on, the `rows` that it has when finished, and the `seconds` that the first took."""

    fingerprint: Fingerprint
    rows: int
    seconds: float


class Foreign(Exception):
    """The file is not of this run. The argument says how that shows."""


def csv_line(cells: Iterable[Cell]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(_written, cells))
    return line.getvalue()


def _written(cell: Cell) -> str | float:
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, str):
        # A row is one line, so that a file which ends on a line ends on a row.
        return spreadsheet_text(" ".join(cell.splitlines()))
    return "" if math.isnan(cell) else cell


def _parsed(text: str, kind: type) -> Cell:
    if kind is bool:
        return _TRUTHS[text.lower()]
    if kind is str:
        unguarded = text.removeprefix("'")
        return unguarded if spreadsheet_text(unguarded) == text else text
    return float(text or "nan")


class Journal:
    """`columns` gives each column's type. One process uses it, and nothing here is collective."""

    def __init__(self, path: Path, columns: dict[str, type]) -> None:
        self.path = path
        self.columns = columns
        self._header = csv_line(columns).encode()

    def _lines(self) -> list[bytes]:
        """The last may be cut short."""
        with failing_to_write(self.path):
            if not self.path.exists():
                return []
            with self.path.open("rb") as file:
                return list(file)

    def _whole_lines(self) -> list[bytes]:
        return [line for line in self._lines() if line.endswith(b"\n")]

    def count_rows(self) -> int:
        """The whole lines below the header, whichever run they are of."""
        return len(self._whole_lines()[1:])

    def read(self) -> list[Row]:
        """The whole rows. Raises Foreign if the file is no table with these columns."""
        lines = self._lines()
        if lines and not self._header.startswith(lines[0].replace(b"\r\n", b"\n")):
            raise Foreign(f"its columns are not {', '.join(self.columns)}")
        whole = [line for line in lines[1:] if line.endswith(b"\n")]
        return [self._row(line, number) for number, line in enumerate(whole, 1)]

    def _row(self, line: bytes, number: int) -> Row:
        try:
            cells = next(csv.reader([line.decode()], strict=True))
            return {name: _parsed(cell, kind) for (name, kind), cell in zip(self.columns.items(), cells, strict=True)}
        except (ValueError, KeyError, csv.Error):
            raise Foreign(f"its row {number} is damaged") from None

    def record(self) -> Record | None:
        """None if there is none, or if another program has since filled the file anew."""
        try:
            stored = json.loads(os.getxattr(self.path, _ATTRIBUTE))
            opening = stored.pop("opening")
            record = Record(**stored)
        except (AttributeError, OSError, ValueError, KeyError, TypeError):
            return None
        return record if opening == _digest(self._whole_lines()[:2]) else None

    def free_backup(self) -> Path:
        """A name beside the file that is not taken. It does not end in .csv, which scripts may gather by."""
        target = self.path.resolve() if self.path.is_symlink() else self.path
        endings = (".bak" if number == 1 else f".{number}.bak" for number in count(1))
        names = (target.with_name(target.name + ending) for ending in endings)
        return next(name for name in names if not os.path.lexists(name))

    def begin(self, first: Row, record: Record, backup: Path | None) -> None:
        """An earlier file stands until the new one has its first row, and then moves to `backup`."""
        opening = [self._header, csv_line(first.values()).encode()]
        stored = json.dumps(asdict(record) | {"opening": _digest(opening)})
        with atomically(self.path, backup) as draft:
            draft.write_bytes(b"".join(opening))
            with suppress(AttributeError, OSError):
                os.setxattr(draft, _ATTRIBUTE, stored.encode())

    def drop_cut_row(self) -> None:
        with failing_to_write(self.path):
            os.truncate(self.path, sum(map(len, self._whole_lines())))

    def append(self, row: Row) -> None:
        """The row goes to the system in one call, which a kill does not split, and is taken back if it does not fit."""
        line = csv_line(row.values()).encode()
        with failing_to_write(self.path):
            size = self.path.stat().st_size
            try:
                with self.path.open("ab") as file:
                    file.write(line)
            except OSError:
                os.truncate(self.path, size)
                raise


def _digest(lines: Sequence[bytes]) -> str:
    return hashlib.sha256(b"".join(lines)).hexdigest()
