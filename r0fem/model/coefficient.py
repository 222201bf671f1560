"""A formula with its place in the model, which checks its values wherever it is evaluated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from r0fem.messages import ModelError
from r0fem.symbolic.expression import Expression, Values

ZONE = "<zone>"
_ROUND_OFF = 1e-12
_UNDERSHOOT = 1e-3


@dataclass(frozen=True, eq=False)
class Coefficient:
    """`parameters` are the constant parameters that it depends on, and `densities` its background variables."""

    formula: Expression
    place: str
    text: str
    parameters: frozenset[str] = frozenset()
    densities: frozenset[str] = frozenset()
    signed: bool = False

    @property
    def variables(self) -> frozenset[str]:
        return self.formula.variables

    @property
    def is_zero(self) -> bool:
        return self.formula.value == 0

    def part(self, formula: Expression, signed: bool = True) -> Coefficient:
        """A factor of this coefficient."""
        return replace(self, formula=formula, densities=self.densities & formula.variables, signed=signed)

    def __call__(self, values: Values) -> Any:
        result = self.formula(values)
        low, high = np.min(result, initial=np.inf), np.max(result, initial=0.0)
        if high < np.inf and (low > -np.inf if self.signed else low >= 0):
            return result
        slack, checked = _ROUND_OFF, result
        if self.densities:
            # A discrete density may dip below 0, which is no fault of the model.
            slack, values = _UNDERSHOOT, {name: values[name] for name in self.variables}
            values |= {name: np.maximum(values[name], 1e-100) for name in self.densities}
            checked = self.formula(values)
            result = np.where(np.isfinite(result), result, checked)
        if not np.isfinite(checked).all():
            self._fail(values, ~np.isfinite(checked), checked)
        negative = checked < -slack * np.abs(checked).max()
        if not self.signed and np.any(negative):
            self._fail(values, checked == checked.min(), checked)
        return result

    def _fail(self, values: Values, wrong: Any, result: Any) -> NoReturn:
        shape = np.broadcast_shapes(np.shape(wrong), *(np.shape(values[name]) for name in self.variables))
        at = np.argmax(np.broadcast_to(wrong, shape))
        point = {name: np.broadcast_to(values[name], shape).flat[at] for name in sorted(self.variables)}
        value = np.broadcast_to(result, shape).flat[at]
        where = ", ".join(f"{name} = {number:.6g}" for name, number in point.items() if name != ZONE)
        where = f" at {where}" if where else ""
        if np.isfinite(value):
            raise ModelError(
                f"{self.place}: {self.text} is negative ({value:.6g}){where}. It must be 0 or more: check its sign, "
                "or bound it with max(0, ...)."
            )
        for node in self.formula.nodes:
            if node.fault and (cause := node.fault(*(argument(point) for argument in node.arguments))):
                raise ModelError(f"{self.place}: {cause}")
        raise ModelError(
            f"{self.place}: {self.text} is {'not a number (NaN)' if np.isnan(value) else 'infinite'}{where}. "
            "Look for a division by 0, an overflow, or the root or logarithm of a negative number."
        )
