"""The Root method: R0 is the μ at which the period map of du/dt = B u_t/μ − M u has spectral radius 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.direct import direct
from r0fem.eigen.eigenpair import EPSILON, WELL_CONDITIONED, Eigenpair, balanced, certified, condition_number
from r0fem.eigen.scalar import increasing_root
from r0fem.eigen.stepping import PeriodMap
from r0fem.eigen.survival import Persists
from r0fem.messages import phase

_BALANCINGS = 12


@dataclass(frozen=True)
class Seasons:
    """From the time-averaged model: R0, the slope of ln(radius) in 1/R0, and the growth rate at each node."""

    value: float
    slope: float
    rates: np.ndarray
    weights: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        """The natural logarithm of the eigenfunction at each node, about the middle of its range."""
        levels = np.cumsum(self.rates * self.weights) - self.rates * self.weights / 2
        return levels - (levels.max() + levels.min()) / 2


def forecast(pencil: Pencil) -> Seasons:
    time, comm = pencil.time, pencil.layout.comm
    try:
        pair = direct(pencil.averaged(), 1e-6, both=False)
    except Persists:
        # Productions in alternate seasons can sustain the average though not the model itself.
        pair = None
    if pair is None or pair.value <= 0:
        return Seasons(1.0 if pair is None else 0.0, 1.0, np.zeros(time.size), time.weights)
    inertia = abs(comm.dot(pair.left, pencil.mass().apply(pair.right))) or 1.0
    signs = {"passage": -1.0, "production": 1.0, "birth": 1 / pair.value}
    rates, waiting = np.zeros(time.size), 0.0
    for piece in pencil.terms:
        strength = signs[piece.role] * comm.dot(pair.left, piece.matrix.apply(pair.right))
        rates += strength * np.asarray(piece.time_matrix.sum(axis=1)).ravel()
        if piece.retimed:
            small = 1e-6 / time.period
            waiting += strength * np.sum(time.shares @ (piece.time_matrix - piece.retimed(small))) / small
    generation = inertia + abs(waiting)
    return Seasons(pair.value, time.period * pair.value / generation, rates / generation, time.weights)


def root(pencil: Pencil, tol: float, guess: float | None = None) -> Eigenpair:
    seasons = forecast(pencil)
    period_map = PeriodMap(pencil, min(tol / 100, 1e-8))
    with phase(f"Root on {pencil.layout.size:,} unknowns and {pencil.time.count} steps"):
        search = _Search(period_map, tol, period_map.start())
        search.require_decay()
        if seasons.value == 0:
            return search.nothing()
        value = guess or seasons.value
        for _ in range(_BALANCINGS):
            pair, condition = search.run(value, seasons.slope)
            if pair.error <= tol or condition < WELL_CONDITIONED:
                break
            search.scale = balanced(search.scale, search.history, search.final, pencil)
            value = pair.value or value
        return pair


class _Search:
    def __init__(self, period_map: PeriodMap, tol: float, history: np.ndarray) -> None:
        self.map, self.tol, self.history = period_map, tol, history
        self.scale, self.final = np.ones(history.shape), history
        self.distance = 1.0

    def log_radius(self, weight: float, tol: float) -> float:
        self.map.prepare(weight)
        history = self.map.settle_levels(self.history)
        multiplier, history = self.map.dominant(history, tol, self.scale)
        self.history = history * (np.sign(self.map.pencil.layout.comm.sum(history.sum())) or 1.0)
        return float(np.log(max(multiplier.real, 1e-300)) + self.map.rises.sum())

    def require_decay(self) -> None:
        """Without productions only a lack of losses can keep the population alive, and the average shows that."""
        pencil = self.map.pencil
        if not pencil.signed and all(piece.role != "production" for piece in pencil.terms):
            direct(
                pencil.averaged().with_terms([piece for piece in pencil.averaged().terms if piece.role != "birth"]),
                1e-6,
            )
            return
        radius = self.log_radius(0.0, 1e-12)
        if radius > -1e-10:
            raise Persists(radius > 1e-10, np.abs(self.history))
        self.history = self.map.start()

    def nothing(self) -> Eigenpair:
        zero = np.zeros(self.map.pencil.M.shape)
        return Eigenpair(self.map.pencil, 0.0, zero, zero, 1.0, "root")

    def _left_start(self) -> np.ndarray:
        """Near the left vector where space is nearly self-adjoint. One period gives it its form in time."""
        right = np.abs(self.history) / self.scale
        return self.map.backward((right / self.map.pencil.layout.comm.max(right) + 1e-4) / self.scale)[0]

    def run(self, guess: float, slope: float) -> tuple[Eigenpair, float]:
        period_map, pencil, comm = self.map, self.map.pencil, self.map.pencil.layout.comm
        # The radius is found only as accurately as the next step of the root needs it.
        tight = float(np.clip(self.tol / 10 * slope / guess, 1e-14, 1e-7))

        def function(weight: float) -> float:
            self.distance = abs(value := self.log_radius(weight, max(tight, min(1e-5, self.distance**3))))
            return value

        found = increasing_root(
            function, 1 / guess, slope, lambda x, step: abs(step) <= max(self.tol / 4, 1e-15) * x, floor=0.0
        )
        if found is None:
            return self.nothing(), 1.0
        # At the root the levels close on themselves, and become the gauge of a periodic function.
        period_map.rises -= period_map.rises.mean()
        _, self.history = period_map.dominant(self.history, tight, self.scale)
        _, self.final = period_map.dominant(self._left_start(), tight, self.scale, transposed=True)
        right, left = period_map.trajectory(self.history)[:, period_map.memory :], period_map.backward(self.final)[1]
        gauged = replace(pencil, gauge=period_map.levels()[period_map.memory :])
        pair = certified(gauged, right, left, [1 / found[0]], method="root")
        condition = condition_number(self.history / self.scale, self.final * self.scale, comm)
        return replace(pair, error=min(1.0, pair.error + EPSILON * condition)), condition
