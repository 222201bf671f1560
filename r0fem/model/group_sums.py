"""Sums over groups of what is known before anything is solved."""

from r0fem.model.groups import Group
from r0fem.symbolic.calculus import substitute
from r0fem.symbolic.expression import Expression, constant, total


def summed(summand: Expression, index: str, group: Group, groups: dict[str, Group]) -> Expression:
    """Σ summand, as the variable `index` runs over the group. It reads no density.

    `groups` gives the group of each other variable that stands for one.
    """
    return total([substitute(summand, {index: constant(value)}) for value in group.values])
