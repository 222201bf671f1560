"""The fast way through a long text file whose rows are all alike. Anything unusual is left to the careful reader.

The cells are found and compared as bytes in NumPy, so only the distinct ones ever become Python's text.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from r0fem.data.labelled.entries import Column
from r0fem.data.sheets.body import is_decoration
from r0fem.data.sheets.cells import Cell, clean
from r0fem.data.sheets.sheet import Sheet

_WORD_BYTES = 8
# For each count of bytes, the mask that keeps so many of a little-endian word.
_MASKS = np.array([2 ** (8 * count) - 1 for count in range(_WORD_BYTES + 1)], np.uint64)
# Every cell of a column takes the room of the longest. One longer than this is no label or number.
_LONGEST_CELL = 128
# The multiplier of Fibonacci hashing, 2^64 over the golden ratio (Knuth, The Art of Computer Programming, vol. 3).
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)
_LINE_END = ord("\n")
_QUOTE = ord('"')
_PLAIN_BYTES = b"+-.0123456789eE \0"


@dataclass(frozen=True)
class Body:
    """The rows below a header, as bytes. `head` holds the first of them, as the careful reader has cut them.

    Each cell lies between two neighbouring `cuts`.
    """

    head: Sheet
    data: bytes
    cuts: np.ndarray

    @classmethod
    def of(cls, text: str, head: Sheet) -> Body | None:
        """None unless every line has as many cells as the header."""
        width = len(head.header.cells)
        delimiter = head.notation.delimiter
        if delimiter in ("", " ") or any(is_decoration(row, head.header) for row in head.rows):
            return None
        start = 0
        for _ in range(head.rows[0].number - 1):
            start = text.index("\n", start) + 1
        data = b"".join([b"\n", text[start:].rstrip("\n").encode(), b"\n", bytes(_LONGEST_CELL)])
        signs = np.frombuffer(data, np.uint8)
        cuts = np.flatnonzero((signs == ord(delimiter)) | (signs == _LINE_END))
        if _QUOTE in data:
            quotes_before = np.searchsorted(np.flatnonzero(signs == _QUOTE), cuts)
            cuts = cuts[quotes_before % 2 == 0]
        line_ends = data.count(b"\n")
        if len(cuts) != (line_ends - 1) * width + 1 or (signs[cuts[::width]] != _LINE_END).any():
            return None
        return cls(head, data, cuts)

    @property
    def row_numbers(self) -> np.ndarray:
        return self.head.rows[0].number + np.arange(len(self.cuts) // len(self.head.header.cells))

    def _words(self, index: int) -> np.ndarray | None:
        """The cells of a column as (rows, words of eight bytes), filled up with zeros."""
        width = len(self.head.header.cells)
        starts = self.cuts[index:-1:width] + 1
        lengths = self.cuts[index + 1 :: width] - starts
        if not 0 < lengths.min() <= lengths.max() <= _LONGEST_CELL:
            return None
        from_each_byte = np.ndarray(len(self.data) - _WORD_BYTES + 1, "<u8", self.data, strides=1)
        offsets = range(0, lengths.max(), _WORD_BYTES)
        words = np.empty((len(starts), len(offsets)), "<u8")
        for word, offset in zip(words.T, offsets, strict=True):
            word[:] = from_each_byte[starts + offset] & _MASKS.take(lengths - offset, mode="clip")
        return words

    def plain_numbers(self, index: int) -> np.ndarray | None:
        """A column of finite numbers that are written as Python writes them."""
        words = self._words(index)
        if words is None or words.tobytes().translate(None, _PLAIN_BYTES):
            return None
        try:
            numbers = _as_bytes(words).astype(float)
        except ValueError:
            return None
        return numbers if np.isfinite(numbers).all() else None

    def column(self, index: int) -> Column | None:
        """None if a cell is blank, or may be a comment or misquoted."""
        words = self._words(index)
        if words is None:
            return None
        firsts, codes = _numbered(words)
        distinct = words[firsts]
        if words.shape[1] > 1 and not np.array_equal(distinct[codes], words):
            # Two cells have one hash.
            return None
        text = b"\n".join(_as_bytes(distinct).tolist()).decode()
        raw = text.split("\n")
        cells = _tidied(raw, text)
        if cells is None:
            return None
        if cells != raw:
            numbered: dict[Cell, int] = {}
            codes = np.array([numbered.setdefault(cell, len(numbered)) for cell in cells])[codes]
            cells = list(numbered)
        strip = replace(self.head.strip(index), cells=cells, row_numbers=self.row_numbers)
        return Column.coded(strip, codes, self.head.notation)


def _as_bytes(words: np.ndarray) -> np.ndarray:
    return words.view(f"S{words.shape[1] * _WORD_BYTES}").ravel()


def _numbered(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each distinct hash, rising, and for every row the position of its own among those."""
    hashes = words[:, 0]
    for word in words.T[1:]:
        scrambled = hashes * _SCRAMBLER
        hashes = (scrambled ^ (scrambled >> np.uint64(32))) * _SCRAMBLER + word
    # Rows often come in runs with one label, and then there is less to sort.
    runs = _starts_of_runs(hashes)
    firsts, codes = _in_order_of_appearance(hashes[runs])
    return runs[firsts], np.repeat(codes, np.diff(runs, append=len(hashes)))


def _starts_of_runs(items: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.append(True, items[1:] != items[:-1]))


def _in_order_of_appearance(hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As np.unique with its index and inverse, which would take the slower, stable sort."""
    order = np.argsort(hashes)
    starts = _starts_of_runs(hashes[order])
    firsts = np.minimum.reduceat(order, starts)
    by_appearance = np.argsort(firsts)
    positions = np.empty(len(firsts), np.intp)
    positions[by_appearance] = np.arange(len(firsts))
    codes = np.empty(len(order), np.intp)
    codes[order] = np.repeat(positions, np.diff(starts, append=len(order)))
    return firsts[by_appearance], codes


def _tidied(raw: list[str], text: str) -> list[Cell] | None:
    """The cells without their quotes and stray spaces. `text` holds them all, a line for each."""
    if text.startswith("#") or "\n#" in text:
        return None
    if '"' in text:
        raw = [cell.strip() for cell in raw]
        raw = [cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in raw]
        if '"' in "".join(raw):
            return None
    cells: list[Cell] = list(map(str.strip if text.isascii() else clean, raw))
    return None if "" in cells else cells
