"""Expressions as text, in the language that the parser reads."""

import math
from collections import Counter
from collections.abc import Sequence

from r0fem.symbolic.expression import Add, Expression, Multiply, Subtract, apply, constant, variable
from r0fem.symbolic.notation import Precedence, Text, write_number
from r0fem.symbolic.traversal import Fold, rebuilt

# A shared part is written out at each use up to this many characters. A longer one gets a name,
# or the text could grow exponentially.
_LONGEST_REPEATED = 40
# The multiples of pi that are written as such.
_OF_PI = {multiple * math.pi: multiple for multiple in (0.5, 1, 2, 3, 4)}


def to_text(expression: Expression) -> str:
    """The expression as a user would write it, with no needless brackets.

    Long parts that it uses twice are named, as in `_1/(1 + _1); _1 = ...`.
    """
    uses = Counter(argument for node in expression.nodes for argument in node.arguments)
    texts: dict[Expression, Text] = {}
    definitions: list[str] = []
    for node in expression.nodes:
        text = _written(node, [texts[argument] for argument in node.arguments])
        if node.operation and uses[node] > 1 and len(text.string) > _LONGEST_REPEATED:
            name = f"_{len(definitions) + 1}"
            definitions.append(f"{name} = {text.string}")
            text = Text(name)
        texts[node] = text
        # Keeping every partial sum of a long sum would take quadratic memory.
        for argument in node.arguments:
            if uses[argument] == 1:
                del texts[argument]
    return "; ".join([texts[expression].string, *definitions])


class _Sum(Add):
    """a + b + c, however it is bracketed."""

    def write(self, arguments: Sequence[Text]) -> Text:
        return Text(" + ".join(argument.binding(Precedence.SUM) for argument in arguments), Precedence.SUM)


class _Product(Multiply):
    """a*b*c, likewise."""

    def write(self, arguments: Sequence[Text]) -> Text:
        return Text("*".join(argument.binding(Precedence.PRODUCT) for argument in arguments), Precedence.PRODUCT)


def tidied(expression: Expression) -> Expression:
    """For the eye alone: with no terms of 0, no factors of 1 and fewer brackets, and with pi by its name."""

    def rule(node: Expression, arguments: list[Expression]) -> Expression:
        if node.value in _OF_PI:
            return constant(_OF_PI[node.value]) * variable("pi")
        if isinstance(node.operation, Subtract):
            return arguments[0] - arguments[1]
        for kind, neutral, plain in ((Add, 0, _Sum()), (Multiply, 1, _Product())):
            if isinstance(node.operation, kind):
                kept = [argument for argument in arguments if argument.value != neutral] or arguments[:1]
                return kept[0] if len(kept) == 1 else apply(plain, *kept)
        return rebuilt(node, arguments)

    return Fold(rule)(expression)


def _written(node: Expression, arguments: list[Text]) -> Text:
    if node.operation:
        return node.operation.write(arguments)
    return Text(node.name) if node.value is None else write_number(node.value)
