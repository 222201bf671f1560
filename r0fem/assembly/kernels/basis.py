"""The polynomials in which a coupling is expanded at one of its ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from r0fem.spaces.panels import Panels


@dataclass(frozen=True, eq=False)
class TensorBasis:
    """Products of one polynomial on panels for each axis. Each is 1 at its own node, and 0 at the others.

    Functions and nodes are numbered alike, with the last axis running fastest.
    """

    axes: tuple[Panels, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(panels.size for panels in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def panel_shape(self) -> tuple[int, ...]:
        return tuple(panels.degree + 1 for panels in self.axes)

    @property
    def functions_per_panel(self) -> int:
        return prod(self.panel_shape)

    def along(self, axes: Sequence[int]) -> TensorBasis:
        """The basis on some of the axes."""
        return TensorBasis(tuple(self.axes[axis] for axis in axes))

    def with_axis(self, axis: int, panels: Panels) -> TensorBasis:
        return TensorBasis((*self.axes[:axis], panels, *self.axes[axis + 1 :]))

    @cached_property
    def within_panel(self) -> np.ndarray:
        """The numbers of a panel's functions, less that of its first."""
        return np.ravel_multi_index(tuple(np.indices(self.panel_shape)), self.shape).ravel()

    def at(self, x: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the number of its panel's first function, and the values (functions_per_panel) of them all.

        `x` holds a flat array of coordinates for each axis.
        """
        first, values = self.axes[0].in_panels(x[0])
        for panels, along in zip(self.axes[1:], x[1:], strict=True):
            axis_first, axis_values = panels.in_panels(along)
            first = first * panels.size + axis_first
            values = np.einsum("pa,pb->pab", values, axis_values)
            values = values.reshape(len(along), prod(values.shape[1:]))
        return first, values


@dataclass(frozen=True, eq=False)
class Expansion:
    """The bases at both ends of a coupling, the axes that are integrated `over`, and how the core is to be filled.

    `rough` says that the bases do not interpolate the coupling to the accuracy. Blocks are dropped below the share
    `negligible` of their row's largest value. `richer` asks for more quadrature points, to check the ordinary ones.
    If it is `projected`, the core is Galerkin's, to the relative `accuracy`.
    """

    targets: TensorBasis
    sources: TensorBasis
    over: tuple[int, ...]
    rough: bool
    negligible: float
    richer: bool
    projected: bool
    accuracy: float
