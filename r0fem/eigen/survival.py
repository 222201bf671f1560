"""R0 has a meaning only if the population dies out without births."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from r0fem.assembly.pencil import Pencil
from r0fem.linalg.problems import Singular, Solver
from r0fem.linalg.solvers import inverse
from r0fem.model.system import Role
from r0fem.tolerances import EPSILON

# Where round-off is this share of the load, M may be singular although its factorisation went through.
_SUSPECT_ROUND_OFF = 1e-4
# A lifetime below 0 by this share of the longest is more than the undershoot of a polynomial.
_CLEARLY_NEGATIVE = 0.01
# Lifetimes within this factor of the longest mark the place where the population would stay.
_LONG_LIVED = 1e-3
# A loss counts as real if it is this many times its own round-off.
_CLEAR_OF_ROUND_OFF = 100
# High degrees undershoot on less of the domain than this.
_UNDERSHOOT_SHARE = 0.02


class Persists(Exception):
    """The population `grows` without births, or merely stays. `witness` (local unknowns, columns) shows where."""

    def __init__(self, grows: bool, witness: np.ndarray | None = None) -> None:
        super().__init__(grows, witness)
        self.grows = grows
        self.witness = witness


def decaying_inverse(pencil: Pencil, tol: float, r0_of: Callable[[Pencil], float]) -> Solver:
    """M⁻¹, after checking that M describes decay.

    The witness is the expected lifetime w, with M w = 1: it is bounded and positive exactly if all die out.
    """
    comm = pencil.layout.comm
    load = np.repeat(pencil.volumes, pencil.time.size, axis=1)
    untouched = pencil.M.magnitudes(np.ones(load.shape)) == 0
    if comm.any(untouched):
        raise Persists(grows=False, witness=untouched.astype(float))
    try:
        solver = inverse(pencil.M, tol)
        lifetime = solver(load)
    except Singular:
        raise Persists(grows=False) from None

    if not _round_off(pencil, lifetime, load) < _SUSPECT_ROUND_OFF:
        _require_loss_where_longest(pencil, np.abs(lifetime))
    if comm.any(lifetime <= 0):
        negative_share = _largest_share(pencil, np.abs(load) * (lifetime < 0), load)
        if _productions_sustain(pencil, r0_of) or (pencil.signed and negative_share > _UNDERSHOOT_SHARE):
            raise Persists(grows=True, witness=np.maximum(-lifetime, 0))
    return solver


def decaying_resolvent(pencil: Pencil, shift: float, tol: float) -> Solver | None:
    """(M − B/σ)⁻¹, if lifetimes are clearly bounded and positive even with the births B/σ.

    Then σ exceeds R0, and the population dies out without births all the more.
    """
    comm = pencil.layout.comm
    load = np.repeat(pencil.volumes, pencil.time.size, axis=1)
    try:
        solver = inverse(pencil.shifted(shift), tol)
        lifetime = solver(load)
    except np.linalg.LinAlgError:
        return None
    is_clear = _round_off(pencil, lifetime, load) < _SUSPECT_ROUND_OFF
    return solver if is_clear and not comm.any(lifetime <= 0) else None


def is_below_a_mode(pencil: Pencil, resolvent: Solver) -> bool:
    """Whether the σ of a resolvent (M − B/σ)⁻¹ lies below the R0 of some group: its lifetimes are then negative."""
    load = np.repeat(pencil.volumes, pencil.time.size, axis=1)
    lifetime = resolvent(load)
    comm = pencil.layout.comm
    if pencil.reaches and comm.max(-lifetime) > _CLEARLY_NEGATIVE * comm.max(lifetime):
        # A mode may live in one reach among many.
        return True
    sizes = np.abs(lifetime * load)
    return bool(np.any(pencil.by_stratum(sizes * (lifetime < 0)) > pencil.by_stratum(sizes) / 2))


def _round_off(pencil: Pencil, lifetime: np.ndarray, load: np.ndarray) -> float:
    """That of M w, as a share of the load."""
    return EPSILON * _largest_share(pencil, pencil.M.magnitudes(lifetime), load)


def _largest_share(pencil: Pencil, part: np.ndarray, load: np.ndarray) -> float:
    """Of the load in any one group. A single town of a million may be the one in which nobody dies."""
    loads = pencil.by_stratum(np.abs(load))
    # A compartment that lacks a set of groups leaves strata empty.
    return float(np.max(pencil.by_stratum(part)[loads > 0] / loads[loads > 0]))


def _require_loss_where_longest(pencil: Pencil, lifetime: np.ndarray) -> None:
    """Tells a singular M from one that is only stiff."""
    comm = pencil.layout.comm
    longest = np.where(lifetime >= _LONG_LIVED * comm.max(lifetime), np.nan_to_num(lifetime), 0.0)
    losses = pencil.M.accurate_transpose(np.ones(lifetime.shape) * pencil.time.shares)
    lost = comm.dot(longest, losses.value)
    round_off = EPSILON * comm.dot(longest, losses.magnitude)
    if not abs(lost) > _CLEAR_OF_ROUND_OFF * round_off:
        raise Persists(grows=False, witness=longest)


def may_multiply(pencil: Pencil) -> bool:
    """Whether there are productions, other than those of pulses that give back no more than they take. Collective."""
    productions = pencil.of_role("production")
    if not productions or not all(term.is_pulse for term in productions):
        return bool(productions)
    time = pencil.time
    pulses = pencil.with_terms(term for term in pencil.terms if term.is_pulse)
    everyone = np.ones(pencil.M.shape) * time.shares
    losses = pulses.operator({"passage": 1.0, "production": -1.0}).accurate_transpose(everyone)
    # Only the sum over a step has a sign, and some basis functions have a negative integral.
    by_step = (len(everyone), time.count, time.stages)
    lost = losses.value.reshape(by_step).sum(axis=2) * np.where(pencil.volumes < 0, -1.0, 1.0)
    round_off = EPSILON * losses.magnitude.reshape(by_step).sum(axis=2)
    return pencil.layout.comm.any(lost < -_CLEAR_OF_ROUND_OFF * round_off)


def _productions_sustain(pencil: Pencil, r0_of: Callable[[Pencil], float]) -> bool:
    """A negative lifetime may be an undershoot. This settles it: taken as births, do the productions reach 1?"""
    as_births = [replace(term, role="birth") for term in pencil.of_role("production")]
    if not may_multiply(pencil) or not _productions_may_recur(pencil):
        return False
    try:
        return r0_of(pencil.with_terms(pencil.of_role("passage") + as_births)) >= 1
    except Persists:
        # Somewhere nobody is lost even without them.
        return True


def _productions_may_recur(pencil: Pencil) -> bool:
    """Whether one lies on a cycle of compartments in M. If not, they are nilpotent, which defeats eigensolvers."""
    if not pencil.compartments:
        return True
    produces = _links(pencil, "production")
    _, component = connected_components(produces | _links(pencil, "passage"), connection="strong")
    return bool(np.any(produces & np.equal.outer(component, component)))


def _links(pencil: Pencil, role: Role) -> np.ndarray:
    """Whether the terms of a role reach each compartment (rows) from each (columns)."""
    operator = pencil.operator({role: 1.0}, derivative=False)
    reached = []
    for source in pencil.compartments:
        probe = np.zeros(operator.shape)
        probe[source] = 1.0
        image = operator.magnitudes(probe)
        reached.append([pencil.layout.comm.any(image[target]) for target in pencil.compartments])
    return np.transpose(reached)
