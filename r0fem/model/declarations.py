"""The names that a model declares, and the check that each means one thing."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from r0fem.messages import ModelError, appearance, difference, quoted
from r0fem.model.coefficient import SOURCE, ZONE, Value
from r0fem.model.domains import Geometry
from r0fem.model.tables import Table
from r0fem.symbolic.functions import FUNCTIONS
from r0fem.symbolic.notation import KEYWORDS, NAME

_COLUMN = "network's column"


@dataclass(frozen=True)
class Declarations:
    """All that an expression of the model may name. `infected` and `background` are its compartments."""

    geometry: Geometry
    infected: Sequence[str]
    background: Sequence[str]
    parameters: Mapping[str, Value | Mapping[str, Value]]
    tables: Mapping[str, Table]
    periodic: bool
    has_equations: bool = False
    has_updates: bool = False
    # The variables of the integrals that have limits.
    bounded: frozenset[str] = frozenset()

    @cached_property
    def lags(self) -> frozenset[str]:
        """The names that an integral over lags may run over."""
        taken = set(self.value_names)
        return frozenset(name for name in (*self.bounded, "lag") if name.removesuffix(SOURCE) not in taken)

    @property
    def value_names(self) -> list[str]:
        """The names that stand for a value, as opposed to a function."""
        coordinates = [*self.geometry.axes, *self.geometry.degrees, *self.geometry.group_names, *self.geometry.columns]
        return [*self.parameters, *coordinates, *self.background, *self.infected, "t", "pi"]

    @property
    def _by_kind(self) -> dict[str, Iterable[str]]:
        return {
            "axis": self.geometry.axes,
            "set of groups": self.geometry.group_names,
            "compartment": self.infected,
            "background compartment": self.background,
            "parameter": self.parameters,
            "table": self.tables,
            _COLUMN: [name for name in self.geometry.columns if not name.endswith(SOURCE)],
        }

    def check(self, reserved: Iterable[str]) -> None:
        """Refuse what is no name, and one name for two things. The model's terms have `reserved` some more."""
        if not self.infected:
            raise ModelError('compartments: there are none. List the infected ones, as in compartments = ["I"].')
        taken = dict.fromkeys(("t", "pi", *KEYWORDS, *self.geometry.degrees, *reserved), "built-in name")
        for kind, names in self._by_kind.items():
            for name in names:
                _check_name(name, kind)
                if name in taken:
                    remedy = _for_clash(kind, taken[name])
                    raise ModelError(f"{kind} {quoted(name)}: the name is taken by a {taken[name]}. {remedy}")
                taken[name] = kind
        for name, table in self.tables.items():
            _check_table(name, table, bool(self.geometry.groups))

    def look_alikes(self) -> list[str]:
        """A warning for each name that only looks like an earlier one, so that changing one leaves the other."""
        warnings = []
        earlier: dict[str, str] = {}
        for kind, names in self._by_kind.items():
            for name in names:
                twin = earlier.setdefault(appearance(name), name)
                if twin != name:
                    warnings.append(
                        f"{kind} {quoted(name)}: two different names look alike. {difference(name, twin)}. "
                        "If they are one thing, use one of them throughout."
                    )
        return warnings


def _for_clash(kind: str, other_kind: str) -> str:
    """Renaming a thing but not its uses would leave them meaning the other thing."""
    rename = "If they are two things, rename one, both here and wherever it is used."
    if kind == _COLUMN:
        return f"Each numeric column of the network is a name in expressions. {rename}"
    if kind == "background compartment" and other_kind == "compartment":
        return "List only the infected ones under `compartments`, and only the others under `background`."
    if kind == "parameter" and other_kind == "background compartment":
        return f"A starting density belongs under [initial]. {rename}"
    if kind == "parameter" and other_kind == "compartment":
        return f"R0 needs no starting number of infected. {rename}"
    return rename


def _check_name(name: str, kind: str) -> None:
    # A compartment need not appear in an expression, so any text may name it.
    is_name = str.strip if kind.endswith("compartment") else NAME.fullmatch
    if not isinstance(name, str) or not is_name(name):
        raise ModelError(f"{kind} {quoted(name)}: this is no name. Use letters, digits and _, a letter first.")
    if name.endswith(SOURCE) or name == ZONE or (kind == "table" and name in FUNCTIONS):
        raise ModelError(f"{kind} {quoted(name)}: the name is reserved. Rename it, both here and wherever it is used.")


def _check_table(name: str, table: Table, with_groups: bool) -> None:
    if not isinstance(table, Table):
        raise ModelError(f"table {name}: this is no Table. Give Table(knots, values).")
    try:
        table._check(with_groups)
    except ModelError as error:
        raise ModelError(f"table {name}: {error}") from None
