"""Reads a scikit-fem form's coefficients, so that it need not be called for each pair of basis functions.

Write ∂_0 for a function's value and ∂_k for its derivative along axis k − 1. At a point, a bilinear form is

    Σ entries[a, b] ∂_a v ∂_b u,

and a linear one is Σ entries[a] ∂_a v. *Tracing* finds the entries, by calling the form with functions for which one
∂ is 1 and the others are 0.

The forms in `forms.py` are linear in their coefficient fields too. So each is traced only once, with unit fields,
which gives a small constant tensor; contracting that with the real fields gives the entries. This follows the tensor
representation of Kirby and Logg, "A compiler for variational forms".
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from skfem.assembly.form.form import Form, FormExtraParams
from skfem.element import DiscreteField

# Values at points are shaped as (points, cells), or (times, points, cells), with 1 where they do not vary.
Values = np.ndarray | float
Index = tuple[int, ...]
Entries = dict[Index, Values]

VALUE = 0


@dataclass(frozen=True)
class Field:
    """A coefficient of a form at some points: a tensor of `rank` 0, 1 or 2. Components that are left out are 0."""

    rank: int
    components: Mapping[Index, Values]

    @classmethod
    def scalar(cls, values: Values) -> Field:
        return cls(0, {(): values})

    @classmethod
    def vector(cls, by_axis: Mapping[int, Values]) -> Field:
        return cls(1, {(axis,): values for axis, values in by_axis.items()})

    @classmethod
    def matrix(cls, by_axes: Mapping[tuple[int, int], Values]) -> Field:
        return cls(2, {(row, column): values for (row, column), values in by_axes.items()})

    def times(self, factor: Values) -> Field:
        return Field(self.rank, {index: factor * values for index, values in self.components.items()})


Fields = Mapping[str, Field]


def linear_function(derivatives: np.ndarray, shape: tuple[int, int]) -> DiscreteField:
    """The function with these ∂_0, ..., ∂_dim at every point. `shape` is scikit-fem's: (cells, points)."""
    everywhere = np.multiply.outer(derivatives, np.ones(shape))
    return DiscreteField(everywhere[VALUE], everywhere[1:])


def trace(
    function: Callable[..., Values], arguments: int, w: FormExtraParams, dim: int, shape: tuple[int, int]
) -> dict[Index, np.ndarray]:
    """The entries, each of that `shape`, of function(v, w) or function(u, v, w), which have 1 or 2 `arguments`."""
    units = [linear_function(derivatives, shape) for derivatives in np.eye(dim + 1)]
    entries = {}
    for index in product(range(dim + 1), repeat=arguments):
        # An index names the test function first, and scikit-fem passes it last.
        values = function(*(units[derivative] for derivative in reversed(index)), w)
        real = np.asarray(values).astype(float, casting="same_kind", copy=False)
        entries[index] = np.broadcast_to(real, shape)
    return entries


def contract(forms: tuple[Form, ...], fields: Fields, dim: int, sides: Index = (0, 0)) -> Entries:
    """The entries of a sum of forms that are linear in `fields`. They get `sides` as `w.idx`."""
    ranks = tuple((name, field.rank) for name, field in fields.items())
    entries: Entries = {}
    for index, name, component, weight in _form_tensor(forms, ranks, dim, sides):
        values = fields[name].components.get(component)
        if values is not None:
            accumulate(entries, index, values if weight == 1 else weight * values)
    return entries


def accumulate(entries: Entries, index: Index, values: Values) -> None:
    """Add to an entry. Never in place, since entries may share an array or differ in shape."""
    if index in entries:
        values = entries[index] + values
    entries[index] = values


class _Nonzero(NamedTuple):
    """One `entry` gains `weight` times one `component` of the field `name`."""

    entry: Index
    name: str
    component: Index
    weight: float


@cache
def _form_tensor(
    forms: tuple[Form, ...], ranks: tuple[tuple[str, int], ...], dim: int, sides: Index
) -> tuple[_Nonzero, ...]:
    """Trace the forms on one made-up cell, at whose k-th point the fields' k-th component is 1 and the others are 0.

    At one more point all components are negative and unrelated, which shows up a form that is not linear in them.
    """
    components = [(name, component) for name, rank in ranks for component in np.ndindex((dim,) * rank)]
    unrelated = -np.sqrt(2 + np.arange(len(components)))
    at_points = np.column_stack([np.eye(len(components)), unrelated])
    shape = (1, at_points.shape[1])

    w = FormExtraParams({name: np.zeros((dim,) * rank + shape) for name, rank in ranks}, idx=sides)
    for (name, component), values in zip(components, at_points, strict=True):
        w[name][component] = values

    nonzeros = []
    for form in forms:
        for index, traced in trace(form.form, form.nargs - 1, w, dim, shape).items():
            weights = traced[0, :-1]
            if not np.isclose(traced[0, -1], weights @ unrelated):
                raise TypeError(
                    f"The form {form.form.__name__} is not linear in its fields. "
                    "Work out products and other functions of coefficients first, and pass each as one field."
                )
            nonzeros += [_Nonzero(index, *components[k], float(weights[k])) for k in np.flatnonzero(weights)]
    return tuple(nonzeros)
