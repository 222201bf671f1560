"""The bundled model files."""

import re
from pathlib import Path

from r0fem.io.writing import failing_to_write, write_whole
from r0fem.messages import ModelError, quoted, suggestion

_PACKAGE = Path(__file__).parent.parent
_PATHS = re.compile(r'^(?P<key>(?:file|mesh|outline|network) = ")(?P<path>[^"]+)', re.MULTILINE)


def bundled() -> dict[str, Path]:
    """A wheel holds the examples inside the package, and a clone beside it."""
    root = _PACKAGE / "bundled"
    if not root.is_dir():
        root = _PACKAGE.parent
    return {path.stem: path for path in sorted((root / "examples").glob("*.toml"))}


def listing() -> str:
    """Each name, with the first line of its file."""
    models = bundled()
    width = max(map(len, models)) + 2
    lines = []
    for name, path in models.items():
        title = path.read_text("utf-8").splitlines()[0].removeprefix("# ")
        lines.append(f"{name:{width}}{title}")
    return "\n".join(lines)


def copy_out(name: str, folder: Path) -> list[Path]:
    """Write a model and its data side by side into a folder. The model's path comes first."""
    name = name.removesuffix(".toml")
    models = bundled()
    if name not in models:
        raise ModelError(f"There is no example {quoted(name)}. {suggestion(name, models)}")
    files = {folder / file: content for file, content in _files_of(models[name]).items()}
    with failing_to_write(folder):
        missing = [path for path in files if not path.exists()]
        for path, content in files.items():
            if path not in missing and path.read_bytes() != content:
                raise ModelError(f"{path} exists already. Move it, or name another folder after the example.")
        folder.mkdir(parents=True, exist_ok=True)
    # The model comes last, so that it is never there without its data.
    for path in reversed(missing):
        write_whole(path, files[path])
    return list(files)


def _files_of(model: Path) -> dict[str, bytes]:
    """By name: the model, with its paths cut down to names, and then the files that it reads."""
    text = model.read_text("utf-8")
    files = {model.name: _PATHS.sub(lambda match: match["key"] + Path(match["path"]).name, text).encode()}
    for match in _PATHS.finditer(text):
        data = model.parent / match["path"]
        files[data.name] = data.read_bytes()
    return files
