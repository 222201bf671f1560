"""A product is new if one of its factors is: new(beta*S)*I is new(beta*S*I)."""

from dataclasses import replace

from r0fem.model.equations.linear_forms import LinearForm, Operand, added
from r0fem.model.formulas.nodes import New, Unfit, holds, shown
from r0fem.symbolic.calculus import derivative, substitute
from r0fem.symbolic.expression import ZERO, Expression, variable
from r0fem.symbolic.traversal import Fold, rebuilt


def with_marked_factors(form: LinearForm) -> LinearForm:
    """The same form, where no coefficient of what is not new holds new(...)."""
    return added(_split(operand, coefficient) for operand, coefficient in form.items())


def _split(operand: Operand, coefficient: Expression) -> LinearForm:
    """Each new(e) becomes z e, with a variable z for each label. The coefficient must be linear in those."""
    if operand.is_new or operand.fault or not holds(coefficient, New):
        return {operand: coefficient}
    labels: dict[str, str | None] = {}

    def scaled(node: Expression, arguments: list[Expression]) -> Expression:
        if not isinstance(node.operation, New):
            return rebuilt(node, arguments)
        name = f"<new {node.operation.label}>"
        labels[name] = node.operation.label
        return variable(name) * arguments[0]

    general = Fold(scaled)(coefficient)
    form = {operand: substitute(general, dict.fromkeys(labels, ZERO))}
    for name, label in labels.items():
        slope = derivative(general, name)
        if slope.value == 0 or not slope.variables.isdisjoint(labels):
            raise Unfit(
                f"in {shown(coefficient)}, new(...) stands round a part of a rate. Put it round the whole term, with "
                "its infected compartment."
            )
        form[replace(operand, is_new=True, label=label)] = slope
    return form
