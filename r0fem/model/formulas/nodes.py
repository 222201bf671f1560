"""The operations and the variables that only formulas have.

A density has its coordinates as arguments. So reading a formula elsewhere is a substitution, and so is integrating it:
integral(I, a) holds I(a'), where a' is a *dummy*. A dummy has one more prime than any inside its integral.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from r0fem.messages import quoted
from r0fem.model.coefficient import SOURCE, ZONE
from r0fem.model.groups import Group
from r0fem.symbolic.expression import ZERO, Expression, Operation, apply, variable
from r0fem.symbolic.notation import Precedence, Text, write_call, write_infix
from r0fem.symbolic.piecewise import Select
from r0fem.symbolic.printing import tidied, to_text

# No user can write these signs, so the variables that have them are clear of all others.
PARAMETER = "$"
PRIME = "'"
SLOT = "?"
TIME = variable("t")


class Unfit(Exception):
    """A formula cannot be used as it is. The message has the cause and the remedy, and the catcher knows the place."""


def written(formula: Expression) -> str:
    return to_text(tidied(formula)).replace(PARAMETER, "")


def shown(formula: Expression) -> str:
    """For a message."""
    return quoted(written(formula))


def parameters_of(formula: Expression) -> frozenset[str]:
    return frozenset(name.removeprefix(PARAMETER) for name in formula.variables if name.startswith(PARAMETER))


class Formal(Operation):
    """It cannot be evaluated, so it stays even where its arguments are constants."""

    def folded(self, arguments: Sequence[Expression]) -> Expression | None:
        return None


class Linear(Formal):
    """It is linear in its first argument."""

    def folded(self, arguments: Sequence[Expression]) -> Expression | None:
        return ZERO if arguments[0].value == 0 else None

    def derivative(self, node: Expression, slopes: Sequence[Expression]) -> Expression:
        if any(slope.value != 0 for slope in slopes[1:]):
            raise Unfit(f"the limits of {shown(node)} vary, so it cannot be differentiated. Write its derivative out.")
        return apply(self, slopes[0], *node.arguments[1:])


@dataclass(frozen=True)
class Density(Formal):
    """A compartment. Its arguments are the variable of its `name`, and then where it is read along `coordinates`."""

    name: str
    coordinates: tuple[str, ...]

    def here(self) -> Expression:
        return apply(self, variable(self.name), *map(variable, self.coordinates))

    def write(self, arguments: Sequence[Text]) -> Text:
        places = []
        for coordinate, place in zip(self.coordinates, arguments[1:], strict=True):
            if place.string != coordinate:
                says_which = place.string.startswith((coordinate + " ", coordinate + PRIME, coordinate + SOURCE))
                places.append(place if says_which else Text(f"{coordinate} = {place.string}"))
        return write_call(self.name, places) if places else Text(self.name)


@dataclass(frozen=True)
class Derivative(Linear):
    """diff(e, axis), of a formula with densities. Its second argument is where along that axis it is read.

    One that `is_weighted` is a part of a divergence, diff(w e, axis)/w, with the domain's weight w.
    """

    axis: str
    is_weighted: bool = False

    name = "diff"

    def write(self, arguments: Sequence[Text]) -> Text:
        if not self.is_weighted:
            return write_call(self.name, arguments)
        flux = Text("weight*" + arguments[0].binding(Precedence.PRODUCT))
        return Text(write_call(self.name, [flux, arguments[1]]).string + "/weight", Precedence.PRODUCT)


@dataclass(frozen=True)
class Integral(Linear):
    """The integral or the sum along these `dummies`. One over lags has its two limits as further arguments."""

    name: str
    dummies: tuple[str, ...]

    def write(self, arguments: Sequence[Text]) -> Text:
        return write_call(self.name, [arguments[0], *map(Text, self.dummies), *arguments[1:]])


@dataclass(frozen=True)
class New(Linear):
    """new(e), which has the value of e, and marks it as births with this `label`."""

    label: str | None

    name = "new"


@dataclass(frozen=True)
class Earlier(Formal):
    """The time t − lag, brought back into the period."""

    name = "earlier"

    def folded(self, arguments: Sequence[Expression]) -> Expression | None:
        time, lag = arguments
        if isinstance(time.operation, Earlier):
            return apply(self, time.arguments[0], time.arguments[1] + lag)
        return time if time.name == "t" and lag.value == 0 else None

    def derivative(self, node: Expression, slopes: Sequence[Expression]) -> Expression:
        return slopes[0] - slopes[1]

    def write(self, arguments: Sequence[Text]) -> Text:
        return write_infix(" - ", Precedence.SUM, arguments)


@dataclass(frozen=True)
class AtSource(Formal):
    """A coordinate inside a name with the ending _src: the source's if some integral runs along it, else the target's.

    Its arguments are a slot, which that integral fills with its dummy; the target's coordinate; and a variable that
    any integral over sources sets to 0, so that one which is missing can be told.
    """

    name = "at_source"

    def folded(self, arguments: Sequence[Expression]) -> Expression | None:
        return None if arguments[0].name.endswith(SLOT) else arguments[0]

    def write(self, arguments: Sequence[Text]) -> Text:
        return arguments[1] if arguments[2].string == "0" else Text(arguments[1].string + SOURCE)


@dataclass(frozen=True)
class Member(Formal):
    """Its argument, marked as one of a set of groups, so that a label that is text cannot be taken for a number."""

    group: Group

    name = "member"

    def write(self, arguments: Sequence[Text]) -> Text:
        return arguments[0]


@dataclass(frozen=True)
class Labelled(Formal):
    """Its argument, the value of a group's variable, which is written as the label `text`."""

    text: str

    name = "labelled"

    def write(self, arguments: Sequence[Text]) -> Text:
        return Text(repr(self.text))


@dataclass(frozen=True)
class Alternatives(Select):
    """The `parameter` of that name, which is given by region or by label. `along` is the zone or a set of groups."""

    parameter: str
    along: str

    @property
    def explains_faults(self) -> bool:  # type: ignore[override]
        return self.along != ZONE

    def fault(self, *point: float) -> str | None:
        """The last choice stands for a place beyond the groups."""
        position, *choices = point
        if position < len(choices) - 1:
            return None
        return f"{self.parameter} is read beyond the groups of {self.along}. Leave that group out by where(test, a, 0)."

    def write(self, arguments: Sequence[Text]) -> Text:
        place = arguments[0]
        if place.string == self.along:
            return Text(self.parameter)
        return Text(self.parameter + SOURCE) if self.along == ZONE else write_call(self.parameter, [place])


@dataclass(frozen=True)
class Vector(Formal):
    """Its arguments are the components along x and y."""

    name = "vector"


@dataclass(frozen=True)
class TableCall(Formal):
    """A table, differentiated by the arguments in `slopes`. It is looked up once its arguments are final.

    `origin` begins a message about the text that holds the call.
    """

    name: str
    origin: str = field(compare=False)
    slopes: tuple[int, ...] = ()

    @property
    def identity(self) -> "TableCall":
        return self

    def partial(self, node: Expression, index: int) -> Expression:
        return apply(replace(self, slopes=(*self.slopes, index)), *node.arguments)

    def write(self, arguments: Sequence[Text]) -> Text:
        return write_call(self.name + PRIME * len(self.slopes), arguments)


def holds(formula: Expression, kind: type[Operation] | tuple[type[Operation], ...]) -> bool:
    return any(isinstance(node.operation, kind) for node in formula.nodes)
