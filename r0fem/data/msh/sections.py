"""An MSH file is a row of sections, each from a line `$Name` to a line `$EndName`."""

import re
import warnings
from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

# The C types in which the format is specified: int, size_t and double.
Kind = Literal["int", "size", "real"]

_HEADING = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*(?:\n|\Z)", re.MULTILINE)
_FORMAT = re.compile(rb"\$MeshFormat\s+(?P<version>[\d.]+)\s+(?P<binary>[01])\s+(?P<size>\d+)[ \t\r]*\n?")
# A binary file states the integer 1, to show its byte order.
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


class Damaged(Exception):
    """The file breaks the format. The text says how."""


def is_binary(data: bytes) -> bool:
    stated = _FORMAT.search(data)
    return stated is not None and stated["binary"] == b"1"


class Numbers(ABC):
    """The numbers of one section, to be taken in order."""

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def records(self, count: int, *fields: tuple[Kind, int]) -> list[np.ndarray]:
        """Take `count` records. Each field is so many numbers of a kind, and comes back with a row for each record."""

    @abstractmethod
    def stated_count(self) -> int:
        """Take a count that is a line of text, even in a binary file."""

    @abstractmethod
    def upcoming_ints(self) -> np.ndarray:
        """All that is left, as integers, without taking it. It may run beyond the section's end."""

    @abstractmethod
    def skip(self, kind: Kind, count: int) -> None: ...

    @abstractmethod
    def close(self) -> int:
        """Check that all has been taken, and give the position in the file at which the section ends."""

    def take(self, kind: Kind, count: int) -> np.ndarray:
        (column,) = self.records(count, (kind, 1))
        return column[:, 0]

    def one(self, kind: Kind) -> int:
        return int(self.take(kind, 1)[0])

    def counted_ints(self) -> list[int]:
        """A count, and then so many integers."""
        return self.take("int", self.one("size")).tolist()

    def miscounted(self) -> Damaged:
        return Damaged(f"the section ${self.name} does not hold as many numbers as it says")


class _TextNumbers(Numbers):
    """The whole section is converted at once, which is several times as fast as line by line."""

    def __init__(self, name: str, text: bytes, end: int) -> None:
        super().__init__(name)
        self.end = end
        self.taken = 0
        # The largest section holds only integers, which convert faster.
        dtype = np.int64 if name == "Elements" else np.float64
        try:
            with warnings.catch_warnings():
                # Older NumPy only warns, and stops early.
                warnings.simplefilter("error", DeprecationWarning)
                self.values = np.fromstring(text, dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            raise Damaged(f"the section ${name} holds something that is not a number of the right kind") from None

    def records(self, count: int, *fields: tuple[Kind, int]) -> list[np.ndarray]:
        width = sum(length for _, length in fields)
        start = self.taken
        self.skip("real", count * width)
        table = self.values[start : self.taken].reshape(count, width)
        columns = []
        for kind, length in fields:
            column = table[:, :length]
            columns.append(column if kind == "real" else self._whole(column))
            table = table[:, length:]
        return columns

    def _whole(self, values: np.ndarray) -> np.ndarray:
        if values.dtype == np.int64:
            return values
        with np.errstate(invalid="ignore"):
            whole = values.astype(np.int64)
        if (whole != values).any():
            raise self.miscounted()
        return whole

    def stated_count(self) -> int:
        return self.one("size")

    def upcoming_ints(self) -> np.ndarray:
        return self._whole(self.values[self.taken :])

    def skip(self, kind: Kind, count: int) -> None:
        if not 0 <= count <= len(self.values) - self.taken:
            raise self.miscounted()
        self.taken += count

    def close(self) -> int:
        if self.taken < len(self.values):
            raise self.miscounted()
        return self.end


class _BinaryNumbers(Numbers):
    def __init__(self, name: str, data: bytes, position: int, types: dict[Kind, np.dtype]) -> None:
        super().__init__(name)
        self.data = data
        self.position = position
        self.types = types

    def records(self, count: int, *fields: tuple[Kind, int]) -> list[np.ndarray]:
        record = np.dtype([("", self.types[kind], (length,)) for kind, length in fields])
        start = self.position
        self._advance(count * record.itemsize)
        table = np.frombuffer(self.data, record, count, start)
        return [table[name] for name in record.names or ()]

    def _advance(self, size: int) -> None:
        if not 0 <= size <= len(self.data) - self.position:
            raise self.miscounted()
        self.position += size

    def stated_count(self) -> int:
        line = re.compile(rb"\s*(\d{1,18})[ \r]*\n").match(self.data, self.position)
        if line is None:
            raise self.miscounted()
        self.position = line.end()
        return int(line[1])

    def upcoming_ints(self) -> np.ndarray:
        count = (len(self.data) - self.position) // self.types["int"].itemsize
        return np.frombuffer(self.data, self.types["int"], count, self.position).astype(np.int32)

    def skip(self, kind: Kind, count: int) -> None:
        self._advance(count * self.types[kind].itemsize)

    def close(self) -> int:
        ending = re.compile(rb"\s*\$End" + self.name.encode()).match(self.data, self.position)
        if ending is None:
            raise self.miscounted()
        return ending.end()


class Sections:
    """Walks through a file. After `next_name`, read that section with `numbers` and `close`, or else with `text`."""

    def __init__(self, data: bytes) -> None:
        stated = _FORMAT.search(data)
        if stated is None:
            raise Damaged("the section $MeshFormat does not give a version, a file type and a size")
        self.data = data
        self.version = stated["version"].decode()
        self.binary = stated["binary"] == b"1"
        self.types = _binary_types(data, stated) if self.binary else {}
        self.position = stated.start()
        self.name = ""

    def next_name(self) -> str | None:
        heading = _HEADING.search(self.data, self.position)
        if heading is None:
            return None
        self.name = heading[1].decode()
        self.position = heading.end()
        return self.name

    def text(self) -> bytes:
        """The section as it stands."""
        start = self.position
        end = self._find_end()
        self.position = end + len(f"$End{self.name}")
        return self.data[start:end]

    def _find_end(self) -> int:
        end = self.data.find(f"$End{self.name}".encode(), self.position)
        if end < 0:
            raise Damaged(f"it is cut short, with no end to the section ${self.name}")
        return end

    def numbers(self) -> Numbers:
        if self.binary:
            self._find_end()
            return _BinaryNumbers(self.name, self.data, self.position, self.types)
        text = self.text()
        return _TextNumbers(self.name, text, self.position)

    def close(self, numbers: Numbers) -> None:
        self.position = numbers.close()


def _binary_types(data: bytes, stated: re.Match[bytes]) -> dict[Kind, np.dtype]:
    order = _BYTE_ORDERS.get(data[stated.end() : stated.end() + 4])
    size = stated["size"].decode()
    if order is None or size not in ("4", "8"):
        raise Damaged("it says that it is binary, but its first bytes are not. It may have been saved again as text")
    return {"int": np.dtype(f"{order}i4"), "size": np.dtype(f"{order}i{size}"), "real": np.dtype(f"{order}f8")}
