"""The value of a parameter at which R0 reaches a level."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from r0fem.analyses.findings import Findings
from r0fem.analyses.options import Options
from r0fem.analyses.solve import analyse
from r0fem.analyses.study import Survives
from r0fem.analyses.varied import Continuation, Vary, varied_values
from r0fem.eigen.secant import Root, increasing_root
from r0fem.linalg.communicator import Communicator
from r0fem.messages import ModelError, SolverError, quoted
from r0fem.model.model import Model
from r0fem.tolerances import ErrorBudget

# If R0 is on the same side of the level at both ends, it is tried at this many values between them.
_SCANNED = 7
# A value below this share of the range counts as near 0, and `tol` is then relative to that share.
_NEAR_ZERO = 1e-3
# The slope is measured over this share of the value: long enough to stand clear of the solver's noise.
_SLOPE_STEP = 1e-3
# R0 is never asked for more accurately than this, and is not solved again for the sake of round-off.
_FINEST_TOL = 1e-12
_ROUND_OFF = 1e-13
# R0 that ends this many times `tol` from the level has jumped across it.
_JUMP = 100
_TINY = np.finfo(float).tiny


@dataclass(frozen=True, kw_only=True)
class Crossing:
    """The numbers of a `Threshold`, which describes them."""

    parameter: str
    value: float
    error: float | None
    level: float
    converged: bool
    warnings: list[str]
    result: Findings


@dataclass(frozen=True)
class _Bracket:
    """Two values with R0 on either side of the level, and the excess at each."""

    low: float
    high: float
    at_low: float
    at_high: float


def find_threshold(model: Model, vary: Vary, level: float, options: Options, comm: Communicator) -> Crossing:
    ((name, ends),) = varied_values(model, vary, as_range=True).items()
    low, high = sorted(ends)
    if not (isinstance(level, int | float | np.floating) and 0 < level < np.inf):
        raise ModelError(f"level: {quoted(level)} is not a positive number. Give the R0 to look for.")
    plain = replace(options, growth_rate=False, elasticities=False, target=None, fields=False)
    search = _ThresholdSearch(model, name, float(level), plain, comm)
    bracket = search.bracket(low, high)

    def size(value: float) -> float:
        return max(abs(value), _NEAR_ZERO * (high - low))

    root = search.root(bracket, (bracket.low + bracket.high) / 2, options.tol)
    needed = ErrorBudget(options.tol).at_threshold(elasticity=root.slope * size(root.place))
    if search.uncertainty(root.place) > 2 * needed and needed >= _ROUND_OFF:
        root = search.root(bracket, root.place, max(needed, _FINEST_TOL))

    last = search.findings[root.place]
    error = min(search.uncertainty(root.place) / root.slope, high - low)
    converged = last.converged and error <= options.tol * size(root.place)
    findings = last if options == plain else analyse(model.with_parameters(**{name: root.place}), options, comm)[0]
    warnings = list(dict.fromkeys([*search.notes, *last.warnings, *findings.warnings]))
    if not converged and abs(last.r0 / level - 1) > _JUMP * options.tol:
        warnings.append(f"R0 jumps across {level:g} at this value.")
    elif not converged:
        warnings.append(f"The value did not reach tol = {options.tol:g}.")
    return Crossing(
        parameter=name,
        value=float(root.place),
        error=None if last.error is None else float(error),
        level=float(level),
        converged=bool(converged and findings.converged),
        warnings=warnings,
        result=findings,
    )


class _ThresholdSearch:
    def __init__(self, model: Model, name: str, level: float, options: Options, comm: Communicator) -> None:
        self.name = name
        self.level = level
        self.tol = options.tol
        self.continuation = Continuation(model, options, comm)
        self.findings: dict[float, Findings] = {}
        self.notes: list[str] = []

    def excess(self, value: float, tol: float) -> float:
        """Solve at a value. (R0 − level)/(R0 + level) is finite at any R0, and near the root half their log ratio."""
        try:
            self.findings[value] = self.continuation.solve({self.name: value}, tol)
        except Survives:
            # As where a death rate is 0: R0 is infinite there.
            return 1.0
        except ModelError as error:
            raise ModelError(f"at {self.name} = {value:g}: {error}") from None
        return self._excess_found(value)

    def _excess_found(self, value: float) -> float:
        r0 = self.findings[value].r0
        return (r0 - self.level) / (r0 + self.level)

    def uncertainty(self, value: float) -> float:
        """How far ln R0 may be from ln level."""
        found = self.findings[value]
        return (abs(found.r0 - self.level) + (found.error or 0.0)) / self.level

    def _side(self, value: float) -> float:
        """The excess, just accurately enough to have the right sign. These values are too far apart to continue."""
        rough = ErrorBudget(self.tol).bracketing
        self.continuation.forget()
        excess = self.excess(value, rough)
        return excess if abs(excess) > rough else self.excess(value, self.tol)

    def bracket(self, low: float, high: float) -> _Bracket:
        sides = {value: self._side(value) for value in (low, high)}
        if sides[low] * sides[high] > 0:
            between = np.linspace(low, high, _SCANNED + 2)[1:-1].tolist()
            sides |= {value: self._side(value) for value in between}
            self.notes.append("R0 crosses the level more than once in this range, and this is the first crossing.")
        for first, second in pairwise(sorted(sides)):
            if sides[first] * sides[second] <= 0:
                return _Bracket(first, second, sides[first], sides[second])
        for value, found in self.findings.items():
            if found.error == np.inf:
                raise SolverError(
                    f"No crossing was found, but R0 is unknown at {self.name} = {value:g}. {found.warnings[0]}"
                )
        at_low, at_high = (self.findings[end].r0 if end in self.findings else np.inf for end in (low, high))
        raise ModelError(
            f"R0 does not cross {self.level:g} in this range: it is {at_low:.5g} at {self.name} = {low:g} "
            f"and {at_high:.5g} at {self.name} = {high:g}. Widen the range, or vary another parameter."
        )

    def root(self, bracket: _Bracket, start: float, tol: float) -> Root:
        """The root, and |d ln R0 / d value| there."""
        span = bracket.high - bracket.low
        sign = 1.0 if bracket.at_high > bracket.at_low else -1.0
        # An end at which R0 is the level exactly must still close the bracket.
        known = {bracket.low: sign * bracket.at_low or -_TINY, bracket.high: sign * bracket.at_high or _TINY}

        def is_close(value: float, step: float) -> bool:
            return abs(step) <= ErrorBudget(tol).threshold_step * max(abs(value), _NEAR_ZERO * span)

        self.continuation.forget()
        found = increasing_root(lambda value: sign * self.excess(value, tol), start, 1 / span, is_close, known)
        if found is None or found.place not in self.findings:
            raise SolverError(f"The search for {self.name} did not converge. Narrow its range.")
        return Root(found.place, self._slope(found.place, bracket, tol))

    def _slope(self, value: float, bracket: _Bracket, tol: float) -> float:
        """The search's last steps were too short to tell a slope from noise, and a long one misses a flat crossing."""
        span = bracket.high - bracket.low
        inward = 1 if value < (bracket.low + bracket.high) / 2 else -1

        def secant(step: float) -> float:
            change = self.excess(value + inward * step, tol) - self._excess_found(value)
            return max(2 * abs(change) / step, _TINY)

        long_step = _SLOPE_STEP * min(span, max(abs(value), _NEAR_ZERO * span))
        slope = secant(long_step)
        # A step over which R0 changes by a hundred times its uncertainty, if that is much shorter.
        short_step = 100 * self.uncertainty(value) / slope
        return min(slope, secant(short_step)) if 0 < short_step < long_step / 10 else slope
