"""One request, from Python or the command line: its model, options and ranks, and the files that it writes."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from r0fem.analyses.options import Options
from r0fem.analyses.sweep import Row, Sweep
from r0fem.analyses.varied import Vary, assignment
from r0fem.io.files import PICTURE_SUFFIXES, RESULT_SUFFIXES, atomically, check_path, failing_to_write
from r0fem.io.plots import plot_sweep
from r0fem.io.result import Result
from r0fem.io.terminal import reporting
from r0fem.io.text import spreadsheet_text
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.engines import engine_of
from r0fem.linalg.launch import connect
from r0fem.messages import ModelError, phase, quoted
from r0fem.model.model import Model


@dataclass(frozen=True)
class Job:
    """Its methods are collective, and the first rank writes."""

    model: Model
    options: Options
    comm: Communicator
    output: Path | None
    plot: Path | None
    verbose: bool
    sweeping: bool

    @classmethod
    def of(cls, model: Model, sweeping: bool = False, **given: Any) -> Job:
        comm = connect(given.pop("engine", None), given.pop("comm", None))
        changes, output, plot, verbose = (given.pop(name, None) for name in ("set", "output", "plot", "verbose"))
        if not isinstance(model, Model):
            raise ModelError(f"{quoted(model)} is no Model. Make one with r0fem.Model(...) or r0fem.load(path).")
        options = Options.of(given | ({"fields": True} if output or plot else {}))
        paths = [None if name is None else Path(name) for name in (output, plot)]
        with comm.together():
            model = _changed(model, changes) if changes else model
            for path, suffixes in zip(
                paths, ((".csv",) if sweeping else RESULT_SUFFIXES, PICTURE_SUFFIXES), strict=True
            ):
                if path and comm.rank == 0:
                    check_path(path, suffixes, _inputs(model))
        return cls(model, options, comm, paths[0], paths[1], bool(verbose), sweeping)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Report progress during the block, and afterwards free the matrices that it has dropped."""
        with reporting(self.comm.rank == 0, self.verbose, status=not self.sweeping):
            yield
        engine_of(self.comm).release(self.comm)

    def deliver(self, result: Result) -> None:
        with self.comm.together():
            if self.output and self.comm.rank == 0:
                with phase("saving"):
                    result.save(self.output)
            if self.plot and self.comm.rank == 0:
                with phase("drawing"), atomically(self.plot) as scratch:
                    result.plot().savefig(scratch)

    def rows(self, vary: Vary, *streams: TextIO) -> Iterator[Row]:
        """A sweep's rows, which go as CSV to the streams and the output as they finish."""
        sweep, speaks, drawn = Sweep(self.model, vary, self.options, self.comm), self.comm.rank == 0, []
        if self.plot and sum(len(values) > 1 for values in sweep.values.values()) > 2:
            raise ModelError("plot: a sweep can be drawn over one or two parameters. Vary fewer, or drop the plot.")
        with ExitStack() as stack:
            for number, row in enumerate(sweep):
                with self.comm.together(), failing_to_write(self.output or "standard output"):
                    # An earlier file stands until there is a row to replace it with.
                    if speaks and self.output and number == 0:
                        streams += (stack.enter_context(self.output.open("w", newline="", encoding="utf-8")),)
                    for stream in reversed(streams) if speaks else ():
                        lines = [list(row)] * (number == 0) + [list(row.values())]
                        csv.writer(stream, lineterminator="\n").writerows(map(_cell, line) for line in lines)
                        stream.flush()
                drawn += [row] if self.plot and speaks else []
                yield row
        with self.comm.together():
            if self.plot and speaks:
                import pandas as pd

                with atomically(self.plot) as scratch:
                    plot_sweep(pd.DataFrame(drawn)).savefig(scratch)


def _changed(model: Model, changes: Any) -> Model:
    if not isinstance(changes, Mapping):
        texts = changes if isinstance(changes, list | tuple) else [changes]
        changes = dict(assignment(text, "set", "NAME=VALUE") for text in texts)
    try:
        return model.with_parameters(**changes)
    except ModelError as error:
        raise ModelError(f"set: {error}") from None


def _inputs(model: Model) -> list[Path]:
    named = [getattr(item, key, None) for item in (model.domain, *model.tables.values()) for key in ("file", "source")]
    return [Path(path) for path in named if isinstance(path, Path | str)]


def _cell(value: Any) -> Any:
    if isinstance(value, bool | str):
        return spreadsheet_text(value) if isinstance(value, str) else str(value).lower()
    return "" if np.isnan(value) else value
