"""A user's own form: what it finds in `w`, and its entries.

Such a form may depend on w.x and w.t in any way, so it is traced at the real points and times.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import NoReturn

import numpy as np
from skfem.assembly.form.form import FormExtraParams
from skfem.element import DiscreteField

from r0fem.assembly.functions import Setting, Times
from r0fem.assembly.tracing import VALUE, Field, Fields, Index, linear_function, trace
from r0fem.messages import ModelError, suggestion
from r0fem.model.system import Form
from r0fem.spaces.points import Points
from r0fem.spaces.resolution import Scheme

# A bilinear form at (2u, 2v) is 4 times what it is at (u, v). Any scale but 1 would show up other powers.
_SCALE = 2.0
# It may miss that by this share of its entries, which is far more than round-off.
_BILINEAR_TO = 1e-9

_BUILT_IN = {"x": "the coordinates", "h": "the size of the cell"}


class _Refused(Exception):
    """A form asked `w` for a name that would not stand for what the user means."""


class _Missing(KeyError, AttributeError):
    """A form asked `w` for a name that the model does not have as a constant. `hasattr` and `get` still work."""


class _Parameters(FormExtraParams):
    """The `w` of a user's form. `refusals` gives the cause and the remedy for each name that it withholds."""

    _refusals: Mapping[str, str] = MappingProxyType({})

    def __init__(self, values: Mapping[str, object], refusals: Mapping[str, str]) -> None:
        offered = {name: value for name, value in values.items() if name not in refusals}
        super().__init__(offered)
        self._refusals = refusals
        # As attributes too, or a parameter called `values` or `items` would be hidden by the dictionary's method.
        self.__dict__.update(offered)

    def __missing__(self, name: str) -> NoReturn:
        if name in self._refusals:
            raise _Refused(self._refusals[name])
        raise _Missing(
            f"w.{name} is no constant parameter. Define it, or if it varies, write it out in the form with w.x and "
            f"w.t. {suggestion(name, self)}"
        )

    def __getattr__(self, name: str) -> object:
        return self[name]

    def get(self, name: str, default: object = None) -> object:
        try:
            return self[name]
        except _Missing:
            return default


def _refusals(setting: Setting, groups: Collection[str]) -> dict[str, str]:
    refusals = {}
    for name in setting.varying:
        refusals[name] = (
            f"the form uses w.{name}, but {name} is not constant, and w holds only the constant parameters. "
            "Write it out with w.x and w.t, or state that part with a term such as Birth or Loss."
        )
    # An axis called x is no clash: that is what w.x holds.
    own_names = {*setting.constants, *setting.varying, *groups, *(axis for axis in setting.axes if axis != "x")}
    for name in own_names.intersection(_BUILT_IN):
        refusals[name] = (
            f"the form uses w.{name}, which is {_BUILT_IN[name]}, but the model has its own {name} too. Rename that."
        )
    if not setting.has_period:
        refusals["t"] = "the form uses w.t, but the model has no period. Add `period=...`, or remove w.t."
    return refusals


def form_entries(form: Form, setting: Setting, points: Points, t: Times) -> dict[Index, np.ndarray]:
    """The entries (see `tracing.py`), each shaped as (points, cells), or as (times, points, cells)."""
    if np.ndim(t) == 0:
        return _entries_at(form, setting, points, float(t))
    by_time = [_entries_at(form, setting, points, moment) for moment in np.ravel(t)]
    return {index: np.array([entries[index] for entries in by_time]) for index in by_time[0]}


def form_fields(form: Form, setting: Setting, schemes: Mapping[str, Scheme], points: Points, t: Times) -> Fields:
    """The fields with which `forms.first_order` is the user's form."""
    entries = form_entries(form, setting, points, t)
    _require_continuity(form, entries, schemes)
    axes = range(points.mesh.dim)
    return {
        "D": Field.matrix({(row, column): entries[row + 1, column + 1] for row in axes for column in axes}),
        "c": Field.vector({axis: entries[axis + 1, VALUE] for axis in axes}),
        "b": Field.vector({axis: entries[VALUE, axis + 1] for axis in axes}),
        "rate": Field.scalar(entries[VALUE, VALUE]),
    }


def _require_continuity(form: Form, entries: dict[Index, np.ndarray], schemes: Mapping[str, Scheme]) -> None:
    """A form has no terms between cells, so what it differentiates must be continuous.

    The spaces were chosen from a sample of places and times, which may have missed a derivative.
    """
    for index, entry in entries.items():
        for name, derivative in zip((form.target, form.source), index, strict=True):
            if derivative != VALUE and not schemes[name].continuous[derivative - 1] and np.any(entry):
                raise ModelError(
                    f"{form.place}: the form differentiates {name} only at some places or times, so {name} was taken "
                    "to be discontinuous. State that part with Advection and Diffusion."
                )


def _entries_at(form: Form, setting: Setting, points: Points, t: float) -> dict[Index, np.ndarray]:
    dim = points.mesh.dim
    shape = (points.shape[1], points.shape[0])  # scikit-fem puts the cells first
    x = DiscreteField(np.array([np.broadcast_to(along.T, shape) for along in points.x]))
    h = DiscreteField(np.broadcast_to(points.measure.T ** (1 / dim), shape))
    place = points.place(setting.axes)
    labels = {group.name: DiscreteField(np.broadcast_to(place[group.name].T, shape)) for group in points.mesh.groups}
    w = _Parameters({**setting.constants, **labels, "x": x, "h": h, "t": np.float64(t)}, _refusals(setting, labels))
    all_at_once = linear_function(np.full(dim + 1, _SCALE), shape)
    try:
        entries = trace(form.function, 2, w, dim, shape)
        whole = np.broadcast_to(np.asarray(form.function(all_at_once, all_at_once, w), float), shape)
    except _Refused as refusal:
        raise ModelError(f"{form.place}: {refusal}") from None
    except _Missing as missing:
        raise ModelError(f"{form.place}: the form failed: {missing.args[0]}") from None
    except Exception as error:
        raise ModelError(
            f"{form.place}: the form failed ({type(error).__name__}: {error}). It may use u, v, their gradients, "
            "w.x, w.h, w.t and the constant parameters."
        ) from error

    misfit = np.abs(whole - _SCALE**2 * sum(entries.values()))
    size = sum(np.abs(entry) for entry in entries.values())
    if not np.all(misfit <= _BILINEAR_TO * size):
        raise ModelError(f"{form.place}: the form is not bilinear in u and v, or is not a number somewhere. Check it.")
    return {index: entry.T for index, entry in entries.items()}
