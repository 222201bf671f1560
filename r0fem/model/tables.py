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

from r0fem.data.interpolation import Gridded, Lookup, Scattered
from r0fem.data.sheets import is_knot, read_sheet
from r0fem.messages import ModelError, quoted, suggestion
from r0fem.symbolic.expression import Expression, apply

INTERPOLATIONS = ("linear", "cubic", "step", "nearest")


@dataclass(frozen=True, eq=False)
class Table:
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

    def formula(self, name: str, arguments: list[Expression]) -> Expression:
        lookup = self.lookup
        if len(arguments) != lookup.inputs:
            raise ModelError(
                f"the table {name!r} takes {lookup.inputs} argument(s), not {len(arguments)}. Fix the call."
            )

        def fault(*point: float) -> str | None:
            if not np.isfinite(point).all() or np.isfinite(lookup(*point)):
                return None
            source = f" ({self.file})" if self.file else ""
            return f"{name}({', '.join(f'{x:.6g}' for x in point)}) is outside the table{source}: {lookup.reach}"

        # Each argument carries its own breaks, so that they can be found axis by axis.
        marked = [
            argument if pieces is None else apply(np.positive, argument, pieces=pieces)
            for argument, pieces in zip(arguments, lookup.pieces_by_input, strict=True)
        ]
        return apply(lookup, *marked, pieces=lookup.pieces, fault=fault)

    @cached_property
    def lookup(self) -> Lookup:
        self._check_options()
        if self.file is None:
            return self._from_arrays()
        path = Path(self.file)
        if path.suffix.lower() in (".tif", ".tiff"):
            from r0fem.data.geography import Raster

            self._refuse("a GeoTIFF", "inputs", "output", "layout", "period", "decimal")
            return Raster(path, self.band or 1, self.interpolation)
        self._refuse("a file that is no GeoTIFF", "band")
        return self._from_matrix(path) if self.layout == "matrix" else self._from_columns(path)

    def _check_options(self) -> None:
        for key, choices in (("interpolation", INTERPOLATIONS), ("layout", ("matrix",)), ("decimal", (".", ","))):
            value = getattr(self, key)
            if (value is not None or key == "interpolation") and not (isinstance(value, str) and value in choices):
                raise ModelError(f"{key} = {quoted(value)} is unknown. {suggestion(value, choices)}")
        if self.period is not None and not (isinstance(self.period, Real) and 0 < self.period < 1e300):
            raise ModelError(f"period = {quoted(self.period)} is not a positive number. Give one.")
        if self.band is not None and not (isinstance(self.band, int) and self.band > 0):
            raise ModelError(f"band = {quoted(self.band)} is no band's number. The first band is 1.")
        if not isinstance(self.file, str | PathLike | None):
            raise ModelError(f"file = {quoted(self.file)} is not a path. Put the file's name in quotes.")

    def _refuse(self, kind: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) is not None:
                raise ModelError(f"{key} has no meaning for {kind}. Remove it.")

    def _from_arrays(self) -> Lookup:
        self._refuse("arrays", "layout", "band", "decimal")
        try:
            values = np.array(self.output, float)
            axes = [np.array(axis, float) for axis in (self.inputs if np.ndim(self.inputs[0]) else [self.inputs])]
        except (TypeError, ValueError, LookupError):
            raise ModelError("there is no data. Give a file, or arrays of numbers as Table(knots, values).") from None
        shapes = [axis.shape for axis in axes]
        grid = values.ndim == 2 and shapes == [(count,) for count in values.shape]
        if not grid and not (values.ndim == 1 and shapes in ([values.shape], [values.shape] * 2)):
            raise ModelError(
                f"knots of shapes {shapes} do not fit values of shape {values.shape}. Give one value a knot."
            )
        if not all(np.isfinite(array).all() for array in (values, *axes)):
            raise ModelError("the arrays hold NaN or infinity. Remove those entries.")
        columns = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")] if grid else axes
        return self._from_points(columns, values.ravel(), lambda index: f"entry {index}", "the arrays")

    def _from_columns(self, path: Path) -> Lookup:
        inputs = [self.inputs] if isinstance(self.inputs, str) else self.inputs
        names = [*inputs, self.output] if isinstance(inputs, list | tuple) else []
        if len(names) not in (2, 3) or not all(isinstance(name, str) for name in names):
            raise ModelError('name the columns, as in inputs = ["age"] and output = "count", or set layout = "matrix".')
        sheet = read_sheet(path, [names], self.decimal)
        *columns, values = (sheet.column(sheet.index(name), knots=name in inputs) for name in names)
        return self._from_points(columns, values, lambda index: f"row {sheet.rows[index][0]}", str(path))

    def _from_matrix(self, path: Path) -> Lookup:
        self._refuse("a matrix", "inputs", "output")
        sheet = read_sheet(path, None, self.decimal)
        number, header = sheet.header
        if is_knot(header[0]):
            sheet.fail(number, "the corner holds a number, so the header seems to be missing. Put a label there.")
        second = sheet.numbers([(number, cell) for cell in header[1:]], "the header", knots=True)
        if len(set(second)) < len(second):
            sheet.fail(number, "a knot is repeated in the header. Give each once.")
        values = np.array([sheet.column(index) for index in range(1, len(header))]).T
        columns = [axis.ravel() for axis in np.meshgrid(sheet.column(0, knots=True), second, indexing="ij")]
        return self._from_points(
            columns, values.ravel(), lambda at: f"row {sheet.rows[at // len(second)][0]}", str(path)
        )

    def _from_points(
        self, columns: Sequence[np.ndarray], values: np.ndarray, where: Callable[[int], str], source: str
    ) -> Lookup:
        order = np.lexsort(columns[::-1])
        points, values = np.array(columns)[:, order], values[order]
        for index in np.flatnonzero((points[:, 1:] == points[:, :-1]).all(axis=0))[:1]:
            knot = ", ".join(f"{value:g}" for value in points[:, index])
            raise ModelError(
                f"{source}, {where(order[index + 1])}: the knot {knot} is repeated from {where(order[index])}. "
                "Give each knot once."
            )
        knots = [np.unique(column) for column in points]
        try:
            if self.period is not None and len(knots) > 1:
                raise ModelError("only a table of one input can have a period. Remove it.")
            if np.prod([len(axis) for axis in knots]) == len(values):
                return Gridded(knots, values.reshape([len(axis) for axis in knots]), self.interpolation, self.period)
            return Scattered(points.T, values, self.interpolation)
        except ModelError as error:
            raise ModelError(f"{source}: {error}") from None
