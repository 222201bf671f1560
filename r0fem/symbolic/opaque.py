"""A user's Python function as an operation."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from r0fem.messages import ModelError
from r0fem.symbolic.expression import Operation


def named_arguments(function: Callable[..., Any], place: str) -> list[inspect.Parameter]:
    """A function's arguments, which must all be ones that can be given by name."""
    refusal = f"{place}: the function's arguments have no usable names. Wrap it, as in lambda x: f(x)."
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        raise ModelError(refusal) from None
    if any(argument.kind in (argument.VAR_POSITIONAL, argument.POSITIONAL_ONLY) for argument in arguments):
        raise ModelError(refusal)
    return [argument for argument in arguments if argument.kind != argument.VAR_KEYWORD]


@dataclass(frozen=True, eq=False)
class PythonFunction(Operation):
    """`function`, called with the node's arguments as its `keywords`, and with the `fixed` ones.

    `place` says where it stands in the model. It can be pickled if the function can.
    """

    name: str
    function: Callable[..., Any]
    keywords: tuple[str, ...]
    fixed: Mapping[str, object]
    place: str

    opaque = True

    def evaluate(self, *arguments: np.ndarray) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        # Flat copies of one length serve any function, even one that indexes or overwrites them.
        flat = [np.broadcast_to(argument, shape).flatten() if np.ndim(argument) else argument for argument in arguments]
        try:
            result = self._on_arrays(flat)
            return np.broadcast_to(result, (int(np.prod(shape)),)).reshape(shape)
        except Exception as error:
            raise ModelError(
                f"{self.place}: the function failed ({type(error).__name__}: {error}). It must give one number a point."
            ) from error

    def _on_arrays(self, arguments: list[np.ndarray]) -> np.ndarray:
        try:
            result = np.asarray(self._call(*arguments))
        except (TypeError, ValueError):
            # It was written for numbers, with `if` or `math`.
            result = np.vectorize(self._call, otypes=[float])(*arguments)
        if np.iscomplexobj(result) or result.dtype == object:
            raise TypeError("it does not return real numbers")
        return result.astype(float)

    def _call(self, *arguments: np.ndarray) -> object:
        return self.function(**dict(zip(self.keywords, arguments, strict=True)), **self.fixed)
