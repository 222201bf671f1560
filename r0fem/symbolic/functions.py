"""Powers and the smooth functions, and the table of every function that a user can call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from r0fem.symbolic.expression import DIVIDE, MULTIPLY, ONE, SUBTRACT, ZERO, Expression, Operation, apply, constant
from r0fem.symbolic.notation import Precedence, Text
from r0fem.symbolic.piecewise import MAXIMUM, MINIMUM, Absolute, Floor, where

Slope = Callable[[Expression], Expression]


@dataclass(frozen=True)
class Builtin:
    """How a call becomes an expression. An `arity` of None means two arguments or more."""

    build: Callable[..., Expression]
    arity: int | None = 1

    def why_unfit(self, name: str, count: int) -> str | None:
        """Why it cannot be called with so many arguments, if it cannot."""
        if self.arity is None and count < 2:
            return f"{name} has one argument. Give it two or more."
        if self.arity in (None, count):
            return None
        # Merely dropping an argument would change the value, as in log(x, 2) or exp(0,5).
        remedy = "For the base b, write log(x)/log(b)." if name in ("log", "ln") else "Decimals take a point."
        return f"{name} has {count} argument(s). Give it {self.arity}. {remedy}"


def _extreme(operation: Operation, *arguments: Expression) -> Expression:
    return reduce(partial(apply, operation), arguments)


def _mod(dividend: Expression, divisor: Expression) -> Expression:
    """Written with floor, whose switch then finds its jumps."""
    whole_times = apply(Floor(), apply(DIVIDE, dividend, divisor))
    return apply(SUBTRACT, dividend, apply(MULTIPLY, divisor, whole_times))


FUNCTIONS: dict[str, Builtin] = {
    "where": Builtin(where, 3),
    "min": Builtin(partial(_extreme, MINIMUM), None),
    "max": Builtin(partial(_extreme, MAXIMUM), None),
    "abs": Builtin(partial(apply, Absolute())),
    "floor": Builtin(partial(apply, Floor())),
    "mod": Builtin(_mod, 2),
}


def call(name: str, *arguments: Expression) -> Expression:
    """A function of the table, by its name."""
    return FUNCTIONS[name].build(*arguments)


class Power(Operation):
    """a^b."""

    name = "power"
    evaluate = staticmethod(pow)

    def partial(self, node: Expression, index: int) -> Expression:
        base, exponent = node.arguments
        if index == 1:
            # 0^b is 0 for every positive b, though log 0 is infinite.
            return where(base, node * call("log", base), ZERO)
        return where(exponent, exponent * power(base, exponent - ONE), ZERO)

    def write(self, arguments: Sequence[Text]) -> Text:
        base, exponent = arguments
        return Text(f"{base.binding(Precedence.ATOM)}^{exponent.binding(Precedence.POWER)}", Precedence.POWER)


def power(base: Expression, exponent: Expression) -> Expression:
    return base if exponent.value == 1 else apply(Power(), base, exponent)


@dataclass(frozen=True)
class Smooth(Operation):
    """A smooth function of one argument. `slope` gives its derivative there."""

    name: str
    evaluate: Callable[[np.ndarray], np.ndarray]
    slope: Slope
    oscillates: bool = False

    def partial(self, node: Expression, index: int) -> Expression:
        return self.slope(node.arguments[0])


def slope_of(function: np.ufunc, *names: str, oscillates: bool = False) -> Callable[[Slope], Slope]:
    """Enter a smooth function in the table, under each of its names. What is decorated is its derivative."""

    def enter(slope: Slope) -> Slope:
        operation = Smooth(names[0], function, slope, oscillates)
        FUNCTIONS.update(dict.fromkeys(names, Builtin(partial(apply, operation))))
        return slope

    return enter


@slope_of(np.sqrt, "sqrt")
def _sqrt_slope(x: Expression) -> Expression:
    return constant(0.5) / call("sqrt", x)


@slope_of(np.exp, "exp")
def _exp_slope(x: Expression) -> Expression:
    return call("exp", x)


@slope_of(np.log, "log")
def _log_slope(x: Expression) -> Expression:
    return ONE / x


@slope_of(np.log10, "log10")
def _log10_slope(x: Expression) -> Expression:
    return constant(1 / np.log(10)) / x


@slope_of(np.sin, "sin", oscillates=True)
def _sin_slope(x: Expression) -> Expression:
    return call("cos", x)


@slope_of(np.cos, "cos", oscillates=True)
def _cos_slope(x: Expression) -> Expression:
    return -call("sin", x)


@slope_of(np.tan, "tan")
def _tan_slope(x: Expression) -> Expression:
    return power(call("cos", x), constant(-2))


@slope_of(np.sinh, "sinh")
def _sinh_slope(x: Expression) -> Expression:
    return call("cosh", x)


@slope_of(np.cosh, "cosh")
def _cosh_slope(x: Expression) -> Expression:
    return call("sinh", x)


@slope_of(np.tanh, "tanh")
def _tanh_slope(x: Expression) -> Expression:
    return power(call("cosh", x), constant(-2))


@slope_of(np.arcsin, "asin", "arcsin")
def _asin_slope(x: Expression) -> Expression:
    return ONE / call("sqrt", ONE - x * x)


@slope_of(np.arccos, "acos", "arccos")
def _acos_slope(x: Expression) -> Expression:
    return -_asin_slope(x)


@slope_of(np.arctan, "atan", "arctan")
def _atan_slope(x: Expression) -> Expression:
    return ONE / (ONE + x * x)


@slope_of(np.arcsinh, "asinh", "arcsinh")
def _asinh_slope(x: Expression) -> Expression:
    return ONE / call("sqrt", x * x + ONE)


@slope_of(np.arccosh, "acosh", "arccosh")
def _acosh_slope(x: Expression) -> Expression:
    return ONE / call("sqrt", x * x - ONE)


@slope_of(np.arctanh, "atanh", "arctanh")
def _atanh_slope(x: Expression) -> Expression:
    return ONE / (ONE - x * x)
