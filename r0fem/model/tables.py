"""Tables: data as functions of one or two arguments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from r0fem.data.interpolation import Gridded, Lookup, scattered
from r0fem.data.operations import look_up
from r0fem.data.rasters import is_raster, open_raster
from r0fem.data.sheets import is_knot, read_sheet
from r0fem.messages import ModelError, collecting_notices, quoted, suggestion
from r0fem.model.immutable import Immutable
from r0fem.symbolic.expression import Expression

INTERPOLATIONS = ("linear", "cubic", "step", "nearest")
_MOST_INPUTS = 2
_RASTER_KEYS = ("band", "variable", "projected")
# A period must leave room below the largest float for a knot to be added to it.
_LONGEST_PERIOD = 1e300


@dataclass(frozen=True, eq=False)
class Table(Immutable):
    """Data that expressions call as a function.

    From arrays: `Table(knots, values)`, or `Table((x, y), values)` with a matrix of values on a grid or one
    value for each scattered point. From a CSV or .xlsx file: `Table(file=..., inputs=[...], output=...)`, or
    `layout="matrix"`. From a GeoTIFF: `Table(file=..., band=1)`, a function of (lon, lat).

    `interpolation` is linear, cubic (a natural spline), step or nearest. `period` wraps the argument.
    `decimal` ("." or ",") settles numbers such as 1,234.
    """

    inputs: Any = None
    output: Any = None
    interpolation: str = "linear"
    _: KW_ONLY
    period: float | None = None
    file: str | PathLike[str] | None = None
    layout: str | None = None
    band: int | None = None
    decimal: str | None = None
    missing: float | str | Sequence[float | str] | None = None
    variable: str | None = None
    projected: bool = False

    def formula(self, name: str, arguments: list[Expression]) -> Expression:
        """The expression name(*arguments), where `name` is what the model calls this table."""
        inputs = self.lookup.inputs
        if len(arguments) != inputs:
            raise ModelError(f"the table {name!r} takes {inputs} argument(s), not {len(arguments)}. Fix the call.")
        return look_up(name, self.lookup, arguments, str(self.file) if self.file else None)

    @cached_property
    def lookup(self) -> Lookup:
        """The table as a function of arrays. Its data is read once and kept, so a copy or a pickle needs no file."""
        self._check_options()
        with collecting_notices() as notices:
            lookup = self._read()
        lookup.warnings = tuple(notices)
        return lookup

    def _read(self) -> Lookup:
        if self.file is None:
            self._refuse("arrays", "layout", "decimal", "missing", *_RASTER_KEYS)
            return self._interpolant(_array_rows(self.inputs, self.output))
        path = Path(self.file)
        if is_raster(path):
            return self._raster(path)
        self._refuse("a file that is no raster", "missing", *_RASTER_KEYS)
        if self.layout == "matrix":
            self._refuse("a matrix", "inputs", "output")
            return self._interpolant(_matrix_rows(path, self.decimal))
        return self._interpolant(_column_rows(path, self.inputs, self.output, self.decimal))

    def _raster(self, path: Path) -> Lookup:
        self._refuse("a raster", "inputs", "output", "layout", "decimal")
        codes = _listed(self.missing)
        if not all(isinstance(code, Real) and not isinstance(code, bool) for code in codes):
            raise ModelError(
                f"missing = {quoted(self.missing)} is no number, and a raster holds no text. Give a number."
            )
        return open_raster(
            path,
            interpolation=self.interpolation,
            band=self.band,
            variable=self.variable,
            period=self.period,
            projected=self.projected,
            missing=tuple(map(float, codes)),
        )

    def _check_options(self) -> None:
        _check_option("interpolation", self.interpolation, INTERPOLATIONS)
        if self.layout is not None:
            _check_option("layout", self.layout, ("matrix",))
        if self.decimal is not None:
            _check_option("decimal", self.decimal, (".", ","))
        if self.period is not None and not (isinstance(self.period, Real) and 0 < self.period < _LONGEST_PERIOD):
            raise ModelError(f"period = {quoted(self.period)} is not a positive number. Give one.")
        if self.band is not None and not (isinstance(self.band, int) and self.band > 0):
            raise ModelError(f"band = {quoted(self.band)} is no band's number. The first band is 1.")
        if not isinstance(self.variable, str | None):
            raise ModelError(f"variable = {quoted(self.variable)} is not a name. Put the name in quotes.")
        if not isinstance(self.projected, bool):
            raise ModelError(f"projected = {quoted(self.projected)} is neither true nor false. Give one, unquoted.")
        if not isinstance(self.file, str | PathLike | None):
            raise ModelError(f"file = {quoted(self.file)} is not a path. Put the file's name in quotes.")

    def _refuse(self, kind: str, *keys: str) -> None:
        for key in keys:
            value = getattr(self, key)
            if value is not None and value is not False:
                raise ModelError(f"{key} has no meaning for {kind}. Remove it.")

    def _interpolant(self, rows: _Rows) -> Lookup:
        """Rows that hold every combination of their knots are a grid. Any others are scattered points."""
        points, values = rows.sorted()
        knots = [np.unique(along) for along in points]
        shape = [len(along) for along in knots]
        try:
            if self.period is not None and len(knots) > 1:
                raise ModelError("only a table of one input can have a period. Remove it.")
            if np.prod(shape) == len(values):
                return Gridded(knots, values.reshape(shape), self.interpolation, self.period)
            return scattered(points.T, values, self.interpolation)
        except ModelError as error:
            raise ModelError(f"{rows.source}: {error}") from None


def _listed(value: Any) -> list[Any]:
    """The items of a key that takes none, one or a list."""
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


def _check_option(key: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{key} = {quoted(value)} is unknown. {suggestion(value, choices)}")


@dataclass(frozen=True)
class _Rows:
    """Data as a column (n,) for each input, and `values` (n,). `where` names a row's place in the `source`."""

    columns: Sequence[np.ndarray]
    values: np.ndarray
    source: str
    where: Callable[[int], str]

    def sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """The points (inputs, n) and their values, by the first input and then the second. No point may repeat."""
        order = np.lexsort(self.columns[::-1])
        points = np.array(self.columns)[:, order]
        repeats = (points[:, 1:] == points[:, :-1]).all(axis=0)
        if repeats.any():
            first = np.argmax(repeats)
            knot = ", ".join(f"{value:g}" for value in points[:, first])
            raise ModelError(
                f"{self.source}, {self.where(order[first + 1])}: the knot {knot} is repeated from "
                f"{self.where(order[first])}. Give each knot once."
            )
        return points, self.values[order]


def _grid_columns(knots: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Every combination of the knots, in the order in which a matrix of values is flattened."""
    return [along.ravel() for along in np.meshgrid(*knots, indexing="ij")]


def _array_rows(inputs: Any, output: Any) -> _Rows:
    try:
        values = np.array(output, float)
        several_inputs = np.ndim(inputs[0]) > 0
        knots = [np.array(along, float) for along in (inputs if several_inputs else [inputs])]
    except (TypeError, ValueError, LookupError):
        raise ModelError("there is no data. Give a file, or arrays of numbers as Table(knots, values).") from None
    shapes = [along.shape for along in knots]
    is_matrix = values.ndim == 2 and shapes == [(count,) for count in values.shape]
    is_columns = values.ndim == 1 and len(knots) <= _MOST_INPUTS and set(shapes) == {values.shape}
    if not is_matrix and not is_columns:
        raise ModelError(f"knots of shapes {shapes} do not fit values of shape {values.shape}. Give one value a knot.")
    if not all(np.isfinite(array).all() for array in (values, *knots)):
        raise ModelError("the arrays hold NaN or infinity. Remove those entries.")
    columns = _grid_columns(knots) if is_matrix else knots
    return _Rows(columns, values.ravel(), "the arrays", lambda index: f"entry {index}")


def _column_rows(path: Path, inputs: Any, output: Any, decimal: str | None) -> _Rows:
    if isinstance(inputs, str):
        inputs = [inputs]
    fits = isinstance(inputs, list | tuple) and 1 <= len(inputs) <= _MOST_INPUTS
    if not fits or not all(isinstance(name, str) for name in (*inputs, output)):
        raise ModelError('name the columns, as in inputs = ["age"] and output = "count", or set layout = "matrix".')
    sheet = read_sheet(path, [[*inputs, output]], decimal)
    columns = [sheet.column(sheet.index(name), knots=True) for name in inputs]
    values = sheet.column(sheet.index(output), knots=output in inputs)
    return _Rows(columns, values, str(path), lambda index: f"row {sheet.rows[index][0]}")


def _matrix_rows(path: Path, decimal: str | None) -> _Rows:
    """The first column holds the first input's knots, and the header the second's."""
    sheet = read_sheet(path, None, decimal)
    number, header = sheet.header
    if is_knot(header[0]):
        sheet.fail(number, "the corner holds a number, so the header seems to be missing. Put a label there.")
    across = sheet.numbers([(number, cell) for cell in header[1:]], "the header", knots=True)
    if len(set(across)) < len(across):
        sheet.fail(number, "a knot is repeated in the header. Give each once.")
    values = np.transpose([sheet.column(index) for index in range(1, len(header))])
    columns = _grid_columns([sheet.column(0, knots=True), across])
    return _Rows(columns, values.ravel(), str(path), lambda index: f"row {sheet.rows[index // len(across)][0]}")
