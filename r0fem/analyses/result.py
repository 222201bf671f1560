"""What a solve gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from r0fem.analyses.fields import Field, Solution
from r0fem.messages import ModelError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """R0 and what was asked for with it. Every rank gets the same one.

    `error` is absolute and meant to bound the true error; it is None where the resolution was fixed.
    `unknowns` counts those in space. `resolution` holds the cells, the degree and the steps. What was not
    asked for is None; an undefined elasticity is NaN, and the target number of a route that cannot stop the
    spread is infinite. `shares` gives each birth's part of R0, and comes with the elasticities or the fields.
    """

    r0: float
    error: float | None
    converged: bool
    method: str
    engine: str
    unknowns: int
    ranks: int
    warnings: list[str]
    parameters: dict[str, float] = field(default_factory=dict)
    resolution: dict[str, Any] = field(default_factory=dict)
    growth_rate: float | None = None
    target_number: float | None = None
    elasticities: dict[str, float] | None = None
    shares: dict[str, float] | None = None
    _tol: float = 0.0
    _errors: dict[str, float] = field(default_factory=dict)
    _solution: Solution | None = None
    _vectors: Any = None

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

    def plot(self, *fields: str) -> Figure:
        """A figure of the named fields, as "new_cases" or "control_map"; by default the main ones. Not collective."""
        from r0fem.io.plots import plot_result

        return plot_result(self, fields)

    def save(self, path: str | PathLike[str]) -> None:
        """Write .vtu, .xdmf, .csv or .npz. The file appears whole or not at all, so any ranks may call this."""
        from r0fem.io.files import save_result

        save_result(self, path)

    def __repr__(self) -> str:
        from r0fem.io.text import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from r0fem.io.text import as_html

        return as_html(self)
