"""What a raster file holds, whatever its format."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from r0fem.messages import ModelError

# Time steps count as even if the longest is at most this many times the shortest, as with 31 and 28 days, or with
# the ten-day steps of satellite products, which last from 8 to 11 days.
_UNEVEN_STEPS = 1.4


class Pixels(Protocol):
    """Reads a window as (bands, rows, columns): the numbers as they are stored, masked where there is no data."""

    def __call__(self, bands: range, rows: slice, columns: slice) -> np.ma.MaskedArray: ...


class Opener(Protocol):
    """Opens a raster's file. It holds plain data only, so that it can be pickled."""

    def __call__(self, path: Path) -> AbstractContextManager[Pixels]: ...


@dataclass(frozen=True)
class Line:
    """The centres of the pixels along one axis. They rise or fall, not always evenly.

    `centres` has a further one beyond each end, so that even a single pixel has a width. A line with a `cycle`
    repeats after that length: 360 for longitudes, or the period for seasons.
    """

    centres: np.ndarray
    cycle: float | None = None

    @classmethod
    def even(cls, edge: float, step: float, count: int, cycle: float | None = None) -> "Line":
        """`count` pixels, the first of which begins at `edge`."""
        return cls(edge + step * (np.arange(-1, count + 1) + 0.5), cycle)

    @classmethod
    def through(cls, centres: np.ndarray) -> "Line":
        """Two pixels or more, with these centres."""
        return cls(np.pad(centres, 1, mode="reflect", reflect_type="odd"))

    @property
    def count(self) -> int:
        return len(self.centres) - 2

    @property
    def edges(self) -> tuple[float, float]:
        """The least and the greatest coordinate that a pixel covers."""
        first = self.centres[:2].mean()
        last = self.centres[-2:].mean()
        return float(min(first, last)), float(max(first, last))

    @property
    def is_closed(self) -> bool:
        """Whether the pixels go all the way round, to within half of one, so that the last adjoins the first."""
        if self.cycle is None:
            return False
        low, high = self.edges
        return abs(high - low - self.cycle) < (high - low) / self.count / 2

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The position of x in pixels from the first centre, and its slope with respect to x."""
        if self.cycle is not None:
            x = x - self.cycle * np.floor((x - np.mean(self.edges)) / self.cycle + 0.5)
        sense = np.sign(self.centres[1] - self.centres[0])
        before = np.searchsorted(sense * self.centres[1:-1], sense * x, side="right")
        slope = 1 / np.diff(self.centres)[before]
        return before - 1 + (x - self.centres[before]) * slope, slope

    def pixel(self, number: np.ndarray) -> np.ndarray:
        """The pixel that stands for this number, which may lie beyond the ends."""
        if self.is_closed:
            return number % self.count
        return np.clip(number, 0, self.count - 1)

    def runs(self, start: int, stop: int) -> Iterator[tuple[slice, slice]]:
        """The stretches of pixels between two numbers: each as a part of that range, and as a part of the line."""
        turns = range(start // self.count, (stop - 1) // self.count + 1) if self.is_closed else range(1)
        for turn in turns:
            shift = turn * self.count
            low = max(start, shift)
            high = min(stop, shift + self.count)
            yield slice(low - start, high - start), slice(low - shift, high - shift)


@dataclass(frozen=True)
class Grid:
    """The layout of a raster, and the way to its pixels.

    | field | holds |
    |---|---|
    | `crs` | the coordinate system as WKT, if the file names one |
    | `unit` | the length of the unit of the file's own x and y, in those of `crs` |
    | `turn` | of a rotated raster: the matrix that takes (x, y) to the coordinates of `columns` and `rows` |
    | `bands` | those in use, counted from 0 |
    | `scales`, `offsets` | for every band: a value is scale × stored number + offset |
    | `days` | the time of every band, if the file gives it |
    """

    path: Path
    open: Opener
    columns: Line
    rows: Line
    crs: str | None
    bands: range
    scales: np.ndarray
    offsets: np.ndarray
    unit: float = 1.0
    turn: np.ndarray | None = None
    days: np.ndarray | None = None

    def span_in_days(self) -> float | None:
        """The time that the bands cover, if it is known. They must follow one another at about even steps."""
        if self.days is None or len(self.days) < 2:
            return None
        steps = np.diff(self.days)
        if not 0 < steps.max() <= _UNEVEN_STEPS * steps.min():
            raise ModelError(
                f"its time steps lie from {steps.min():g} to {steps.max():g} days apart, and `period` would spread "
                "them evenly. Sort them, and fill the gaps or resample them."
            )
        return float(steps.mean() * len(self.days))
