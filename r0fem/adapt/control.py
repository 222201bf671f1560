"""Error control: solve, estimate, and refine where the error comes from, until it is below the tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from r0fem.adapt.assessment import Assessment, Level
from r0fem.adapt.indicators import Estimator, Indicators
from r0fem.eigen.survival import Persists
from r0fem.messages import SolverError, logger, phase
from r0fem.spaces.resolution import Resolution

MOST_LEVELS = 60
_PATIENCE = 12
_SETBACK = 5
_SMALL_SIZE = 500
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
    """The best outcome on the way to the tolerance. solve(resolution, previous level) solves one resolution."""
    best: Outcome | None = None
    step: _Step | None = None
    patience = _Patience(demand.tol)
    for _ in range(MOST_LEVELS):
        try:
            step = _Step(solve(resolution, step.level if step else None), demand, step)
        except (np.linalg.LinAlgError, Persists) as failure:
            if isinstance(failure, Persists) and (best is None or failure.grows):
                raise
            obstacle = f"a solver broke down ({'M is singular' if isinstance(failure, Persists) else failure})"
            marks: Marks | None = _everywhere(resolution, demand)
            patience.lose(_SETBACK)
        else:
            outcome, marks = step.verdict()
            obstacle = step.obstacle()
            patience.note(step)
            # A finer level replaces an earlier one that it contradicts, whatever that claimed.
            if best is None or outcome.error <= max(best.error, demand.tol) or _contradicts(outcome, best):
                best = outcome
        finer = _refined(resolution, marks) if marks and patience.left > 0 else None
        if finer is None:
            break
        if not demand.fits(finer):
            obstacle = "it stopped at its budget of unknowns (max_unknowns) or of memory"
            break
        resolution = finer
    else:
        obstacle = f"it stopped at its budget of {MOST_LEVELS} refinements"
    if best is None:
        raise SolverError(f"There is no result: {obstacle}. Check the units of the rates, or try the other method.")
    return replace(best, obstacle=obstacle) if best.error > demand.tol else best


@dataclass
class _Patience:
    """Refinement must halve the error every so often; the sooner, the faster the problem grows."""

    tol: float
    left: float = _PATIENCE
    error: float = np.inf
    size: int = 0

    def lose(self, amount: float) -> None:
        self.left -= amount

    def note(self, step: _Step) -> None:
        size = step.level.pair.pencil.M.size
        if step.error < max(self.error / 2, self.tol) and step.trusted:
            self.left, self.error = _PATIENCE, step.error
        else:
            self.lose(_PATIENCE * step.limited + self._cost(step, size))
        self.size = size

    def _cost(self, step: _Step, size: int) -> float:
        """The patience that a level without progress takes."""
        if size <= _SMALL_SIZE:
            return 0.5
        if step.solver_bound or not (step.trusted or step.solved):
            return _SETBACK
        return 3 if size > max(1.8 * self.size, 10 * _SMALL_SIZE) else 1


def _contradicts(finer: Outcome, earlier: Outcome) -> bool:
    return earlier.error >= 1 or abs(finer.value - earlier.value) > earlier.error * earlier.value


def _sizes(level: Level) -> str:
    on = level.discretisation
    cells = [" x ".join(map(str, on.mesh.summary)) + f" cells of degree {on.degree}"] if on.mesh.dim else []
    return ", ".join(cells + ([] if on.time.steady else [f"{on.time.count} steps"])) or "no mesh"


Marks = tuple[list[np.ndarray], np.ndarray]


class _Step:
    """One level with its error, and what to refine next."""

    def __init__(self, level: Level, demand: Demand, before: _Step | None) -> None:
        on, pair = level.discretisation, level.pair
        self.level, self.demand = level, demand
        self.shaped: int = before.shaped if before else 0
        estimator = Estimator(on.dofmap, on.time, demand.drop, demand.in_space, demand.in_time)
        self.assessment = Assessment(level, estimator, demand.tol / 20)
        # A resolution that the user has fixed may be too coarse for a positive eigenfunction. That gets a warning.
        fixed = (on.mesh.dim and not demand.in_space) or not (on.time.steady or demand.in_time)
        self.trusted = pair.error < 1 and bool(fixed or pair.is_positive)
        self.solved = pair.error < 1e-6
        self.limited = any(choice.limited for choice in on.panel_choices.values())
        self.indicators, self.safety, self.error = Indicators([], np.zeros(0)), 2.0 if demand.drop > 1 else 3.0, 1.0
        self.solver_bound = False
        if pair.error < 1:
            with phase("estimating the error"):
                self._estimate(before)
        error = "" if fixed else f" ± {self.error * pair.value:.1e}"
        logger.info("%10s  %.12g%s on %s", "", pair.value, error, _sizes(level))

    def _estimate(self, before: _Step | None) -> None:
        pair = self.level.pair
        self.indicators = self.assessment.indicators(self.demand.quadrature)
        total, rest = self.indicators.total, pair.error + self.assessment.compression()
        if before and before.indicators.total > total:
            # Near a singularity the higher degree is hardly better, which shows in how far λ moves.
            moved = abs(before.level.pair.value / pair.value - 1) - 2 * (pair.error + before.level.pair.error)
            self.safety = max(self.safety, min(2 * moved / (before.indicators.total - total), 100.0))
        error = self.safety * total + rest
        self.error = error if self.trusted and np.isfinite(error) else max(1.0, np.nan_to_num(error, posinf=1.0))
        self.solver_bound = self.trusted and rest > max(self.safety * total, self.demand.tol / 2)

    @cached_property
    def roughness(self) -> tuple[Indicators, Indicators]:
        return self.assessment.roughness()

    def verdict(self) -> tuple[Outcome, Marks | None]:
        demand, pair = self.demand, self.level.pair
        concentrated = demand.in_space and pair.error < 1 and self.roughness[0].in_space > _CONCENTRATED
        outcome = Outcome(self.level, self.error, concentrated=concentrated)
        if self.error > demand.tol:
            return outcome, self._marks() if pair.value else None
        if rivals := self.assessment.rivals(max(demand.tol, 2 * self.error)):
            doubted = replace(outcome, obstacle="another mode, elsewhere, could not be ruled out")
            return doubted, _marks(rivals, lambda values: values > 0)
        wanted = demand.in_space and (demand.shapes or concentrated)
        if not wanted or self.shaped >= _SHAPING_LEVELS or pair.pencil.M.size > _SHAPING_SIZE:
            return outcome, None
        self.shaped += 1
        found, goal = self.roughness[0] + self.roughness[1], demand.tol**0.5
        return outcome, self._largest(found, max(0.1 * found.total, goal / 2)) if found.total > goal else None

    def obstacle(self) -> str:
        if self.level.pair.method == "direct" and self.level.pair.error > max(self.demand.tol, 1e-10):
            return "the Direct method cannot follow these seasons; the method root may"
        if self.limited:
            return "a kernel is too sharp for the memory that it may take"
        return "more refinement does not help" + ": round-off or a solver sets the limit" * self.solver_bound

    def _marks(self) -> Marks | None:
        """Mark the largest indicators, until what is left is a small part of the whole or of the tolerance."""
        resolution, found = self.level.discretisation.resolution, self.indicators
        pair = self.level.pair
        outswung = pair.method == "direct" and pair.error > max(self.demand.tol, 1e-6) and resolution.time.count > 32
        if outswung or (self.solver_bound and pair.error < 1e-6):
            return None
        if not (self.trusted or self.solved) or self.solver_bound or not found.total:
            return _everywhere(resolution, self.demand)
        if not self.trusted:
            # The vectors change sign, as they do beside a layer that is not resolved yet.
            found = found * (1 / found.total) + self.roughness[0] + self.roughness[1]
        return self._largest(found, max(0.1 * found.total, 0.25 * self.demand.tol / self.safety))

    def _largest(self, found: Indicators, left_over: float) -> Marks:
        values = np.sort(np.concatenate([*found.space, found.time]))
        threshold = values[min(int(np.searchsorted(np.cumsum(values), left_over)), len(values) - 1)]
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
