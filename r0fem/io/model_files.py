"""Model files: TOML that says what the Python classes say, in the same words."""

import re
import tomllib
from collections.abc import Collection
from dataclasses import MISSING, fields
from os import PathLike
from pathlib import Path
from typing import Any

from r0fem.data.text import read_text
from r0fem.messages import ModelError, quoted, suggestion
from r0fem.model.domains import Box, Mesh, Outline
from r0fem.model.model import Model
from r0fem.model.tables import Table
from r0fem.model.terms import FILE_TERMS

FORMAT = 1
MAX_MODEL_BYTES = 1_000_000
_PLAIN_KEYS = ("compartments", "background", "period", "parameters", "initial", "breaks")
_DOMAIN_KINDS = ("axes", "mesh", "outline")
# The further keys of [domain], each with the kind of domain that takes it.
_DOMAIN_OPTIONS = {"crs": "mesh", "regions": "outline", "rows": "outline", "layer": "outline"}


def load(path: str | PathLike[str]) -> Model:
    """Read a model file. Paths in it are relative to the file."""
    path = Path(path)
    text = read_text(path, MAX_MODEL_BYTES)
    try:
        return _model(_parsed(text), path.parent)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def _parsed(text: str) -> dict[str, Any]:
    # The TOML parser takes quadratic time over a long dotted key.
    if re.search(r"""^[ \t\[]*(?:[\w"'-]++[ \t]*+\.[ \t]*+){100}""", text, re.MULTILINE):
        raise ModelError("a key has more than 100 parts. Is this a model file?")
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except RecursionError:
        raise ModelError("the brackets are nested too deeply. Is this a model file?") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else ""
        if re.search("[“”‘’]", line):
            remedy = 'Use straight quotes (").'
        elif re.search(r"=\s*-?\d+,\d+\s*$", line):
            remedy = "Write decimals with a point."
        elif "\\" in line:
            remedy = "Write paths with / in place of \\."
        elif not line.split("=")[0].isascii():
            remedy = 'Put a name with other letters than a-z in quotes, as in "β" = 0.3.'
        else:
            remedy = "Put names and expressions in quotes, give each key once, and head each term as [[birth]] is."
        raise ModelError(f"this is not valid TOML: {error}{f' in {quoted(line)}' if line else ''}. {remedy}") from None


def _checked(entry: Any, keys: Collection[str], place: str) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ModelError(f"{place}: {quoted(entry)} is not a table. Write its keys as name = value under a heading.")
    for key in entry:
        if key in _PLAIN_KEYS and key not in keys:
            raise ModelError(f"{place}: the key {key!r} does not belong here. Move it above the file's first heading.")
        if key not in keys:
            raise ModelError(f"{place}: the key {quoted(key)} is unknown. {suggestion(key, keys)}")
    return entry


def _made(kind: Any, entry: Any, place: str) -> Any:
    _checked(entry, [item.name for item in fields(kind)], place)
    for item in fields(kind):
        if item.default is MISSING and item.name not in entry:
            raise ModelError(f"{place}: the key {item.name!r} is missing. Add it.")
    return kind(**entry)


def _path(folder: Path, name: Any, place: str) -> Path:
    if not isinstance(name, str):
        raise ModelError(f"{place}: {quoted(name)} is not a path. Put the file's name in quotes.")
    return folder / name.replace("\\", "/")


def _model(document: dict[str, Any], folder: Path) -> Model:
    version = document.get("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise ModelError(f"format = {quoted(version)} is not format {FORMAT}, which this r0fem reads. Upgrade r0fem.")
    _checked(document, ("format", "domain", "tables", *_PLAIN_KEYS, *FILE_TERMS), "top level")
    terms = []
    for key, kind in FILE_TERMS.items():
        entries = document.get(key, [])
        if not isinstance(entries, list):
            raise ModelError(f"{key}: terms are lists of tables. Head each with double brackets, as [[{key}]].")
        terms += [_made(kind, entry, f"{key} {number}") for number, entry in enumerate(entries, 1)]
    tables = document.get("tables", {})
    for name, entry in _checked(tables, tables if isinstance(tables, dict) else (), "tables").items():
        if isinstance(entry, dict) and "file" in entry:
            entry = entry | {"file": _path(folder, entry["file"], f"table {name}")}
        tables[name] = _made(Table, entry, f"table {name}")
    plain: dict[str, Any] = {"compartments": []} | {key: document[key] for key in _PLAIN_KEYS if key in document}
    domain = _domain(document["domain"], folder) if "domain" in document else None
    return Model(**plain, terms=terms, tables=tables, domain=domain)


def _domain(entry: Any, folder: Path) -> Box | Mesh | Outline:
    _checked(entry, (*_DOMAIN_KINDS, *_DOMAIN_OPTIONS), "domain")
    if len(entry.keys() & _DOMAIN_KINDS) != 1:
        raise ModelError("domain: give exactly one of axes, mesh and outline.")
    options = {key: entry[key] for key in _DOMAIN_OPTIONS if key in entry}
    for key in options:
        if _DOMAIN_OPTIONS[key] not in entry:
            raise ModelError(f"domain: {key} has a meaning only beside `{_DOMAIN_OPTIONS[key]}`. Remove it.")
    if "mesh" in entry:
        return Mesh(_path(folder, entry["mesh"], "domain, mesh"), **options)
    if "outline" in entry:
        return Outline(_path(folder, entry["outline"], "domain, outline"), **options)
    if not isinstance(entry["axes"], dict):
        raise ModelError("domain, axes: name each axis, as in axes = { x = [0, 1] }.")
    return Box(**entry["axes"])
