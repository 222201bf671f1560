"""The times at which coefficients differ. Under a table of daily steps, all the time nodes of a day are one instant."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from r0fem.assembly.functions import Setting
from r0fem.data.operations import TableInput, TableValue
from r0fem.model.coefficient import Coefficient
from r0fem.symbolic.expression import Expression


@dataclass(frozen=True)
class Instants:
    """Some samples of a time rule that stand for all: their numbers and `times`, and the instant of each sample."""

    samples: np.ndarray
    times: np.ndarray
    of_sample: np.ndarray

    @classmethod
    def of(cls, coefficients: Sequence[Coefficient] | None, setting: Setting, times: np.ndarray) -> Instants:
        """Two times are one instant if every part of a formula that depends on t alone is equal at both.

        None stands for coefficients that are not known.
        """
        if coefficients is None or any(map(setting.reads_seasonal_density, coefficients)):
            return cls(np.arange(len(times)), times, np.arange(len(times)))
        parts = dict.fromkeys(part for coefficient in coefficients for part in _of_time_alone(coefficient.formula))
        series = [part({"t": times}) for part in parts]
        table = np.column_stack([np.broadcast_to(values, times.shape) for values in [0.0, *series]])
        _, samples, of_sample = np.unique(table, axis=0, return_index=True, return_inverse=True)
        # In the order of time, so that a message names the first at which a coefficient is wrong.
        order = np.argsort(samples)
        return cls(samples[order], times[samples[order]], np.argsort(order)[of_sample.ravel()])

    @property
    def count(self) -> int:
        return len(self.times)


def _of_time_alone(formula: Expression) -> Iterator[Expression]:
    """The largest sub-expressions that depend on t and on nothing else."""
    if formula.variables == {"t"}:
        yield formula
    for node in formula.nodes:
        if node.variables > {"t"}:
            yield from (_as_read_by(node, argument) for argument in node.arguments if argument.variables == {"t"})


def _as_read_by(node: Expression, argument: Expression) -> Expression:
    """A table of steps sees only which of its pieces an argument lies in."""
    table = node.operation
    has_steps = isinstance(table, TableValue) and table.lookup.kind in ("step", "nearest")
    if has_steps and isinstance(argument.operation, TableInput) and argument.switch:
        return argument.switch
    return argument
