"""The delay of one term of an equation, and which of its factors are taken at the earlier time."""

from collections.abc import Callable
from typing import NamedTuple

from r0fem.model.coefficient import SOURCE
from r0fem.model.equations.linear_forms import Operand
from r0fem.model.formulas.context import Context
from r0fem.model.formulas.lags import LAG
from r0fem.model.formulas.nodes import TIME, Earlier, Unfit, shown, written
from r0fem.symbolic.calculus import replaced, substitute
from r0fem.symbolic.expression import ONE, Expression, product, variable

# Stands for the time at which the source is read.
_THEN = "<then>"


class Delayed(NamedTuple):
    """rate × ∫ weight u(t − lag) over the two `lags`, or rate × u(t − lag) for one. With `of_rate`, rate(t − lag)."""

    lags: tuple[Expression, ...]
    rate: Expression
    weight: Expression
    of_rate: bool


def delayed(
    context: Context, operand: Operand, coefficient: Expression, intern: Callable[[Expression], Expression]
) -> Delayed | None:
    """None if the source is read at t."""
    time = operand.places[-1]
    if time.name == "t":
        return None
    if not isinstance(time.operation, Earlier) or time.arguments[0].name != "t":
        raise Unfit(f"{operand.source} is read at the time {written(time.arguments[0])}. Give a delay, as t - tau.")
    lags = operand.lags or time.arguments[1:]
    marked = replaced(intern(coefficient), {time: variable(_THEN)})
    factors = marked.factors() if operand.lags else [marked]

    def fits_weight(factor: Expression) -> bool:
        in_space = any(context.varies_along(factor, name) or name + SOURCE in factor.variables for name in context.axes)
        return bool(operand.lags) and not in_space

    # The rate is read at one time, now or then. The weight, which is the same at all places, takes what is left.
    for when, other in ((_THEN, "t"), ("t", _THEN)):
        in_rate = [factor for factor in factors if factor.variables.isdisjoint((other, LAG))]
        in_weight = [factor for factor in factors if factor not in in_rate]
        if all(fits_weight(factor) and not context.has_densities(factor) for factor in in_weight):
            rate = product(in_rate)
            weight = substitute(product(in_weight), {_THEN: time})
            return Delayed(lags, substitute(rate, {_THEN: TIME}), weight, _THEN in rate.variables and when == _THEN)
    if operand.lags:
        raise Unfit(
            f"in the spread of delays {shown(coefficient)}, the weight of a lag differs from place to place, "
            "or mixes the present with the past. Write it as a weight of lag and t alone, times a rate that "
            "is read all at t or all at t - lag. Otherwise give the time since the event an axis."
        )
    return Delayed(lags, coefficient, ONE, of_rate=False)
