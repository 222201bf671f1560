"""Plain derivatives beside a weight w. Movement is (1/w) ∂(w J), so f ∂(c) is one only if f w is constant."""

from dataclasses import replace

import numpy as np

from r0fem.model.binder import Binder
from r0fem.model.coefficient import ZONE
from r0fem.model.equations.linear_forms import LinearForm, Operand, added
from r0fem.model.formulas.nodes import Unfit, written
from r0fem.symbolic.breakpoints import scatter
from r0fem.symbolic.expression import Expression

# A product is taken for constant along an axis if it is so to this share, at so many pairs of points.
_ROUND_OFF = 1e-11
_PAIRS = 200


def as_weighted(binder: Binder, form: LinearForm) -> LinearForm:
    """The same movement, with no plain derivative outermost."""
    return added(_as_weighted(binder, operand, coefficient) for operand, coefficient in form.items())


def _as_weighted(binder: Binder, operand: Operand, coefficient: Expression) -> LinearForm:
    if operand.outside is None:
        return {operand: coefficient}
    weight = binder.scope.context.weight()
    axis = operand.outer
    assert weight is not None and axis is not None
    if not _is_constant(binder, operand.outside * weight, axis):
        u = operand.source
        raise Unfit(
            f"diff is a plain derivative, but with the weight w = {written(weight)} movement along {axis} is "
            f"diff(w*(D*diff({u}, {axis}) - c*{u}), {axis})/w. Write it so, or as div(D*grad({u})), which holds w."
        )
    return {replace(operand, outside=None): operand.outside * coefficient}


def _is_constant(binder: Binder, formula: Expression, axis: str) -> bool:
    reduced = binder.scope.reduction(formula)
    if not reduced.variables <= {*binder.axes, *binder.groups, ZONE, "t"}:
        return False
    ranges = dict(zip(binder.axes, binder.bounds, strict=True))
    points = scatter(_PAIRS, ranges | {"t": (0.0, binder.scope.reduction.period or 1.0)})
    points |= {group.name: np.resize(group.values, _PAIRS) for group in binder.geometry.groups}
    points[ZONE] = np.arange(_PAIRS) % (len(binder.geometry.mesh.zones) if binder.geometry.mesh else 1)
    moved = [axis, ZONE] if axis in binder.geometry.mesh_axes else [axis]
    elsewhere = points | {name: np.roll(points[name], 1) for name in moved}
    return bool(np.allclose(reduced(points), reduced(elsewhere), rtol=_ROUND_OFF, atol=0))
