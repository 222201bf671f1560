"""The terms of du/dt = div(D grad u − c u) − loss u + productions + births.

A coefficient is a number, an expression, or a function whose argument names pick what it gets.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

Value = float | str | Callable[..., Any]


@dataclass(frozen=True)
class Term:
    """A part of the equations. Terms add up."""

    _: KW_ONLY
    name: str | None = None


@dataclass(frozen=True)
class Diffusion(Term):
    """du/dt += div(D grad u), where D is a scalar, one value per axis, or a 2 × 2 tensor."""

    compartment: str
    coefficient: Value | Sequence[Value] | Sequence[Sequence[Value]]


@dataclass(frozen=True)
class Advection(Term):
    """du/dt −= div(c u), with one value of c per axis. Ageing is velocity 1."""

    compartment: str
    velocity: Value | Sequence[Value]


@dataclass(frozen=True)
class Dispersal(Term):
    """du/dt += ∫ k(x, y) r(y) u(y) dy − r(x) u(x) ∫ k(y, x) dy, with the rate r and the kernel k."""

    compartment: str
    rate: Value
    kernel: Value


@dataclass(frozen=True)
class Loss(Term):
    """du/dt −= rate × u: death or recovery."""

    compartment: str
    rate: Value


@dataclass(frozen=True)
class Transition(Term):
    """rate × u_source leaves the source and enters the target."""

    source: str
    target: str
    rate: Value


@dataclass(frozen=True)
class Gain(Term):
    """What births and productions share."""

    source: str
    target: str
    rate: Value = 1
    _: KW_ONLY
    kernel: Value | None = None
    over: Sequence[str] | None = None
    on: str | None = None
    delay: Value | Sequence[Value] | None = None
    delay_weight: Value | None = None
    rate_delayed: bool = False


@dataclass(frozen=True)
class Birth(Gain):
    """du_target/dt += rate(x, t) ∫ kernel(x, x_src) u_source(x_src, t − delay) dx_src; a part of B.

    With no `kernel` the source is read at x. `over` names the axes to integrate along, and `on` the
    edge through which the births flow in. `delay = [lo, hi]` integrates delay_weight(lag) × u(t − lag)
    over the lags. With `rate_delayed`, the rate and the kernel are also taken at t − delay.
    """


@dataclass(frozen=True)
class Production(Gain):
    """As `Birth`, but a part of M: shedding, or maturation after a delay."""


@dataclass(frozen=True)
class Supply(Term):
    """du_target/dt += rate, for a background compartment; with `on`, an inflow through that edge."""

    target: str
    rate: Value
    _: KW_ONLY
    on: str | None = None


@dataclass(frozen=True)
class Boundary(Term):
    """The condition on an edge (or "all"), for the outward flux J = (c u − D grad u)·n.

    no-flux: J = 0. open: J = max(c·n, 0) u. neumann: D grad u·n = 0. robin: J = rate × u. dirichlet: u = 0.
    """

    on: str
    kind: str
    rate: Value | None = None
    compartment: str | None = None


@dataclass(frozen=True)
class WeakForm(Term):
    """A scikit-fem bilinear form over the cells, added to B or to M as it stands.

    In `form(u, v, w)`, u is the source and v tests the target. `w` holds x, h, t and the constant parameters.
    """

    source: str
    target: str
    form: Any
    part: str = "B"


FILE_TERMS: dict[str, type[Term]] = {
    kind.__name__.lower(): kind
    for kind in (Diffusion, Advection, Dispersal, Loss, Transition, Birth, Production, Supply, Boundary)
}
