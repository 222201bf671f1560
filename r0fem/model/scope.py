"""What the names in a model mean, and how a stated value becomes a Coefficient.

Parameters are written out in full wherever they are named, so that a coefficient's only variables are the axes,
t, lag, the zone and the background's densities. A `suffix` of SOURCE moves them all to a kernel's source.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, NoReturn

import numpy as np

from r0fem.data.operations import degrees
from r0fem.messages import ModelError, collecting_notices, quoted, suggestion
from r0fem.model.coefficient import ZONE, Coefficient, Value
from r0fem.model.declarations import SOURCE, Declarations
from r0fem.model.misuse import why_forbidden, why_no_function, why_unknown
from r0fem.symbolic import mistakes
from r0fem.symbolic.expression import ZERO, Expression, apply, constant, variable
from r0fem.symbolic.opaque import PythonFunction, named_arguments
from r0fem.symbolic.parser import parse
from r0fem.symbolic.piecewise import select

# Each link of a chain of parameters takes about ten of Python's thousand frames.
_LONGEST_CHAIN = 60


@dataclass
class _Uses:
    """The constant parameters and the infected compartments that a formula names. Folding leaves no trace of them."""

    parameters: set[str] = field(default_factory=set)
    infected: set[str] = field(default_factory=set)

    def add(self, other: _Uses) -> None:
        self.parameters |= other.parameters
        self.infected |= other.infected


class _Parameter(NamedTuple):
    formula: Expression
    uses: _Uses


class Scope:
    """The names of one model.

    `constants` gathers each parameter that depends on nothing else, with a region's value as "D.forest".
    `named` gathers the parameters that some formula names. The infected compartments are 0, unless it
    `keeps_infected` as variables.
    """

    def __init__(self, declared: Declarations, keeps_infected: bool = False) -> None:
        self.declared = declared
        self.keeps_infected = keeps_infected
        self.named: set[str] = set()
        self.constants: dict[str, float] = {}
        self.warnings: list[str] = []
        self._parameters: dict[tuple[str, str], _Parameter] = {}
        self._lookups: dict[Hashable, Expression] = {}
        self._chain: list[str] = []
        self._degrees: dict[str, dict[str, Expression]] = {}

    def coefficient(
        self,
        stated: Value,
        place: str,
        allowed: Collection[str],
        signed: bool = False,
        suffix: str = "",
        if_negative: str = "",
    ) -> Coefficient:
        """Bind a value that may depend on the `allowed` variables."""
        uses = _Uses()
        formula = _Names(self, place, stated, uses, suffix).formula()
        text = f"the function {getattr(stated, '__name__', '')}" if callable(stated) else quoted(stated)
        forbidden = formula.variables.difference(allowed)
        if forbidden:
            raise ModelError(f"{place}: {text} {why_forbidden(min(forbidden), allowed, self.declared)}")
        background = self.declared.background
        densities = frozenset(name for name in formula.variables if name.removesuffix(SOURCE) in background)
        parameters = frozenset(uses.parameters)
        bound = Coefficient(formula, place, text, parameters, densities, signed, frozenset(uses.infected), if_negative)
        if not formula.variables:
            # A constant is checked now; anything else, where it is evaluated.
            bound({})
        return bound

    def with_infection(self, stated: Value, place: str) -> Expression:
        """A value that has been bound, once more, with the infected compartments as variables."""
        return _Names(self._with_infection, place, stated, _Uses(), "").formula()

    @cached_property
    def _with_infection(self) -> Scope:
        return Scope(self.declared, keeps_infected=True)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def parameter(self, name: str, suffix: str = "") -> _Parameter:
        """Each parameter is bound once, and then shared by all that name it."""
        if (name, suffix) not in self._parameters:
            self._check_chain(name)
            self._chain.append(name)
            stated = self.declared.parameters[name]
            if isinstance(stated, Mapping):
                self._parameters[name, suffix] = self._by_region(name, stated, suffix)
            else:
                self._parameters[name, suffix] = self._single(name, stated, suffix)
            self._chain.pop()
        return self._parameters[name, suffix]

    def _check_chain(self, name: str) -> None:
        if name in self._chain:
            circle = " -> ".join([*self._chain[self._chain.index(name) :], name])
            raise ModelError(f"parameters: {circle} is a circle. Give one of them a value of its own.")
        if len(self._chain) > _LONGEST_CHAIN:
            raise ModelError(f"parameters: more than {_LONGEST_CHAIN} build on one another at {name!r}. Merge some.")

    def _single(self, name: str, stated: Value, suffix: str) -> _Parameter:
        place = f"parameter {name}"
        uses = _Uses()
        formula = _Names(self, place, stated, uses, suffix).formula()
        if formula.value is not None:
            if not np.isfinite(formula.value):
                # This raises the usual message.
                Coefficient(formula, place, quoted(stated), infected=frozenset(uses.infected))({})
            if not uses.parameters and not uses.infected:
                self.constants[name] = formula.value
                uses.parameters.add(name)
        return _Parameter(formula, uses)

    def _by_region(self, name: str, stated: Mapping[str, Value], suffix: str) -> _Parameter:
        place = f"parameter {name}"
        mesh = self.declared.geometry.mesh
        if mesh is None:
            raise ModelError(
                f"{place}: braces, or a point in its name, give it by region, but the domain is no mesh. "
                "Give one number or expression; where(test, a, b) lets it differ from place to place."
            )
        regions = [region for zone in mesh.zones for region in zone]
        for region in stated:
            if region not in regions:
                raise ModelError(f"{place}: the mesh has no region {quoted(region)}. {suggestion(region, regions)}")
        values = {region: self._single(f"{name}.{region}", value, suffix) for region, value in stated.items()}
        uses = _Uses()
        for value in values.values():
            uses.add(value.uses)
        choices = [values[_region_given(zone, stated, place)].formula for zone in mesh.zones]
        return _Parameter(select(variable(ZONE + suffix), choices), uses)

    def look_up(self, name: str, arguments: list[Expression]) -> Expression:
        """A table that is called twice alike, as in f(x)/(1 + f(x)), is read once."""
        key = (name, *(argument.structure for argument in arguments))
        if key not in self._lookups:
            geometry = self.declared.geometry
            with collecting_notices() as notices:
                table = self.declared.tables[name]
                self._lookups[key] = table.formula(name, arguments, geometry.axes, geometry.groups_by_variable)
            for notice in notices:
                self.warn(f"table {name}: {notice}")
        return self._lookups[key]

    def degree(self, name: str, suffix: str) -> Expression:
        """`lon` or `lat`."""
        if suffix not in self._degrees:
            mesh = self.declared.geometry.mesh
            assert mesh is not None
            extent = float(max(np.ptp(along) for along in mesh.points.T))
            self._degrees[suffix] = degrees(mesh.to_degrees, extent, variable("x" + suffix), variable("y" + suffix))
        return self._degrees[suffix][name]


def _region_given(zone: tuple[str, ...], given: Collection[str], place: str) -> str:
    """The one region of a zone that has been given a value."""
    regions = [region for region in zone if region in given]
    if len(regions) > 1:
        raise ModelError(f"{place}: the regions {' and '.join(regions)} overlap. Give a value for one.")
    if not regions:
        cells = f"the region {' or '.join(zone)}" if zone else "the cells that are in no named region"
        raise ModelError(f"{place}: there is no value for {cells}. Give every cell one.")
    return regions[0]


@dataclass
class _Names:
    """Reads one stated value, and notes in `uses` what it names. The parser asks it for `value` and `call`."""

    scope: Scope
    place: str
    stated: Value
    uses: _Uses
    suffix: str

    def formula(self) -> Expression:
        stated: object = self.stated
        if isinstance(stated, str):
            for doubt in mistakes.doubts(stated):
                self.scope.warn(f"{self.place}: in {quoted(stated)}, {doubt}")
            return parse(stated, self, self.place)
        if isinstance(stated, np.ndarray) and stated.ndim == 0:
            stated = stated.item()
        if isinstance(stated, Real) and not isinstance(stated, bool):
            overflows = isinstance(stated, int) and abs(stated) > sys.float_info.max
            return constant(np.inf if overflows else float(stated))
        if callable(stated):
            return self._function(stated)
        raise ModelError(f"{self.place}: {quoted(stated)} is no value. Give a number, or an expression in quotes.")

    def _function(self, function: Callable[..., Any]) -> Expression:
        """A Python function gets, by the names of its arguments, whatever an expression could name."""
        tables = self.scope.declared.tables
        lookups = {}
        keywords = []
        for argument in named_arguments(function, self.place):
            if argument.name in tables:
                lookups[argument.name] = tables[argument.name].lookup
            elif argument.default is argument.empty or self._knows(argument.name):
                keywords.append(argument.name)
        name = getattr(function, "__name__", "function")
        operation = PythonFunction(name, function, tuple(keywords), lookups, self.place)
        return apply(operation, *map(self.value, keywords))

    def value(self, name: str) -> Expression:
        declared = self.scope.declared
        if name.endswith(SOURCE) and self._knows(name):
            return replace(self, suffix=SOURCE).value(name.removesuffix(SOURCE))
        if name in declared.parameters:
            parameter = self.scope.parameter(name, self.suffix)
            self.scope.named.add(name)
            self.uses.add(parameter.uses)
            return parameter.formula
        if name in (*declared.geometry.axes, *declared.geometry.group_names, *declared.background):
            return variable(name + self.suffix)
        if name in declared.geometry.degrees:
            return self.scope.degree(name, self.suffix)
        if name in declared.infected:
            # Rates are taken at the disease-free state.
            self.uses.infected.add(name)
            return variable(name + self.suffix) if self.scope.keeps_infected else ZERO
        if name in ("t", "lag"):
            return variable(name)
        if name == "pi":
            return constant(np.pi)
        self._fail(why_unknown(name, declared))

    def call(self, name: str, arguments: list[Expression]) -> Expression:
        tables = self.scope.declared.tables
        if name not in tables:
            self._fail(why_no_function(name, self.scope.declared))
        try:
            return self.scope.look_up(name, arguments)
        except ModelError as error:
            self._fail(str(error))

    def _knows(self, name: str) -> bool:
        return name == "lag" or name.removesuffix(SOURCE) in self.scope.declared.value_names

    def _fail(self, cause: str) -> NoReturn:
        if not isinstance(self.stated, str):
            raise ModelError(f"{self.place}: in the function's arguments, {cause}")
        raise ModelError(f"{self.place}: in {quoted(self.stated)}, {mistakes.why_misread(self.stated) or cause}")
