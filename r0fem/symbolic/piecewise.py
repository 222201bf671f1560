"""Operations that jump or kink, and the choices that are built on them.

A derivative is that of the piece in force: the delta function at a jump is left out. At the kink of `min`, `max` or
`abs` it is taken as the variable rises, so max(I, 0) has the slope 1 at I = 0.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from r0fem.symbolic.expression import ONE, ZERO, Expression, Label, Operation, apply
from r0fem.symbolic.notation import Precedence, Text

# Floors beyond this share one label, which then fits an integer.
_LARGEST_LABEL = 1e9


def _unless_undefined(result: np.ndarray, *operands: np.ndarray) -> np.ndarray:
    """A test on NaN gives NaN, so that it is reported and not read as false."""
    for operand in operands:
        undefined = np.isnan(operand)
        if undefined.any():
            result = np.where(undefined, np.nan, result)
    return result


def _write_comparison(left: Text, symbol: str, right: Text) -> Text:
    # Both sides bind more tightly, since a < b < c would be read as a chain.
    return Text(f"{left.binding(Precedence.SUM)} {symbol} {right.binding(Precedence.SUM)}", Precedence.COMPARISON)


@dataclass(frozen=True)
class Comparison(Operation):
    """1 where the test holds, and 0 elsewhere. Its name is its symbol."""

    name: str
    test: np.ufunc

    def evaluate(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return _unless_undefined(self.test(left, right).astype(float), left, right)

    @property
    def switch(self) -> Operation:
        return Label(self.test.__name__, self.test)

    def partial(self, node: Expression, index: int) -> Expression:
        return ZERO

    def write(self, arguments: Sequence[Text]) -> Text:
        return _write_comparison(arguments[0], self.name, arguments[1])


class Truth(Operation):
    """1 where the argument is not 0. It has no switch: the comparisons inside it bring theirs."""

    name = "truth"

    def evaluate(self, value: np.ndarray) -> np.ndarray:
        return _unless_undefined(np.not_equal(value, 0).astype(float), value)

    def partial(self, node: Expression, index: int) -> Expression:
        return ZERO

    def write(self, arguments: Sequence[Text]) -> Text:
        return _write_comparison(arguments[0], "!=", Text("0"))


class Where(Operation):
    """where(test, a, b). The branch that is not taken may be NaN."""

    name = "where"

    def evaluate(self, test: np.ndarray, chosen: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        return _unless_undefined(np.where(test, chosen, otherwise), test)

    def derivative(self, node: Expression, slopes: Sequence[Expression]) -> Expression:
        return where(node.arguments[0], slopes[1], slopes[2])

    def folded(self, arguments: Sequence[Expression]) -> Expression | None:
        test, chosen, otherwise = arguments
        if test.value is not None and not np.isnan(test.value):
            return chosen if test.value else otherwise
        if chosen.value is not None and chosen.value == otherwise.value:
            return chosen
        return super().folded(arguments)


class Select(Operation):
    """select(index, a, b, ...): a where the index is 0, b where it is 1, and so on. This is a choice by region."""

    name = "select"

    def evaluate(self, index: np.ndarray, *choices: np.ndarray) -> np.ndarray:
        if not any(np.ndim(choice) for choice in choices):
            return np.array(choices)[index]
        return np.select([index == number for number in range(len(choices))], choices)

    def derivative(self, node: Expression, slopes: Sequence[Expression]) -> Expression:
        return select(node.arguments[0], slopes[1:])

    def folded(self, arguments: Sequence[Expression]) -> Expression | None:
        index, *choices = arguments
        if index.value is not None:
            return choices[int(index.value)]
        if all(choice.value == 0 for choice in choices):
            return ZERO
        return None


class Finite(Operation):
    """1 where the argument is finite, and 0 where it is infinite or NaN."""

    name = "finite"

    def evaluate(self, value: np.ndarray) -> np.ndarray:
        return np.isfinite(value).astype(float)

    def partial(self, node: Expression, index: int) -> Expression:
        return ZERO


@dataclass(frozen=True)
class Extreme(Operation):
    """The lesser or the greater of two. `prefers` holds where the first one wins."""

    name: str
    evaluate: np.ufunc
    prefers: Comparison
    kinks: bool = True

    @property
    def switch(self) -> Operation | None:
        return LESS.switch if self.kinks else None

    def derivative(self, node: Expression, slopes: Sequence[Expression]) -> Expression:
        first, second = node.arguments
        # This holds at the tie alone, so it needs no switch of its own.
        at_tie = apply(replace(self, kinks=False), *slopes)
        unless_first = where(apply(self.prefers, second, first), slopes[1], at_tie)
        return where(apply(self.prefers, first, second), slopes[0], unless_first)


class Absolute(Operation):
    """|a|."""

    name = "abs"
    evaluate = np.abs

    @property
    def switch(self) -> Operation:
        return Label("negative", _is_negative)

    def derivative(self, node: Expression, slopes: Sequence[Expression]) -> Expression:
        (argument,) = node.arguments
        (slope,) = slopes
        at_zero = apply(replace(MAXIMUM, kinks=False), slope, -slope)
        return where(less(argument, ZERO), -slope, where(argument, slope, at_zero))


def _is_negative(value: np.ndarray) -> np.ndarray:
    return value < 0


class Floor(Operation):
    """The greatest integer that is not above the argument."""

    name = "floor"
    evaluate = np.floor

    @property
    def switch(self) -> Operation:
        return Label("floor", _finite_floor)

    def partial(self, node: Expression, index: int) -> Expression:
        return ZERO


def _finite_floor(value: np.ndarray) -> np.ndarray:
    return np.floor(np.clip(np.nan_to_num(value), -_LARGEST_LABEL, _LARGEST_LABEL))


LESS = Comparison("<", np.less)
GREATER = Comparison(">", np.greater)
EQUAL = Comparison("==", np.equal)
COMPARISONS = (
    LESS,
    Comparison("<=", np.less_equal),
    GREATER,
    Comparison(">=", np.greater_equal),
    EQUAL,
    Comparison("!=", np.not_equal),
)
MINIMUM = Extreme("min", np.minimum, LESS)
MAXIMUM = Extreme("max", np.maximum, GREATER)


def less(left: Expression, right: Expression) -> Expression:
    """1 where left < right, and 0 elsewhere."""
    return apply(LESS, left, right)


def where(test: Expression, chosen: Expression, otherwise: Expression) -> Expression:
    return apply(Where(), test, chosen, otherwise)


def select(index: Expression, choices: Sequence[Expression]) -> Expression:
    return apply(Select(), index, *choices)


def finite(value: Expression) -> Expression:
    return apply(Finite(), value)


def both(left: Expression, right: Expression) -> Expression:
    """`and`: the right side may be NaN where the left one is false."""
    return where(left, apply(Truth(), right), ZERO)


def either(left: Expression, right: Expression) -> Expression:
    """`or`: the right side may be NaN where the left one is true."""
    return where(left, ONE, apply(Truth(), right))


def negation(test: Expression) -> Expression:
    """`not`."""
    return apply(EQUAL, test, ZERO)
