"""What each command does. Each returns whether its tolerance was met."""

from __future__ import annotations

import csv
import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from r0fem.analyses.options import Options
from r0fem.analyses.result import Result
from r0fem.analyses.solve import analyse
from r0fem.analyses.sweep import Sweep
from r0fem.analyses.threshold import find_threshold
from r0fem.engine.team import Team, form_team, launched, slepc_trouble
from r0fem.messages import ModelError, phase, quoted
from r0fem.model.model import Model
from r0fem.model.reader import load
from r0fem.output import examples, text
from r0fem.output.files import PICTURE_SUFFIXES, RESULT_SUFFIXES, atomically, check_path
from r0fem.output.plots import plot_sweep
from r0fem.output.terminal import reporting

MOST_POINTS = 10_000_000


@contextmanager
def _session(
    arguments: Namespace, suffixes: tuple[str, ...] = RESULT_SUFFIXES
) -> Iterator[tuple[Model, Options, Team]]:
    team, sweeping = form_team(arguments.engine), arguments.command == "sweep"
    given = {item.name: getattr(arguments, item.name) for item in fields(Options) if hasattr(arguments, item.name)}
    options = Options(**given, fields=bool(arguments.plot or arguments.output) and not sweeping)
    with reporting(team.rank == 0, arguments.verbose, status=not sweeping):
        with team.together(), phase("reading the model"):
            model = load(arguments.model)
            try:
                model = (
                    model.with_parameters(**dict(_pair(item, "--set", "NAME=VALUE") for item in arguments.set))
                    if arguments.set
                    else model
                )
            except ModelError as error:
                raise ModelError(f"--set: {error}") from None
            for path, allowed in ((arguments.output, suffixes), (arguments.plot, PICTURE_SUFFIXES)):
                if path is not None and team.rank == 0:
                    check_path(path, allowed, _inputs(model))
        try:
            yield model, options, team
        except ModelError as error:
            raise ModelError(f"{arguments.model}: {error}") from None


def _inputs(model: Model) -> list[Path]:
    named = [getattr(item, key, None) for item in (model.domain, *model.tables.values()) for key in ("file", "source")]
    return [path for path in named if isinstance(path, Path)]


def _pair(item: str, option: str, form: str) -> tuple[str, str]:
    name, equals, value = item.partition("=")
    if not equals:
        raise ModelError(f"{quoted(item)} has no '='. Write {option} {form}.")
    return name.strip(), value.strip()


def _report(team: Team, printed: str, warnings: list[str], result: Result, arguments: Namespace) -> None:
    """The numbers come first, so that a full disk cannot lose them."""
    with team.together():
        if team.rank == 0:
            if sys.stderr.isatty():
                print("\r\033[K", end="", file=sys.stderr, flush=True)
            print(printed, flush=True)
            for warning in warnings:
                print(f"r0fem: warning: {warning}", file=sys.stderr, flush=True)
            if arguments.output:
                with phase("saving"):
                    result.save(arguments.output)
            if arguments.plot:
                with phase("drawing"), atomically(Path(arguments.plot)) as scratch:
                    result.plot().savefig(scratch)


def solve(arguments: Namespace) -> bool:
    with _session(arguments) as (model, options, team):
        result, _ = analyse(model, options, team)
        printed = json.dumps(text.summary(result)) if arguments.json else text.describe(result, warnings=False)
        _report(team, printed, result.warnings, result, arguments)
    return result.converged


def _ranges(items: list[str], form: str) -> dict[str, list[float]]:
    """Each parameter's values; for a threshold, the two ends."""
    found: dict[str, list[float]] = {}
    for name, given in (_pair(item, "--vary", form) for item in items):
        if name in found:
            raise ModelError(f"--vary: {quoted(name)} is given twice. Give it once.")
        try:
            if form.count(":") == 1:
                low, high = given.split(":")
                found[name] = [float(low), float(high)]
            elif ":" in given:
                low, high, count = given.split(":")
                if not 0 < int(count) <= MOST_POINTS:
                    raise ValueError
                found[name] = [float(f"{value:.15g}") for value in np.linspace(float(low), float(high), int(count))]
            else:
                found[name] = [float(value) for value in given.split(",")]
            if not np.isfinite(found[name]).all():
                raise ValueError
        except ValueError:
            raise ModelError(f"--vary: {quoted(given)} is no range for {name}. Write --vary {form}.") from None
    return found


def threshold(arguments: Namespace) -> bool:
    with _session(arguments) as (model, options, team):
        found = find_threshold(model, _ranges(arguments.vary, "NAME=LOW:HIGH"), arguments.level, options, team)
        own = {name: getattr(found, name) for name in ("parameter", "value", "error", "level", "converged", "warnings")}
        printed = (
            json.dumps(text.summary(found.result) | own) if arguments.json else text.describe_threshold(found, False)
        )
        _report(team, printed, found.warnings, found.result, arguments)
    return found.converged


def _cell(value: Any) -> Any:
    if isinstance(value, bool | str):
        return text.spreadsheet_text(value) if isinstance(value, str) else str(value).lower()
    return "" if np.isnan(value) else value


def sweep(arguments: Namespace) -> bool:
    with _session(arguments, (".csv",)) as (model, options, team), ExitStack() as stack:
        rows = Sweep(model, _ranges(arguments.vary, "NAME=LOW:HIGH:COUNT"), options, team)
        if arguments.plot and sum(len(values) > 1 for values in rows.values.values()) > 2:
            raise ModelError("--plot: a sweep can be drawn over one or two parameters. Vary fewer, or drop --plot.")
        streams, kept, converged = [sys.stdout], [], True
        for number, row in enumerate(rows):
            converged &= row["converged"]
            with team.together():
                if team.rank == 0:
                    # An earlier file stands until there is a row to replace it with.
                    if arguments.output and number == 0:
                        streams.append(stack.enter_context(open(arguments.output, "w", newline="", encoding="utf-8")))
                    for stream in streams:
                        lines = [rows.columns] * (number == 0) + [[row[name] for name in rows.columns]]
                        csv.writer(stream, lineterminator="\n").writerows(map(_cell, line) for line in lines)
                        stream.flush()
                    kept += [row] if arguments.plot else []
        with team.together():
            if kept:
                import pandas as pd

                with atomically(Path(arguments.plot)) as scratch:
                    plot_sweep(pd.DataFrame(kept, columns=rows.columns)).savefig(scratch)
    return converged


def info(arguments: Namespace) -> bool:
    team, trouble = form_team(), slepc_trouble()
    missing = [name for name in ("gmsh", "pyproj", "rasterio") if find_spec(name) is None]
    found = text.versions() | {"engine": team.engine, "ranks": team.size}
    found |= {"slepc": f"not available ({trouble}); install the extra `petsc` or `petsc-wheel`"} if trouble else {}
    found |= {"geo": f"{', '.join(missing)} missing; install the extra `geo`" if missing else "available"}
    if team.rank == 0:
        print(json.dumps(found) if arguments.json else "\n".join(f"{name:12}{value}" for name, value in found.items()))
    return True


def example(arguments: Namespace) -> bool:
    if launched()[0] > 0:
        return True
    if arguments.name is None:
        print(f"{examples.listing()}\n\nCopy one here with: r0fem example NAME")
    else:
        written = examples.copy_out(arguments.name, Path(arguments.folder))
        print(f"Wrote {', '.join(map(str, written))}. Next: r0fem solve {written[0]}")
    return True
