"""What a solve gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from r0fem.analyses.fields import Field
from r0fem.analyses.group_shares import GroupShares
from r0fem.analyses.solution import Solution
from r0fem.analyses.vectors import Vectors
from r0fem.messages import ModelError
from r0fem.model.groups import Group
from r0fem.spaces.resolution import Resolution


def described(resolution: Resolution) -> dict[str, Any]:
    """A resolution as results report it."""
    found: dict[str, Any] = {}
    if resolution.mesh.dim:
        found |= {"cells": resolution.mesh.summary, "degree": resolution.degree}
    if resolution.mesh.groups:
        found["groups"] = {group.name: group.count for group in resolution.mesh.groups}
    if not resolution.time.steady:
        found |= {"steps": resolution.time.count, "time_degree": resolution.time.degree}
    return found


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The numbers and the fields of a `Result`, which describes them and adds the ways to show and save them."""

    r0: float
    error: float | None
    converged: bool
    method: str
    engine: str
    unknowns: int
    ranks: int
    warnings: list[str]
    route: str = ""
    parameters: dict[str, float] = field(default_factory=dict)
    resolution: dict[str, Any] = field(default_factory=dict)
    growth_rate: float | None = None
    target_number: float | None = None
    elasticities: dict[str, float] | None = None
    shares: dict[str, float] | None = None
    _tol: float = 0.0
    _errors: dict[str, float] = field(default_factory=dict)
    _solution: Solution | None = None
    _vectors: Vectors | None = None
    _groups: tuple[Group, ...] = ()
    _group_shares: GroupShares | None = None

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The labels of each set of groups."""
        return {group.name: group.labels for group in self._groups}

    @property
    def group_shares(self) -> dict[str, dict[str, float]] | None:
        """Each group's share of R0, as `group_shares["city"]["Paris"]`. Those of one set add up to 1.

        It is the elasticity of R0 to all the new cases in that group. None without groups, or if R0 is 0 or is tied.
        """
        return self._group_shares.by_label if self._group_shares else None

    def _field(self, kind: str) -> Field:
        if self._vectors is not None and hasattr(self._vectors, kind):
            return getattr(self._vectors, kind)
        if self._solution is None:
            raise ModelError(f"{kind}: this result holds no such field. Solve a Model, and leave fields=True.")
        return Field(self._solution, kind)

    @property
    def eigenfunction(self) -> Field:
        """φ, with B φ = R0 M φ: how the infected are spread."""
        return self._field("eigenfunction")

    @property
    def new_cases(self) -> Field:
        """B φ, which comes to 1. Births through an edge are read with `on="a_min"`."""
        return self._field("new_cases")

    @property
    def reproductive_value(self) -> Field:
        """The left eigenfunction v, scaled so that v × new cases comes to 1."""
        return self._field("reproductive_value")

    @property
    def control_map(self) -> Field:
        """R0 v φ: a further loss δ(x, t) lowers ln R0 by the integral of δ times this, averaged over the period."""
        return self._field("control")

    @property
    def background(self) -> Field:
        """The disease-free state."""
        return self._field("disease_free")

    @property
    def control_effort(self) -> float | None:
        """1 − 1/T: the part of the target's route to remove so that the spread stops. None if no part does."""
        if self.target_number is None or self.target_number == np.inf:
            return None
        return 1 - 1 / self.target_number if self.target_number > 1 else 0.0

    @property
    def right(self) -> np.ndarray:
        """From `solve_pencil`: the right eigenvector; with a period, at t = 0."""
        return self._vector("eigenfunction")

    @property
    def left(self) -> np.ndarray:
        """From `solve_pencil`: the left eigenvector; with a period, at t = 0."""
        return self._vector("reproductive_value")

    def _vector(self, kind: str) -> np.ndarray:
        if self._vectors is None:
            raise ModelError(f"Only solve_pencil gives vectors. For a model, call result.{kind}(compartment, ...).")
        return getattr(self._vectors, kind)(t=0.0)
