"""Derivatives with respect to the logarithm of a parameter, by finite differences that notice jumps and kinks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from r0fem.messages import ModelError
from r0fem.model.model import Model
from r0fem.model.system import System

# Neighbouring slopes of a smooth function agree to about the step. Those that differ by more than this share of their
# size, plus this much for the noise of slopes near 0, straddle a kink.
_KINK_SHARE = 1e-2
_KINK_FLOOR = 1e-3
# A change of the function by this much within one step is a jump.
_JUMP = 0.01


def is_kink(slopes: np.ndarray) -> bool:
    """Whether the slopes at neighbouring places differ as those of a smooth function would not."""
    return not np.ptp(slopes) <= _KINK_SHARE * np.abs(slopes).max() + _KINK_FLOOR


def is_jump(samples: list[float]) -> bool:
    """Whether the values at neighbouring places do."""
    return bool(np.abs(np.diff(samples)).max(initial=0) > _JUMP)


def varied(model: Model, name: str, step: float) -> Model:
    """With the logarithm of one parameter moved by a step."""
    return model.with_parameters(**{name: model._system.constants[name] * np.exp(step)})


@dataclass(frozen=True)
class FiniteDifference:
    """A stencil lists the multiples of `step` by which ln p is moved.

    The first one on which the model is valid is used: a parameter at the end of its range, such as a coverage of 1,
    has one side only.
    """

    step: float
    stencils: tuple[tuple[int, ...], ...] = ((-1, 0, 1), (0, 1, 2), (-2, -1, 0))

    def derivative(self, model: Model, name: str, values: Callable[[list[System]], list[float]]) -> float:
        """d values / d ln p for the parameter `name`, or NaN at a jump or a kink. `values` gets a stencil's models."""
        for offsets in self.stencils:
            try:
                samples = values([self._system(model, name, offset) for offset in offsets])
            except ModelError:
                continue
            return self._slope_at_zero(offsets, samples)
        return np.nan

    def _system(self, model: Model, name: str, offset: int) -> System:
        if offset == 0:
            return model._system
        return varied(model, name, self.step * offset)._system

    def _slope_at_zero(self, offsets: tuple[int, ...], samples: list[float]) -> float:
        """Each difference is the slope midway between two offsets. A polynomial through those gives it at 0."""
        slopes = np.diff(samples) / self.step
        if is_kink(slopes) or is_jump(samples):
            return np.nan
        midpoints = np.array(offsets[1:]) - 0.5
        return float(np.polyval(np.polyfit(midpoints, slopes, len(slopes) - 1), 0))
