"""The expression language. Text is parsed into an Expression, and never executed.

The method is precedence climbing, as in Pratt, "Top down operator precedence".
"""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, NoReturn, Protocol

from r0fem.messages import ModelError, quoted
from r0fem.symbolic import mistakes
from r0fem.symbolic.expression import ADD, DIVIDE, MULTIPLY, SUBTRACT, Expression, apply, constant
from r0fem.symbolic.functions import FUNCTIONS, Power
from r0fem.symbolic.notation import KEYWORDS, NAME, NUMBER, Precedence
from r0fem.symbolic.piecewise import COMPARISONS, both, either, negation

# Far beyond what is typed by hand, and still parsed in a fraction of a second.
MAX_LENGTH = 20_000
# The parser recurses, and must stay within Python's limit.
MAX_NESTING = 100
_TOKEN = re.compile(rf"\s*({NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=!]=|\S)")
_END = ""
# Signs that come with text pasted from a paper.
_TYPESET = str.maketrans(
    {
        **dict.fromkeys("−–‐‑", "-"),
        **dict.fromkeys("×·⋅∙∗", "*"),
        **dict.fromkeys("÷∕", "/"),
        **dict.fromkeys("≤⩽", "<="),
        **dict.fromkeys("≥⩾", ">="),
        "≠": "!=",
    }
)


class _Infix(NamedTuple):
    """An operator between two operands."""

    precedence: Precedence
    build: Callable[[Expression, Expression], Expression]


_OPERATORS = {
    "or": _Infix(Precedence.OR, either),
    "and": _Infix(Precedence.AND, both),
    **{test.name: _Infix(Precedence.COMPARISON, partial(apply, test)) for test in COMPARISONS},
    "+": _Infix(Precedence.SUM, partial(apply, ADD)),
    "-": _Infix(Precedence.SUM, partial(apply, SUBTRACT)),
    "*": _Infix(Precedence.PRODUCT, partial(apply, MULTIPLY)),
    "/": _Infix(Precedence.PRODUCT, partial(apply, DIVIDE)),
    "^": _Infix(Precedence.POWER, partial(apply, Power())),
    "**": _Infix(Precedence.POWER, partial(apply, Power())),
}


class Names(Protocol):
    """Gives a meaning to the names in an expression, and to the calls that are not built in."""

    def value(self, name: str) -> Expression: ...

    def call(self, name: str, arguments: list[Expression]) -> Expression: ...


def parse(text: str, names: Names, place: str) -> Expression:
    """The expression that the text states. A ModelError begins with `place`."""
    if len(text) > MAX_LENGTH:
        raise ModelError(f"{place}: the expression is longer than {MAX_LENGTH} characters. Put its data in a table.")
    parser = _Parser(text, names, place)
    cause = mistakes.why_refused(text)
    if cause:
        parser.fail(cause)
    expression = parser.expression(Precedence.WHOLE)
    parser.expect(_END)
    return expression


class _Parser:
    def __init__(self, text: str, names: Names, place: str) -> None:
        self.text = text
        self.names = names
        self.place = place
        tokens = _TOKEN.findall(text.translate(_TYPESET).rstrip())
        self.unread = [_END, *reversed(tokens)]
        self.previous = ""
        self.depth = 0

    @property
    def next(self) -> str:
        return self.unread[-1]

    def take(self) -> str:
        self.previous = self.unread.pop()
        return self.previous

    def accept(self, token: str) -> bool:
        """Take the next token if it is this one."""
        if self.next != token:
            return False
        self.take()
        return True

    def expect(self, token: str) -> None:
        if not self.accept(token):
            self.unexpected()

    def fail(self, cause: str) -> NoReturn:
        raise ModelError(f"{self.place}: in {quoted(self.text)}, {mistakes.why_misread(self.text) or cause}")

    def unexpected(self) -> NoReturn:
        if self.next == _END:
            self.fail("the expression ends too early. Look for a missing bracket or operand.")
        remedy = mistakes.for_unexpected(self.previous, self.unread[::-1])
        self.fail(f"{quoted(self.next)} is unexpected. {remedy}")

    def expression(self, looser: Precedence) -> Expression:
        """Parse for as long as the operators bind more tightly than `looser`."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"the nesting is deeper than {MAX_NESTING}. Name some of the parts as parameters.")
        left = self.operand()
        last_compared = None
        while self.next in _OPERATORS and _OPERATORS[self.next].precedence > looser:
            precedence, build = _OPERATORS[self.take()]
            # Powers alone group from the right: 2^3^2 is 2^9.
            right = self.expression(Precedence.SIGN if precedence == Precedence.POWER else precedence)
            if precedence == Precedence.COMPARISON and last_compared is not None:
                # a < b < c means a < b and b < c.
                left = both(left, build(last_compared, right))
            else:
                left = build(left, right)
            last_compared = right if precedence == Precedence.COMPARISON else None
        self.depth -= 1
        return left

    def operand(self) -> Expression:
        if NAME.fullmatch(self.next) and self.next not in KEYWORDS:
            return self.named(self.take())
        if NUMBER.match(self.next):
            return constant(float(self.take()))
        if self.accept("("):
            inner = self.expression(Precedence.WHOLE)
            self.expect(")")
            return inner
        if self.accept("-"):
            return -self.expression(Precedence.SIGN)
        if self.accept("+"):
            return self.expression(Precedence.SIGN)
        if self.accept("not"):
            return negation(self.expression(Precedence.NOT))
        self.unexpected()

    def named(self, name: str) -> Expression:
        if self.accept("("):
            return self.call(name)
        # In np.exp or beta_{1}, the sign after the name is the fault, and not the name.
        is_sign = len(self.next) == 1 and not self.next.isalnum()
        if is_sign and self.next not in _OPERATORS and self.next not in ",)":
            self.unexpected()
        return self.names.value(name)

    def call(self, name: str) -> Expression:
        """A call, whose opening bracket has been read."""
        arguments = [self.expression(Precedence.WHOLE)]
        while self.accept(","):
            arguments.append(self.expression(Precedence.WHOLE))
        self.expect(")")
        if name not in FUNCTIONS:
            return self.names.call(name, arguments)
        function = FUNCTIONS[name]
        if function.arity is None and len(arguments) < 2:
            self.fail(f"{name} has one argument. Give it two or more.")
        if function.arity not in (None, len(arguments)):
            # Merely dropping an argument would change the value, as in log(x, 2) or exp(0,5).
            remedy = "For the base b, write log(x)/log(b)." if name == "log" else "Decimals take a point."
            self.fail(f"{name} has {len(arguments)} argument(s). Give it {function.arity}. {remedy}")
        return function.build(*arguments)
