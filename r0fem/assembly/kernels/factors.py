"""Sorts the factors of rate × kernel by the ends that they depend on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from r0fem.model.coefficient import Coefficient
from r0fem.model.declarations import SOURCE
from r0fem.model.system import Flow
from r0fem.symbolic.expression import Expression, product


@dataclass(frozen=True)
class Factors:
    """rate × kernel = season(t) target(x, t) coupling(x, y, t) source(y, t). Each may have either sign."""

    season: Coefficient
    target: Coefficient
    coupling: Coefficient
    source: Coefficient


def sorted_factors(flow: Flow, axes: Sequence[str]) -> Factors:
    rate = flow.rate
    kernel = flow.kernel
    assert kernel is not None
    # Time, and an axis that is not integrated over, are the same at both ends.
    shared = {"t"} | {name for axis, name in enumerate(axes) if axis not in flow.over}

    season: list[Expression] = []
    target: list[Expression] = []
    coupling: list[Expression] = []
    source: list[Expression] = []
    for factor in rate.formula.factors() + kernel.formula.factors():
        at_source = {name for name in factor.variables if name.endswith(SOURCE)}
        at_target = factor.variables - at_source - shared
        if factor.variables <= {"t"}:
            season.append(factor)
        elif at_source and at_target:
            coupling.append(factor)
        elif at_source:
            source.append(factor)
        else:
            target.append(factor)

    text = f"{rate.text} times {kernel.text}"
    whole = Coefficient(kernel.formula, flow.place, text, densities=rate.densities | kernel.densities)
    return Factors(
        season=whole.part(product(season)),
        target=whole.part(product(target)),
        coupling=whole.part(product(coupling)),
        source=whole.part(product(source)),
    )
