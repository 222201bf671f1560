"""R0 of a model: the largest of those of its irreducible blocks."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from r0fem.adapt.approximation import Approximation
from r0fem.adapt.control import Outcome
from r0fem.analyses.structure import irreducible_blocks
from r0fem.analyses.study import Study
from r0fem.assembly.discretisation import Discretisation
from r0fem.eigen.enclosure import from_balance
from r0fem.eigen.reduction import ReducedPair
from r0fem.eigen.resolvent import from_even_start
from r0fem.messages import SolverError, notify
from r0fem.model.system import System

# Two blocks with the same R0 may differ by this much through round-off alone.
_ROUND_OFF = 1e-12
# A block of groups with less than this share of z·B u may hold nothing but the solver's error.
_LEAST_SHARE = 1e-10
# Blocks whose own quotients are this near R0 tie for it.
_SAME_VALUE = 1e-9
# A Krylov method mixes tied modes as its start does, unless its space runs out. Up to this size it well may.
_MIXED_AFRESH_UP_TO = 5000


@dataclass(frozen=True)
class Reproduction:
    """`leader` is the block with the largest value. `rivals` are the others that are not shown to be smaller.

    `whole` is the model with all the births that can matter.
    """

    leader: Outcome[Approximation]
    rivals: list[Outcome[Approximation]]
    whole: System

    @property
    def value(self) -> float:
        return self.leader.value

    @property
    def error(self) -> float:
        """Absolute. R0 is no smaller than the leader allows, and no larger than any block allows."""
        excesses = [rival.upper_bound - self.value for rival in self.rivals]
        return max([self.leader.absolute_error, *excesses])

    @property
    def ties(self) -> list[Outcome[Approximation]]:
        """The rivals that were resolved, and so are as large as the leader."""
        return [rival for rival in self.rivals if not rival.obstacle]

    def is_converged(self, what: str, tol: float) -> bool:
        """If not, the user is told why. `what` names the number."""
        verdicts = [is_accepted(self.leader, what, tol)]
        for rival in self.rivals:
            verdicts.append(not rival.obstacle)
            if rival.obstacle:
                births = rival.solved.discretisation.population.couplings
                sources = dict.fromkeys(part.source for part in births if part.role == "birth")
                cause = rival.obstacle if rival.value else "it came out as 0, which the structure does not prove"
                notify(
                    f"{what} may be larger than reported. Another cycle of births (from {', '.join(sources)}) "
                    f"could not be shown to be weaker: {cause}."
                )
        return all(verdicts)


def reproduction(study: Study, system: System, near: Approximation | None = None) -> Reproduction:
    """Solve each irreducible block by itself. Together, a tie between them would be a defective eigenvalue."""
    blocks = irreducible_blocks(system, study.is_retained, study.group_blocks)
    if not blocks.irreducible:
        return Reproduction(_proved_zero(study, blocks.whole), [], blocks.whole)
    if len(blocks.irreducible) > 1:
        near = None
    outcomes = [_or_from_balance(study.run(block, near), study.options.tol) for block in blocks.irreducible]
    leader, *others = sorted(outcomes, key=lambda outcome: -outcome.value)
    lowest = leader.value * (1 - min(leader.error, study.options.tol) - _ROUND_OFF)
    rivals = [other for other in others if other.upper_bound >= lowest]
    leader, *ties = _tied_groups(study, leader) or [leader]
    return Reproduction(leader, rivals + ties, blocks.whole)


def _tied_groups(study: Study, leader: Outcome[Approximation]) -> list[Outcome[Approximation]]:
    """If blocks of groups tie: a mixture of them all, and another that is far from it. Otherwise nothing.

    Whatever the two agree on, such as an elasticity, holds for each of the blocks.
    """
    pair = leader.solved.pair
    if study.group_blocks is None or not study.group_blocks.numbers.any():
        return []
    if leader.obstacle or isinstance(pair, ReducedPair) or not pair.has_right_vector:
        return []
    if pair.pencil.M.size < _MIXED_AFRESH_UP_TO:
        mixture = from_even_start(pair, study.options.tol) or pair
        pair = replace(pair, right=mixture.right, left=mixture.left)
    births = pair.pencil.by_stratum(pair.left * pair.pencil.B.apply(pair.right)) / pair.value
    losses = pair.pencil.by_stratum(pair.left * pair.pencil.M.apply(pair.right))
    # The last strata have no unknowns if their compartment lacks a set of groups.
    numbers = study.group_blocks.numbers.ravel()[: len(births)]
    shares = np.bincount(numbers, births)
    misfits = np.abs(shares - np.bincount(numbers, losses))
    is_tied = (shares > _LEAST_SHARE) & (misfits <= max(_SAME_VALUE, pair.error) * shares)
    if is_tied.sum() < 2:
        return []
    # The lighter side differs the more from the mixture.
    kept = np.arange(len(shares)) == shares.argmax()
    if shares.max() > shares[~kept].sum():
        kept = ~kept
    left = pair.left * kept[study.blocks_of(leader.solved.discretisation), None] / shares[kept].sum()
    return [replace(leader, solved=replace(leader.solved, pair=tied)) for tied in (pair, replace(pair, left=left))]


def with_all_flows(study: Study, r0: Reproduction) -> Approximation:
    """For the fields. Weaker blocks leave R0 as it is, but shape the fields in their own compartments and groups."""
    leading = r0.leader.solved
    if r0.ties:
        notify("Two lineages tie for R0, so its eigenfunction is not unique. The fields are only one choice.")
    has_all_births = len(leading.discretisation.population.parts) == len(r0.whole.infected.parts)
    if r0.rivals or not r0.value or (has_all_births and not study.has_chained_groups):
        return leading
    if not study.has_chained_groups:
        return study.run(r0.whole, leading).solved
    with suppress(SolverError):
        whole = study.run(r0.whole, leading, study.solve_for_fields)
        if whole.is_known and abs(whole.value - r0.value) <= whole.absolute_error + r0.error + _ROUND_OFF * r0.value:
            return whole.solved
    notify(
        "The fields could not be followed beyond the groups that set R0, and are 0 in the others. R0 is not affected."
    )
    return leading


def _or_from_balance(outcome: Outcome[Approximation], tol: float) -> Outcome[Approximation]:
    """The last resort where error control has found nothing. The bounds need the coefficients to be resolved."""
    solved = outcome.solved
    if outcome.is_known or solved.background or not solved.resolution.sees_all_features:
        return outcome
    pair = from_balance(solved.pair, tol)
    return outcome if pair is None else Outcome(replace(solved, pair=pair), pair.error)


def _proved_zero(study: Study, system: System) -> Outcome[Approximation]:
    """The model is still assembled, to check its values and that it dies out."""

    def without_births(discretisation: Discretisation, previous: Approximation | None) -> Approximation:
        pencil = discretisation.pencil.without_births()
        return Approximation(discretisation, study.eigenpair(discretisation.resolution, pencil, None))

    return replace(study.run(system, solve=without_births), error=0.0, obstacle="")


def is_accepted(outcome: Outcome[Approximation], what: str, tol: float) -> bool:
    """Whether an outcome met the tolerance. If not, the user is told why."""
    if not outcome.obstacle:
        return True
    if not outcome.value:
        notify(f"{what} came out as 0, which the model's structure does not prove. Check that there are births.")
        return False
    reached = "none of its digits can be trusted, and it may be 0"
    if outcome.is_known:
        reached = f"its relative error is about {outcome.error:.1e}"
    notify(f"{what} did not reach tol = {tol:g}: {reached}, and {outcome.obstacle}.")
    return False
