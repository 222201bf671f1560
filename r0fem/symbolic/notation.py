"""How names, numbers and operators are written: how tightly each binds, and so where brackets are needed."""

import re
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

KEYWORDS = ("and", "or", "not")
NAME = re.compile(r"[^\W\d]\w*")
QUOTE = re.compile(r"""'[^']*'|"[^"]*"|‘[^’]*’|“[^”]*”""")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


class Precedence(IntEnum):
    """From the loosest to the tightest."""

    WHOLE = 0
    OR = 1
    AND = 2
    NOT = 3
    COMPARISON = 4
    SUM = 5
    PRODUCT = 6
    SIGN = 7
    POWER = 8
    ATOM = 9


class Text(NamedTuple):
    """A written expression, with the precedence of its outermost operator."""

    string: str
    precedence: Precedence = Precedence.ATOM

    def binding(self, least: int) -> str:
        """The string, in brackets unless it binds at least so tightly."""
        return self.string if self.precedence >= least else f"({self.string})"


def write_number(value: float) -> Text:
    string = repr(value).removesuffix(".0")
    return Text(string, Precedence.SIGN if string.startswith("-") else Precedence.ATOM)


def write_call(name: str, arguments: Sequence[Text]) -> Text:
    return Text(f"{name}({', '.join(argument.string for argument in arguments)})")


def write_infix(symbol: str, precedence: Precedence, arguments: Sequence[Text]) -> Text:
    """An operator that groups from the left, as in a - b - c."""
    left, right = arguments
    return Text(left.binding(precedence) + symbol + right.binding(precedence + 1), precedence)
