"""Varied parameters: how their values are given, and solving at one value after another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from r0fem.adapt.assessment import Level
from r0fem.analyses.options import Options
from r0fem.analyses.result import Result
from r0fem.analyses.solve import analyse
from r0fem.linalg.communicator import Communicator
from r0fem.messages import ModelError, quoted, suggestion
from r0fem.model.model import Model

Vary = Mapping[str, Any] | str | Sequence[str]
MOST_POINTS = 10_000_000
_FRESH_EVERY = 20


def assignment(text: Any, option: str, form: str) -> tuple[str, str]:
    name, equals, value = str(text).partition("=")
    if not equals:
        raise ModelError(f"{option}: {quoted(text)} has no '='. Write it as {form}.")
    return name.strip(), value.strip()


def varied_values(model: Model, vary: Vary, as_range: bool = False) -> dict[str, list[float]]:
    """Each parameter's values, or the ends of its range, from a mapping or from text as on the command line."""
    form = "NAME=LOW:HIGH" if as_range else "NAME=LOW:HIGH:COUNT"
    if isinstance(vary, Mapping):
        pairs = list(vary.items())
    else:
        pairs = [assignment(text, "vary", form) for text in (vary if isinstance(vary, list | tuple) else [vary])]
    if not pairs or len(dict(pairs)) < len(pairs) or (as_range and len(pairs) > 1):
        raise ModelError(f"vary: name {'one parameter' if as_range else 'each parameter once'}, as {form}.")
    found, names = {}, [*model.parameters, *model._system.constants]
    for name, given in pairs:
        if name not in names:
            raise ModelError(f"vary: there is no parameter {quoted(name)}. {suggestion(name, names)}")
        try:
            values = np.atleast_1d(np.array(_parsed(given, as_range) if isinstance(given, str) else given, float))
        except (TypeError, ValueError):
            values = np.empty(0)
        fits = len(values) == 2 and values[0] != values[1] if as_range and values.ndim == 1 else len(values) > 0
        if values.ndim != 1 or not fits or not np.isfinite(values).all():
            raise ModelError(f"vary: {quoted(given)} is no range for {name}. Write {form}, or in Python give numbers.")
        found[name] = values.tolist()
    return found


def _parsed(text: str, as_range: bool) -> Sequence[Any]:
    if as_range or ":" not in text:
        return text.split(":" if as_range else ",")
    low, high, count = text.split(":")
    if int(count) > MOST_POINTS:
        raise ValueError
    return [f"{value:.15g}" for value in np.linspace(float(low), float(high), int(count))]


class Continuation:
    """Solves one model after another, each from the last one's resolution."""

    def __init__(self, model: Model, options: Options, comm: Communicator) -> None:
        self.model, self.options, self.comm = model, replace(options, fields=False), comm
        self.level: Level | None = None
        self.count = 0

    def __call__(self, values: Mapping[str, float]) -> Result:
        # Refinement only adds cells, so now and then a point starts afresh.
        near, self.level, self.count = self.level if self.count % _FRESH_EVERY else None, None, self.count + 1
        with self.comm.together():
            model = self.model.with_parameters(**values)
        result, level = analyse(model, self.options, self.comm, near)
        self.level = level if result.converged and result.r0 else None
        return result
