"""Interpolation in gridded and scattered data. Outside the data a look-up gives NaN."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from r0fem.messages import ModelError

_SLACK = 1e-9


class Lookup:
    """A function of `inputs` arguments. `pieces_by_input` and `pieces` label where it is smooth."""

    inputs: int = 2
    reach: str = ""
    pieces: Callable[..., Any] | None = None

    @property
    def pieces_by_input(self) -> list[Callable[..., Any] | None]:
        return [None] * self.inputs

    def __call__(self, *point: Any) -> Any:
        raise NotImplementedError


class Gridded(Lookup):
    """Values on a tensor grid of one or two inputs."""

    def __init__(self, knots: list[np.ndarray], values: np.ndarray, kind: str, period: float | None = None) -> None:
        self.inputs, self.kind, self.period = len(knots), kind, period
        if period is not None:
            knots, values = _closed(knots[0], values, period)
        if kind in ("linear", "cubic") and min(map(len, knots)) < 2:
            raise ModelError(f"{kind} interpolation needs two knots or more. Add rows.")
        self.knots, self.values = knots, values
        ends = [(axis[0], np.inf if kind == "step" else axis[-1]) for axis in knots]
        spans = " and ".join(f"{low:g} to {high:g}" for low, high in ends)
        self.reach = f'its rows cover {spans}. Add rows, shrink the domain, or use interpolation = "nearest".'
        if kind == "cubic":
            self.spline = _spline(knots, values, "natural" if period is None else "periodic")

    @property
    def pieces_by_input(self) -> list[Callable[..., Any] | None]:
        return [partial(self._piece, axis) for axis in self.knots]

    def _wrapped(self, axis: np.ndarray, argument: Any) -> Any:
        return argument if self.period is None else axis[0] + np.mod(argument - axis[0], self.period)

    def _piece(self, axis: np.ndarray, argument: Any) -> Any:
        borders = (axis[1:] + axis[:-1]) / 2 if self.kind == "nearest" else axis[1:]
        return np.searchsorted(borders, self._wrapped(axis, argument), side="right")

    def __call__(self, *point: Any) -> Any:
        known: Any = True
        inside = []
        for axis, argument in zip(self.knots, point, strict=True):
            argument, slack = self._wrapped(axis, argument), _SLACK * (axis[-1] - axis[0])
            low = -np.inf if self.kind == "nearest" else axis[0] - slack
            high = np.inf if self.kind in ("nearest", "step") else axis[-1] + slack
            known = known & (argument >= low) & (argument <= high)
            inside.append(np.clip(np.nan_to_num(argument), axis[0], axis[-1]))
        return np.where(known, self._interpolate(inside), np.nan)

    def _interpolate(self, point: list[np.ndarray]) -> np.ndarray:
        if self.kind == "cubic":
            stacked = np.stack(np.broadcast_arrays(*point), axis=-1)
            return self.spline(stacked.reshape(-1, self.inputs)).reshape(stacked.shape[:-1])
        indices = [self._piece(axis, argument) for axis, argument in zip(self.knots, point, strict=True)]
        if self.kind != "linear":
            return self.values[tuple(indices)]
        ends = []
        for axis, argument, index in zip(self.knots, point, indices, strict=True):
            index = np.minimum(index, len(axis) - 2)
            fraction = (argument - axis[index]) / (axis[index + 1] - axis[index])
            ends.append([(index, 1 - fraction), (index + 1, fraction)])
        total: Any = 0.0
        for corner in product(*ends):
            value = self.values[tuple(index for index, _ in corner)]
            for _, weight in corner:
                value = value * weight
            total = total + value
        return total


def _closed(knots: np.ndarray, values: np.ndarray, period: float) -> tuple[list[np.ndarray], np.ndarray]:
    """End a periodic table with its first row, one period on."""
    beyond = (knots[-1] - knots[0]) / period - 1
    if beyond > _SLACK or (beyond > -_SLACK and values[-1] != values[0]):
        raise ModelError(
            f"the knots {knots[0]:g} and {knots[-1]:g} are a whole period ({period:g}) or more apart, and disagree. "
            "Keep the rows of one period."
        )
    kept = len(knots) - int(beyond > -_SLACK)
    return [np.append(knots[:kept], knots[0] + period)], np.append(values[:kept], values[0])


def _spline(knots: list[np.ndarray], values: np.ndarray, ends: str) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.interpolate import NdBSpline, make_interp_spline

    vectors = []
    for index, axis in enumerate(knots):
        spline = make_interp_spline(axis, np.moveaxis(values, index, 0), bc_type=ends)
        vectors.append(spline.t)
        values = np.moveaxis(spline.c, 0, index)
    return NdBSpline(tuple(vectors), np.ascontiguousarray(values), 3)


class Scattered(Lookup):
    """Values at points in the plane: the nearest one, or linear on their Delaunay triangles."""

    reach = 'the point lies beyond the hull of its rows. Add rows, or use interpolation = "nearest".'

    def __init__(self, points: np.ndarray, values: np.ndarray, kind: str) -> None:
        from scipy.spatial import Delaunay, KDTree, QhullError

        self.values = np.append(values, np.nan)
        self.linear: Any = None
        if kind == "nearest":
            tree = KDTree(points)
            self.locate = lambda stacked: tree.query(stacked)[1]
        elif kind == "linear":
            from scipy.interpolate import LinearNDInterpolator

            try:
                triangles = Delaunay(points)
            except QhullError:
                raise ModelError('the points lie on one line. Add others, or use interpolation = "nearest".') from None
            self.locate, self.linear = triangles.find_simplex, LinearNDInterpolator(triangles, values)
        else:
            raise ModelError(
                f"{kind} interpolation needs a full grid, and some pairs of inputs have no row. "
                'Add them, or for scattered points use "linear" or "nearest".'
            )
        self.pieces = self._piece

    def _piece(self, *point: Any) -> np.ndarray:
        stacked = np.stack(np.broadcast_arrays(*point), axis=-1)
        found = self.locate(np.nan_to_num(stacked.reshape(-1, 2), posinf=0, neginf=0)).reshape(stacked.shape[:-1])
        return np.where(np.isfinite(stacked).all(axis=-1), found, -1)

    def __call__(self, *point: Any) -> Any:
        return self.values[self._piece(*point)] if self.linear is None else self.linear(*point)
