"""From an MSH file to points and blocks of cells."""

import re
from pathlib import Path

import numpy as np

from r0fem.data.meshdata import Block
from r0fem.data.msh.contents import Contents
from r0fem.data.msh.sections import Damaged, Sections, is_binary
from r0fem.data.msh.version2 import Version2
from r0fem.data.msh.version4 import Version40, Version41
from r0fem.data.text import read_text
from r0fem.messages import ModelError, notify, quoted

# Comments may come before $MeshFormat, but hardly more than so many bytes.
_HEAD_BYTES = 100_000
_GROUP_NAME = re.compile(r'(?P<dim>\d)\s+-?(?P<number>\d{1,18})\s+"?(?P<name>.*?)"?')


def is_msh(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    # UTF-16 puts a zero beside each letter.
    return b"$MeshFormat" in head.replace(b"\0", b"")


def read_msh(path: Path, limit: float) -> tuple[np.ndarray, list[Block]]:
    """The points and the cells of a file of at most `limit` bytes. A group with no name is called by its number."""
    data = _plain_bytes(path, limit)
    try:
        return _contents(Sections(data)).as_blocks()
    except Damaged as fault:
        raise ModelError(f"{path}: this is not a readable mesh: {fault}. Copy or export it again.") from None
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _plain_bytes(path: Path, limit: float) -> bytes:
    data = path.read_bytes()
    head = data[:_HEAD_BYTES]
    is_plain = data.isascii() and b"\0" not in head and b"\r" not in head
    if is_plain or is_binary(head):
        return data
    # An editor has saved it again, with its own encoding and line ends.
    return read_text(path, limit).encode()


def _contents(sections: Sections) -> Contents:
    contents = Contents()
    version = _version(sections, contents)
    for name in iter(sections.next_name, None):
        if name in version.readers:
            numbers = sections.numbers()
            version.readers[name](numbers)
            sections.close(numbers)
        elif name == "PhysicalNames":
            contents.names.update(_group_names(sections.text()))
        elif name == "Periodic":
            _warn_if_periodic(sections.text())
        else:
            # The format asks that an unknown section be passed over.
            sections.text()
    version.check_whole()
    return contents


def _version(sections: Sections, contents: Contents) -> Version2 | Version41:
    major, _, minor = sections.version.partition(".")
    if major == "2":
        return Version2(contents, sections.binary)
    if major != "4":
        raise ModelError(f"version {sections.version[:10]} of MSH is not supported. Save the mesh as 4.1 or 2.2.")
    # Gmsh writes 4.0 as "4", and so do some other programs 4.1. Only 4.1 begins its nodes with four counts.
    if minor not in ("", "0") or re.search(rb"\$Nodes\s+\d+( +\d+){3}", sections.data):
        return Version41(contents)
    return Version40(contents)


def _group_names(section: bytes) -> dict[tuple[int, int], str]:
    """They are text even in a binary file: a count, and then a line for each name."""
    try:
        text = section.decode()
    except UnicodeError:
        text = section.decode("cp1252", "replace")
    lines = [line.strip() for line in text.split("\n") if line.strip()]
    names = {}
    for line in lines[1:]:
        group = _GROUP_NAME.fullmatch(line)
        if group is None:
            raise Damaged(f"in $PhysicalNames, {quoted(line)} is not a dimension, a number and a name")
        if group["name"]:
            names[int(group["dim"]), int(group["number"])] = group["name"]
    return names


def _warn_if_periodic(section: bytes) -> None:
    has_links = section.strip(b"0\0 \n")
    if has_links:
        notify(
            "the mesh file pairs some edges as periodic, but r0fem does not join them: "
            "what leaves through one does not enter through the other."
        )
