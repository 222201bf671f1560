"""Pseudo-transient continuation (Kelley and Keyes, "Convergence analysis of pseudo-transient continuation").

It solves F(S) = 0 by linearly implicit Euler steps of dS/dτ = −F(S) in a pseudo-time τ,

    (mass / Δτ + F′(S)) δS = −F(S),

with Δτ longer and longer until they are Newton steps. It follows the dynamics, so it leaves an unstable state such as
extinction, and it keeps whatever the dynamics conserve.

Sizes are each compartment's means, so that no test depends on a compartment's units.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from r0fem.analyses.background_equation import TINY, TINY_FACTOR, BackgroundEquation, Iterate
from r0fem.analyses.linearisation import linearised
from r0fem.assembly.pencil import KroneckerTerm
from r0fem.linalg.solvers import gmres, inverse

# The length of the steps.
_MOST_STEPS = 300  # enough to grow from 1 to _UNBOUNDED, with some steps rejected
_FIRST_STEP = 0.25  # in units of 1 / (the typical rate): short enough to follow the dynamics
_AFTER_REJECTION = 3  # a rejected step is tried again this many times shorter
_LARGE_CHANGE = 0.9  # a relative change from which the state is still far from settled
_GROWTH_WHEN_FAR = 1.5  # then the steps grow slowly
_GROWTH_WHEN_NEAR = 5  # and otherwise fast, to reach Newton's method soon

# When to stop.
_ROUND_OFF = 4 * np.finfo(float).eps  # a residual this share of its terms' magnitudes cannot get smaller
_SETTLED = 1e-11  # a relative change far below any tolerance of R0
_UNBOUNDED = 1e60  # beyond any population in any units, while its powers do not yet overflow
_EXTINCT = 1e-15  # a compartment below this share of its own peak is round-off, and is set to 0
_NEGLIGIBLE = 1e-9  # a size below this share of its peak, or of the largest, has no relative change worth watching

# When a step is too long: it wipes a compartment out, blows one up, or runs against the dynamics.
_LARGEST_FALL = 0.02
_LARGEST_RISE = 20
_NOTICEABLE_STEP = 1e-3  # the direction of a smaller relative step may be noise

# The linear solves.
_SOLVE_TOL = 1e-12  # below _SETTLED, so that a linear equation is solved by its first Newton step
_DIFFERENCE = 1e-7  # the relative step of a forward difference: about the root of F's round-off
_FORCING_TERM = 1e-4  # the tolerance of an inexact Newton step, well above the error of that difference
_KRYLOV_STEPS = 40  # the preconditioner lacks only some terms; if these do not suffice, a shorter step is better


class Settled(NamedTuple):
    """A solution of F = 0, and the Δτ that was reached, with which to go on for a similar equation."""

    vector: np.ndarray
    time_step: float


def settle(equation: BackgroundEquation, start: np.ndarray, time_step: float | None = None) -> Settled:
    """The state that `start` leads to. Refuses a background that grows without bound, or does not settle."""
    comm = equation.comm
    current = equation.at(start)
    if time_step is None:
        time_step = _FIRST_STEP / (equation.typical_rate(current.terms, start) or 1.0)
    peak = equation.sizes(start)
    last_change = np.inf
    for _ in range(_MOST_STEPS):
        if _is_round_off(equation, current):
            return Settled(current.vector, time_step)

        step = _implicit_step(equation, current, time_step)
        if step is None:
            time_step /= _AFTER_REJECTION
            continue
        sizes = equation.sizes(np.maximum(current.vector + step, 0))
        if _is_too_long(equation, current, step, sizes):
            time_step /= _AFTER_REJECTION
            continue
        if comm.max(sizes) > _UNBOUNDED:
            equation.refuse("it grows without bound. Add a loss, such as one that rises with the density.")

        peak = np.maximum(peak, sizes)
        vector = np.where(sizes > _EXTINCT * peak, current.vector + step, 0.0)
        change = comm.max(equation.sizes(step) / np.maximum(sizes, _NEGLIGIBLE * peak + TINY))
        if change < min(_SETTLED, last_change):
            return Settled(vector, time_step)
        last_change = change
        time_step *= _GROWTH_WHEN_NEAR if change < _LARGE_CHANGE else _GROWTH_WHEN_FAR
        current = equation.at(vector)
    equation.refuse("it does not settle. Check that losses bound it, or give starting densities under [initial].")


def _is_round_off(equation: BackgroundEquation, current: Iterate) -> bool:
    magnitudes = equation.comm.sum(equation.operator(current.terms).magnitudes(current.vector).sum())
    residual = equation.comm.sum(np.abs(current.residual).sum())
    return bool(residual <= _ROUND_OFF * magnitudes)


def _is_too_long(equation: BackgroundEquation, current: Iterate, step: np.ndarray, after: np.ndarray) -> bool:
    """Whether a step, which gives the sizes `after`, leaves the dynamics, and so might end at an unstable state."""
    comm = equation.comm
    before = equation.sizes(current.vector)
    alive = before > _NEGLIGIBLE * comm.max(before)
    if comm.max(alive & (after < _LARGEST_FALL * before)):
        return True
    if equation.is_linear:
        return False
    relative_step = np.where(alive, step, 0.0) / np.maximum(before, TINY)
    # The dynamics run along −F.
    against = comm.dot(relative_step, current.residual / np.maximum(before, TINY_FACTOR)) > 0
    if against and comm.max(np.abs(relative_step)) > _NOTICEABLE_STEP:
        return True
    return bool(comm.max(alive & (after > _LARGEST_RISE * before)))


def _implicit_step(equation: BackgroundEquation, current: Iterate, time_step: float) -> np.ndarray | None:
    """δS, or None if the linear solve fails."""
    discretisation = current.discretisation
    derivatives, exact = linearised(discretisation)
    inertia = discretisation.pencil_of([]).inertia(1 / time_step, "passage")
    try:
        solve = _solver(equation, [*current.terms, *discretisation.lower(derivatives), inertia])
        step = solve(-current.residual)
        if not exact:
            return _newton_krylov_step(equation, current, time_step, solve, step)
    except np.linalg.LinAlgError:
        return None
    return step if np.isfinite(equation.comm.sum(step.sum())) else None


def _solver(equation: BackgroundEquation, terms: list[KroneckerTerm]) -> Callable[[np.ndarray], np.ndarray]:
    solve = inverse(equation.operator(terms), _SOLVE_TOL, once=True)
    return lambda right_side: solve(right_side, False)


def _newton_krylov_step(
    equation: BackgroundEquation,
    current: Iterate,
    time_step: float,
    precondition: Callable[[np.ndarray], np.ndarray],
    right_side: np.ndarray,
) -> np.ndarray | None:
    """δS where only a part of F′ can be assembled, which then preconditions. `right_side` is preconditioned already.

    Products with F′ are differences of F (Knoll and Keyes, "Jacobian-free Newton–Krylov methods: a survey of
    approaches and applications").
    """
    comm = equation.comm
    mass = current.discretisation.mass()
    size = comm.norm(current.vector)

    def apply(direction: np.ndarray) -> np.ndarray:
        distance = _DIFFERENCE * size / (comm.norm(direction) or 1.0)
        distance = distance or _DIFFERENCE
        derivative = (equation.at(current.vector + distance * direction).residual - current.residual) / distance
        return precondition(derivative + mass.apply(direction) / time_step)

    layout = current.discretisation.dofmap.layout
    return gmres(apply, right_side, layout, _FORCING_TERM, _KRYLOV_STEPS, _KRYLOV_STEPS)
