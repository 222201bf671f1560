"""Reading the bytes of a user's file as text, however it was saved."""

import codecs
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from r0fem.messages import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Python stands these surrogates in for bytes that are no UTF-8. Each becomes its letter in Western Windows.
_WINDOWS_LETTERS = {0xDC00 + code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 256)}
# The code pages of Windows, then those of DOS and the old Macintosh, which Excel still offers for CSV.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "gb18030", "cp949", "cp950"),
    *("cp850", "cp852", "cp866", "mac_roman"),
)
# Text without a byte-order mark is UTF-16 if a quarter of its first bytes are zero: every digit has one.
_SAMPLE_BYTES = 400
MAX_DATA_BYTES = 500_000_000


class Decoded(NamedTuple):
    """A file's text. If its code page is a guess, letters beyond ASCII may be the wrong ones."""

    text: str
    is_guess: bool


def check_file(path: Path, limit: float) -> None:
    """Refuse what is missing, no regular file, or larger than `limit` bytes."""
    try:
        if not path.is_file():
            cause = "this is not a file" if path.exists() else "there is no such file"
            raise ModelError(f"{path}: {cause}. Check the path; in a model file, paths are relative to that file.")
        with path.open("rb"):
            size = path.stat().st_size
    except ModelError:
        raise
    except (OSError, ValueError) as error:
        raise ModelError(f"{str(path)[:200]}: cannot be read ({error}). Check the path and its permissions.") from None
    if size > limit:
        raise ModelError(f"{path}: the file is larger than the limit of {limit / 1e6:g} MB. Is it the right file?")


def read_text(path: Path, limit: float = MAX_DATA_BYTES) -> str:
    """The text of a file in UTF-8, -16, -32 or a Windows code page, with plain line ends."""
    return decode(path, limit=limit).text


def decode(path: Path, names: Iterable[str] = (), limit: float = MAX_DATA_BYTES) -> Decoded:
    """As `read_text`. No file states its code page, so take the one in which it holds most of `names`."""
    check_file(path, limit)
    data = path.read_bytes()
    encoding = _unicode_encoding(data)
    is_guess = False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise ModelError(f"{path}: the file is not valid {encoding} text. Save it again as UTF-8.") from None
        text, is_guess = _from_code_page(data, names)
    if "\0" in text:
        raise ModelError(f"{path}: this is not a text file. Save it as text in UTF-8.")
    if "\r" in text:
        for line_end in ("\r\r\n", "\r\n", "\r"):
            text = text.replace(line_end, "\n")
    return Decoded(text.lstrip("\ufeff").rstrip("\x1a"), is_guess)


def _unicode_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zeros of UTF-16, give away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_SAMPLE_BYTES]
    if head.count(0) <= len(head) / 4:
        return None
    if head[1::2].count(0) > head[::2].count(0):
        return "utf-16-le"
    return "utf-16-be"


def _from_code_page(data: bytes, names: Iterable[str]) -> Decoded:
    # Digits read the same in every code page. This reading also suits UTF-8 with a few rows pasted in from elsewhere.
    best = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_LETTERS)
    words = {word for name in names for word in _folded(name).replace("_", " ").split() if not word.isascii()}
    most = _count_found(words, best)
    for page in _CODE_PAGES:
        if most == len(words):
            break
        try:
            text = data.decode(page)
        except UnicodeError:
            continue
        count = _count_found(words, text)
        if count > most:
            best = text
            most = count
    return Decoded(best, is_guess=not words or most < len(words))


def _count_found(words: set[str], text: str) -> int:
    folded = _folded(text)
    return sum(word in folded for word in words)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()
