"""Groups in formulas. A label that is a number is that number; one that is text can only be compared."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from r0fem.messages import ModelError
from r0fem.model.coefficient import SOURCE
from r0fem.model.formulas.nodes import Formal, Labelled, Member, Unfit, shown, written
from r0fem.model.groups import Group
from r0fem.symbolic.expression import Expression, Operation, apply, constant, variable
from r0fem.symbolic.labels import text_of
from r0fem.symbolic.notation import Text
from r0fem.symbolic.piecewise import EQUAL, Comparison
from r0fem.symbolic.traversal import Fold, rebuilt

# A place within this share of the largest label is that label.
_ROUND_OFF = 1e-14
# Places are checked against the labels for up to so many combinations of groups.
_MOST_CHECKED = 10_000_000


@dataclass(frozen=True)
class Position(Operation):
    """Where among the groups of `to` the label stands that has this value in `of`. It is their count if it does not."""

    of: Group
    to: Group

    name = "position"

    @cached_property
    def _positions(self) -> np.ndarray:
        """By the position in `of`, with a last entry for a value that is no group's."""
        found = np.arange(self.of.count) if self.of is self.to else self.to.listing.find(self.of.listing)
        return np.append(np.where(found < 0, self.to.count, found), self.to.count)

    @property
    def identity(self) -> "Position":
        return self

    def evaluate(self, value: np.ndarray) -> np.ndarray:
        return self._positions[self.of.positions(value)]

    def write(self, arguments: Sequence[Text]) -> Text:
        return arguments[0]


@dataclass(frozen=True)
class Nearest(Operation):
    """The value of the group that its argument means but for round-off, as 0.3 − 0.1 means 0.2. Others stay."""

    group: Group

    name = "nearest"

    def evaluate(self, place: np.ndarray) -> np.ndarray:
        values = np.sort(self.group.values)
        slack = _ROUND_OFF * np.abs(values).max()
        candidate = values[np.minimum(np.searchsorted(values, place - slack), len(values) - 1)]
        return np.where(np.abs(candidate - place) <= slack, candidate, place)

    def write(self, arguments: Sequence[Text]) -> Text:
        return arguments[0]

    def require_labels(self, place: Expression, groups: Mapping[str, Group]) -> None:
        """Beyond the groups a compartment is 0, but between two of them a place is a slip. `groups` is by variable."""
        if place.variables != groups.keys() or prod(group.count for group in groups.values()) > _MOST_CHECKED:
            return
        grids = np.meshgrid(*(group.values for group in groups.values()), sparse=True)
        places = np.ravel(self.evaluate(place(dict(zip(groups, grids, strict=True)))))
        values = self.group.values
        between = places[(places > values.min()) & (places < values.max()) & (self.group.positions(places) < 0)]
        if len(between):
            raise Unfit(
                f"{self.group.name} has no group {between[0]:g}, where {shown(place)} reads one. A group is its "
                f"label's number, and those begin {', '.join(f'{value:g}' for value in values[:3])}. Shift by the "
                "step between them; or, where they are uneven, give the groups as a count."
            )


def is_source(group: Group, place: Expression) -> Expression:
    """1 for the source's group that is at this place, and 0 for the others."""
    needs_rounding = not group.is_text and not place.name
    return apply(EQUAL, variable(group.name + SOURCE), apply(Nearest(group), place) if needs_rounding else place)


def value_in(group: Group, stated: Expression) -> Expression:
    """The value of this group's variable that is meant by a label in quotes, by another group, or by a number."""
    text = text_of(stated)
    if text is not None:
        try:
            return apply(Labelled(text), constant(group.values[group.position(text)]))
        except ModelError as error:
            raise Unfit(str(error)) from None
    other = stated.operation.group if isinstance(stated.operation, Member) else None
    if other and other.is_text and group.is_text:
        (member,) = stated.arguments
        return member if other.labels == group.labels else apply(Position(other, group), member)
    if group.is_text:
        raise Unfit(
            f"the labels of {group.name} are text, and {shown(stated)} is none. "
            f"Put a label in quotes, as {group.name} == {group.labels[0]!r}."
        )
    return as_number(stated)


def as_number(formula: Expression) -> Expression:
    """The formula, which must be no text."""
    text = text_of(formula)
    if text is not None:
        raise Unfit(f"{text!r} is text, which can only be compared with a set of groups. Leave out the quotes.")
    if not isinstance(formula.operation, Member):
        return formula
    group = formula.operation.group
    if group.is_text:
        raise Unfit(
            f"the labels of {group.name} are text, which can only be compared, as {written(formula)} == "
            f"{group.labels[0]!r}. For a number that differs by group, give a parameter by label, or a table."
        )
    return formula.arguments[0]


def resolving_labels() -> Fold[Expression]:
    """A function that turns comparisons of labels into those of numbers, and refuses arithmetic on text."""

    def rule(node: Expression, arguments: list[Expression]) -> Expression:
        if not arguments:
            return node
        groups = [argument.operation.group for argument in arguments if isinstance(argument.operation, Member)]
        if groups and isinstance(node.operation, Comparison):
            group = max(groups, key=lambda group: group.is_text)
            if not group.is_text or node.operation.name in ("==", "!="):
                return rebuilt(node, [value_in(group, argument) for argument in arguments])
        return rebuilt(node, [as_number(argument) for argument in arguments])

    # The arguments of those were resolved when they were called.
    return Fold(rule, is_leaf=lambda node: isinstance(node.operation, Formal))
