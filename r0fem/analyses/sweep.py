"""`sweep`: R0 over a grid of parameter values, each point starting from its neighbour."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import islice, product
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from r0fem.analyses.options import Options
from r0fem.analyses.result import Result
from r0fem.analyses.solve import analyse, system_of, warn
from r0fem.analyses.structure import targeted
from r0fem.analyses.study import Study
from r0fem.engine.team import Team, form_team
from r0fem.messages import ModelError, SolverError, collecting_notices, quoted, suggestion
from r0fem.methods.assessment import Level
from r0fem.model.model import Model

if TYPE_CHECKING:
    import pandas as pd

_SHARED_UNKNOWNS = 100_000
_FRESH_EVERY = 20
COLUMNS = ("r0", "error", "converged", "message")


def sweep(model: Model, vary: Mapping[str, Any], **options: Any) -> pd.DataFrame:
    """A table with a row for each combination of the values in `vary`, as `{"c": np.linspace(0, 1, 11)}`.

    Its columns are the varied parameters, r0, error, converged and message, then whatever the options (those
    of `solve`) ask for. A bad point gets NaN and a message. Collective; a small model's points are shared out.
    """
    import pandas as pd

    settings = Options.of(options)
    rows = Sweep(model, vary, settings, form_team(settings.engine, settings.comm))
    table = pd.DataFrame(list(rows), columns=rows.columns).astype({"r0": float, "error": float})
    failed = int((~table["converged"]).sum())
    warn([f"{failed} of {len(table)} points did not converge. See the column `message`."], not failed)
    return table


def check_varied(model: Model, name: Any) -> None:
    names = [*model.parameters, *system_of(model).constants]
    if name not in names:
        raise ModelError(f"vary: there is no parameter {quoted(name)}. {suggestion(name, names)}")


class Continuation:
    """Solves one model after another, each from the last one's resolution."""

    def __init__(self, model: Model, options: Options, team: Team) -> None:
        self.model, self.options, self.team = model, replace(options, fields=False), team
        self.level: Level | None = None
        self.count = 0

    def __call__(self, values: Mapping[str, float]) -> Result:
        # Refinement only adds cells, so now and then a point starts afresh.
        start, self.level, self.count = self.level if self.count % _FRESH_EVERY else None, None, self.count + 1
        with self.team.together():
            model = self.model.with_parameters(**values)
        result, level = analyse(model, self.options, self.team, start)
        self.level = level if result.converged and result.r0 else None
        return result


class Sweep:
    """The rows of a sweep, in order and as they finish, on every rank."""

    def __init__(self, model: Model, vary: Mapping[str, Any], options: Options, team: Team) -> None:
        system = system_of(model)
        if not isinstance(vary, Mapping) or not vary:
            raise ModelError('vary: name the parameters and their values, as in {"c": [0, 0.5, 1]}.')
        self.values = {name: _values(model, name, given) for name, given in vary.items()}
        options.check_against(system)
        if options.target is not None:
            targeted(system, options.target)
        self.model, self.options, self.team = model, options, team
        self.extras = ["growth_rate"] * options.growth_rate + ["target_number"] * (options.target is not None)
        self.elasticities = [f"elasticity_{name}" for name in system.constants if options.elasticities]
        self.columns = [*self.values, *COLUMNS, *self.extras, *self.elasticities]
        for name in set(self.values) & set(self.columns[len(self.values) :]):
            raise ModelError(f"vary: the parameter {name!r} has the name of a result's column. Rename it.")

    def _is_small(self) -> bool:
        try:
            with collecting_notices():
                study = Study(self.model._system, self.options, self.team)
                return (
                    study.budget.unknowns(study.first_resolution) * study.first_resolution.time.size < _SHARED_UNKNOWNS
                )
        except ModelError:
            return True

    def __iter__(self) -> Iterator[dict[str, Any]]:
        from tqdm import tqdm

        team = self.team
        shared = team.size > 1 and self._is_small()
        solver = Continuation(self.model, self.options, team.alone if shared else team)
        points = (dict(zip(self.values, point, strict=True)) for point in product(*self.values.values()))
        hidden = team.rank > 0 or not sys.stderr.isatty()
        with tqdm(total=prod(map(len, self.values.values())), disable=hidden, leave=False, unit="point") as bar:
            while batch := list(islice(points, team.size if shared else 1)):
                if shared:
                    with team.together():
                        mine = [self._row(solver, point) for point in batch[team.rank : team.rank + 1]]
                    rows = [row for part in team.gather(mine) for row in part]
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


def _values(model: Model, name: str, given: Any) -> list[float]:
    check_varied(model, name)
    try:
        values = np.atleast_1d(np.array(given, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values):
        raise ModelError(f"vary: {quoted(given)} is no list of values for {name}. Give numbers, as np.linspace does.")
    return values.tolist()
