"""GeoTIFFs and ESRI ASCII grids, by GDAL through rasterio."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from r0fem.data.geography import geo_library
from r0fem.data.rasters.grid import Grid, Line, Pixels
from r0fem.messages import ModelError, quoted

if TYPE_CHECKING:
    from rasterio import DatasetReader

_HEADER_LINE = re.compile(rb"\s*(?:(?!nan\s|null\s)[a-z_]+\s+\S+\s*)?", re.IGNORECASE)
_NUMERALS = b"0123456789+-.,eE \t\r\n"
# The words that GDAL takes for no data.
_NO_DATA_WORDS = re.compile(rb"(?<!\S)(?:nan|NaN|null)(?!\S)")


@dataclass(frozen=True)
class _Format:
    """A format with its one GDAL driver. Others, such as VRT, could open further files or the network."""

    name: str
    driver: str
    options: dict[str, str] = field(default_factory=dict)

    @contextmanager
    def dataset(self, path: Path) -> Iterator["DatasetReader"]:
        rasterio = geo_library("rasterio")
        try:
            with warnings.catch_warnings(action="ignore"):
                file = rasterio.open(path, driver=self.driver, **self.options)
            with file:
                yield file
        except rasterio.errors.RasterioError as error:
            cause = error.__cause__ or error
            raise ModelError(f"this is not a readable {self.name} ({cause}). Export it again.") from None

    @contextmanager
    def __call__(self, path: Path) -> Iterator[Pixels]:
        with self.dataset(path) as file:

            def read(bands: range, rows: slice, columns: slice) -> np.ma.MaskedArray:
                window = ((rows.start, rows.stop), (columns.start, columns.stop))
                return file.read([band + 1 for band in bands], window=window, masked=True)

            yield read


def open_geotiff(path: Path) -> Grid:
    return _grid(path, _Format("GeoTIFF", "GTiff"))


def open_ascii_grid(path: Path) -> Grid:
    with path.open("rb") as file:
        start = file.read(2)
    if not start.isascii() or b"\0" in start:
        raise ModelError("the grid has a byte-order mark or is in UTF-16. Save it as plain ASCII, which GDAL needs.")
    # By default GDAL would round the numbers to single precision.
    grid = _grid(path, _Format("ESRI ASCII grid", "AAIGrid", {"DATATYPE": "Float64"}))
    _check_numbers(path, grid.columns.count, grid.rows.count)
    return grid


def _grid(path: Path, kind: _Format) -> Grid:
    with kind.dataset(path) as file:
        transform = file.transform
        if transform.is_identity or transform.is_degenerate:
            raise ModelError(f"the {kind.name} does not say where its pixels lie. Georeference it, or use a map.")
        if any("complex" in dtype for dtype in file.dtypes):
            raise ModelError("its pixels are complex numbers. Save the real quantity that the model needs.")
        if transform.b == 0 and transform.d == 0:
            turn = None
            columns = Line.even(transform.c, transform.a, file.width)
            rows = Line.even(transform.f, transform.e, file.height)
        else:
            inverse = ~transform
            turn = np.array([[inverse.a, inverse.b], [inverse.d, inverse.e]])
            columns = Line.even(-inverse.c, 1, file.width)
            rows = Line.even(-inverse.f, 1, file.height)
        crs = file.crs.to_wkt() if file.crs else None
        return Grid(
            path, kind, columns, rows, crs, range(file.count), np.array(file.scales), np.array(file.offsets), turn=turn
        )


def _check_numbers(path: Path, columns: int, rows: int) -> None:
    """GDAL would read a word such as NA as 0, and shift every pixel after one that is lacking or too many."""
    count = 0
    with path.open(encoding="latin-1") as file:
        for number, text in enumerate(file, 1):
            line = text.encode("latin-1")
            if not count and _HEADER_LINE.fullmatch(line):
                continue
            words = line.split()
            count += len(words)
            if line.translate(None, _NUMERALS):
                _check_words(words, number)
    if count != columns * rows:
        raise ModelError(
            f"the header promises {columns} × {rows} = {columns * rows} numbers, and there are {count}. "
            "Export the grid again."
        )


def _check_words(words: list[bytes], line: int) -> None:
    for word in words:
        if word.translate(None, _NUMERALS) and not _NO_DATA_WORDS.fullmatch(word):
            raise ModelError(
                f"line {line} holds {quoted(word.decode('latin-1'))}, which is not a number. "
                "Mark a pixel with no data by the number that the header gives as NODATA_value."
            )
