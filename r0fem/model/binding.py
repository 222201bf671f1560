"""Checks a Model and reduces it to a System."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from r0fem.messages import ModelError, quoted, suggestion
from r0fem.model import terms
from r0fem.model.coefficient import ZONE, Coefficient
from r0fem.model.domains import Box
from r0fem.model.scope import SOURCE, Scope
from r0fem.model.system import Condition, Delay, Flow, Form, Inflow, Movement, Population, Role, System
from r0fem.model.tables import Table
from r0fem.symbolic.parser import FUNCTIONS, KEYWORDS, NAME

if TYPE_CHECKING:
    from r0fem.model.model import Model

BOUNDARY_KINDS = ("no-flux", "open", "neumann", "robin", "dirichlet")


def bind(model: Model) -> System:
    try:
        return _Binder(model).system()
    except RecursionError:
        raise ModelError("parameters: the expressions are nested too deeply. Simplify them.") from None


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _choice(value: Any, choices: Collection[str], place: str, kind: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{place}: there is no {kind} {quoted(value)}. {suggestion(value, choices)}")
    return value


class _Binder:
    def __init__(self, model: Model) -> None:
        self.model, domain = model, model.domain
        try:
            self.mesh = None if domain is None or isinstance(domain, Box) else domain._data
        except ModelError as error:
            raise ModelError(f"domain: {error}") from None
        self.axes = tuple(domain.axes) if isinstance(domain, Box) else ()
        self.edges = [f"{axis}_{end}" for axis in self.axes for end in ("min", "max")]
        if self.mesh is not None:
            self.axes, self.edges = ("x", "y")[: self.mesh.points.shape[1]], list(self.mesh.edges)
            if self.mesh.crs is not None and (len(self.axes) == 1 or not self.mesh.to_degrees):
                raise ModelError("domain: a crs needs a 2D mesh. Remove it.")
        self.scope = Scope(model, self.axes, self.mesh)
        self.check_names()
        self.compartments = (*model.compartments, *model.background)
        self.time = {"t"} if model.period is not None else set()
        self.local = {*self.axes, ZONE, *model.background, *self.time}
        self.movements = {name: Movement(name) for name in self.compartments}
        self.couplings: list[Flow | Form] = []
        self.inflows: list[Inflow] = []
        self.shaping: set[str] = set()

    def check_names(self) -> None:
        model = self.model
        if not model.compartments:
            raise ModelError('compartments: there are none. List the infected ones, as in compartments = ["I"].')
        kinds = dict.fromkeys(("t", "pi", *KEYWORDS, *self.scope.degrees), "built-in name")
        if any(getattr(term, "delay_weight", None) is not None for term in model.terms):
            kinds["lag"] = "built-in name"
        for kind, names in (
            ("axis", self.axes),
            ("compartment", model.compartments),
            ("background compartment", model.background),
            ("parameter", model.parameters),
            ("table", model.tables),
        ):
            for name in names:
                # A compartment need not appear in an expression, so any text may name it.
                if not isinstance(name, str) or not (name.strip() if "compartment" in kind else NAME.fullmatch(name)):
                    raise ModelError(
                        f"{kind} {quoted(name)}: this is no name. Use letters, digits and _, a letter first."
                    )
                if name.endswith(SOURCE) or name == ZONE or (kind == "table" and name in FUNCTIONS):
                    raise ModelError(f"{kind} {quoted(name)}: the name is reserved. Rename it.")
                if name in kinds:
                    raise ModelError(f"{kind} {quoted(name)}: the name is taken by a {kinds[name]}. Rename one.")
                kinds[name] = kind
        for name, table in model.tables.items():
            try:
                if not isinstance(table, Table):
                    raise ModelError("this is no Table. Give Table(knots, values).")
                table.lookup  # noqa: B018  (reads and checks the data)
            except ModelError as error:
                raise ModelError(f"table {name}: {error}") from None

    def system(self) -> System:
        model, scope = self.model, self.scope
        formulas = {name: scope.parameter(name)[0] for name in model.parameters}
        bounds = self.bounds()
        period = None if model.period is None else self.shape(model.period, "period")
        if period is not None and period <= 0:
            raise ModelError(f"period: {period:g} is not positive. Give the length of one cycle.")
        counts: Counter[str] = Counter()
        for term in model.terms:
            if not isinstance(term, terms.Term) or type(term) in (terms.Term, terms.Gain):
                raise ModelError(f"terms: {quoted(term)} is no term. Use Birth, Loss, Diffusion and the like.")
            kind = type(term).__name__.lower()
            counts[kind] += 1
            if not isinstance(term.name, str | None):
                raise ModelError(f"{kind} {counts[kind]}, name: {quoted(term.name)} is not text. Put it in quotes.")
            self.add(term, f"{kind} {counts[kind]}" + (f" ({term.name})" if term.name else ""))
        breaks = self.breaks(dict(zip(self.axes, bounds, strict=True)) | ({"t": (0.0, period)} if period else {}))
        initial = {
            _choice(name, model.background, "initial", "background compartment"): scope.coefficient(
                value, f"initial {name}", {*self.axes, ZONE}
            )
            for name, value in model.initial.items()
        }
        constants = {
            name: value
            for owner in model.parameters
            for name, value in scope.constants.items()
            if name.split(".")[0] == owner
        }
        return System(
            self.axes,
            bounds,
            self.mesh,
            period,
            breaks,
            self.population(tuple(model.compartments), ()),
            self.population(tuple(model.background), tuple(self.inflows)),
            initial,
            constants,
            {name: formula.value for name, formula in formulas.items() if formula.value is not None},
            frozenset(self.shaping),
            scope.warnings,
        )

    def population(self, names: tuple[str, ...], inflows: tuple[Inflow, ...]) -> Population:
        couplings = (part for part in self.couplings if part.source in names)
        return Population(names, (*(self.movements[name] for name in names), *couplings), inflows)

    def shape(self, stated: Any, place: str) -> float:
        number = self.scope.number(stated, place)
        self.shaping |= number.parameters
        return float(number({}))

    def bounds(self) -> tuple[tuple[float, float], ...]:
        domain = self.model.domain
        if not isinstance(domain, Box):
            return () if self.mesh is None else tuple((float(x.min()), float(x.max())) for x in self.mesh.points.T)
        if len(self.axes) not in (1, 2):
            raise ModelError(f"domain: there are {len(self.axes)} axes. Give one or two, or leave the domain out.")
        bounds = []
        for axis, ends in domain.axes.items():
            if not is_list(ends) or len(ends) != 2:
                raise ModelError(f"axis {axis}: {quoted(ends)} is no interval. Give its two ends, as [0, 1].")
            if any(isinstance(end, float) and np.isinf(end) for end in ends):
                raise ModelError(f"axis {axis}: an end is infinite. Choose one beyond which hardly anybody is left.")
            low, high = (self.shape(end, f"axis {axis}") for end in ends)
            if not 1e-100 < high - low < 1e100 or high - low < 1e-9 * max(abs(low), abs(high)):
                raise ModelError(f"axis {axis}: [{low:g}, {high:g}] has no usable length. Give the lower end first.")
            bounds.append((low, high))
        return tuple(bounds)

    def breaks(self, ranges: Mapping[str, tuple[float, float]]) -> dict[str, list[float]]:
        found = {}
        for name, stated in self.model.breaks.items():
            low, high = ranges[_choice(name, ranges, "breaks", "axis (or, with a period, time)")]
            found[name] = [self.shape(value, f"breaks {name}") for value in (stated if is_list(stated) else [stated])]
            for value in found[name]:
                if not low <= value <= high:
                    raise ModelError(f"breaks {name}: {value:g} is outside [{low:g}, {high:g}]. Remove it.")
        return found

    def compartment(self, name: Any, place: str) -> str:
        return _choice(name, self.compartments, place, "compartment")

    def value(self, stated: Any, place: str, owner: str, allowed: Any = None, **options: Any) -> Coefficient:
        """A coefficient in the equation of `owner`. A density-dependent background rate may change sign."""
        warnings = len(self.scope.warnings)
        bound = self.scope.coefficient(stated, place, self.local if allowed is None else allowed, **options)
        if owner not in self.model.background:
            return bound
        del self.scope.warnings[warnings:]
        return replace(bound, signed=bound.signed or bool(bound.densities))

    def need_space(self, place: str) -> None:
        if not self.axes:
            raise ModelError(f"{place}: this needs space, and the model has no domain. Add one, or remove this.")

    def add(self, term: terms.Term, place: str) -> None:
        match term:
            case terms.Diffusion():
                self.add_diffusion(term, place)
            case terms.Advection():
                self.add_advection(term, place)
            case terms.Boundary():
                self.add_boundary(term, place)
            case terms.Loss():
                name = self.compartment(term.compartment, place)
                self.couple(
                    Flow(place, term.name, "passage", name, None, self.value(term.rate, f"{place}, rate", name))
                )
            case terms.Transition():
                source, target = self.ends(term, place)
                if source == target:
                    raise ModelError(f"{place}: the source and the target are both {source!r}. Change one.")
                rate = self.value(term.rate, f"{place}, rate", source)
                self.couple(Flow(place, term.name, "passage", source, target, rate))
            case terms.Dispersal():
                self.need_space(place)
                name = self.compartment(term.compartment, place)
                at_source = {variable + SOURCE for variable in self.local - self.time} | self.time
                rate = self.value(term.rate, f"{place}, rate", name, at_source, suffix=SOURCE)
                kernel = self.value(term.kernel, f"{place}, kernel", name, self.local | at_source)
                self.couple(Flow(place, term.name, "passage", name, name, rate, kernel, tuple(range(len(self.axes)))))
            case terms.Gain():
                self.add_gain(term, place)
            case terms.Supply():
                self.add_supply(term, place)
            case terms.WeakForm():
                self.need_space(place)
                role: Role = "birth" if _choice(term.part, ("B", "M"), place, "part") == "B" else "passage"
                function = getattr(term.form, "form", term.form)
                if not callable(function):
                    raise ModelError(f"{place}: {quoted(term.form)} is no form. Give a scikit-fem BilinearForm.")
                self.couple(Form(place, term.name, role, *self.ends(term, place), function))

    def ends(self, term: Any, place: str) -> tuple[str, str]:
        source = self.compartment(term.source, f"{place}, source")
        target = self.compartment(term.target, f"{place}, target")
        if source in self.model.background and target in self.model.compartments:
            raise self.infection_as_flow(place, source, target)
        return source, target

    def infection_as_flow(self, place: str, source: str, target: str) -> ModelError:
        return ModelError(
            f"{place}: this flows into the infected compartment {target!r} from outside the infected ones. "
            "New infections are a birth, whose source is the infectious compartment. For beta*S*I, write\n"
            f'[[birth]]\nsource = "{self.model.compartments[-1]}"\ntarget = "{target}"\nrate = "beta*{source}"'
        )

    def couple(self, part: Flow | Form) -> None:
        if part.source in self.model.compartments and part.target in self.model.background:
            # Without infection nothing arrives in the background, though the source still loses.
            if isinstance(part, Form) or part.role != "passage":
                return
            part = replace(part, target=None)
        self.couplings.append(part)

    def add_diffusion(self, term: terms.Diffusion, place: str) -> None:
        self.need_space(place)
        name, dim = self.compartment(term.compartment, place), len(self.axes)
        stated: Any = term.coefficient
        rows = stated if is_list(stated) else [stated] * dim
        tensor = any(map(is_list, rows))
        if len(rows) != dim or (tensor and not all(is_list(row) and len(row) == dim for row in rows)):
            raise ModelError(
                f"{place}: {quoted(stated)} does not fit {dim} axes. Give one value, {dim}, or {dim} × {dim}."
            )
        entries = {
            (i, j): rows[i][j] if tensor else rows[i] for i in range(dim) for j in range(dim) if tensor or i == j
        }
        bound = {
            (i, j): self.scope.coefficient(entry, f"{place}, coefficient", self.local, signed=i != j)
            for (i, j), entry in entries.items()
            if is_list(stated) or i == 0
        }
        self.movements[name].diffusion.append({index: bound.get(index, bound[0, 0]) for index in entries})

    def add_advection(self, term: terms.Advection, place: str) -> None:
        self.need_space(place)
        name = self.compartment(term.compartment, place)
        stated: Any = term.velocity if is_list(term.velocity) else [term.velocity]
        if len(stated) != len(self.axes):
            raise ModelError(
                f"{place}: the velocity has {len(stated)} value(s). Give one for each of {', '.join(self.axes)}."
            )
        bound = {axis: self.value(entry, f"{place}, velocity", name, signed=True) for axis, entry in enumerate(stated)}
        self.movements[name].velocity.append(bound)

    def add_boundary(self, term: terms.Boundary, place: str) -> None:
        self.need_space(place)
        on = _choice(
            str(term.on) if isinstance(term.on, int) else term.on, [*self.edges, "all"], f"{place}, on", "edge"
        )
        kind = _choice(term.kind, BOUNDARY_KINDS, f"{place}, kind", "kind")
        if (kind == "robin") != (term.rate is not None):
            remedy = "A robin edge needs one." if kind == "robin" else "Only a robin edge has one: remove it."
            raise ModelError(f"{place}: the rate does not fit the kind {kind}. {remedy}")
        rate = None if term.rate is None else self.scope.coefficient(term.rate, f"{place}, rate", self.local)
        names = self.compartments if term.compartment is None else [self.compartment(term.compartment, place)]
        for name in names:
            self.movements[name].conditions.append(
                Condition(place, on, kind, rate, on != "all" and term.compartment is not None)
            )

    def inlet(self, on: Any, place: str) -> tuple[str | None, str | None]:
        """The edge that a term enters through, and the axis that it lies across."""
        if on is None:
            return None, None
        self.need_space(f"{place}, on")
        edge = _choice(on, self.edges, f"{place}, on", "edge")
        return edge, edge.rsplit("_", 1)[0] if self.mesh is None else "x" if len(self.axes) == 1 else None

    def add_supply(self, term: terms.Supply, place: str) -> None:
        target = self.compartment(term.target, f"{place}, target")
        if target in self.model.compartments:
            raise self.infection_as_flow(place, "S", target)
        rate = self.value(term.rate, f"{place}, rate", target)
        self.inflows.append(Inflow(place, target, rate, self.inlet(term.on, place)[0]))

    def add_gain(self, term: terms.Gain, place: str) -> None:
        source, target = self.ends(term, place)
        on, across = self.inlet(term.on, place)
        kernel, over, allowed = None, self.over(term, place, across), self.local - {across}
        sources = {self.axes[axis] + SOURCE for axis in over} | {
            name + SOURCE for name in (ZONE, *self.model.background)
        }
        if term.kernel is not None:
            kernel = self.value(term.kernel, f"{place}, kernel", source, allowed | sources)
        rate = self.value(term.rate, f"{place}, rate", source)
        if across in rate.variables:
            raise ModelError(
                f"{place}, rate: {rate.text} depends on {across}, which is fixed on the edge {on}. "
                f"For the parent's value, write {across}{SOURCE} in the kernel."
            )
        role: Role = "birth" if isinstance(term, terms.Birth) else "production"
        self.couple(Flow(place, term.name, role, source, target, rate, kernel, over, on, self.delay(term, place)))

    def over(self, term: terms.Gain, place: str, across: str | None) -> tuple[int, ...]:
        if term.kernel is None:
            if term.on is not None or term.over is not None:
                raise ModelError(f"{place}: `on` and `over` need a kernel. Add one; kernel = 1 counts everyone alike.")
            return ()
        self.need_space(f"{place}, kernel")
        if term.over is None and term.on is not None and len(self.axes) == 2:
            example = list(self.axes) if across is None else [across]
            raise ModelError(f"{place}: with two axes, `on` needs `over` to say whom it counts. Add over = {example}.")
        names = self.axes if term.over is None else term.over if is_list(term.over) else [term.over]
        over = sorted({self.axes.index(_choice(name, self.axes, f"{place}, over", "axis")) for name in names})
        if not over or (across is not None and self.axes.index(across) not in over):
            raise ModelError(f"{place}, over: an axis is missing. Add {across or 'one'}.")
        if self.mesh is not None and len(over) < len(self.axes):
            raise ModelError(
                f"{place}, over: on a mesh, a kernel integrates along both axes. Use `axes` for the domain."
            )
        return tuple(over)

    def delay(self, term: terms.Gain, place: str) -> Delay | None:
        stated: Any = term.delay
        if not isinstance(term.rate_delayed, bool):
            raise ModelError(f"{place}, rate_delayed: {quoted(term.rate_delayed)} is neither true nor false. Give one.")
        if stated is None and term.rate_delayed:
            raise ModelError(f"{place}: rate_delayed needs a delay. Add one.")
        if is_list(stated) != (term.delay_weight is not None) or (is_list(stated) and len(stated) != 2):
            raise ModelError(f"{place}: a spread of delays needs both delay = [lo, hi] and delay_weight. Give both.")
        if stated is None:
            return None
        ends = [
            self.scope.coefficient(end, f"{place}, delay", self.time)
            for end in (stated if is_list(stated) else [stated])
        ]
        if len(ends) == 1:
            return Delay(ends[0], None, None, term.rate_delayed)
        if not ends[0].variables | ends[1].variables and ends[0]({}) >= ends[1]({}):
            raise ModelError(f"{place}, delay: {quoted(stated)} is empty. Give the shorter lag first.")
        weight = self.scope.coefficient(term.delay_weight, f"{place}, delay_weight", {"lag", *self.time})
        return Delay(ends[0], ends[1], weight, term.rate_delayed)
