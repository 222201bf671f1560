"""Results in words and in JSON."""

from __future__ import annotations

import html
import math
from importlib import metadata
from typing import Any

from r0fem.analyses.findings import Findings
from r0fem.analyses.threshold import Crossing
from r0fem.linalg.engines import engine_versions
from r0fem.version import __version__

_SUMMARY = ("r0", "error", "converged", "method", "route", "engine", "unknowns", "ranks", "warnings", "resolution")


def trusted(value: float, error: float | None, tol: float = 0.0) -> str:
    """The value down to the last digit that its error leaves alone, and an error that covers the rounding too.

    Digits far beyond `tol` are left out.
    """
    if error is None and not math.isnan(value):
        return f"{value:.7g}"
    if not error or not math.isfinite(value + error):
        return "undefined" if math.isnan(value) else f"{value:g}"
    place = math.ceil(math.log10(max(error, max(tol / 1000, 1e-13) * abs(value)) * 2))
    digits = math.floor(math.log10(abs(value))) - place + 1 if value else 0
    if digits < 2:
        return f"{value:.2g} ± {_rounded_up(error + abs(float(f'{value:.2g}') - value))}"
    shown = f"{value:#.{digits}g}".rstrip(".")
    return f"{shown} ± {_rounded_up(error + abs(float(shown) - value))}"


def _rounded_up(error: float) -> str:
    unit = 10.0 ** math.floor(math.log10(error))
    return (
        f"{math.ceil(error / unit - 1e-9) * unit:.0e}"
        if not 0.01 <= error < 100
        else f"{math.ceil(error / unit) * unit:g}"
    )


def rows(result: Findings) -> list[tuple[str, str]]:
    """The lines of a report, as labels and texts. Only the first is in every one."""
    note = " (resolution fixed, so no error estimate)" if result.error is None else ""
    found = [
        ("R0", trusted(result.r0, result.error, result._tol) + note + ("" if result.converged else " (not converged)"))
    ]
    errors = result._errors if result.error is not None else {}
    if result.growth_rate is not None:
        found.append(("growth rate", trusted(result.growth_rate, errors.get("growth_rate"), result._tol)))
    if result.target_number is not None:
        found.append(("target number", trusted(result.target_number, errors.get("target_number"), result._tol)))
        effort = result.control_effort
        found.append(
            ("control effort", "none is enough on this route" if effort is None else f"{effort:.1%} of this route")
        )
    if result.elasticities is not None:
        ranked = sorted(result.elasticities.items(), key=lambda item: -abs(item[1]) if math.isfinite(item[1]) else 0)
        found += [
            (f"elasticity to {name}", f"{round(value, 3) + 0.0:+.3f}" if math.isfinite(value) else "undefined")
            for name, value in ranked
        ]
        found += [
            (f"share of {name}", f"{value:.1%}")
            for name, value in (result.shares or {}).items()
            if len(result.shares or ()) > 1
        ]
    return found


def _how(result: Findings) -> str:
    resolution = result.resolution
    parts = [f"{result.method} method", f"{result.unknowns:,} unknown{'s' * (result.unknowns != 1)}"]
    if "cells" in resolution:
        parts.append(f"{' x '.join(map(str, resolution['cells']))} cells of degree {resolution['degree']}")
    if "steps" in resolution:
        parts.append(f"{resolution['steps']} steps")
    return ", ".join([*parts, f"{result.engine} on {result.ranks} rank{'s' * (result.ranks != 1)}"])


def describe(result: Findings, warnings: bool = True) -> str:
    lines = [f"{label} = {text}" for label, text in rows(result)]
    return "\n".join([*lines, f"({_how(result)})", *(f"warning: {text}" for text in result.warnings if warnings)])


def describe_threshold(found: Crossing, warnings: bool = True) -> str:
    head = f"R0 = {found.level:g} at {found.parameter} = {trusted(found.value, found.error, found.result._tol)}"
    lines = [head + ("" if found.converged else " (not converged)"), *describe(found.result, False).split("\n")[1:]]
    return "\n".join([*lines, *(f"warning: {text}" for text in found.warnings if warnings)])


def as_html(result: Findings) -> str:
    lines = [*rows(result), ("solved by", _how(result)), *(("warning", text) for text in result.warnings)]
    cells = (
        f'<tr><th>{html.escape(label)}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
        for label, text in lines
    )
    return f"<table>{''.join(cells)}</table>"


def summary(result: Findings) -> dict[str, Any]:
    """The object that --json prints. JSON has no NaN or infinity, so those are null."""
    found = {name: getattr(result, name) for name in _SUMMARY}
    if result.growth_rate is not None:
        found["growth_rate"] = result.growth_rate
    if result.target_number is not None:
        found |= {"target_number": result.target_number, "control_effort": result.control_effort}
    if result.elasticities is not None:
        found |= {"elasticities": result.elasticities, "shares": result.shares}
    return _finite(found)


def _finite(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _finite(value) for key, value in item.items()}
    return None if isinstance(item, float) and not math.isfinite(item) else item


def versions(engine: str) -> dict[str, str]:
    """Of r0fem, Python and the libraries that compute."""
    import platform

    found = {"r0fem": __version__, "python": platform.python_version()}
    found |= {name: metadata.version(name) for name in ("numpy", "scipy", "scikit-fem")}
    return found | engine_versions(engine)


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from running a cell of the user's text as a formula."""
    return "'" + text if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r") else text
