"""Expressions as text, in the language that the parser reads."""

from collections import Counter

from r0fem.symbolic.expression import Expression
from r0fem.symbolic.notation import Text, write_number

# A shared part is written out at each use up to this many characters. A longer one gets a name,
# or the text could grow exponentially.
_LONGEST_REPEATED = 40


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


def _written(node: Expression, arguments: list[Text]) -> Text:
    if node.operation:
        return node.operation.write(arguments)
    return Text(node.name) if node.value is None else write_number(node.value)
