"""R0 is defined only if the disease-free state is unique and stable. These checks refuse one that is not."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from r0fem.analyses.background_equation import TINY, BackgroundEquation
from r0fem.analyses.continuation import settle
from r0fem.analyses.linearisation import linearised
from r0fem.assembly.discretisation import Discretisation
from r0fem.assembly.pencil import Pencil
from r0fem.eigen.period_map import PeriodMap
from r0fem.messages import notify
from r0fem.spaces.panels import divided
from r0fem.spaces.timegrid import TimeGrid


class _Restart(NamedTuple):
    """Another start: a `multiple` of each compartment's size, or the density `if_empty` where it has none."""

    multiple: float
    if_empty: float


# Far below, to find a threshold such as an Allee effect's; and far above, to find a larger state.
_RESTARTS = (_Restart(multiple=1e-3, if_empty=1e-3), _Restart(multiple=30, if_empty=1e9))
# Two states that differ by less than this share are the same: it is far more than the solver's error.
_SAME_STATE = 1e-5
# A compartment counts as at least this share of the largest, so that one that dies out is not compared with itself.
_LEAST_SIZE = 1e-6

# A steady state's disturbances are followed for this many times 1 / (the typical rate), in steps of this degree.
# Each step then spans less than that time, which order 7 follows closely enough to tell growth from decay.
_HORIZON = 8
_HORIZON_STEPS = 12
_HORIZON_DEGREE = 3

# A conserved total gives a real multiplier of exactly 1, which must pass. So the solves are far more accurate than
# the growth in one period that counts; and a multiplier that hardly decays is refused only if it also turns.
_STEP_TOL = 1e-11
_MULTIPLIER_TOL = 1e-9
_GROWS = 1e-6
_DECAYS = -1e-8
_TURNS = 1e-6


class _Multiplier(NamedTuple):
    """The Floquet multiplier exp(growth + i angle). `turning` is |sin(angle)|."""

    growth: float
    turning: float


def require_unique(equation: BackgroundEquation, vector: np.ndarray) -> None:
    """Start again from far below and far above. Only the compartments with no initial density vary."""
    discretisation = equation.discretisation
    free = [name for name in discretisation.population.compartments if name not in discretisation.system.initial]
    if not free:
        return
    sizes = equation.sizes(vector)
    least = _LEAST_SIZE * equation.comm.max(sizes)
    for restart in _RESTARTS:
        start = equation.start(np.where(sizes > 0, restart.multiple * sizes, restart.if_empty))
        other = settle(equation, start).vector
        scale = np.maximum(np.maximum(sizes, equation.sizes(other)), least)
        if equation.comm.max(equation.sizes(other - vector) > _SAME_STATE * scale):
            equation.refuse(
                "the disease-free state is not unique: it depends on where it starts. "
                f"Give starting densities, as in\n[initial]\n{free[0]} = 1000"
            )


def require_stable(equation: BackgroundEquation, vector: np.ndarray) -> None:
    """Implicit steps also converge to the centre of a cycle, so small disturbances are followed in true time."""
    state = equation.at(vector)
    discretisation = state.discretisation
    derivatives, exact = linearised(discretisation)
    rate = equation.typical_rate(state.terms + discretisation.lower(derivatives), vector)
    only_passages = all(term.role == "passage" for term in state.terms) and not discretisation.pencil_of([]).signed
    if not rate or (equation.is_linear and only_passages):
        return

    if discretisation.time.steady:
        discretisation = _over_a_horizon(discretisation, rate)
    terms = discretisation.lower([*discretisation.population.parts, *derivatives])
    multiplier = _dominant_multiplier(discretisation.pencil_of(terms))
    if multiplier is None or not exact:
        notify("The disease-free state attracted every start that was tried, but its stability could not be verified.")
        return
    cycles = multiplier.growth > _DECAYS and multiplier.turning > _TURNS
    if multiplier.growth > _GROWS or cycles:
        equation.refuse(
            "the disease-free state does not settle: disturbances of it grow or cycle, so R0 is not defined. "
            "Change the rates, or give other starting densities under [initial]."
        )


def _over_a_horizon(discretisation: Discretisation, rate: float) -> Discretisation:
    """A steady model as a periodic one, whose period is no shorter than any delay."""
    delays = [flow.delay for flow in discretisation.population.flows if flow.delay]
    longest_lags = [float((delay.high or delay.low)({})) for delay in delays]
    horizon = max([_HORIZON / rate, *longest_lags])
    time = TimeGrid(divided(np.array([0.0, horizon]), _HORIZON_STEPS), _HORIZON_DEGREE)
    return discretisation.varied(resolution=replace(discretisation.resolution, time=time))


def _dominant_multiplier(pencil: Pencil) -> _Multiplier | None:
    """The period map's eigenvalue of largest modulus, or None if it cannot be found."""
    try:
        period_map = PeriodMap(pencil, _STEP_TOL)
        period_map.prepare(1.0)
        start = period_map.rescale(period_map.start())
        scaled, _ = period_map.dominant(start, _MULTIPLIER_TOL, by_modulus=True)
    except np.linalg.LinAlgError:
        return None
    modulus = max(abs(scaled), TINY)
    return _Multiplier(growth=np.log(modulus) + period_map.log_growth.sum(), turning=abs(scaled.imag) / modulus)
