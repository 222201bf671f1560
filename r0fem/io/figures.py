"""What all figures share. They need no display, and leave pyplot's state alone."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLES = {
    "eigenfunction": "eigenfunction",
    "new_cases": "new cases",
    "reproductive_value": "reproductive value",
    "control_map": "effect of control",
    "background": "disease-free state",
}
_MOST_BARS = 20


@cache
def _figure_class() -> Any:
    import io

    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        """Shows itself in a notebook without pyplot."""

        def _repr_png_(self) -> bytes:
            buffer = io.BytesIO()
            self.savefig(buffer, format="png", dpi=100)
            return buffer.getvalue()

    return NotebookFigure


def new_figure(width: float, height: float) -> Figure:
    return _figure_class()(figsize=(width, height), dpi=150, layout="constrained")


def plain(name: object) -> str:
    """The user's name as text, never as mathematics."""
    return str(name).replace("$", r"\$")


def tidy(axes: Any, title: str = "", x: str = "", y: str = "") -> None:
    axes.set(xlabel=plain(x), ylabel=plain(y))
    axes.set_title(title, fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)


def elasticity_bars(axes: Any, elasticities: dict[str, float]) -> None:
    names = sorted(elasticities, key=lambda name: abs(elasticities[name]))[-_MOST_BARS:]
    values = [elasticities[name] for name in names]
    axes.barh(range(len(names)), values, 0.6, color=["#b2182b" if value > 0 else "#2166ac" for value in values])
    axes.set_yticks(range(len(names)), list(map(plain, names)))
    axes.set_ylim(-0.7 - max(0, 5 - len(names)) / 2, len(names) - 0.3 + max(0, 5 - len(names)) / 2)
    axes.axvline(0, color="black", linewidth=0.8)
    tidy(axes, "elasticities")
    axes.set_xlabel(r"d ln $R_0$ / d ln $p$")
