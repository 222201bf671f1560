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
from r0fem.symbolic.labels import Quote
from r0fem.symbolic.notation import KEYWORDS, NAME, NUMBER, QUOTE, Precedence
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


class Call(NamedTuple):
    """name(*arguments, **keywords)."""

    name: str
    arguments: list[Expression]
    keywords: dict[str, Expression]


class Names(Protocol):
    """Gives a meaning to the names in an expression, and to the calls that are not built in."""

    def value(self, name: str) -> Expression: ...

    def call(self, call: Call) -> Expression: ...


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


def bounded_variables(text: str) -> set[str]:
    """The name s of each integral(e, s, low, high) in the text. It is used before it is declared."""
    found = set()
    # For each open bracket: the token before it, and the tokens of each of its arguments.
    calls: list[tuple[str, list[list[str]]]] = []
    previous = ""
    for token in _tokens(text[:MAX_LENGTH]) if "integral" in text else ():
        if token == "(":
            calls.append((previous, [[]]))
        elif calls and token == ",":
            calls[-1][1].append([])
        elif calls and token == ")":
            name, arguments = calls.pop()
            if name == "integral" and len(arguments) == 4 and len(arguments[1]) == 1:
                found.add(arguments[1][0])
        elif calls:
            calls[-1][1][-1].append(token)
        previous = token
    return {name for name in found if NAME.fullmatch(name)}


def _tokens(text: str) -> list[str]:
    """What stands in quotes is one token, and keeps its typeset signs."""
    tokens: list[str] = []
    for index, piece in enumerate(re.split(f"({QUOTE.pattern})", text)):
        is_quote = index % 2
        tokens += [piece] if is_quote else _TOKEN.findall(piece.translate(_TYPESET).rstrip())
    return tokens


class _Parser:
    def __init__(self, text: str, names: Names, place: str) -> None:
        self.text = text
        self.names = names
        self.place = place
        self.unread = [_END, *reversed(_tokens(text))]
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
        if QUOTE.fullmatch(self.next):
            return apply(Quote(self.take()[1:-1]))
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
        call = Call(name, [], {})
        self.argument(call)
        while self.accept(","):
            self.argument(call)
        self.expect(")")
        if name not in FUNCTIONS:
            return self.names.call(call)
        if call.keywords:
            self.fail(f"{name} takes no named arguments. Give them in order; to compare, write ==.")
        cause = FUNCTIONS[name].why_unfit(name, len(call.arguments))
        if cause:
            self.fail(cause)
        return FUNCTIONS[name].build(*call.arguments)

    def argument(self, call: Call) -> None:
        is_named = NAME.fullmatch(self.next) and self.unread[-2] == "="
        if not is_named:
            call.arguments.append(self.expression(Precedence.WHOLE))
            return
        keyword = self.take()
        self.expect("=")
        if keyword in call.keywords:
            self.fail(f"{keyword} is given twice in {call.name}(...). Give it once.")
        call.keywords[keyword] = self.expression(Precedence.WHOLE)
