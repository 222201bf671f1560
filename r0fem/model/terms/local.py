"""Terms that act at one place and time: losses, transitions and supplies."""

from dataclasses import KW_ONLY, dataclass

from r0fem.messages import ModelError
from r0fem.model.binder import Binder
from r0fem.model.coefficient import Value
from r0fem.model.system import Flow, Inflow
from r0fem.model.terms.base import Term

_NEGATIVE_LOSS = (
    "A loss is taken away already, so leave out the equation's minus sign. If this is a net rate, deaths less births, "
    "keep the deaths here and give the births as a birth: R0 depends on both, and not only on their difference."
)
_NEGATIVE_TRANSITION = (
    "A transition is taken from its source already, so leave out the equation's minus sign. "
    "A flow the other way is a transition of its own, whose source is this one's target."
)
_NEGATIVE_SUPPLY = "A supply only adds. Give what leaves as a loss, at its rate for each individual."


@dataclass(frozen=True)
class Loss(Term):
    """du/dt −= rate × u: death or recovery."""

    compartment: str
    rate: Value

    def _bind(self, binder: Binder, place: str) -> None:
        source = binder.compartment(self.compartment, place)
        rate = binder.coefficient(self.rate, f"{place}, rate", source, if_negative=_NEGATIVE_LOSS)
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
        rate = binder.coefficient(self.rate, f"{place}, rate", source, if_negative=_NEGATIVE_TRANSITION)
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
        if target in binder.infected:
            raise ModelError(
                f"{place}: this flows into the infected compartment {target!r} from outside the infected ones. "
                "New infections are a birth, whose source is the infectious compartment. "
                "Imported cases have no part in R0: leave them out."
            )
        rate = binder.coefficient(self.rate, f"{place}, rate", target, if_negative=_NEGATIVE_SUPPLY)
        binder.inflows.append(Inflow(place, target, rate, binder.inlet(self.on, place)))
