"""Formulas: graphs of NumPy operations on named variables, with their constants folded."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

Values = Mapping[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    """A constant (`value`), a variable (`name`) or `function` of `arguments`.

    Where the function jumps or kinks, `pieces` maps the same arguments to a label of the smooth piece.
    An `opaque` function is the user's own, whose jumps are unknown. `fault` says why it gave NaN.
    """

    function: Callable[..., Any] | None = None
    arguments: tuple[Expression, ...] = ()
    variables: frozenset[str] = frozenset()
    value: float | None = None
    name: str = ""
    pieces: Callable[..., Any] | None = None
    opaque: bool = False
    fault: Callable[..., str | None] | None = None

    @cached_property
    def nodes(self) -> list[Expression]:
        """Every sub-formula once, arguments first."""
        ordered: dict[Expression, None] = {}
        pending = [(self, False)]
        while pending:
            node, expanded = pending.pop()
            if expanded:
                ordered[node] = None
            elif node not in ordered:
                pending += [(node, True), *((argument, False) for argument in node.arguments)]
        return list(ordered)

    @cached_property
    def _last_uses(self) -> dict[Expression, Expression]:
        return {argument: node for node in self.nodes for argument in node.arguments}

    def __call__(self, values: Values) -> Any:
        known: dict[Expression, Any] = {}
        with np.errstate(all="ignore"):
            for node in self.nodes:
                if node.function is None:
                    known[node] = values[node.name] if node.name else np.float64(node.value)
                    continue
                known[node] = node.function(*(known[argument] for argument in node.arguments))
                for argument in node.arguments:
                    if self._last_uses[argument] is node:
                        known.pop(argument, None)
        return known[self]

    @cached_property
    def switches(self) -> list[Expression]:
        """Formulas whose values label the pieces on which this one is smooth, innermost first."""
        return [Expression(node.pieces, node.arguments, node.variables) for node in self.nodes if node.pieces]

    def factors(self) -> list[Expression]:
        """Formulas whose product is this one."""
        found: list[Expression] = []
        pending = [self]
        while pending:
            node = pending.pop()
            # Shared sub-formulas could make the list exponentially long.
            if len(found) + len(pending) > 64 or node.function not in (operator.mul, operator.truediv):
                found.append(node)
            elif node.function is operator.mul:
                pending += node.arguments
            else:
                pending.append(node.arguments[0])
                found.append(apply(np.reciprocal, node.arguments[1]))
        return found


def constant(value: float) -> Expression:
    return Expression(value=float(value))


def variable(name: str) -> Expression:
    return Expression(variables=frozenset([name]), name=name)


def apply(function: Callable[..., Any], *arguments: Expression, **traits: Any) -> Expression:
    """The formula function(*arguments), folded where it is constant."""
    formula = Expression(function, arguments, frozenset().union(*(item.variables for item in arguments)), **traits)
    if all(item.value is not None for item in arguments):
        with np.errstate(all="ignore"):
            value = float(function(*(np.float64(item.value) for item in arguments)))
        # A failed look-up stays unfolded, so that it can be explained.
        return formula if formula.fault and np.isnan(value) else constant(value)
    # Folding 0 × x and 0 / x lets a route that is switched off be proved absent.
    zeros = [item.value == 0 for item in arguments]
    sound = all(np.isfinite(item.value) if item.value is not None else item.variables for item in arguments)
    if sound and ((function is operator.mul and any(zeros)) or (function is operator.truediv and zeros[0])):
        return constant(0.0)
    return formula


def product(factors: list[Expression]) -> Expression:
    return reduce(lambda first, second: apply(operator.mul, first, second), factors) if factors else constant(1.0)


def total(terms: list[Expression]) -> Expression:
    return reduce(lambda first, second: apply(operator.add, first, second), terms) if terms else constant(0.0)
