"""Reading the bytes of a user's file as text, however it was saved."""

import codecs
from pathlib import Path

from r0fem.messages import ModelError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_LETTERS = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 160)}
MAX_DATA_BYTES = 500_000_000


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
    check_file(path, limit)
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise ModelError(f"{path}: the file is not valid {encoding} text. Save it again as UTF-8.") from None
        # Digits read the same in every code page, and distinct letters stay distinct.
        text = data.decode("latin-1").translate(_WINDOWS_LETTERS)
    if "\0" in text:
        raise ModelError(f"{path}: this is not a text file. Save it as text in UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
