"""R0 over a grid of parameter values, each point starting from its neighbour."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from itertools import islice, product
from math import prod
from typing import Any

import numpy as np

from r0fem.analyses.options import Options
from r0fem.analyses.structure import targeted
from r0fem.analyses.study import Study
from r0fem.analyses.varied import Continuation, Vary, varied_values
from r0fem.linalg.communicator import Communicator
from r0fem.messages import ModelError, SolverError, collecting_notices
from r0fem.model.model import Model

_SHARED_UNKNOWNS = 100_000
COLUMNS = ("r0", "error", "converged", "message")


class Sweep:
    """The rows of a sweep, in order and as they finish, on every rank."""

    def __init__(self, model: Model, vary: Vary, options: Options, comm: Communicator) -> None:
        system, self.values = model._system, varied_values(model, vary)
        options.check_against(system)
        if options.target is not None:
            targeted(system, options.target)
        self.model, self.options, self.comm = model, options, comm
        self.extras = ["growth_rate"] * options.growth_rate + ["target_number"] * (options.target is not None)
        self.elasticities = [f"elasticity_{name}" for name in system.constants if options.elasticities]
        self.columns = [*self.values, *COLUMNS, *self.extras, *self.elasticities]
        for name in set(self.values) & set(self.columns[len(self.values) :]):
            raise ModelError(f"vary: the parameter {name!r} has the name of a result's column. Rename it.")

    def _is_small(self) -> bool:
        try:
            with collecting_notices():
                study = Study(self.model._system, self.options, self.comm)
                return (
                    study.budget.unknowns(study.first_resolution) * study.first_resolution.time.size < _SHARED_UNKNOWNS
                )
        except ModelError:
            return True

    def __iter__(self) -> Iterator[dict[str, Any]]:
        from tqdm import tqdm

        comm = self.comm
        shared = comm.size > 1 and self._is_small()
        solver = Continuation(self.model, self.options, comm.alone if shared else comm)
        points = (dict(zip(self.values, point, strict=True)) for point in product(*self.values.values()))
        hidden = comm.rank > 0 or not sys.stderr.isatty()
        with tqdm(total=prod(map(len, self.values.values())), disable=hidden, leave=False, unit="point") as bar:
            while batch := list(islice(points, comm.size if shared else 1)):
                if shared:
                    with comm.together():
                        mine = [self._row(solver, point) for point in batch[comm.rank : comm.rank + 1]]
                    rows = [row for part in comm.allgather(mine) for row in part]
                else:
                    rows = [self._row(solver, batch[0])]
                bar.clear()
                yield from rows
                bar.update(len(rows))

    def _row(self, solver: Continuation, point: dict[str, float]) -> dict[str, Any]:
        row: dict[str, Any] = dict.fromkeys(self.columns, np.nan) | point
        try:
            result = solver(point)
        except (ModelError, SolverError) as error:
            return row | {"converged": False, "message": " ".join(str(error).split())}
        row |= {name: getattr(result, name) for name in ("r0", "converged", *self.extras)}
        row |= {
            key: value for name, value in (result.elasticities or {}).items() if (key := f"elasticity_{name}") in row
        }
        return row | {"error": np.nan if result.error is None else result.error, "message": " ".join(result.warnings)}
