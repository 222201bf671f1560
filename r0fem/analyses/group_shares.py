"""Each group's share of R0.

With the right and left eigenfunctions u and z, scaled so that z·M u = 1, R0 = z·B u. A group's share is its part of
that sum: the new cases that arise in it, each weighted by its reproductive value. It is also an elasticity, since
multiplying all new cases in the group by c changes ln R0 at the rate d ln R0 / d ln c = share. And as
z·B u = R0 z·M u holds group by group, it is the same for the cases that the group causes, where the infected stay in
their group (de Kroon, Plaisier, van Groenendael and Caswell, Elasticity: the relative contribution of demographic
parameters to population growth rate).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from r0fem.adapt.approximation import Approximation
from r0fem.model.groups import Group


class ByLabel(dict[str, float]):
    """A number for each label, which may also be asked for as in a formula: 5 finds "5" or "5-9"."""

    group: Group

    def __missing__(self, label: object) -> float:
        try:
            return self[self.group.labels[self.group.position(label)]]
        except ValueError as error:
            raise KeyError(str(error)) from None


@dataclass(frozen=True, eq=False)
class GroupShares:
    """`joint` has an axis for each set of `groups`, and adds up to 1."""

    groups: tuple[Group, ...]
    joint: np.ndarray

    @classmethod
    def of(cls, solved: Approximation) -> GroupShares:
        """Collective."""
        pair = solved.pair
        dofmap = solved.discretisation.dofmap
        mesh = dofmap.mesh
        by_unknown = (pair.left * pair.pencil.B.apply(pair.right)).sum(axis=1)
        own = np.zeros(mesh.combinations)
        for name in dofmap.spaces:
            own += np.bincount(dofmap.own_dofs(name) % mesh.combinations, by_unknown[dofmap.own(name)], len(own))
        # Where a share is 0, the vectors' errors may leave it a little below.
        joint = np.maximum(np.sum(dofmap.comm.allgather(own), axis=0), 0)
        return cls(mesh.groups, (joint / joint.sum()).reshape([group.count for group in mesh.groups]))

    def of_set(self, index: int) -> np.ndarray:
        """Summed over the other sets."""
        return self.joint.sum(axis=tuple(other for other in range(len(self.groups)) if other != index))

    @cached_property
    def by_label(self) -> dict[str, dict[str, float]]:
        found: dict[str, dict[str, float]] = {}
        for index, group in enumerate(self.groups):
            found[group.name] = shares = ByLabel(zip(group.labels, self.of_set(index).tolist(), strict=True))
            shares.group = group
        return found
