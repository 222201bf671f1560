"""Interpolation in gridded and scattered data, with its derivatives. Outside the data a look-up gives NaN."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from r0fem.data.borders import Borders
from r0fem.messages import ModelError

# How often each input is differentiated.
Orders = tuple[int, ...]
# Gives an integer that labels the smooth piece in which its arguments lie.
Switch = Callable[..., np.ndarray]

# Numbers that differ by this share of a table's span differ by round-off only, as computed ends of a domain do.
_SLACK = 1e-9
# The round-off of a computed value, as a share of the largest one. It counts where a table hardly varies.
_ROUND_OFF = 1e-14
_CUBIC = 3
# An end value is suspect if it holds over most of an axis, and this many times as far as any other. Children and
# adults, with knots at 0 and 18 of 100 years, are still ordinary. Row numbers taken for ages are not.
_OVERLONG = 5


class Lookup(ABC):
    """Data as a function of `inputs` arguments, which are numbers or arrays that broadcast together.

    Its last input repeats if it has a `period`. `warnings` are what its reader had to say.
    """

    inputs: int = 2
    kind: str = ""
    period: float | None = None
    takes_degrees: bool = False
    is_scattered: bool = False
    warnings: tuple[str, ...] = ()

    def __call__(self, *point: np.ndarray | float) -> np.ndarray:
        return self.derivative((0,) * self.inputs, *point)

    @abstractmethod
    def derivative(self, orders: Orders, *point: np.ndarray | float) -> np.ndarray:
        """A partial derivative within the smooth piece that holds the point. With orders of 0, the value."""

    @property
    def switch(self) -> Switch | None:
        """The switch of all inputs together, if the pieces are not boxes."""
        return None

    def switch_along(self, index: int) -> Switch | None:
        """The switch of one input, if the pieces are boxes."""
        return None

    def levels(self, *point: np.ndarray | float) -> Sequence[np.ndarray | float]:
        """The point in coordinates in which the borders of the pieces are straight."""
        return point

    def borders(self, index: int) -> Borders:
        """Of a grid: the borders along one of those coordinates."""
        raise NotImplementedError

    def dividing_line(self, corners: np.ndarray) -> np.ndarray:
        """Of scattered data: a border that runs through each convex polygon with these corners (2, corners, n).

        It is given as an affine function at the corners, whose sign changes unless the polygon is within one piece.
        """
        raise NotImplementedError

    def pieces(self, inputs: Sequence[int]) -> int:
        """About how many pieces there are along some inputs."""
        return prod(len(self.borders(index).places) + 1 for index in inputs)

    @cached_property
    def memo(self) -> dict[Hashable, dict]:
        """Room for what has been worked out from the data, and is dear to work out again."""
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "memo"}

    def why_outside(self, *point: float) -> str:
        """What the data covers, and the remedy: the end of a message about a point that has no value."""
        return "it has no value there."

    def doubt(self, *point: np.ndarray) -> str | None:
        """A warning, if these points (n,), which are spread evenly over the domain, suggest that it is misread."""
        return None


@dataclass(frozen=True, eq=False)
class Axis:
    """The sorted knots of one input of a grid, with the kind of interpolation between them."""

    knots: np.ndarray
    kind: str
    period: float | None

    def wrapped(self, x: np.ndarray | float) -> np.ndarray | float:
        if self.period is None:
            return x
        return self.knots[0] + np.mod(x - self.knots[0], self.period)

    def piece(self, x: np.ndarray | float) -> np.ndarray:
        """The knot that starts the interval of x, or for `nearest` the nearest knot."""
        borders = self.knots[1:]
        if self.kind == "nearest":
            borders = (self.knots[1:] + self.knots[:-1]) / 2
        return np.asarray(np.searchsorted(borders, self.wrapped(x), side="right"))

    def covers(self, x: np.ndarray | float) -> np.ndarray:
        """The nearest knot holds anywhere, and the last step for ever. Nothing covers NaN."""
        slack = _SLACK * (self.knots[-1] - self.knots[0])
        low = -np.inf if self.kind == "nearest" else self.knots[0] - slack
        high = np.inf if self.kind in ("nearest", "step") else self.knots[-1] + slack
        return np.logical_and(x >= low, x <= high)

    def overlong_end(self, x: np.ndarray) -> int | None:
        """The knot at an end, if its value holds for most of these x, and far longer than that of any other."""
        knots = self.knots if self.period is None else self.knots[:-1]
        if len(knots) < 2:
            return None
        x = np.asarray(self.wrapped(x))
        for end, beyond in ((len(knots) - 1, x - knots[-1]), (0, knots[0] - x)):
            holds = self.period is not None or self.kind == "nearest" or (self.kind == "step" and end > 0)
            if holds and np.median(beyond) > 0 and beyond.max() > _OVERLONG * np.diff(knots).max():
                return end
        return None

    def clipped(self, x: np.ndarray | float) -> np.ndarray:
        return np.clip(np.nan_to_num(x), self.knots[0], self.knots[-1])

    @cached_property
    def _widths(self) -> np.ndarray:
        return np.diff(self.knots)

    @cached_property
    def _even_width(self) -> float | None:
        """The spacing, if every knot is within a quarter of it of its place on an even grid, as a raster's are."""
        even, width = np.linspace(self.knots[0], self.knots[-1], len(self.knots), retstep=True)
        return float(width) if np.abs(self.knots - even).max() < width / 4 else None

    def _left_knot(self, x: np.ndarray) -> np.ndarray:
        """For x within the knots. On an even grid it is the nearest knot or the one before, which saves a search."""
        last = len(self.knots) - 2
        if self._even_width is None or self.period is not None:
            return np.minimum(self.piece(x), last)
        nearest = np.asarray((x - self.knots[0]) / self._even_width + 0.5).astype(np.intp)
        return np.minimum(nearest - (x < self.knots.take(nearest)), last)

    def hats(self, x: np.ndarray, order: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The two knots round x, each with its hat function at x, or for order 1 with that function's slope."""
        left = self._left_knot(x)
        width = self._widths.take(left)
        if order:
            return [(left, -1 / width), (left + 1, 1 / width)]
        fraction = (x - self.knots.take(left)) / width
        return [(left, 1 - fraction), (left + 1, fraction)]


class Gridded(Lookup):
    """Values on a tensor grid: `knots` holds the sorted knots of each input, and `values` has an axis for each.

    `kind` is linear, cubic, step or nearest. A table of one input may have a `period`.
    """

    def __init__(self, knots: list[np.ndarray], values: np.ndarray, kind: str, period: float | None = None) -> None:
        if period is not None:
            knots, values = closed(knots[0], values, period)
        if kind in ("linear", "cubic") and min(map(len, knots)) < 2:
            raise ModelError(f"{kind} interpolation needs two knots or more. Add rows.")
        self.inputs = len(knots)
        self.kind = kind
        self.period = period
        self._axes = [Axis(along, kind, period) for along in knots]
        self._values = values
        if kind == "cubic":
            self._spline = _spline(knots, values, "natural" if period is None else "periodic")

    def why_outside(self, *point: float) -> str:
        ends = [(axis.knots[0], np.inf if self.kind == "step" else axis.knots[-1]) for axis in self._axes]
        spans = " and ".join(f"{low:g} to {high:g}" for low, high in ends)
        return (
            f"its rows cover {spans}. Check that they are in the units and the order of the call. Then add rows; or, "
            "if the value at the end does hold beyond it, bound the argument with min and max."
        )

    def doubt(self, *point: np.ndarray) -> str | None:
        for index, (axis, x) in enumerate(zip(self._axes, point, strict=True)):
            end = axis.overlong_end(x)
            # A table that ends on 0, as fertility does, means it.
            if end is None or not self._values.take(end, index).any():
                continue
            extent = f"it is read from {x.min():.3g} to {x.max():.3g}"
            if self.period is not None:
                extent = f"its period is {self.period:g}"
            return (
                f"{extent}, and most of that lies beyond its {'last' if end else 'first'} knot, {axis.knots[end]:g}. "
                "Check that the knots are in the model's units, and are no row numbers: a matrix takes `knots` in "
                "place of those. If it is meant, add a knot near the far end."
            )
        return None

    def switch_along(self, index: int) -> Switch:
        return self._axes[index].piece

    def borders(self, index: int) -> Borders:
        knots = self._axes[index].knots
        if self.kind == "nearest":
            return Borders((knots[1:] + knots[:-1]) / 2, self.period)
        return Borders(knots if self.period is None else knots[:-1], self.period)

    def derivative(self, orders: Orders, *point: np.ndarray | float) -> np.ndarray:
        covered: np.ndarray | bool = True
        inside = []
        for axis, x in zip(self._axes, point, strict=True):
            wrapped = axis.wrapped(x)
            covered = covered & axis.covers(wrapped)
            inside.append(axis.clipped(wrapped))
        interpolate = {"cubic": self._cubic, "linear": self._linear}.get(self.kind, self._constant)
        return np.where(covered, interpolate(orders, inside), np.nan)

    def _constant(self, orders: Orders, point: list[np.ndarray]) -> np.ndarray | float:
        if any(orders):
            return 0.0
        return self._values[tuple(axis.piece(x) for axis, x in zip(self._axes, point, strict=True))]

    def _linear(self, orders: Orders, point: list[np.ndarray]) -> np.ndarray | float:
        """The sum, over the corners of the cell, of the value there times a hat function along each axis."""
        total: np.ndarray | float = 0.0
        if max(orders) > 1:
            return total
        hats = [axis.hats(x, order) for axis, x, order in zip(self._axes, point, orders, strict=True)]
        for corner in product(*hats):
            term = self._values[tuple(knot for knot, _ in corner)]
            for _, hat in corner:
                term = term * hat
            total = total + term
        return total

    def _cubic(self, orders: Orders, point: list[np.ndarray]) -> np.ndarray | float:
        if max(orders) > _CUBIC:
            return 0.0
        stacked = _stacked(point)
        return self._spline(stacked.reshape(-1, self.inputs), nu=orders).reshape(stacked.shape[:-1])


def _stacked(point: Sequence[np.ndarray | float]) -> np.ndarray:
    """The coordinates as one array (..., inputs)."""
    return np.stack(np.broadcast_arrays(*point), axis=-1)


def closed(knots: np.ndarray, values: np.ndarray, period: float) -> tuple[list[np.ndarray], np.ndarray]:
    """End a periodic table with its first row, one period on. A last row that is there already must agree."""
    excess = (knots[-1] - knots[0]) / period - 1
    ends_meet = excess > -_SLACK
    tolerance = _SLACK * np.ptp(values) + _ROUND_OFF * np.abs(values).max()
    if excess > _SLACK or (ends_meet and abs(values[-1] - values[0]) > tolerance):
        raise ModelError(
            f"the knots {knots[0]:g} and {knots[-1]:g} are a whole period ({period:g}) or more apart, and disagree. "
            "Keep the rows of one period."
        )
    if ends_meet:
        knots = knots[:-1]
        values = values[:-1]
    return [np.append(knots, knots[0] + period)], np.append(values, values[0])


def _spline(knots: list[np.ndarray], values: np.ndarray, ends: str) -> Callable[..., np.ndarray]:
    """The tensor product of cubic splines, fitted along one axis after another."""
    from scipy.interpolate import NdBSpline, make_interp_spline

    knot_vectors = []
    coefficients = values
    for index, along in enumerate(knots):
        spline = make_interp_spline(along, np.moveaxis(coefficients, index, 0), _CUBIC, bc_type=ends)
        knot_vectors.append(spline.t)
        coefficients = np.moveaxis(spline.c, 0, index)
    return NdBSpline(tuple(knot_vectors), np.ascontiguousarray(coefficients), _CUBIC)


def scattered(points: np.ndarray, values: np.ndarray, kind: str) -> Lookup:
    """Values (n,) at points (n, 2) that are no full grid."""
    if kind == "nearest":
        return NearestPoint(points, values)
    if kind == "linear":
        return Triangulated(points, values)
    raise ModelError(
        f"{kind} interpolation needs a full grid, and some pairs of inputs have no row. "
        'Add them, or for scattered points use "linear" or "nearest".'
    )


class _Scattered(Lookup):
    """Values at points in the plane, which is cut into numbered pieces. The number -1 stands for outside."""

    is_scattered = True
    _values: np.ndarray

    def pieces(self, inputs: Sequence[int]) -> int:
        return len(self._values)

    def why_outside(self, *point: float) -> str:
        return (
            "the point lies beyond the hull of its rows. Check that they are in the units and the order of the call. "
            'Then add rows, or let each hold in its neighbourhood with interpolation = "nearest".'
        )

    @abstractmethod
    def _locate(self, points: np.ndarray) -> np.ndarray:
        """The piece of each of the finite points (n, 2)."""

    def piece(self, *point: np.ndarray | float) -> np.ndarray:
        stacked = _stacked(point)
        found = self._locate(np.nan_to_num(stacked.reshape(-1, 2), posinf=0, neginf=0))
        return np.where(np.isfinite(stacked).all(axis=-1), found.reshape(stacked.shape[:-1]), -1)

    @property
    def switch(self) -> Switch:
        return self.piece

    def _by_piece(self, values: np.ndarray, *point: np.ndarray | float) -> np.ndarray:
        """The function that has one of these values on each piece."""
        piece = self.piece(*point)
        return np.where(piece < 0, np.nan, values[piece])


class NearestPoint(_Scattered):
    """The value at the nearest point: constant on Voronoi cells."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        from scipy.spatial import KDTree

        self._tree = KDTree(points)
        self._values = values

    def _locate(self, points: np.ndarray) -> np.ndarray:
        _, nearest = self._tree.query(points)
        return nearest

    def derivative(self, orders: Orders, *point: np.ndarray | float) -> np.ndarray:
        return self._by_piece(np.zeros_like(self._values) if any(orders) else self._values, *point)

    def dividing_line(self, corners: np.ndarray) -> np.ndarray:
        """A Voronoi cell is convex, so it holds a polygon if it holds its corners."""
        middle = corners.mean(axis=1)
        own = self._tree.data[self._locate(middle.T)].T[:, None]
        others = self._tree.data[self._locate(corners.reshape(2, -1).T)].T.reshape(corners.shape)
        # The border with the site of the corner that lies furthest beyond it.
        furthest = _beyond_bisector(corners, own, others).argmax(axis=0)
        other = others[:, furthest, np.arange(len(furthest))][:, None]
        heights = _beyond_bisector(corners, own, other)
        return np.where(np.abs(heights) > _SLACK * np.abs(self._tree.maxes - self._tree.mins).max(), heights, 0.0)

    def doubt(self, *point: np.ndarray) -> str | None:
        """A point is far outside if it is further from every row than those are from one another."""
        points = np.nan_to_num(_stacked(point))
        distances, _ = self._tree.query(points)
        if distances.max() <= np.linalg.norm(self._tree.maxes - self._tree.mins):
            return None
        x, y = points[np.argmax(distances)]
        spans = " and ".join(
            f"{low:g} to {high:g}" for low, high in zip(self._tree.mins, self._tree.maxes, strict=True)
        )
        return (
            f"it is read at ({x:.4g}, {y:.4g}), far outside its rows, which cover {spans}. "
            "Check that they are in the units and the order of the call."
        )


def _beyond_bisector(x: np.ndarray, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The distance of x beyond the line half-way from one site to another; 0 if they are the same."""
    direction = other - own
    lengths = np.hypot(*direction)
    return ((x - (own + other) / 2) * direction).sum(axis=0) / np.where(lengths > 0, lengths, 1)


class Triangulated(_Scattered):
    """Linear on the Delaunay triangles of the points."""

    def __init__(self, points: np.ndarray, values: np.ndarray) -> None:
        from scipy.interpolate import LinearNDInterpolator
        from scipy.spatial import Delaunay, QhullError

        try:
            self._triangles = Delaunay(points)
        except QhullError:
            raise ModelError('the points lie on one line. Add others, or use interpolation = "nearest".') from None
        self._values = values
        self._interpolant = LinearNDInterpolator(self._triangles, values)

    def _locate(self, points: np.ndarray) -> np.ndarray:
        return self._triangles.find_simplex(points)

    def derivative(self, orders: Orders, *point: np.ndarray | float) -> np.ndarray:
        if not any(orders):
            return self._interpolant(*point)
        if sum(orders) > 1:
            return self._by_piece(np.zeros(len(self._gradients)), *point)
        return self._by_piece(self._gradients[:, orders.index(1)], *point)

    def dividing_line(self, corners: np.ndarray) -> np.ndarray:
        """The side of the triangle round the polygon's middle that a corner lies furthest beyond."""
        triangle = self._locate(corners.mean(axis=1).T)
        transform = self._triangles.transform[triangle]
        first_two = np.einsum("nij,jcn->icn", transform[:, :2], corners - transform[:, 2].T[:, None])
        barycentric = np.concatenate([first_two, 1 - first_two.sum(axis=0, keepdims=True)])
        side = barycentric.min(axis=1).argmin(axis=0)
        heights = barycentric[side, :, np.arange(len(side))].T
        return np.where((triangle >= 0) & (np.abs(heights) > _SLACK), heights, 0.0)

    @cached_property
    def _gradients(self) -> np.ndarray:
        """The gradient on each triangle, (triangles, 2)."""
        at_corners = self._values[self._triangles.simplices]
        rises = at_corners[:, :2] - at_corners[:, 2:]
        # Row i of `transform` is the gradient of the i-th barycentric coordinate.
        return np.einsum("ti,tij->tj", rises, self._triangles.transform[:, :2])
