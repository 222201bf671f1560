"""The value of a parameter at which R0 reaches a level."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from r0fem.analyses.options import Options
from r0fem.analyses.result import Result
from r0fem.analyses.solve import analyse
from r0fem.analyses.study import Survives
from r0fem.analyses.varied import Continuation, Vary, varied_values
from r0fem.eigen.scalar import increasing_root
from r0fem.linalg.communicator import Communicator
from r0fem.messages import ModelError, SolverError, quoted
from r0fem.model.model import Model

_SCANNED = 7


@dataclass(frozen=True, kw_only=True)
class Threshold:
    """R0 = `level` where `parameter` = `value`. `error` is absolute, and `result` is the solve at that value."""

    parameter: str
    value: float
    error: float | None
    level: float
    converged: bool
    warnings: list[str]
    result: Result

    def __repr__(self) -> str:
        from r0fem.io.text import describe_threshold

        return describe_threshold(self)


def find_threshold(model: Model, vary: Vary, level: float, options: Options, comm: Communicator) -> Threshold:
    ((name, given),) = varied_values(model, vary, as_range=True).items()
    low, high = sorted(given)
    if not (isinstance(level, int | float | np.floating) and 0 < level < np.inf):
        raise ModelError(f"level: {quoted(level)} is not a positive number. Give the R0 to look for.")
    plain = replace(options, growth_rate=False, elasticities=False, target=None)
    search = _Search(model, name, float(level), plain, comm)
    ends, sign = search.bracket(low, high)
    value, tol = (ends[0] + ends[1]) / 2, options.tol
    for _ in range(2):
        value, slope = search.root(ends, sign, value, tol)
        # Where R0 hardly depends on the parameter, it is needed more accurately than the value.
        needed = options.tol * min(1.0, slope * max(abs(value), 1e-3 * (high - low)) / 3)
        if search.uncertainty(value) <= 2 * needed or needed < 1e-13:
            break
        tol = max(needed, 1e-12)
    last, error = search.results[value], min(search.uncertainty(value) / slope, high - low)
    converged = last.converged and error <= options.tol * max(abs(value), 1e-3 * (high - low))
    result = (
        analyse(model.with_parameters(**{name: value}), options, comm)[0]
        if options != replace(plain, fields=False)
        else last
    )
    messages = list(dict.fromkeys([*search.notes, *last.warnings, *result.warnings]))
    if not converged:
        jumps = abs(last.r0 / level - 1) > 100 * options.tol
        messages.append(
            f"R0 jumps across {level:g} at this value." if jumps else f"The value did not reach tol = {options.tol:g}."
        )
    return Threshold(
        parameter=name,
        value=float(value),
        error=None if last.error is None else float(error),
        level=float(level),
        converged=bool(converged and result.converged),
        warnings=messages,
        result=result,
    )


class _Search:
    def __init__(self, model: Model, name: str, level: float, options: Options, comm: Communicator) -> None:
        self.name, self.level, self.solver = name, level, Continuation(model, options, comm)
        self.results: dict[float, Result] = {}
        self.notes: list[str] = []

    def excess(self, value: float, tol: float) -> float:
        """(R0 − level)/(R0 + level): near the root half the logarithm of their ratio, and finite at R0 = 0."""
        self.solver.options = replace(self.solver.options, tol=tol)
        try:
            self.results[value] = result = self.solver({self.name: value})
        except Survives:
            # As where a death rate is 0: R0 is infinite there.
            return 1.0
        except ModelError as error:
            raise ModelError(f"at {self.name} = {value:g}: {error}") from None
        return (result.r0 - self.level) / (result.r0 + self.level)

    def uncertainty(self, value: float) -> float:
        """How far ln R0 may be from ln level."""
        result = self.results[value]
        return (abs(result.r0 - self.level) + (result.error or 0.0)) / self.level

    def bracket(self, low: float, high: float) -> tuple[tuple[float, float], float]:
        rough = max(self.solver.options.tol, 1e-4)
        final = self.solver.options.tol

        def signed(value: float) -> float:
            self.solver.level = None
            excess = self.excess(value, rough)
            return excess if abs(excess) > rough else self.excess(value, final)

        self.known = {value: signed(value) for value in (low, high)}
        if self.known[low] * self.known[high] > 0:
            self.known |= {float(value): signed(float(value)) for value in np.linspace(low, high, _SCANNED + 2)[1:-1]}
            self.notes.append("R0 crosses the level more than once in this range, and this is the first crossing.")
        values = sorted(self.known)
        for first, second in pairwise(values):
            if self.known[first] * self.known[second] <= 0:
                self.known = {value: self.known[value] for value in (first, second)}
                return (first, second), 1.0 if self.known[second] > self.known[first] else -1.0
        first, last = (self.results[value].r0 if value in self.results else np.inf for value in (low, high))
        raise ModelError(
            f"R0 does not cross {self.level:g} in this range: it is {first:.5g} at {self.name} = {low:g} "
            f"and {last:.5g} at {self.name} = {high:g}. Widen the range, or vary another parameter."
        )

    def root(self, ends: tuple[float, float], sign: float, start: float, tol: float) -> tuple[float, float]:
        """The root, and |d ln R0 / d value| there."""
        span = ends[1] - ends[0]
        known = {
            value: sign * excess or (1e-300 if value == ends[1] else -1e-300) for value, excess in self.known.items()
        }
        self.solver.level = None

        def close(value: float, step: float) -> bool:
            return abs(step) <= tol / 10 * max(abs(value), 1e-3 * span)

        found = increasing_root(lambda value: sign * self.excess(value, tol), start, 1 / span, close, known)
        if found is None or found[0] not in self.results:
            raise SolverError(f"The search for {self.name} did not converge. Narrow its range.")
        value, here = found[0], self.results[found[0]]
        inward = 1 if value < sum(ends) / 2 else -1

        def secant(offset: float) -> float:
            change = self.excess(value + inward * offset, tol) - (here.r0 - self.level) / (here.r0 + self.level)
            return max(2 * abs(change) / offset, 1e-300)

        # The last steps were too short to tell a slope from noise, and a long one would miss a flat crossing.
        slope = secant(wide := 1e-3 * min(span, max(abs(value), 1e-3 * span)))
        near = 100 * self.uncertainty(value) / slope
        return value, min(slope, secant(near)) if 0 < near < wide / 10 else slope
