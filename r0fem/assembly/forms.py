"""The weak forms of the local terms, as they stand in M; gains stand as in B.

Where a compartment is discontinuous, its flux is upwind, and its diffusion is the weighted interior penalty
of Ern, Stephansen and Zunino, "A discontinuous Galerkin method with weighted averages for
advection-diffusion equations with locally small and anisotropic diffusivity". Each cell adds its own half.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from r0fem.assembly.batched import VALUE, Integrand
from r0fem.assembly.functions import Setting
from r0fem.messages import ModelError
from r0fem.model.system import Flow, Form, Movement
from r0fem.spaces.points import Points

_PENALTY = 4.0
PRODUCT = (VALUE, VALUE)


@dataclass(frozen=True)
class Transport:
    """A compartment's diffusion tensor D and velocity c at some points."""

    points: Points
    diffusion: dict[tuple[int, int], Any]
    velocity: dict[int, Any]

    @classmethod
    def at(cls, movement: Movement, setting: Setting, points: Points, t: Any) -> Transport:
        diffusion: dict[Any, Any] = {}
        velocity: dict[Any, Any] = {}
        for totals, terms in ((diffusion, movement.diffusion), (velocity, movement.velocity)):
            for term in terms:
                values = {item: setting.evaluate(item, points, t) for item in set(term.values()) if not item.is_zero}
                entries = {index: values[item] for index, item in term.items() if item in values}
                if len(term) == 4:
                    _check_tensor(entries, next(iter(term.values())).place)
                totals |= {index: totals.get(index, 0.0) + entry for index, entry in entries.items()}
        return cls(points, diffusion, velocity)

    @property
    def outflow(self) -> Any:
        """c·n"""
        return sum((speed * self.points.normal[axis] for axis, speed in self.velocity.items()), np.float64(0))

    @property
    def conormal(self) -> dict[int, Any]:
        """Dᵀn, so that (D grad u)·n is its product with grad u."""
        found: dict[int, Any] = {}
        for (row, column), entry in self.diffusion.items():
            found[column] = found.get(column, 0.0) + entry * self.points.normal[row]
        return found

    @property
    def across(self) -> Any:
        """n·D n"""
        return sum((entry * self.points.normal[axis] for axis, entry in self.conormal.items()), np.float64(0))

    def penalty(self, degree: int) -> Any:
        return _PENALTY * (degree + 1) ** 2 * self.across / self.points.height


def _check_tensor(entries: dict[Any, Any], place: str) -> None:
    a, b, c, d = (entries.get(index, 0.0) for index in ((0, 0), (0, 1), (1, 0), (1, 1)))
    if np.any(np.abs(b - c) > 1e-12 * (a + d)):
        raise ModelError(f"{place}: the tensor is not symmetric. Give the same value above and below the diagonal.")
    if np.any(b * c > a * d + 1e-12 * (a + d) ** 2):
        raise ModelError(
            f"{place}: the tensor is negative in some direction. Keep the product of its corners below D11*D22."
        )


def in_cell(part: Movement | Flow | Form, setting: Setting, points: Points, t: Any) -> Iterator[Integrand]:
    if isinstance(part, Movement):
        transport = Transport.at(part, setting, points, t)
        entries = {(row + 1, column + 1): entry for (row, column), entry in transport.diffusion.items()}
        entries |= {(axis + 1, VALUE): -speed for axis, speed in transport.velocity.items()}
        yield Integrand(part.compartment, part.compartment, points, points, entries)
    elif isinstance(part, Form):
        yield Integrand(part.target, part.source, points, points, form_entries(part, setting, points, t))
    else:
        rate = setting.evaluate(part.rate, points, t)
        if part.role == "passage":
            yield Integrand(part.source, part.source, points, points, {PRODUCT: rate})
        if part.target is not None:
            yield Integrand(
                part.target, part.source, points, points, {PRODUCT: -rate if part.role == "passage" else rate}
            )


def between_cells(
    movement: Movement, setting: Setting, own: Points, other: Points, t: Any, degree: int
) -> Iterator[Integrand]:
    name, here = movement.compartment, Transport.at(movement, setting, own, t)
    leaving = np.maximum(here.outflow, 0)
    if not here.diffusion:
        yield Integrand(name, name, own, own, {PRODUCT: leaving})
        yield Integrand(name, name, other, own, {PRODUCT: -leaving})
        return
    there = Transport.at(movement, setting, other, t).across
    weight = there / np.maximum(here.across + there, 1e-300)
    penalty = weight * here.penalty(degree)
    of_trial = {(VALUE, axis + 1): weight * entry for axis, entry in here.conormal.items()}
    of_test = {(axis + 1, VALUE): weight * entry for axis, entry in here.conormal.items()}
    negated = {index: -entry for index, entry in (of_trial | of_test).items()}
    yield Integrand(name, name, own, own, {PRODUCT: leaving + penalty} | negated)
    yield Integrand(name, name, other, own, {PRODUCT: -leaving - penalty} | of_trial)
    yield Integrand(name, name, own, other, {PRODUCT: -penalty} | of_test)
    yield Integrand(name, name, other, other, {PRODUCT: penalty})


def form_entries(part: Form, setting: Setting, points: Points, t: Any) -> dict[tuple[int, int], Any]:
    """A bilinear form's coefficients, read off by giving it unit values and unit gradients."""
    from skfem.assembly.form.form import FormExtraParams
    from skfem.element import DiscreteField

    if np.ndim(t):
        each = [form_entries(part, setting, points, moment) for moment in np.ravel(t)]
        return {index: np.array([entries[index] for entries in each]) for index in each[0]}
    dim, shape = len(points.x), points.shape[::-1]
    units = np.multiply.outer(np.eye(dim + 1), np.ones(shape))
    fields = [DiscreteField(unit[0], unit[1:]) for unit in units]
    x = DiscreteField(np.array([np.broadcast_to(along.T, shape) for along in points.x]))
    h = DiscreteField(np.broadcast_to(points.measure.T ** (1 / dim), shape))
    extra = FormExtraParams({**setting.constants, "x": x, "h": h, "t": t})
    try:
        entries = {
            (a, b): np.broadcast_to(np.asarray(part.function(fields[b], fields[a], extra), float), shape).T
            for a in range(dim + 1)
            for b in range(dim + 1)
        }
        both = DiscreteField(2 * units[0, 0], 2 * units.sum(axis=0)[1:])
        whole = np.asarray(part.function(both, both, extra), float).T
    except Exception as error:
        raise ModelError(
            f"{part.place}: the form failed ({type(error).__name__}: {error}). It may use u, v, their gradients, "
            "w.x, w.h, w.t and the constant parameters."
        ) from error
    if not np.all(np.abs(whole - 4 * sum(entries.values())) <= 1e-9 * sum(map(np.abs, entries.values()))):
        raise ModelError(f"{part.place}: the form is not bilinear in u and v, or is not a number somewhere. Check it.")
    return entries
