"""The growth rate r: the Malthusian parameter, or the Floquet exponent.

A solution exp(r t) u(t) turns the model into a pencil with a further loss r and delays weighted by
exp(−r lag). Its R0 falls as r rises, and is 1 at the growth rate.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from r0fem.adapt.assessment import Level
from r0fem.adapt.control import Outcome
from r0fem.analyses.study import Study
from r0fem.assembly.discretisation import Discretisation
from r0fem.assembly.pencil import Pencil
from r0fem.eigen.scalar import increasing_root
from r0fem.model.system import Role, System


def discounted(rate: float, padding: float, pencil: Pencil) -> Pencil:
    """Delayed gains go into B, as does a negative rate, so that M still decays. `padding` is on both sides."""
    pieces = [
        replace(piece, role="birth", time_matrix=piece.retimed(rate)) if piece.retimed else piece
        for piece in pencil.terms
    ]
    sides: tuple[tuple[float, Role], ...] = (max(rate, 0) + padding, "passage"), (max(-rate, 0) + padding, "birth")
    return pencil.with_terms(pieces + [pencil.inertia(amount, role) for amount, role in sides if amount])


class _Search:
    def __init__(self, study: Study, barren: bool) -> None:
        self.study, self.barren = study, barren
        self.rate, self.slope = 0.0, 0.0
        self.found: dict[Discretisation, tuple[float, float]] = {}

    def __call__(self, on: Discretisation, previous: Level | None) -> Level:
        pencil, comm, levels = on.pencil, on.comm, [previous]
        ones = np.ones(pencil.M.shape)
        pace = comm.sum(np.abs(pencil.M.apply(ones)).sum()) / comm.sum(np.abs(ones * pencil.volumes).sum())
        padding = 1e-3 * pace * self.barren

        def shortfall(rate: float) -> float:
            recast = partial(discounted, rate, padding)
            pair = self.study.dominant(on, recast(pencil), levels[0], self.study.tol / 1000)
            if pair.error > 0.1 and pair.value:
                raise np.linalg.LinAlgError("the eigenvalue makes no sense")
            levels[0] = Level(on, pair, recast=recast)
            return float(-np.log(max(pair.value, 1e-300)))

        def close(rate: float, step: float) -> bool:
            return abs(step) <= self.study.tol / 100 * abs(rate) + 1e-14 * pace

        found = increasing_root(shortfall, self.rate, self.slope or 1 / pace, close)
        if found is None or levels[0] is None:
            raise np.linalg.LinAlgError("no growth rate was found")
        level, small = levels[0], 1e-6 * (abs(found[0]) + 1e-3 * pace)
        # The slope is the mean generation time. It is exact from the eigenfunctions, where a secant may be noise.
        nearby = replace(level, recast=partial(discounted, found[0] + np.copysign(small, found[0]), padding))
        slope = abs(comm.sum((nearby.defect_on(pencil) - level.defect_on(pencil)).sum())) / small
        self.rate, self.slope = found[0], slope or found[1]
        self.found[on] = self.rate, self.slope
        return level


def growth_rate(study: Study, system: System, start: Level, r0: float) -> tuple[float, float, Outcome]:
    """The rate, its absolute error, and the outcome of its error control."""
    search = _Search(study, barren=r0 == 0)
    # Near R0 = 1 the rate is near 0, and no relative accuracy is possible.
    tol = study.tol * float(np.clip(abs(1 - 1 / max(r0, 1e-3)) / 2, 1e-2, 0.25))
    outcome = study.run(system, start, search, max(tol, min(study.tol, 1e-11)))
    rate, slope = search.found[outcome.level.discretisation]
    error = (outcome.error + abs(outcome.value - 1)) / slope
    return (
        rate,
        error,
        replace(outcome, obstacle="" if error <= study.tol * max(abs(rate), 0.1 / slope) else outcome.obstacle),
    )
