"""The term that acts at one instant of the period."""

from collections.abc import Mapping
from dataclasses import dataclass

from r0fem.messages import ModelError, quoted
from r0fem.model.binder import Binder, StatedPulse
from r0fem.model.coefficient import Value
from r0fem.model.terms.base import Term


@dataclass(frozen=True)
class Pulse(Term):
    """At the time `t` of each period, the compartments in `after` jump to those values; the others stay as they are.

    The values are formulas of those just before, as {"S": "(1 - p)*S", "V": "V + p*S"}. Like equations they may be
    nonlinear, and what stands in new(...) gives B.
    """

    t: Value
    after: Mapping[str, Value]

    def _bind(self, binder: Binder, place: str) -> None:
        if not binder.time:
            raise ModelError(
                f"{place}: a pulse comes once in each period, and the model has none. Write `period = ...` above the "
                "file's first heading."
            )
        if not isinstance(self.after, Mapping) or not self.after:
            raise ModelError(
                f"{place}, after: {quoted(self.after)} gives no compartment a value. "
                'Write it as after = { S = "(1 - p)*S" }.'
            )
        for name in self.after:
            try:
                binder.compartment(name, f"{place}, after")
            except ModelError as error:
                raise ModelError(f'{error} One that changes only in pulses needs the equation "0".') from None
        binder.pulses.append(StatedPulse(place, self.name, self.t, self.after))
