"""Models whose terms couple groups, each also written with one compartment for each group and no groups at all."""

import re
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
from helpers import triangles

from r0fem import Advection, Birth, Box, Diffusion, Dispersal, Loss, Mesh, Model, Production, Supply, Table, Transition

LINE = {"x": (0, 1)}
SQUARE = {"x": (0, 1), "y": (0, 1)}
CONTACTS = "(1 + (g > g_src) + 0.3*g_src)"
RASTER = Table(
    (np.linspace(0, 1, 70),) * 2, np.random.default_rng(1).lognormal(0, 0.5, (70, 70)), interpolation="nearest"
)
SPREAD = [Diffusion("I", "0.02*(1 + g)"), Loss("I", "1 + 0.2*g")]
HOSTS = [Diffusion("S", 0.05), Loss("S", "1 + g/2"), Supply("S", "1 + x*(1 + g)")]
# With these limits, each sum is split and factored if it can be.
AS_IF_LARGE = {
    "r0fem.assembly.kernels.local_sums._SMALL_IN_B": 0,
    "r0fem.assembly.kernels.local_sums._SMALL_IN_M": 0,
    "r0fem.assembly.kernels.local_sums._WORTHWHILE": np.inf,
    "r0fem.assembly.kernels.splitting._FEW_PAIRS": 0,
}


@dataclass(frozen=True)
class Grouped:
    """The terms act on I, and perhaps on a background S. `axes` may be "triangles"."""

    axes: dict | str
    terms: list
    groups: dict = field(default_factory=lambda: {"g": 3})
    period: float | None = None

    @property
    def resolution(self):
        """Options for a small fixed one."""
        fixed = {"fields": False, "tol": 1e-9}
        if self.axes:
            fixed |= {"degree": 2, "refine": 0}
        if self.axes and self.axes != "triangles":
            fixed["cells"] = 10 if self.axes == LINE else 3
        if self.period:
            fixed["steps"] = 4
        return fixed

    def model(self):
        return self._model([""], self.terms, {"groups": self.groups})

    def by_compartment(self):
        labels = [dict(zip(self.groups, each, strict=True)) for each in product(*map(range, self.groups.values()))]
        terms = [made for term in self.terms for target in labels for made in self._in_group(term, target, labels)]
        return self._model(list(map(_tag, labels)), terms, {})

    def _model(self, tags, terms, groups):
        domain = Box(**self.axes, **groups) if self.axes != "triangles" and (self.axes or groups) else None
        if self.axes == "triangles":
            domain = Mesh(triangles(1), **groups)
        has_hosts = any(isinstance(term, Supply) for term in self.terms)
        return Model(
            ["I" + tag for tag in tags],
            background=["S" + tag for tag in tags if has_hosts],
            domain=domain,
            period=self.period,
            parameters={"b": 1.5} if re.search(r"\bb\b", repr(terms)) else {},
            tables={"raster": RASTER} if "raster" in repr(terms) else {},
            terms=terms,
        )

    def _in_group(self, term, target, labels):
        if getattr(term, "kernel", None) is None:
            yield _filled(term, target, target)
            return
        axes = "xy" if self.axes == "triangles" else self.axes
        over = term.over or [*axes, *self.groups]
        along = [name for name in over if name in axes]
        for source in labels:
            if any(source[name] != target[name] for name in self.groups if name not in over):
                continue
            if isinstance(term, Dispersal) and along:
                assert source == target
                yield replace(_filled(term, target, source), over=along)
            elif isinstance(term, Dispersal):
                rate = f"({_text(term.rate, source, source)})*({_text(term.kernel, target, source)})"
                if source != target:
                    yield Transition("I" + _tag(source), "I" + _tag(target), rate.replace("_src", ""))
            elif along:
                yield replace(_filled(term, target, source), over=along)
            else:
                own = _filled(term, target, source)
                yield replace(own, rate=f"({own.rate})*({own.kernel.replace('_src', '')})", kernel=None, over=None)


def _tag(labels):
    return "".join(map(str, labels.values()))


def _text(stated, target, source):
    text = str(stated)
    for suffix, labels in (("_src", source), ("", target)):
        text = re.sub(rf"\bS{suffix}\b", f"S{_tag(labels)}{suffix}", text)
        for name, label in labels.items():
            text = re.sub(rf"\b{name}{suffix}\b", str(label), text)
    return text


def _filled(term, target, source):
    changes = {}
    for key, stated in vars(term).items():
        if key in ("rate", "kernel", "coefficient", "velocity") and stated is not None:
            changes[key] = _text(stated, target, source)
        elif key in ("compartment", "target", "source"):
            changes[key] = stated + _tag(source if key == "source" else target)
    return replace(term, **changes)


def birth(rate, kernel, *over, **keys):
    return Birth("I", "I", rate, kernel=kernel, over=over or None, **keys)


TWO_SETS = {"g": 3, "h": 2}
SEASON = "(1 + 0.5*cos(2*pi*t + g))"
CASES = {
    "alone": Grouped({}, [SPREAD[1], birth("b*(1 + g)", CONTACTS), Dispersal("I", "1 + g", "g == mod(g_src + 1, 3)")]),
    "everyone alike": Grouped(
        {}, [SPREAD[1], birth("b + h", "1 + g_src*h_src"), Dispersal("I", "1 + g", "0.2 + h")], TWO_SETS
    ),
    "all but oneself": Grouped(
        LINE,
        [*SPREAD, birth("b", "where(g == g_src, 0, x + g)", "g"), birth(1, "where(g - g_src, x/(g - g_src)^2, 0)")],
    ),
    "one of two sets": Grouped(
        {},
        [
            SPREAD[1],
            birth("b + h", f"{CONTACTS}*(1 + h)", "g"),
            Production("I", "I", 0.5, kernel="h_src == h - 1", over=["h"]),
        ],
        TWO_SETS,
    ),
    "alone with seasons": Grouped({}, [SPREAD[1], birth(SEASON, "b + sin(2*pi*t + g_src)", delay=0.3)], period=1),
    "target varies": Grouped(LINE, [*SPREAD, birth("b*(1 + x*g)*(x < 0.5 + 0.1*g)", CONTACTS, "g")]),
    "source varies": Grouped(LINE, [*SPREAD, birth("b + x", f"{CONTACTS}*(x < 0.3 + 0.2*g_src)", "g")]),
    "coupling varies": Grouped(LINE, [*SPREAD, birth("b", "exp(-x*(g - g_src)^2)", "g")]),
    "travel": Grouped(LINE, [*SPREAD, birth("b*x", CONTACTS, "g"), Dispersal("I", "1 + x*g", CONTACTS, over=["g"])]),
    "hosts at both ends": Grouped(LINE, [*SPREAD, *HOSTS, birth("b*S", f"{CONTACTS}/(1 + S_src)", "g")]),
    "both ends vary": Grouped(
        "triangles", [*SPREAD, birth("b + x*g + h", f"{CONTACTS}/(1 + y*g_src*h_src)", "g", "h")], TWO_SETS
    ),
    "both ends and seasons": Grouped(
        LINE, [*SPREAD, birth(f"b + x*{SEASON}", f"{CONTACTS}*exp(x*g_src)", "g", delay=0.2)], period=1
    ),
    "hosts at the target": Grouped(LINE, [*SPREAD, *HOSTS, birth("b*S", "1 + g_src", "g")]),
    "seasons and a delay": Grouped(
        LINE, [*SPREAD, birth(f"b*{SEASON}*(1 + x)", CONTACTS, "g", delay=0.4, rate_delayed=True)], period=1
    ),
    "curves": Grouped("triangles", [*SPREAD, birth("b", f"{CONTACTS}*(x*x + y*y < 0.4 + 0.2*g_src)", "g")]),
    "raster": Grouped(SQUARE, [*SPREAD, birth("b*raster(x, y)^(1 + g/2)", CONTACTS, "g")], {"g": 2}),
    "product with an integral": Grouped(LINE, [*SPREAD, birth("b*(1 + x*g)", f"{CONTACTS}*exp(-(x - x_src)^2)")]),
    "a shape for each pair": Grouped(LINE, [*SPREAD, birth("b", "exp(-(1 + g + 2*g_src)*(x - x_src)^2)")]),
    "integral within groups": Grouped(
        LINE,
        [
            *SPREAD,
            birth("b*x", "1 + g*x_src", "x"),
            Dispersal("I", "1 + g*x", "exp(-(5 + 9*g)*abs(x - x_src))", over=["x"]),
        ],
    ),
    "hosts in the coupling": Grouped(LINE, [*SPREAD, *HOSTS, birth("b", "1/(S + 2*S_src)")], {"g": 2}),
    "integral with seasons": Grouped(LINE, [*SPREAD, birth("b*x", "(2 + cos(2*pi*t + g - 2*g_src))*x_src")], period=1),
    "integral in the plane": Grouped(
        "triangles", [*SPREAD, birth("b + x", f"{CONTACTS}*exp(-(x - x_src)^2 - (y - y_src)^2)")], {"g": 2}
    ),
    "short reach in the plane": Grouped(
        SQUARE,
        [
            SPREAD[1],
            Birth("I", "I", "b + x"),
            Production("I", "I", 2000, kernel=f"{CONTACTS}*exp(-sqrt((x - x_src)^2 + 2*(y - y_src)^2)/0.002)"),
        ],
        {"g": 2},
    ),
    "travelling jump": Grouped(
        LINE, [*SPREAD, birth("b", f"{CONTACTS}*(x < 0.4 + 0.1*g_src + 0.2*sin(2*pi*t))", "g")], {"g": 2}, period=1
    ),
    "through an edge": Grouped(
        LINE,
        [Advection("I", "1 + h"), SPREAD[1], birth("b + h", f"{CONTACTS}*x_src", "x", "g", on="x_min")],
        TWO_SETS,
    ),
}
