"""Error control: solve, estimate, and refine where the error comes from, until it is below the tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from r0fem.discretisation.indicators import Estimator, Indicators
from r0fem.discretisation.resolution import Resolution
from r0fem.messages import SolverError, logger, phase
from r0fem.methods.assessment import Assessment, Level
from r0fem.methods.survival import Persists

MOST_LEVELS = 60
_PATIENCE = 12
_SHAPING_LEVELS = 12
_SHAPING_SIZE = 6000
_CONCENTRATED = 0.1


@dataclass(frozen=True)
class Demand:
    """What may be refined, and how far. `shapes` asks for resolved eigenfunctions too, where that is cheap."""

    tol: float
    in_space: bool
    in_time: bool
    drop: int
    fits: Callable[[Resolution], bool]
    shapes: bool = False
    quadrature: bool = True


@dataclass(frozen=True)
class Outcome:
    """`error` is relative. `obstacle` says why it is above the tolerance, if it is."""

    level: Level
    error: float
    obstacle: str = ""
    concentrated: bool = False

    @property
    def value(self) -> float:
        return self.level.pair.value


def control(solve: Callable[[Resolution, Level | None], Level], resolution: Resolution, demand: Demand) -> Outcome:
    best: Outcome | None = None
    level, before, stalled, shaped = None, None, 0, 0
    obstacle = f"it stopped at its budget of {MOST_LEVELS} refinements"
    for _ in range(MOST_LEVELS):
        try:
            level = solve(resolution, level)
        except (np.linalg.LinAlgError, Persists) as failure:
            if isinstance(failure, Persists) and (best is None or failure.grows):
                raise
            obstacle = (
                f"a solver broke down ({failure if isinstance(failure, np.linalg.LinAlgError) else 'M is singular'})"
            )
            finer = _refined(resolution, _everywhere(resolution, demand))
            stalled += 4
            if finer is None or stalled > _PATIENCE or not demand.fits(finer):
                break
            resolution = finer
            continue
        step = _Step(level, demand, before)
        before, outcome = (level.pair.value, step.indicators.total), Outcome(level, step.error)
        logger.info("%10s  %.12g ± %.1e on %s", "", outcome.value, outcome.error * outcome.value, _sizes(level))
        marks = step.marks() if outcome.error > demand.tol else None
        if outcome.error <= demand.tol:
            if rivals := step.assessment.rivals(max(demand.tol, 2 * outcome.error)):
                marks = _marks(rivals, lambda values: values > 0)
                outcome = replace(outcome, obstacle="another mode, elsewhere, could not be ruled out")
            elif shaped < _SHAPING_LEVELS and level.pair.pencil.M.size <= _SHAPING_SIZE:
                marks, shaped = step.shaping_marks(), shaped + 1
        stalled = 0 if best is None or outcome.error < max(best.error / 2, demand.tol) else stalled + 1
        # A finer level replaces an earlier one that it contradicts, whatever that claimed.
        if best is None or outcome.error <= max(best.error, demand.tol) or _contradicts(outcome, best):
            best = replace(outcome, concentrated=step.concentrated)
        finer = None if marks is None else _refined(resolution, marks)
        if finer is None or stalled > _PATIENCE or not level.pair.value:
            obstacle = "more refinement does not help" + (
                ": round-off or the solver sets the limit" if step.solver_bound else ""
            )
            break
        if not demand.fits(finer):
            obstacle = "it stopped at its budget of unknowns (max_unknowns) or of memory"
            break
        resolution = finer
    if best is None:
        raise SolverError(f"There is no result: {obstacle}. Check the units of the rates, or try the other method.")
    return replace(best, obstacle=obstacle) if best.error > demand.tol else best


def _contradicts(finer: Outcome, earlier: Outcome) -> bool:
    return earlier.error >= 1 or abs(finer.value - earlier.value) > earlier.error * earlier.value


def _sizes(level: Level) -> str:
    on = level.discretisation
    cells = [" x ".join(map(str, on.mesh.summary)) + f" cells of degree {on.degree}"] if on.mesh.dim else []
    return ", ".join(cells + ([] if on.time.steady else [f"{on.time.count} steps"])) or "no mesh"


Marks = tuple[list[np.ndarray], np.ndarray]


class _Step:
    def __init__(self, level: Level, demand: Demand, before: tuple[float, float] | None) -> None:
        on, pair = level.discretisation, level.pair
        self.level, self.demand = level, demand
        self.assessment = Assessment(
            level, Estimator(on.unknowns, on.time, demand.drop, demand.in_space, demand.in_time), demand.tol / 20
        )
        self.trusted = pair.error < 1 and pair.is_positive
        self.indicators, self.safety, self.error = Indicators([], np.zeros(0)), 2.0 if demand.drop > 1 else 3.0, 1.0
        self.solver_bound = self.concentrated = False
        if pair.error >= 1:
            return
        with phase("estimating the error"):
            self.indicators = self.assessment.indicators(demand.quadrature)
            compression = self.assessment.compression()
        total, moved = self.indicators.total, abs(before[0] / pair.value - 1) if before else 0.0
        if before and before[1] > total and moved > 10 * pair.error:
            # Near a singularity the higher degree is hardly better, which shows in how far λ moves.
            self.safety = max(self.safety, min(2 * moved / (before[1] - total), 100.0))
        self.error = self.safety * total + pair.error + compression
        self.error = (
            self.error if self.trusted and np.isfinite(self.error) else max(1.0, np.nan_to_num(self.error, posinf=1.0))
        )
        self.solver_bound = self.trusted and pair.error + compression > max(self.safety * total, demand.tol / 2)
        if demand.in_space:
            self.roughness = self.assessment.roughness()
            self.concentrated = self.roughness[0].in_space > _CONCENTRATED

    def marks(self) -> Marks | None:
        """Mark the largest indicators, until what is left is a small part of the whole or of the tolerance."""
        resolution, found = self.level.discretisation.resolution, self.indicators
        if self.solver_bound and self.level.pair.error < 1e-6:
            return None
        if not self.trusted or self.solver_bound or not found.total:
            return _everywhere(resolution, self.demand)
        return self._largest(found, max(0.1 * found.total, 0.25 * self.demand.tol / self.safety))

    def shaping_marks(self) -> Marks | None:
        if not self.demand.in_space or not (self.demand.shapes or self.concentrated):
            return None
        found, goal = self.roughness[0] + self.roughness[1], self.demand.tol**0.5
        return self._largest(found, max(0.1 * found.total, goal / 2)) if found.total > goal else None

    def _largest(self, found: Indicators, left_over: float) -> Marks:
        values = np.sort(np.concatenate([*found.space, found.time]))
        threshold = values[min(np.searchsorted(np.cumsum(values), left_over), len(values) - 1)]
        # The slack treats symmetric cells alike, whatever the round-off and the number of ranks.
        return _marks(found, lambda part: part >= 0.999 * threshold)


def _marks(found: Indicators, chosen: Callable[[np.ndarray], np.ndarray]) -> Marks:
    return [chosen(part) for part in found.space], chosen(found.time)


def _everywhere(resolution: Resolution, demand: Demand) -> Marks:
    return resolution.mesh.refinable() if demand.in_space else [], np.full(resolution.time.count, demand.in_time)


def _refined(resolution: Resolution, marks: Marks) -> Resolution | None:
    mesh, time = resolution.mesh, resolution.time
    cells = [marked & possible for marked, possible in zip(marks[0], mesh.refinable(), strict=True)] if marks[0] else []
    steps = marks[1] & (time.widths > 1e-10 * time.period)
    mesh = mesh.refined(cells) if any(marked.any() for marked in cells) else mesh
    time = time.refined(steps) if steps.any() else time
    return None if mesh is resolution.mesh and time is resolution.time else replace(resolution, mesh=mesh, time=time)
