"""R0 over a grid of parameter values, each point starting from its neighbour."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from itertools import islice, product
from math import prod

import numpy as np

from r0fem.analyses.options import Options
from r0fem.analyses.structure import targeted
from r0fem.analyses.study import Study
from r0fem.analyses.varied import Continuation, Vary, varied_values
from r0fem.linalg.communicator import Communicator
from r0fem.messages import ModelError, SolverError, collecting_notices
from r0fem.model.model import Model

Point = dict[str, float]
Row = dict[str, float | bool | str]
COLUMNS = ("r0", "error", "converged", "message")
# A smaller model gains little from more ranks, so each rank solves points of its own.
_SHARED_FROM = 100_000


class Sweep:
    """The rows of a sweep, in order and as they finish, on every rank."""

    def __init__(self, model: Model, vary: Vary, options: Options, comm: Communicator) -> None:
        system = model._system
        self.values = varied_values(model, vary)
        options.check_against(system)
        self.model = model
        self.options = options
        self.comm = comm
        self.extras = []
        if options.growth_rate:
            self.extras.append("growth_rate")
        if options.target is not None:
            # A wrong name is refused once, and not at every point.
            targeted(system, options.target)
            self.extras.append("target_number")
        elasticities = [f"elasticity_{name}" for name in system.constants] if options.elasticities else []
        found = [*COLUMNS, *self.extras, *elasticities]
        for name in self.values:
            if name in found:
                raise ModelError(f"vary: the parameter {name!r} has the name of a result's column. Rename it.")
        self.columns = [*self.values, *found]

    def __iter__(self) -> Iterator[Row]:
        from tqdm import tqdm

        count = prod(map(len, self.values.values()))
        hidden = self.comm.rank > 0 or not sys.stderr.isatty()
        with tqdm(total=count, disable=hidden, leave=False, unit="point") as bar:
            for rows in self._batches():
                bar.clear()
                yield from rows
                bar.update(len(rows))

    def _batches(self) -> Iterator[list[Row]]:
        comm = self.comm
        points = (dict(zip(self.values, point, strict=True)) for point in product(*self.values.values()))
        if comm.size == 1 or not self._is_small():
            together = Continuation(self.model, self.options, comm)
            for point in points:
                yield [self._row(together, point)]
            return
        alone = Continuation(self.model, self.options, comm.alone)
        while batch := list(islice(points, comm.size)):
            with comm.together():
                own = [self._row(alone, point) for point in batch[comm.rank : comm.rank + 1]]
            yield [row for of_rank in comm.allgather(own) for row in of_rank]

    def _is_small(self) -> bool:
        try:
            with collecting_notices():
                study = Study(self.model._system, self.options, self.comm)
                resolution = study.first_resolution
        except ModelError:
            # The points will say what is wrong.
            return True
        return study.budget.unknowns(resolution) * resolution.time.size < _SHARED_FROM

    def _row(self, continuation: Continuation, point: Point) -> Row:
        row: Row = {name: point.get(name, np.nan) for name in self.columns}
        try:
            found = continuation.solve(point)
        except (ModelError, SolverError) as error:
            return row | {"converged": False, "message": " ".join(str(error).split())}
        for name in ("r0", "converged", *self.extras):
            row[name] = getattr(found, name)
        row["error"] = np.nan if found.error is None else found.error
        row["message"] = " ".join(found.warnings)
        for name, value in (found.elasticities or {}).items():
            # Setting a parameter to a number can make it a constant that the stated model did not have.
            if f"elasticity_{name}" in row:
                row[f"elasticity_{name}"] = value
        return row
