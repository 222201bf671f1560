"""What a term binds itself with: the model's names, the checks that terms share, and the parts made so far."""

from collections.abc import Collection
from dataclasses import replace

from r0fem.messages import ModelError
from r0fem.model.checks import choice
from r0fem.model.coefficient import ZONE, Coefficient, Value
from r0fem.model.scope import Scope
from r0fem.model.system import Flow, Form, Inflow, Movement, Population


class Binder:
    """Gathers the parts of a System. Each `place` says where something stands in the model, for messages.

    `local` holds the variables that a coefficient may depend on at one place and time, and `time` holds t if
    there is a period.
    """

    def __init__(self, scope: Scope) -> None:
        declared = scope.declared
        self.scope = scope
        self.geometry = declared.geometry
        self.axes = declared.geometry.axes
        self.infected = tuple(declared.infected)
        self.background = tuple(declared.background)
        self.compartments = self.infected + self.background
        self.time = frozenset({"t"} if declared.periodic else ())
        self.local = self.time | {*self.axes, ZONE, *self.background}
        self.movements = {name: Movement(name) for name in self.compartments}
        self.inflows: list[Inflow] = []
        self._couplings: list[Flow | Form] = []

    def need_space(self, place: str) -> None:
        if not self.axes:
            raise ModelError(f"{place}: this needs space, and the model has no domain. Add one, or remove this.")

    def compartment(self, name: object, place: str) -> str:
        return choice(name, self.compartments, place, "compartment")

    def ends(self, source: object, target: object, place: str) -> tuple[str, str]:
        """The source and the target of a term that couples two compartments."""
        source = self.compartment(source, f"{place}, source")
        target = self.compartment(target, f"{place}, target")
        if source in self.background:
            self.refuse_infection_as_flow(source, target, place)
        return source, target

    def refuse_infection_as_flow(self, source: str, target: str, place: str) -> None:
        """What comes from outside the infected compartments must not enter one."""
        if target in self.infected:
            raise ModelError(
                f"{place}: this flows into the infected compartment {target!r} from outside the infected ones. "
                "New infections are a birth, whose source is the infectious compartment. For beta*S*I, write\n"
                f'[[birth]]\nsource = "{self.infected[-1]}"\ntarget = "{target}"\nrate = "beta*{source}"'
            )

    def inlet(self, on: object, place: str) -> str | None:
        """The edge that a term enters through, if any."""
        if on is None:
            return None
        self.need_space(f"{place}, on")
        return choice(on, self.geometry.edges, f"{place}, on", "edge")

    def coefficient(
        self,
        stated: Value,
        place: str,
        owner: str,
        allowed: Collection[str] | None = None,
        *,
        signed: bool = False,
        suffix: str = "",
    ) -> Coefficient:
        """A coefficient that multiplies the compartment `owner`. Its variables are `allowed`, or else `local`."""
        warnings = len(self.scope.warnings)
        bound = self.scope.coefficient(stated, place, self.local if allowed is None else allowed, signed, suffix)
        if owner in self.infected:
            return bound
        # In the background a rate such as beta*I is rightly 0, and one such as 1 - S/K may change its sign.
        del self.scope.warnings[warnings:]
        return replace(bound, signed=bound.signed or bool(bound.densities))

    def couple(self, part: Flow | Form) -> None:
        """Add a flow or a form. Without infection nothing arrives in the background, though the source still loses."""
        if part.source in self.background or part.target not in self.background:
            self._couplings.append(part)
        elif isinstance(part, Flow) and part.role == "passage":
            self._couplings.append(replace(part, target=None))

    def population(self, compartments: tuple[str, ...]) -> Population:
        """Some compartments, with the parts that act on them."""
        movements = [self.movements[name] for name in compartments]
        couplings = [part for part in self._couplings if part.source in compartments]
        inflows = [inflow for inflow in self.inflows if inflow.target in compartments]
        return Population(compartments, (*movements, *couplings), tuple(inflows))
