"""Error control: solve, estimate, mark and refine, until the error is below the tolerance.

Start at `control`. The estimate is explained in `indicators` and `estimate`, the marks in `marking`, and giving up
in `stagnation`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from r0fem.adapt.assessment import Assessment
from r0fem.adapt.estimate import Estimate, is_partly_fixed
from r0fem.adapt.marking import DoerflerMarking, Marks, either, everywhere, wherever_positive
from r0fem.adapt.stagnation import StagnationTest
from r0fem.eigen.eigenpair import UNKNOWN, Eigenpair
from r0fem.eigen.survival import Persists
from r0fem.linalg.problems import TooLarge
from r0fem.messages import SolverError, logger, phase
from r0fem.spaces.resolution import Resolution
from r0fem.tolerances import ErrorBudget

# Some forty bisections take a cell down to round-off, so more rounds than this cannot help.
MOST_ROUNDS = 60
# Once the eigenvalue is accurate, the eigenfunctions get further rounds only while those are cheap.
_MOST_SHAPING_ROUNDS = 12
_MOST_SHAPING_UNKNOWNS = 6000
# An eigenfunction that still changes by this much of its mass at the lower degree is collapsing onto a point.
_CONCENTRATED = 0.1
# Once the steps are this many, a Direct solve that fails is failing for round-off, which more steps only add to.
_ENOUGH_STEPS_FOR_DIRECT = 32

_UNSEEN_FEATURES = "its budget of unknowns (max_unknowns) is too small for the mesh and steps to resolve the rates"
_RIVAL = "another mode, elsewhere, could not be ruled out"

doerfler_marking = DoerflerMarking()


class Solved(Protocol):
    """Anything that has been solved at a resolution."""

    @property
    def pair(self) -> Eigenpair: ...

    @property
    def resolution(self) -> Resolution: ...


S = TypeVar("S", bound=Solved)


@dataclass(frozen=True)
class Goal:
    """The tolerance, what may be refined, and which resolutions can be afforded.

    `exceeded` names the budget that a resolution would exceed, if any. With `resolves_fields`, the eigenfunctions are
    resolved too where that is cheap.
    """

    tol: float
    in_space: bool
    in_time: bool
    exceeded: Callable[[Resolution], str]
    resolves_fields: bool = False


@dataclass(frozen=True)
class Outcome(Generic[S]):
    """`error` is relative, or UNKNOWN. `obstacle` says why the tolerance was not met, and is empty if it was."""

    solved: S
    error: float
    obstacle: str = ""
    is_concentrated: bool = False

    @property
    def value(self) -> float:
        return self.solved.pair.value

    @property
    def is_known(self) -> bool:
        return self.error < UNKNOWN

    @property
    def absolute_error(self) -> float:
        """Infinite if nothing is known, even of a value of 0."""
        return self.error * self.value if self.is_known else UNKNOWN

    @property
    def upper_bound(self) -> float:
        """The largest that the true value can be."""
        return UNKNOWN if self.obstacle == _RIVAL else self.value + self.absolute_error


def control(
    solve: Callable[[Resolution, S | None], S], assess: Callable[[S], Assessment], resolution: Resolution, goal: Goal
) -> Outcome[S]:
    """The best outcome on the way to the tolerance. solve(resolution, last solution) solves one resolution."""
    stagnation = StagnationTest(goal.tol)
    best: Outcome[S] | None = None
    last: _Round[S] | None = None
    obstacle = f"it stopped at its budget of {MOST_ROUNDS} refinements"
    for _ in range(MOST_ROUNDS):
        try:
            solved = solve(resolution, last.solved if last else None)
            last = _Round(solved, assess(solved), goal, last)
        except TooLarge as failure:
            if best is None:
                raise SolverError(f"There is no result: {failure}. Use a coarser mesh, or more memory.") from None
            obstacle = f"it stopped at its budget of memory: {failure}"
            break
        except (np.linalg.LinAlgError, Persists) as failure:
            cause = _breakdown(failure, has_result=best is not None)
            marks: Marks | None = everywhere(resolution, goal.in_space, goal.in_time)
            stagnation.record_failure()
        else:
            outcome, marks = last.verdict()
            cause = last.obstacle()
            stagnation.record(last.estimate, is_hopeless=last.assessment.has_limited_kernel)
            if best is None or _supersedes(outcome, best, goal.tol):
                best = outcome

        finer = resolution if marks is None or stagnation.has_stagnated else resolution.refined(marks)
        if finer is resolution:
            obstacle = cause
            break
        exceeded = goal.exceeded(finer)
        if exceeded:
            obstacle = f"it stopped at its budget of {exceeded}"
            break
        resolution = finer

    if best is None:
        raise SolverError(f"There is no result: {obstacle}. Check the units of the rates, or try the other method.")
    return best if best.error <= goal.tol else replace(best, obstacle=obstacle)


def _breakdown(failure: np.linalg.LinAlgError | Persists, has_result: bool) -> str:
    """Say what went wrong in a round. A population that does not die out is the model's fault, and is passed on."""
    if not isinstance(failure, Persists):
        return f"a solver broke down ({failure})"
    # If it died out at a coarser resolution, then M is singular only by round-off.
    if failure.grows or not has_result:
        raise failure
    return "a solver broke down (M is singular)"


def _supersedes(finer: Outcome[S], earlier: Outcome[S], tol: float) -> bool:
    """A finer outcome replaces an earlier one that is no better, or that it contradicts, whatever that claimed."""
    contradicts = abs(finer.value - earlier.value) > earlier.absolute_error
    return finer.error <= max(earlier.error, tol) or contradicts


class _Round(Generic[S]):
    """One solved resolution with its estimate, and what to refine next."""

    def __init__(self, solved: S, assessment: Assessment, goal: Goal, before: _Round[S] | None) -> None:
        self.solved = solved
        self.pair = solved.pair
        self.resolution = solved.resolution
        self.assessment = assessment
        self.goal = goal
        self.budget = ErrorBudget(goal.tol)
        self.shaping_rounds: int = before.shaping_rounds if before else 0
        with phase("estimating the error"):
            self.estimate: Estimate = Estimate.of(assessment, self.resolution, before.estimate if before else None)
        self._log()

    def _log(self) -> None:
        mesh = self.resolution.mesh
        sizes = []
        if mesh.dim:
            sizes.append(f"{' x '.join(map(str, mesh.summary))} cells of degree {self.resolution.degree}")
        if not self.resolution.time.steady:
            sizes.append(f"{self.resolution.time.count} steps")
        error = Outcome(self.solved, self.estimate.error).absolute_error
        shown = "" if is_partly_fixed(self.assessment, self.resolution) else f" ± {error:.1e}"
        logger.info("%10s  %.12g%s on %s", "", self.pair.value, shown, ", ".join(sizes) or "no mesh")

    def verdict(self) -> tuple[Outcome[S], Marks | None]:
        """The outcome, and the marks for the next round, or None if there should be none."""
        error = self.estimate.error
        is_concentrated = self.pair.is_known and self._is_concentrated()
        outcome = Outcome(self.solved, error, is_concentrated=is_concentrated)
        hot_spots = self.assessment.hot_spots(margin=self.goal.tol) if self.pair.is_known else None
        if hot_spots:
            # The error is that of the present mode, and says nothing of one that is not resolved yet.
            outcome = replace(outcome, error=UNKNOWN)
        if error > self.goal.tol:
            return outcome, either(self._marks_for_eigenvalue(), hot_spots, self.resolution)
        rivals = hot_spots or self.assessment.rivals(margin=max(self.goal.tol, 2 * error))
        if rivals:
            return replace(outcome, obstacle=_RIVAL), wherever_positive(rivals, self.resolution)
        if self.goal.in_space and (self.goal.resolves_fields or is_concentrated):
            return outcome, self._marks_for_fields()
        return outcome, None

    def _is_concentrated(self) -> bool:
        return self.goal.in_space and self.assessment.right_roughness.in_space > _CONCENTRATED

    def _marks_for_eigenvalue(self) -> Marks | None:
        estimate = self.estimate
        is_limited = estimate.is_limited_by_solver(self.goal.tol)
        direct_gives_up = self._direct_fails() and self.resolution.time.count > _ENOUGH_STEPS_FOR_DIRECT
        # No births were found, or no finer resolution can be afforded, or round-off sets the limit.
        if not self.pair.value or not self.resolution.sees_all_features or (is_limited and estimate.is_solved):
            return None
        if direct_gives_up and not estimate.is_solved:
            return None

        # If the solver struggles, the indicators mean little. A finer resolution is often better conditioned.
        indicators = estimate.indicators
        if is_limited or not (estimate.is_dominant or estimate.is_solved) or not indicators.total:
            return everywhere(self.resolution, self.goal.in_space, self.goal.in_time)
        if not estimate.is_dominant:
            # The vectors change sign, as they do beside a layer that is not resolved yet.
            indicators = indicators.scaled_to(1.0) + self.assessment.roughness
        return doerfler_marking(indicators, self.resolution, harmless=self.budget.unrefined / estimate.safety)

    def _marks_for_fields(self) -> Marks | None:
        if self.shaping_rounds >= _MOST_SHAPING_ROUNDS or self.pair.pencil.M.size > _MOST_SHAPING_UNKNOWNS:
            return None
        roughness = self.assessment.roughness
        if roughness.total <= self.budget.fields:
            return None
        self.shaping_rounds += 1
        return doerfler_marking(roughness, self.resolution, harmless=self.budget.fields / 2)

    def _direct_fails(self) -> bool:
        return self.pair.method == "direct" and self.pair.error > self.budget.failed_solve

    def obstacle(self) -> str:
        """Why the tolerance was not met, if refinement ends here."""
        if not self.resolution.sees_all_features:
            return self.resolution.unseen or _UNSEEN_FEATURES
        if self._direct_fails():
            return "the Direct method cannot follow these seasons; the method root may"
        if self.assessment.has_limited_kernel:
            return "a kernel is too sharp for the memory that it may take"
        if self.estimate.is_limited_by_solver(self.goal.tol):
            return "more refinement does not help: round-off or a solver sets the limit"
        return "more refinement does not help"
