"""From a model to a Result."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from r0fem.adapt.assessment import Level
from r0fem.adapt.control import Outcome
from r0fem.analyses import sensitivity
from r0fem.analyses.fields import Solution
from r0fem.analyses.growth import growth_rate as find_growth_rate
from r0fem.analyses.options import Options
from r0fem.analyses.result import Result
from r0fem.analyses.structure import lineages, targeted
from r0fem.analyses.study import Study, Survives
from r0fem.assembly.discretisation import Discretisation
from r0fem.eigen.direct import is_tied
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.resources import one_thread
from r0fem.messages import SolverError, collecting_notices, notify, phase
from r0fem.model.model import Model
from r0fem.model.system import Flow, System


@contextmanager
def computing(comm: Communicator) -> Iterator[list[str]]:
    """The setting of a solve. The list then holds the warnings of all ranks."""
    with collecting_notices() as notices, one_thread(), np.errstate(all="ignore"):
        yield notices
        notices[:] = dict.fromkeys(notice for part in comm.allgather(notices) for notice in part)


def analyse(model: Model, options: Options, comm: Communicator, start: Level | None = None) -> tuple[Result, Level]:
    """The result, and the level that a similar model may start from."""
    system = model._system
    aimed = None if options.target is None else targeted(system, options.target)
    with computing(comm) as notices:
        notices += system.warnings
        study = Study(system, options, comm)
        leaders, whole = _leaders(study, system, start)
        outcome = leaders[0]
        converged = min(accepted(found, "R0", options.tol) for found in leaders)
        _warn_if_no_eigenvalue(outcome)
        if converged and outcome.value and not options.estimates_error and not outcome.level.pair.is_positive:
            notify("The eigenfunction changes sign, so the fixed resolution is too coarse for R0 to be trusted.")
        more: dict[str, Any] = {"_errors": {}}
        if options.growth_rate:
            converged &= _add_growth_rate(study, whole, outcome, more)
        if aimed is not None:
            converged &= _add_target(study, aimed, more)
        if options.elasticities:
            with phase("elasticities"):
                more["elasticities"] = _elasticities(model, study, leaders)
        if outcome.value and (options.elasticities or options.fields) and len(leaders) == 1:
            births = {part.name or part.place: 0.0 for part in system.infected.couplings if part.role == "birth"}
            more["shares"] = births | sensitivity.shares(outcome.level)
        if options.fields:
            more["_solution"] = Solution(_with_all_births(study, leaders, whole))
    on = outcome.level.discretisation
    resolution = {"cells": on.mesh.summary, "degree": on.degree} if system.axes else {}
    result = Result(
        r0=float(outcome.value),
        error=float(max(found.error * found.value for found in leaders)) if options.estimates_error else None,
        converged=bool(converged),
        method=outcome.level.pair.method,
        engine=comm.engine,
        unknowns=on.dofmap.layout.size,
        ranks=comm.size,
        warnings=notices,
        parameters=dict(system.constants),
        resolution=resolution | ({} if on.time.steady else {"steps": on.time.count, "time_degree": on.time.degree}),
        _tol=options.tol,
        **more,
    )
    return result, outcome.level


def _leaders(study: Study, system: System, start: Level | None = None) -> tuple[list[Outcome], System]:
    """The outcome of the lineage with the largest R0, then of those that it cannot be told from."""
    cycles, whole = lineages(system)
    if not cycles:
        return [_barren(study, whole)], whole
    outcomes = sorted(
        (study.run(cycle, start if len(cycles) == 1 else None) for cycle in cycles), key=lambda found: -found.value
    )
    best = outcomes[0]
    floor = best.value * (1 - min(best.error, study.tol) - 1e-12)
    return [best, *(found for found in outcomes[1:] if found.value * (1 + found.error) >= floor)], whole


def _barren(study: Study, system: System) -> Outcome:
    """R0 = 0 is proved, but the model is still assembled, to check its values and that it dies out."""

    def checked(on: Discretisation, previous: Level | None) -> Level:
        pencil = on.pencil.with_terms([piece for piece in on.pencil.terms if piece.role != "birth"])
        return Level(on, study.dominant(on, pencil, None))

    return Outcome(study.run(system, solve=checked).level, 0.0)


def accepted(outcome: Outcome, what: str, tol: float) -> bool:
    if outcome.obstacle and not outcome.value:
        notify(f"{what} came out as 0, which the model's structure does not prove. Check that there are births.")
    elif outcome.obstacle:
        reached = (
            f"its relative error is about {outcome.error:.1e}"
            if outcome.error < 1
            else "none of its digits can be trusted, and it may be 0"
        )
        notify(f"{what} did not reach tol = {tol:g}: {reached}, and {outcome.obstacle}.")
    return not outcome.obstacle


def _warn_if_no_eigenvalue(outcome: Outcome) -> None:
    on = outcome.level.discretisation
    if not on.mesh.dim or not outcome.value:
        return
    schemes = [on.resolution.schemes[name] for name in on.population.compartments]
    kernels = any(isinstance(part, Flow) and part.kernel for part in on.population.parts)
    diffusions = (on.population.movement(name).diffusion for name in on.population.compartments)
    undiffused = any(all(entry.is_zero for term in terms for entry in term.values()) for terms in diffusions)
    if not kernels and not any(any(scheme.moves) for scheme in schemes):
        notify("Nothing moves, so R0 is the largest local value, and in general no eigenvalue: its fields mean little.")
    elif outcome.concentrated and undiffused:
        notify(
            "The eigenfunction concentrates on a point however fine the mesh, so R0 seems to be no eigenvalue "
            "but the edge of a continuous spectrum. Its fields mean little; some diffusion would spread them."
        )


def _add_growth_rate(study: Study, system: System, r0: Outcome, more: dict[str, Any]) -> bool:
    try:
        rate, error, outcome = find_growth_rate(study, system, r0.level, r0.value)
    except SolverError:
        outcome = None
    if outcome is None or outcome.error >= 1:
        notify("No growth rate was found. Where everyone is gone after a finite time, there is none.")
        more["growth_rate"] = np.nan
        return False
    more["growth_rate"], more["_errors"]["growth_rate"] = rate, error
    return accepted(outcome, "The growth rate", study.tol)


def _add_target(study: Study, system: System, more: dict[str, Any]) -> bool:
    try:
        outcome = _leaders(study, system)[0][0]
    except Survives:
        notify(
            f"Control of {study.options.target!r} alone cannot stop the spread: the other routes sustain it "
            "by themselves, so the target number is infinite."
        )
        more["target_number"] = np.inf
        return True
    more["target_number"], more["_errors"]["target_number"] = float(outcome.value), outcome.error * outcome.value
    return accepted(outcome, "The target number", study.tol)


def _elasticities(model: Model, study: Study, leaders: list[Outcome]) -> dict[str, float]:
    first = leaders[0]
    if first.error >= 1 or not first.value or (first.level.pair.pencil.M.size < 50_000 and is_tied(first.level.pair)):
        cause = "two modes tie for R0" if first.value and first.error < 1 else "R0 is 0 or unknown"
        notify(f"The elasticities are undefined, since {cause}.")
        return dict.fromkeys(model._system.constants, np.nan)

    def afresh(system: System) -> float:
        tol = min(study.tol, 1e-9 if len(system.axes) < 2 else 1e-7)
        options = replace(study.options, tol=tol, elasticities=False, fields=False)
        return _leaders(Study(system, options, study.comm), system)[0][0].value

    found, *others = (sensitivity.elasticities(model, leader.level, afresh) for leader in leaders)
    disputed = [name for name in found if any(abs(other[name] - found[name]) > 1e-4 for other in others)]
    if disputed:
        notify(f"Two lineages tie for R0, so the elasticities to {', '.join(disputed)} are undefined.")
    return {name: np.nan if name in disputed else float(value) for name, value in found.items()}


def _with_all_births(study: Study, leaders: list[Outcome], whole: System) -> Level:
    """Weaker lineages leave R0 as it is, but shape the fields in their own compartments."""
    best = leaders[0]
    if len(leaders) > 1:
        notify("Two lineages tie for R0, so its eigenfunction is not unique. The fields are those of one of them.")
    if (
        len(leaders) > 1
        or not best.value
        or len(best.level.discretisation.population.parts) == len(whole.infected.parts)
    ):
        return best.level
    return study.run(whole, best.level).level
