"""Text in an expression, such as the label in city == 'Paris' and the name in new(e, 'bites')."""

from collections.abc import Sequence
from dataclasses import dataclass

from r0fem.symbolic.expression import Expression, Operation
from r0fem.symbolic.notation import Text


@dataclass(frozen=True)
class Quote(Operation):
    """Text in quotes. It has no arguments and no value, so whatever takes it must replace it."""

    text: str

    name = "quote"

    def folded(self, arguments: Sequence[Expression]) -> None:
        """It is no number."""

    def write(self, arguments: Sequence[Text]) -> Text:
        return Text(repr(self.text))


def text_of(expression: Expression) -> str | None:
    return expression.operation.text if isinstance(expression.operation, Quote) else None
