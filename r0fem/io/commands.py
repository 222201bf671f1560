"""What each command does. Each returns whether its tolerance was met."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from r0fem.analyses.solve import analyse
from r0fem.analyses.threshold import find_threshold
from r0fem.io import examples, text
from r0fem.io.job import Job
from r0fem.io.model_files import load
from r0fem.io.result import Result, result_of, threshold_of
from r0fem.io.terminal import clear_status, reporting
from r0fem.linalg.launch import connect, launched, slepc_trouble
from r0fem.messages import ModelError, phase

_NOT_OPTIONS = ("command", "model", "json", "vary", "level")


@contextmanager
def _job(arguments: Namespace) -> Iterator[Job]:
    comm = connect(arguments.engine)
    with reporting(comm.rank == 0, arguments.verbose), comm.together(), phase("reading the model"):
        model = load(arguments.model)
    given = {name: value for name, value in vars(arguments).items() if name not in _NOT_OPTIONS}
    job = Job.of(model, arguments.command == "sweep", fields=False, **given)
    try:
        with job.running():
            yield job
    except ModelError as error:
        raise ModelError(f"{arguments.model}: {error}") from None


def _report(job: Job, printed: str, warnings: list[str], result: Result) -> None:
    """The numbers come first, so that a full disk cannot lose them."""
    if job.comm.rank == 0:
        clear_status()
        print(printed, flush=True)
        for warning in warnings:
            print(f"r0fem: warning: {warning}", file=sys.stderr, flush=True)
    job.deliver(result)


def solve(arguments: Namespace) -> bool:
    with _job(arguments) as job:
        result = result_of(analyse(job.model, job.options, job.comm)[0])
        printed = json.dumps(text.summary(result)) if arguments.json else text.describe(result, warnings=False)
        _report(job, printed, result.warnings, result)
    return result.converged


def threshold(arguments: Namespace) -> bool:
    with _job(arguments) as job:
        found = threshold_of(find_threshold(job.model, arguments.vary, arguments.level, job.options, job.comm))
        own = {name: getattr(found, name) for name in ("parameter", "value", "error", "level", "converged", "warnings")}
        printed = (
            json.dumps(text.summary(found.result) | own) if arguments.json else text.describe_threshold(found, False)
        )
        _report(job, printed, found.warnings, found.result)
    return found.converged


def sweep(arguments: Namespace) -> bool:
    with _job(arguments) as job:
        return not sum(not row["converged"] for row in job.rows(arguments.vary, sys.stdout))


def info(arguments: Namespace) -> bool:
    comm = connect()
    trouble = slepc_trouble()
    missing = [name for name in ("gmsh", "pyproj", "rasterio") if find_spec(name) is None]
    found = text.versions(comm.engine) | {"engine": comm.engine, "ranks": comm.size}
    found |= {"slepc": f"not available ({trouble}); install the extra `petsc` or `petsc-wheel`"} if trouble else {}
    found |= {"geo": f"{', '.join(missing)} missing; install the extra `geo`" if missing else "available"}
    if comm.rank == 0:
        print(json.dumps(found) if arguments.json else "\n".join(f"{name:12}{value}" for name, value in found.items()))
    return True


def example(arguments: Namespace) -> bool:
    if launched().rank > 0:
        return True
    if arguments.name is None:
        print(f"{examples.listing()}\n\nCopy one here with: r0fem example NAME")
    else:
        written = examples.copy_out(arguments.name, Path(arguments.folder))
        print(f"Wrote {', '.join(map(str, written))}. Next: r0fem solve {written[0]}")
    return True
