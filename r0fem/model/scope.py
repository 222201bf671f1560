"""What the names in a model mean, and how a stated value becomes a Coefficient."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from r0fem.data.meshdata import MeshData
from r0fem.messages import ModelError, quoted, suggestion
from r0fem.model.coefficient import ZONE, Coefficient
from r0fem.symbolic.expression import Expression, apply, constant, variable
from r0fem.symbolic.parser import FUNCTIONS, parse

if TYPE_CHECKING:
    from r0fem.model.model import Model

SOURCE = "_src"
_CHAIN_LIMIT = 60


@dataclass
class Uses:
    """The constant parameters and the infected compartments that a formula names."""

    parameters: set[str] = field(default_factory=set)
    infected: set[str] = field(default_factory=set)


class Scope:
    """The names of one model. `constants` holds each parameter that depends on nothing else."""

    def __init__(self, model: Model, axes: tuple[str, ...], mesh: MeshData | None) -> None:
        self.model, self.axes, self.mesh = model, axes, mesh
        self.degrees = ("lon", "lat") if mesh is not None and mesh.crs is not None else ()
        self.constants: dict[str, float] = {}
        self.warnings: list[str] = []
        self._bound: dict[tuple[str, str], tuple[Expression, Uses]] = {}
        self._binding: list[str] = []
        self._places: dict[str, tuple[Expression, Expression]] = {}

    def coefficient(
        self, stated: Any, place: str, allowed: Collection[str], signed: bool = False, suffix: str = ""
    ) -> Coefficient:
        """Bind a value that may depend on the `allowed` variables. `suffix` moves it to a kernel's source."""
        uses = Uses()
        formula = self._formula(stated, place, uses, suffix)
        text = f"the function {getattr(stated, '__name__', '')}" if callable(stated) else quoted(stated)
        for name in sorted(formula.variables.difference(allowed)):
            raise ModelError(f"{place}: {text} {self._why_not(name, allowed)}")
        densities = frozenset(name for name in formula.variables if name.removesuffix(SOURCE) in self.model.background)
        bound = Coefficient(formula, place, text, frozenset(uses.parameters), densities, signed)
        if not formula.variables:
            bound({})
        if uses.infected and bound.is_zero and not signed:
            self.warnings.append(
                f"{place}: {text} is 0, since the infected compartment {min(uses.infected)!r} counts as 0 in a rate. "
                "The term already multiplies the rate by its source."
            )
        return bound

    def number(self, stated: Any, place: str) -> Coefficient:
        return self.coefficient(stated, place, (), signed=True)

    def _why_not(self, name: str, allowed: Collection[str]) -> str:
        if name == "t" and self.model.period is None and "period" in self.model.parameters:
            return "depends on t, but `period` stands among the parameters. Move it above the file's first heading."
        if name == "t" and self.model.period is None:
            return "depends on t, but the model has no period. Add `period = ...`, or remove t."
        if name == "lag":
            return "depends on lag, which only a delay_weight may. Move that factor there."
        if name.endswith(SOURCE):
            if name.removesuffix(SOURCE) in self.axes and any(other.endswith(SOURCE) for other in allowed):
                return f"depends on {name}, but `over` leaves that axis out. Add the axis to `over`."
            return f"depends on {name}, which only a kernel may. Move that factor to the kernel."
        if name + SOURCE in allowed:
            return f"depends on {name}, which is fixed on that edge. For the parent's value, write {name}{SOURCE}."
        names = [other for other in allowed if not other.startswith(ZONE)]
        remedy = f"Use only constants and {', '.join(sorted(names))}." if names else "Use a constant."
        return f"depends on {'the region' if name == ZONE else name}, which it must not. {remedy}"

    def parameter(self, name: str, suffix: str = "") -> tuple[Expression, Uses]:
        if (name, suffix) not in self._bound:
            if name in self._binding:
                circle = " -> ".join([*self._binding[self._binding.index(name) :], name])
                raise ModelError(f"parameters: {circle} is a circle. Give one of them a value of its own.")
            if len(self._binding) > _CHAIN_LIMIT:
                raise ModelError(f"parameters: more than {_CHAIN_LIMIT} build on one another at {name!r}. Merge some.")
            self._binding.append(name)
            uses, stated = Uses(), self.model.parameters[name]
            bind: Any = self._by_region if isinstance(stated, Mapping) else self._leaf
            self._bound[name, suffix] = bind(name, stated, uses, suffix), uses
            self._binding.pop()
        return self._bound[name, suffix]

    def _leaf(self, name: str, stated: Any, uses: Uses, suffix: str) -> Expression:
        own = Uses()
        formula = self._formula(stated, f"parameter {name}", own, suffix)
        if formula.value is not None and not np.isfinite(formula.value):
            Coefficient(formula, f"parameter {name}", quoted(stated))({})
        if formula.value is not None and not own.parameters and not own.infected:
            self.constants[name] = formula.value
            own.parameters.add(name)
        uses.parameters |= own.parameters
        uses.infected |= own.infected
        return formula

    def _by_region(self, name: str, stated: Mapping[str, Any], uses: Uses, suffix: str) -> Expression:
        if self.mesh is None:
            raise ModelError(f"parameter {name}: it is given by region, but the domain is no mesh. Use where(...).")
        regions = [region for zone in self.mesh.zones for region in zone]
        for region in stated:
            if region not in regions:
                raise ModelError(
                    f"parameter {name}: the mesh has no region {quoted(region)}. {suggestion(region, regions)}"
                )
        values = {region: self._leaf(f"{name}.{region}", value, uses, suffix) for region, value in stated.items()}
        choices = []
        for zone in self.mesh.zones:
            given = [region for region in zone if region in stated]
            if len(given) > 1:
                raise ModelError(f"parameter {name}: the regions {' and '.join(given)} overlap. Give a value for one.")
            if not given:
                cells = f"the region {' or '.join(zone)}" if zone else "the cells that are in no named region"
                raise ModelError(f"parameter {name}: there is no value for {cells}. Give every cell one.")
            choices.append(values[given[0]])
        if all(choice.value == 0 for choice in choices):
            return constant(0)
        return apply(_choose, variable(ZONE + suffix), *choices)

    def _formula(self, stated: Any, place: str, uses: Uses, suffix: str) -> Expression:
        names = _Names(self, place, stated, uses, suffix)
        if isinstance(stated, str):
            return parse(stated, names, place)
        if isinstance(stated, np.ndarray) and stated.ndim == 0:
            stated = stated.item()
        if isinstance(stated, Real) and not isinstance(stated, bool):
            return constant(np.inf if isinstance(stated, int) and abs(stated) > 1e308 else float(stated))
        if callable(stated):
            return _from_function(stated, names, place)
        raise ModelError(f"{place}: {quoted(stated)} is no value. Give a number, or an expression in quotes.")

    def degree(self, name: str, suffix: str) -> Expression:
        assert self.mesh is not None
        if suffix not in self._places:
            both = apply(self.mesh.to_degrees, variable("x" + suffix), variable("y" + suffix))
            self._places[suffix] = apply(lambda pair: pair[0], both), apply(lambda pair: pair[1], both)
        return self._places[suffix][self.degrees.index(name)]

    @property
    def names(self) -> list[str]:
        model = self.model
        return [*model.parameters, *self.axes, *self.degrees, *model.background, *model.compartments, "t", "pi"]


@dataclass
class _Names:
    scope: Scope
    place: str
    stated: Any
    uses: Uses
    suffix: str

    def fail(self, cause: str) -> NoReturn:
        text = quoted(self.stated) if isinstance(self.stated, str) else "the function's arguments"
        raise ModelError(f"{self.place}: in {text}, {cause}")

    def knows(self, name: str) -> bool:
        return name == "lag" or name.removesuffix(SOURCE) in self.scope.names

    def value(self, name: str) -> Expression:
        scope, model = self.scope, self.scope.model
        if name.endswith(SOURCE) and self.knows(name):
            return replace(self, suffix=SOURCE).value(name.removesuffix(SOURCE))
        if name in model.parameters:
            formula, uses = scope.parameter(name, self.suffix)
            self.uses.parameters |= uses.parameters
            self.uses.infected |= uses.infected
            return formula
        if name in scope.axes or name in model.background:
            return variable(name + self.suffix)
        if name in scope.degrees:
            return scope.degree(name, self.suffix)
        if name in model.compartments:
            self.uses.infected.add(name)
            return constant(0)
        if name in ("t", "lag", "pi"):
            return constant(np.pi) if name == "pi" else variable(name)
        if name in model.tables or name in FUNCTIONS:
            self.fail(f"{name} is a function. Give it its arguments, as in {name}(...).")
        if name == "e":
            self.fail("the name 'e' is unknown. For e^x, write exp(x).")
        if name in ("lon", "lat"):
            self.fail(f"{name} needs a place on the globe. Give the mesh a crs, or use an outline in degrees.")
        self.fail(f"the name {quoted(name)} is unknown. {suggestion(name, scope.names)}")

    def call(self, name: str, arguments: list[Expression]) -> Expression:
        tables = self.scope.model.tables
        if name not in tables:
            if self.knows(name):
                self.fail(f"{name} is no function. For a product, write {name}*(...).")
            self.fail(f"the function {quoted(name)} is unknown. {suggestion(name, [*tables, *FUNCTIONS])}")
        try:
            return tables[name].formula(name, arguments)
        except ModelError as error:
            self.fail(str(error))


def _choose(zone: Any, *choices: Any) -> Any:
    if not any(np.ndim(choice) for choice in choices):
        return np.array(choices)[zone]
    return np.select([zone == index for index in range(len(choices))], choices)


def _from_function(function: Callable[..., Any], names: _Names, place: str) -> Expression:
    """A Python function gets, by the names of its arguments, whatever an expression could name."""
    try:
        signature = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        signature = None
    if signature is None or any(item.kind in (item.VAR_POSITIONAL, item.POSITIONAL_ONLY) for item in signature):
        raise ModelError(f"{place}: the function's arguments have no usable names. Wrap it, as in lambda x: f(x).")
    given = [
        item.name for item in signature if item.kind != item.VAR_KEYWORD and item.name not in names.scope.model.tables
    ]
    wanted = [
        item.name for item in signature if item.name in given and (item.default is item.empty or names.knows(item.name))
    ]
    tables = {
        item.name: names.scope.model.tables[item.name].lookup
        for item in signature
        if item.name in names.scope.model.tables
    }

    def once(*arguments: Any) -> Any:
        return function(**dict(zip(wanted, arguments, strict=True)), **tables)

    def evaluate(*arguments: Any) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        # Flat copies of one length serve any function, even one that indexes or overwrites them.
        flat = [np.broadcast_to(item, shape).flatten() if np.ndim(item) else item for item in arguments]
        try:
            try:
                result = np.asarray(once(*flat))
            except (TypeError, ValueError):
                result = np.vectorize(once, otypes=[float])(*flat)
            if np.iscomplexobj(result) or result.dtype == object:
                raise TypeError("it does not return real numbers")
            return np.broadcast_to(result.astype(float), (int(np.prod(shape)),)).reshape(shape)
        except Exception as error:
            raise ModelError(
                f"{place}: the function failed ({type(error).__name__}: {error}). It must give one number a point."
            ) from error

    return apply(evaluate, *map(names.value, wanted), opaque=True)
