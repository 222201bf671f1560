"""Delays as time matrices. Integrals are split wherever the delayed time crosses a step, so no order is lost."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

from r0fem.assembly.cutting import segments
from r0fem.messages import ModelError
from r0fem.model.coefficient import Coefficient
from r0fem.model.features import breaks_along
from r0fem.model.system import Delay
from r0fem.spaces.elements import gauss
from r0fem.spaces.panels import Panels, bisected, interpolation_misfit
from r0fem.spaces.timegrid import TimeGrid
from r0fem.symbolic.crossings import crossings

_LAG_DEGREE = 11
_MOST_PERIODS = 1000


class Lags:
    """A quadrature for ∫ v(t) ∫ weight(lag) u(t − lag) dlag dt."""

    def __init__(self, delay: Delay, time: TimeGrid) -> None:
        self.time = time
        ends = [end for end in (delay.low, delay.high) if end]
        reach = [np.broadcast_to(end({"t": time.points}), time.size) for end in ends]
        if not time.steady and reach[-1].max() > _MOST_PERIODS * time.period:
            raise ModelError(f"{ends[-1].place}: the delay is over {_MOST_PERIODS} periods long. Check its units.")
        kinks = np.empty(0)
        if delay.weight:
            kinks = breaks_along([delay.weight], "lag", reach[0].min(), reach[1].max(), {"t": (0.0, time.period)})[1:-1]
        outer = time if time.steady else Panels(self._splits(ends, kinks), time.degree + 2)
        self.now, self.outer_weights = outer.points, outer.weights
        low, *high = (np.broadcast_to(end({"t": self.now}), self.now.shape) for end in ends)
        if delay.weight:
            self.rows, self.lags, self.weights = self._spread(delay.weight, low, high[0], kinks)
        else:
            self.rows, self.lags, self.weights = np.arange(len(low)), low, np.ones(len(low))

    def _step(self, t: np.ndarray) -> np.ndarray:
        periods, within = np.divmod(t, self.time.period)
        return periods.astype(int) * self.time.count + self.time.panel_of(within)

    def _delayed_step(self, lag: Coefficient, _: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self._step(t - lag({"t": t}))

    def _splits(self, ends: list[Coefficient], kinks: np.ndarray) -> np.ndarray:
        nodes = self.time.nodes
        fixed = [*kinks[:20], *(end({}) for end in ends if not end.variables)]
        found = [nodes, *((nodes + lag) % self.time.period for lag in fixed)]
        for end in (end for end in ends if end.variables):
            samples = np.union1d(nodes[:-1], self.time.samples(8).points)
            found.append(crossings(partial(self._delayed_step, end), 1, samples)[1])
        return np.unique(np.concatenate(found))

    def _spread(self, weight: Coefficient, low: np.ndarray, high: np.ndarray, kinks: np.ndarray) -> tuple:
        if (high < low).any():
            raise ModelError(
                f"{weight.place}: the longer lag is shorter at t = {self.now[np.argmax(high < low)]:.6g}. Swap them."
            )
        count, length = len(low), np.maximum(high - low, 1e-300)
        splits = np.tile(self._resolved(weight, np.array([low.min(), *kinks, high.max()])), (count, 1))
        if not self.time.steady:
            first, last = self._step(self.now - high), self._step(self.now - low)
            periods, step = np.divmod(first[:, None] + np.arange((last - first).max() + 1), self.time.count)
            splits = np.hstack([splits, self.now[:, None] - (periods * self.time.period + self.time.nodes[step])])
        places = (splits - low[:, None]) / length[:, None]
        inside = (places > 0) & (places < 1)
        rows, starts, lengths = segments(np.nonzero(inside)[0], places[inside], count)
        points, weights = gauss(_LAG_DEGREE + 1)
        lags = low[rows, None] + length[rows, None] * (starts[:, None] + np.outer(lengths, points))
        weighted = np.outer(lengths * length[rows], weights) * weight({"lag": lags, "t": self.now[rows, None]})
        return np.repeat(rows, len(points)), lags.ravel(), weighted.ravel()

    def _resolved(self, weight: Coefficient, nodes: np.ndarray) -> np.ndarray:
        """Lags between which Gauss's rule integrates the weight to round-off."""
        times = self.now[:: max(1, len(self.now) // 8), None] if "t" in weight.variables else np.zeros((1, 1))

        def values(lags: np.ndarray) -> np.ndarray:
            return np.broadcast_to(weight.formula({"lag": lags, "t": times}), (len(times), len(lags)))

        span = nodes[-1] - nodes[0]
        for _ in range(200):
            panels = Panels(nodes, _LAG_DEGREE)
            sampled = np.abs(values(panels.points))
            # Measured against the integral, so that an integrable singularity ends the refinement.
            peak = sampled.max() / max((sampled @ panels.weights).max(), 1e-300)
            misfit = interpolation_misfit(values, panels, max(32, 8192 // panels.count))
            marked = (misfit > 1e-8) & (misfit * panels.widths * max(peak, 1 / span) > 1e-13)
            marked &= panels.widths > 1e-12 * nodes[1:]
            if not marked.any():
                return nodes
            if len(nodes) > 4000:
                break
            nodes = bisected(nodes, marked)
        raise ModelError(f"{weight.place}: {weight.text} cannot be integrated accurately. Look for a singularity.")

    def matrix(self, growth: float = 0.0) -> sp.csr_matrix:
        """The unrolled matrix of the delay, for a solution exp(growth × t) u(t) with u periodic."""
        time = self.time
        with np.errstate(over="ignore"):
            weights = self.weights * np.minimum(np.exp(-growth * self.lags), 1e200)
        if time.steady:
            return sp.csr_matrix([[weights.sum()]])
        periods, within = np.divmod(self.now[self.rows] - self.lags, time.period)
        columns, values = time.basis(within)
        columns += (periods - periods.min()).astype(int)[:, None] * time.size
        shape = len(self.now), (1 - int(periods.min())) * time.size
        entries = (values * weights[:, None]).ravel(), (np.repeat(self.rows, time.stages), columns.ravel())
        rows, tests = time.basis(self.now)
        tests = tests * self.outer_weights[:, None] / time.weights[rows]
        projection = sp.csc_matrix(
            (tests.ravel(), rows.ravel(), np.arange(len(rows) + 1) * time.stages), (time.size, len(rows))
        )
        return (projection @ sp.csr_matrix(entries, shape=shape)).tocsr()


def timing(multiplication: sp.csr_matrix, delay: sp.csr_matrix, of_rate: bool) -> sp.csr_matrix:
    """A rate times a delayed source, with the rate taken now or at the delayed time."""
    if not of_rate:
        return multiplication @ delay
    return delay @ sp.block_diag([multiplication] * (delay.shape[1] // delay.shape[0]), format="csr")
