"""A model with every name bound and every term reduced to what the discretisation assembles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

from r0fem.data.meshdata import MeshData
from r0fem.model.coefficient import Coefficient

Role = Literal["birth", "production", "passage"]


@dataclass(frozen=True)
class Condition:
    """A boundary condition. One that is not `insistent` reaches only where there is diffusion across the edge."""

    place: str
    on: str
    kind: str
    rate: Coefficient | None
    insistent: bool


@dataclass(frozen=True, eq=False)
class Movement:
    """All the diffusion (entries by pair of axes) and advection (by axis) of a compartment, with its edges."""

    compartment: str
    diffusion: list[dict[tuple[int, int], Coefficient]] = field(default_factory=list)
    velocity: list[dict[int, Coefficient]] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)

    @property
    def coefficients(self) -> list[Coefficient]:
        terms: list[dict[Any, Coefficient]] = [*self.diffusion, *self.velocity]
        entries = [entry for term in terms for entry in term.values()]
        return entries + [rule.rate for rule in self.conditions if rule.rate]


@dataclass(frozen=True)
class Delay:
    """One lag, or the lags from `low` to `high` with a `weight`."""

    low: Coefficient
    high: Coefficient | None
    weight: Coefficient | None
    of_rate: bool


@dataclass(frozen=True, eq=False)
class Flow:
    """rate × source enters `target` (if any). In a passage it also leaves the source.

    With a `kernel` it is integrated along the axes `over`; with `on` it enters through that edge.
    """

    place: str
    name: str | None
    role: Role
    source: str
    target: str | None
    rate: Coefficient
    kernel: Coefficient | None = None
    over: tuple[int, ...] = ()
    on: str | None = None
    delay: Delay | None = None

    @property
    def coefficients(self) -> list[Coefficient]:
        delay = (self.delay.low, self.delay.high, self.delay.weight) if self.delay else ()
        return [item for item in (self.rate, self.kernel, *delay) if item]

    @property
    def is_zero(self) -> bool:
        return any(item and item.is_zero for item in (self.rate, self.kernel, self.delay and self.delay.weight))


@dataclass(frozen=True, eq=False)
class Form:
    """The user's own weak form."""

    place: str
    name: str | None
    role: Role
    source: str
    target: str
    function: Any

    @property
    def coefficients(self) -> list[Coefficient]:
        return []


@dataclass(frozen=True, eq=False)
class Inflow:
    """A supply, inside the domain or through an edge."""

    place: str
    target: str
    rate: Coefficient
    on: str | None

    @property
    def coefficients(self) -> list[Coefficient]:
        return [self.rate]


Part = Movement | Flow | Form


@dataclass(frozen=True, eq=False)
class Population:
    """Compartments and their terms: the infected ones, or the background."""

    compartments: tuple[str, ...]
    parts: tuple[Part, ...]
    inflows: tuple[Inflow, ...] = ()

    @property
    def movements(self) -> list[Movement]:
        return [part for part in self.parts if isinstance(part, Movement)]

    @property
    def flows(self) -> list[Flow]:
        return [part for part in self.parts if isinstance(part, Flow)]

    @property
    def forms(self) -> list[Form]:
        return [part for part in self.parts if isinstance(part, Form)]

    @property
    def couplings(self) -> list[Flow | Form]:
        return [part for part in self.parts if not isinstance(part, Movement)]

    def movement(self, compartment: str) -> Movement:
        return next(part for part in self.parts if isinstance(part, Movement) and part.compartment == compartment)

    def coefficients(self) -> Iterator[Coefficient]:
        owners: list[Part | Inflow] = [*self.parts, *self.inflows]
        return (item for owner in owners for item in owner.coefficients)


@dataclass(frozen=True, eq=False)
class System:
    """`shaping` names the constant parameters that set the domain, the period or a break."""

    axes: tuple[str, ...]
    bounds: tuple[tuple[float, float], ...]
    mesh: MeshData | None
    period: float | None
    breaks: dict[str, list[float]]
    infected: Population
    background: Population
    initial: dict[str, Coefficient]
    constants: dict[str, float]
    values: dict[str, float]
    shaping: frozenset[str]
    warnings: list[str]

    def coefficients(self) -> list[Coefficient]:
        return [*self.infected.coefficients(), *self.background.coefficients(), *self.initial.values()]
