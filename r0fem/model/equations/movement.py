"""The derivatives of an equation, as diffusion and drift: div(D grad u − c u)."""

from dataclasses import replace
from itertools import product

from r0fem.model.binder import Binder
from r0fem.model.coefficient import Coefficient
from r0fem.model.equations.linear_forms import (
    ONLY_MOVEMENT,
    Algebra,
    LinearForm,
    Operand,
    added,
    negated,
    not_conservative,
)
from r0fem.model.equations.weights import as_weighted
from r0fem.model.formulas.nodes import Unfit
from r0fem.symbolic.expression import ZERO, Expression, constant

_NEGATIVE = "Diffusion stands on the right-hand side with a plus sign, as in D*diff(u, x, x)."


def bind_movement(binder: Binder, algebra: Algebra, name: str, form: LinearForm, place: str) -> None:
    """Add the movement of the compartment `name`. Each operand of the form holds a derivative."""
    entries: dict[tuple[int, int], Expression] = {}
    drifts: dict[int, Expression] = {}
    for operand, coefficient in as_weighted(binder, _with_drifts_by_reach(algebra, form)).items():
        if operand.is_new:
            raise Unfit("new(...) holds a derivative. Movement makes no new infections, so take it out of new(...).")
        if operand.source != name or operand.places != algebra.here:
            other = operand.source if operand.source != name else f"{name} at another time or in another group"
            raise Unfit(f"it holds a derivative of {other}. {ONLY_MOVEMENT}")
        if operand.outer is None:
            raise Unfit(not_conservative(coefficient, operand))
        row = binder.axes.index(operand.outer)
        if operand.inner is None:
            drifts[row] = negated(coefficient)
        else:
            entries[row, binder.axes.index(operand.inner)] = coefficient

    axes = range(len(binder.axes))
    movement = binder.movements[name]
    if entries:
        movement.diffusion.append(_tensor(binder, algebra, entries, f"{place}, diffusion"))
    for axis, drift in drifts.items():
        if drift.value == -1 and (axis, axis) not in entries:
            along = binder.axes[axis]
            binder.scope.warn(
                f"{place}: {name} moves down along {along}. If it ages, the paper's derivative on the left-hand side "
                f"is -diff({name}, {along}) on the right."
            )
    if drifts:
        velocity = [drifts.get(axis, ZERO) for axis in axes]
        bound = [
            binder.scope.bound(component, f"{place}, velocity", binder.local, signed=True) for component in velocity
        ]
        movement.velocity.append(dict(enumerate(bound)))


def _with_drifts_by_reach(algebra: Algebra, form: LinearForm) -> LinearForm:
    """On a network, c ∂u is ∂(c u) if c is constant on each reach."""

    def conservative(operand: Operand, coefficient: Expression) -> Operand:
        axis = operand.inner
        context = algebra.context
        if operand.outer or axis is None or not context.declared.geometry.network:
            return operand
        if context.varies_within(coefficient, axis) or context.is_weighted(axis):
            return operand
        return replace(operand, outer=axis, inner=None)

    return added({conservative(operand, coefficient): coefficient} for operand, coefficient in form.items())


def _tensor(
    binder: Binder, algebra: Algebra, entries: dict[tuple[int, int], Expression], place: str
) -> dict[tuple[int, int], Coefficient]:
    tensor = {}
    # Entries that are alike are one object, so that they are evaluated once.
    bound: dict[tuple[Expression, bool], Coefficient] = {}
    for row, column in product(range(len(binder.axes)), repeat=2):
        entry = entries.get((row, column), ZERO)
        mirrored = entries.get((column, row), ZERO)
        is_mixed = row != column
        if is_mixed and entry is mirrored is ZERO:
            continue
        pair = entry + mirrored
        if is_mixed and not any(algebra.context.varies_along(pair, axis) for axis in binder.axes):
            # A constant 2 d u_xy is d u_xy + d u_yx.
            entry = pair / constant(2)
        key = (algebra.intern(entry), is_mixed)
        if key not in bound:
            bound[key] = binder.scope.bound(entry, place, binder.local, signed=is_mixed, if_negative=_NEGATIVE)
        tensor[row, column] = bound[key]
    return tensor
