"""The expression language. Text is parsed into a Expression and never executed."""

import operator
import re
from collections.abc import Callable
from functools import reduce
from typing import Any, NoReturn, Protocol

import numpy as np

from r0fem.messages import ModelError, quoted
from r0fem.symbolic.expression import Expression, apply, constant

MAX_LENGTH = 20_000
MAX_NESTING = 100
KEYWORDS = ("and", "or", "not")
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S)")
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(_COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "^": 8, "**": 8}
_REMEDIES = {
    ",": "Write decimals with a point.",
    "=": "Compare with ==.",
    "if": "Write where(test, a, b).",
    "%": "Write mod(a, b).",
}
_NOT, _SIGN = 3, 7
_SMOOTH: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name) for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    **{
        prefix + name: getattr(np, "arc" + name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
        for prefix in ("a", "arc")
    },
}
FUNCTIONS = ("where", "min", "max", "abs", "floor", "mod", *_SMOOTH)


class Names(Protocol):
    """Gives a meaning to the names in an expression."""

    def value(self, name: str) -> Expression: ...

    def call(self, name: str, arguments: list[Expression]) -> Expression: ...


def parse(text: str, names: Names, place: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise ModelError(f"{place}: the expression is longer than {MAX_LENGTH} characters. Put its data in a table.")
    parser = _Parser(text, names, place)
    formula = parser.expression(0)
    if parser.next:
        parser.unexpected()
    return formula


class _Parser:
    def __init__(self, text: str, names: Names, place: str) -> None:
        self.text, self.names, self.place = text, names, place
        self.tokens = ["", *reversed(_TOKEN.findall(text.translate(_TYPESET).rstrip()))]
        self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[-1]

    def fail(self, cause: str) -> NoReturn:
        raise ModelError(f"{self.place}: in {quoted(self.text)}, {cause}")

    def unexpected(self) -> NoReturn:
        if not self.next:
            self.fail("the expression ends too early. Look for a missing bracket or operand.")
        remedy = _REMEDIES.get(
            self.next, "Expressions hold numbers, names, calls and + - * / ^; write every product with *."
        )
        self.fail(f"{quoted(self.next)} is unexpected. {remedy}")

    def expect(self, token: str) -> None:
        if self.next != token:
            self.unexpected()
        self.tokens.pop()

    def expression(self, looser: int) -> Expression:
        """Parse for as long as the operators bind more tightly than `looser`."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"the nesting is deeper than {MAX_NESTING}. Name some of the parts as parameters.")
        left, compared = self.operand(), None
        while (binding := _BINDING.get(self.next, 0)) > looser:
            symbol = self.tokens.pop()
            right = self.expression(binding - 1 if symbol in ("^", "**") else binding)
            if symbol in _COMPARISONS:
                link = _comparison(_COMPARISONS[symbol], compared or left, right)
                left, compared = _logical("and", left, link) if compared else link, right
            elif symbol in ("and", "or"):
                left, compared = _logical(symbol, left, right), None
            else:
                left = apply(_ARITHMETIC.get(symbol, operator.pow), left, right)
        self.depth -= 1
        return left

    def operand(self) -> Expression:
        token = self.next
        if token in ("-", "+", "not", "("):
            self.tokens.pop()
            inner = self.expression({"(": 0, "not": _NOT}.get(token, _SIGN))
            if token == "(":
                self.expect(")")
            if token == "not":
                return _comparison(np.equal, inner, constant(0))
            return apply(operator.neg, inner) if token == "-" else inner
        if re.match(r"\.?[0-9]", token):
            return constant(float(self.tokens.pop()))
        if not NAME.fullmatch(token) or token in KEYWORDS:
            self.unexpected()
        self.tokens.pop()
        return self.call(token) if self.next == "(" else self.names.value(token)

    def call(self, name: str) -> Expression:
        self.expect("(")
        arguments = [self.expression(0)]
        while self.next == ",":
            self.tokens.pop()
            arguments.append(self.expression(0))
        self.expect(")")
        if name not in FUNCTIONS:
            return self.names.call(name, arguments)
        if name in ("min", "max"):
            if len(arguments) < 2:
                self.fail(f"{name} has one argument. Give it two or more.")
            extreme = np.minimum if name == "min" else np.maximum
            return reduce(lambda first, second: apply(extreme, first, second, pieces=np.less), arguments)
        if len(arguments) != (wanted := {"where": 3, "mod": 2}.get(name, 1)):
            self.fail(f"{name} has {len(arguments)} argument(s). Give it {wanted}.")
        if name == "where":
            return where(*arguments)
        if name == "floor":
            return _floor(*arguments)
        if name == "mod":
            whole = apply(operator.mul, arguments[1], _floor(apply(operator.truediv, *arguments)))
            return apply(operator.sub, arguments[0], whole)
        if name == "abs":
            return apply(np.abs, *arguments, pieces=lambda value: value < 0)
        return apply(_SMOOTH[name], *arguments)


def _floor(argument: Expression) -> Expression:
    return apply(np.floor, argument, pieces=lambda value: np.floor(np.clip(np.nan_to_num(value), -1e9, 1e9)))


def where(test: Expression, chosen: Expression, otherwise: Expression) -> Expression:
    if test.value is not None and not np.isnan(test.value):
        return chosen if test.value else otherwise
    if chosen.value is not None and chosen.value == otherwise.value:
        return chosen
    return apply(lambda test, *branches: _unless_undefined(np.where(test, *branches), test), test, chosen, otherwise)


def _comparison(compare: Callable[..., Any], left: Expression, right: Expression) -> Expression:
    return apply(lambda *sides: _unless_undefined(compare(*sides) * 1.0, *sides), left, right, pieces=compare)


def _logical(word: str, left: Expression, right: Expression) -> Expression:
    truth = apply(lambda value: _unless_undefined((value != 0) * 1.0, value), right)
    return where(left, truth, constant(0)) if word == "and" else where(left, constant(1), truth)


def _unless_undefined(result: Any, *operands: Any) -> Any:
    """A test on NaN gives NaN, so that it is reported and not read as false."""
    for operand in operands:
        undefined = np.isnan(operand)
        if undefined.any():
            result = np.where(undefined, np.nan, result)
    return result
