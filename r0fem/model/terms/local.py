"""Terms that act at one place and time: losses, transitions and supplies."""

from dataclasses import KW_ONLY, dataclass

from r0fem.messages import ModelError
from r0fem.model.binder import Binder
from r0fem.model.coefficient import Value
from r0fem.model.system import Flow, Inflow
from r0fem.model.terms.base import Term


@dataclass(frozen=True)
class Loss(Term):
    """du/dt −= rate × u: death or recovery."""

    compartment: str
    rate: Value

    def _bind(self, binder: Binder, place: str) -> None:
        source = binder.compartment(self.compartment, place)
        rate = binder.coefficient(self.rate, f"{place}, rate", source)
        binder.couple(Flow(place, self.name, "passage", source, None, rate))


@dataclass(frozen=True)
class Transition(Term):
    """rate × u_source leaves the source and enters the target."""

    source: str
    target: str
    rate: Value

    def _bind(self, binder: Binder, place: str) -> None:
        source, target = binder.ends(self.source, self.target, place)
        if source == target:
            raise ModelError(f"{place}: the source and the target are both {source!r}. Change one.")
        rate = binder.coefficient(self.rate, f"{place}, rate", source)
        binder.couple(Flow(place, self.name, "passage", source, target, rate))


@dataclass(frozen=True)
class Supply(Term):
    """du_target/dt += rate, for a background compartment; with `on`, an inflow through that edge."""

    target: str
    rate: Value
    _: KW_ONLY
    on: str | None = None

    def _bind(self, binder: Binder, place: str) -> None:
        target = binder.compartment(self.target, f"{place}, target")
        binder.refuse_infection_as_flow("S", target, place)
        rate = binder.coefficient(self.rate, f"{place}, rate", target)
        binder.inflows.append(Inflow(place, target, rate, binder.inlet(self.on, place)))
