"""R0 of a model: the largest of those of its irreducible blocks."""

from __future__ import annotations

from dataclasses import dataclass, replace

from r0fem.adapt.approximation import Approximation
from r0fem.adapt.control import Outcome
from r0fem.analyses.structure import irreducible_blocks
from r0fem.analyses.study import Study
from r0fem.assembly.discretisation import Discretisation
from r0fem.eigen.enclosure import from_balance
from r0fem.messages import notify
from r0fem.model.system import System

# Two blocks with the same R0 may differ by this much through round-off alone.
_ROUND_OFF = 1e-12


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
    blocks = irreducible_blocks(system, study.is_retained)
    if not blocks.irreducible:
        return Reproduction(_proved_zero(study, blocks.whole), [], blocks.whole)
    if len(blocks.irreducible) > 1:
        near = None
    outcomes = [_or_from_balance(study.run(block, near), study.options.tol) for block in blocks.irreducible]
    leader, *others = sorted(outcomes, key=lambda outcome: -outcome.value)
    lowest = leader.value * (1 - min(leader.error, study.options.tol) - _ROUND_OFF)
    return Reproduction(leader, [other for other in others if other.upper_bound >= lowest], blocks.whole)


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
