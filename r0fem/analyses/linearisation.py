"""The derivative of the background's equations with respect to its own densities, as further flows."""

from dataclasses import replace
from typing import Any

import numpy as np

from r0fem.assembly.discretisation import Discretisation
from r0fem.model.coefficient import Coefficient
from r0fem.model.scope import SOURCE
from r0fem.model.system import Flow
from r0fem.symbolic.expression import Expression, apply, constant, product, variable

_STEP = 1e-5


def linearised(on: Discretisation) -> tuple[list[Flow], bool]:
    """Productions that stand for (∂rate/∂S) δS × source, and whether they are the whole derivative."""
    flows: list[Flow] = []
    exact = True
    sizes = {name: float(np.abs(function.values).max()) or 1.0 for name, function in on.setting.background.items()}
    for inflow in on.population.inflows:
        exact &= not (inflow.on and inflow.rate.densities)
        for name in sorted(inflow.rate.densities if not inflow.on else ()):
            rate = inflow.rate.part(_slope(inflow.rate.formula, name, sizes[name]))
            flows.append(Flow(inflow.rate.place, None, "production", name, inflow.target, rate))
    for part in on.population.parts:
        densities = frozenset().union(*(item.densities for item in part.coefficients))
        for name in sorted(densities):
            # Exact where the density is read at the same place and time as the source.
            if (
                not isinstance(part, Flow)
                or (part.kernel and (part.role == "passage" or not name.endswith(SOURCE)))
                or (part.delay and not part.delay.of_rate and not (on.time.steady and not part.delay.weight))
            ):
                exact = False
            else:
                flows += _slopes_of(part, name, sizes[name.removesuffix(SOURCE)])
    return flows, exact


def _slopes_of(flow: Flow, name: str, size: float) -> list[Flow]:
    source = flow.source + (SOURCE if flow.kernel else "")
    stated = flow.kernel or flow.rate
    factors = stated.formula.factors()
    dependent = product([factor for factor in factors if name in factor.variables])
    others = [factor for factor in factors if name not in factor.variables]

    def scaled(sign: float) -> Coefficient:
        formula = product([constant(sign), *others, _slope(dependent, name, size), variable(source)])
        return replace(stated, densities=stated.densities | {source}).part(formula)

    delay = flow.delay if flow.delay and flow.delay.of_rate else None
    slope = replace(
        flow, place=f"{flow.place} by {name}", role="production", source=name.removesuffix(SOURCE), delay=delay
    )
    if flow.kernel:
        return [replace(slope, kernel=scaled(1))]
    ends = [(flow.target, 1.0), (flow.source if flow.role == "passage" else None, -1.0)]
    return [replace(slope, target=target, rate=scaled(sign)) for target, sign in ends if target]


def _slope(formula: Expression, name: str, size: float) -> Expression:
    names = sorted(formula.variables)

    def difference(*arguments: Any) -> Any:
        values = dict(zip(names, arguments, strict=True))
        step = _STEP * (np.abs(values[name]) + 1e-3 * size)
        low = np.where(values[name] < 0, values[name] - step, np.maximum(values[name] - step, values[name] / 2))
        high = values[name] + step
        return (formula(values | {name: high}) - formula(values | {name: low})) / (high - low)

    return apply(difference, *map(variable, names))
