"""The polynomials in which a coupling is expanded at one of its ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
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

    def at(self, x: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The numbers and the values, both (points, functions_per_panel), of the functions that live at the points.

        `x` holds a flat array of coordinates for each axis.
        """
        numbers, values = self.axes[0].basis(x[0])
        # These are the largest arrays in assembly, and a core's budget is far below 2³¹ functions.
        numbers = numbers.astype(np.int32)
        for panels, along in zip(self.axes[1:], x[1:], strict=True):
            axis_numbers, axis_values = panels.basis(along)
            numbers = numbers[:, :, None] * panels.size + axis_numbers[:, None].astype(np.int32)
            flat = (len(along), prod(numbers.shape[1:]))
            numbers = numbers.reshape(flat)
            values = (values[:, :, None] * axis_values[:, None]).reshape(flat)
        return numbers, values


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
