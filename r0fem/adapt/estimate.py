"""From an assessment to one number: the relative error that is claimed for an eigenvalue."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from r0fem.adapt.assessment import Assessment
from r0fem.adapt.indicators import DEGREES_DROPPED, Indicators
from r0fem.eigen.eigenpair import UNKNOWN, Eigenpair
from r0fem.spaces.resolution import Resolution

# The indicators are multiplied by a safety factor. One degree apart, two solutions are more often close by chance.
_SAFETY = 2.0
_SAFETY_FOR_ONE_DEGREE = 3.0
# At a kink inside a cell, two more degrees gain little. In random trials the error was up to 10 times the indicators
# at a jump of a rate, and 30 times at one of diffusion.
_SAFETY_AT_KINKS = 60.0
# More than this would mean that the indicators say nothing.
_LARGEST_SAFETY = 100.0
# An eigen-solve that is this accurate has done its job, so any trouble lies with the resolution.
_SOLVED = 1e-6


@dataclass(frozen=True)
class Estimate:
    """The error is `safety` × the indicators' total + `fixed_error`, which is the part that refinement cannot remove.

    `is_dominant` says that the pair passes for that of R0: its value is known, and its vectors keep their sign.
    """

    pair: Eigenpair
    resolution: Resolution
    indicators: Indicators
    safety: float
    fixed_error: float
    is_dominant: bool

    @classmethod
    def of(cls, assessment: Assessment, resolution: Resolution, before: Estimate | None) -> Estimate:
        """`before` is the estimate at the last resolution."""
        pair = assessment.pair
        if not pair.is_known:
            return cls(pair, resolution, Indicators([], np.zeros(0)), _SAFETY, UNKNOWN, is_dominant=False)
        indicators = assessment.indicators()
        space = assessment.estimator.space
        safety = _SAFETY_FOR_ONE_DEGREE if space and space.drop < DEGREES_DROPPED else _SAFETY
        if space and assessment.has_unfollowed_jumps:
            safety = _SAFETY_AT_KINKS
        if before is not None:
            safety = max(safety, _observed_safety(before, pair, indicators))
        # A resolution that the user has fixed may be too coarse for a positive eigenfunction. That gets a warning.
        is_dominant = is_partly_fixed(assessment, resolution) or pair.is_positive
        return cls(pair, resolution, indicators, safety, assessment.fixed_error(), is_dominant)

    @property
    def refinable_error(self) -> float:
        return self.safety * self.indicators.total

    @property
    def size(self) -> float:
        """The sum, however large. It measures progress, but is no bound unless `error` says so."""
        return self.refinable_error + self.fixed_error

    @property
    def error(self) -> float:
        """UNKNOWN unless the sum can serve as a bound: these are terms of first order, for the right mode."""
        is_bound = self.is_dominant and self.resolution.sees_all_features and self.size < 1
        return self.size if is_bound else UNKNOWN

    @property
    def is_solved(self) -> bool:
        return self.pair.error < _SOLVED

    def is_limited_by_solver(self, tol: float) -> bool:
        return self.is_dominant and self.fixed_error > max(self.refinable_error, tol / 2)


def is_partly_fixed(assessment: Assessment, resolution: Resolution) -> bool:
    """Whether the user has fixed the mesh or the steps, so that the estimate leaves something out."""
    fixed_mesh = resolution.mesh.dim > 0 and assessment.estimator.space is None
    fixed_steps = not resolution.time.is_exact and assessment.estimator.time is None
    return fixed_mesh or fixed_steps


def _observed_safety(before: Estimate, pair: Eigenpair, indicators: Indicators) -> float:
    """Twice the ratio of the true error to the indicators, as the last refinement shows it.

    Near a singularity the higher degree is hardly better than the lower, so the indicators are too small. If the
    error is C times their total, then λ has moved by C times their fall.
    """
    fall = before.indicators.total - indicators.total
    if not fall > 0:
        return 0.0
    solver_noise = 2 * (pair.error + before.pair.error)
    moved = abs(before.pair.value / pair.value - 1) - solver_noise
    return min(2 * moved / fall, _LARGEST_SAFETY)
