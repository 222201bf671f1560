"""The bundled model files."""

import re
from pathlib import Path

from r0fem.messages import ModelError, quoted, suggestion

_PACKAGE = Path(__file__).parent.parent
_PATHS = re.compile(r'^((?:file|mesh|outline) = ")([^"]+)', re.MULTILINE)


def bundled() -> dict[str, Path]:
    """A wheel holds the examples inside the package, and a clone beside it."""
    root = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
    return {path.stem: path for path in sorted((root / "examples").glob("*.toml"))}


def listing() -> str:
    """Each name, with the first line of its file."""
    titles = {name: path.read_text("utf-8").splitlines()[0].removeprefix("# ") for name, path in bundled().items()}
    return "\n".join(f"{name:{max(map(len, titles)) + 2}}{title}" for name, title in titles.items())


def copy_out(name: str, folder: Path) -> list[Path]:
    """Write a model and its data side by side into a folder."""
    models, name = bundled(), name.removesuffix(".toml")
    if name not in models:
        raise ModelError(f"There is no example {quoted(name)}. {suggestion(name, models)}")
    text = models[name].read_text("utf-8")
    files = {folder / f"{name}.toml": _PATHS.sub(lambda match: match[1] + Path(match[2]).name, text).encode()}
    files |= {folder / Path(path).name: (models[name].parent / path).read_bytes() for _, path in _PATHS.findall(text)}
    try:
        for path, content in files.items():
            if path.exists() and path.read_bytes() != content:
                raise ModelError(f"{path} exists already. Move it, or name another folder after the example.")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            path.write_bytes(content)
    except OSError as error:
        raise ModelError(f"{folder}: cannot be written ({error.strerror}). Name another folder.") from None
    return list(files)
