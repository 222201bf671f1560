"""What becomes of a resolution when a parameter moves an end of the domain, or a jump or a kink of a coefficient."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from r0fem.model.breaks import find_breaks, ranges
from r0fem.model.coefficient import ZONE
from r0fem.model.features import same_switches, spatial_switches, stand_ins
from r0fem.model.system import System
from r0fem.spaces.elements import lattice
from r0fem.spaces.level_sets import movement_coefficients, of_breaks, of_switches
from r0fem.spaces.points import at_reference
from r0fem.spaces.product import ProductMesh
from r0fem.spaces.resolution import Resolution
from r0fem.spaces.triangle_following import followed
from r0fem.spaces.triangles import Triangles
from r0fem.symbolic.breakpoints import scatter
from r0fem.symbolic.crossings import crossings, labels
from r0fem.symbolic.expression import Expression, Values

# Two models' switches are compared at so many places.
_PROBES = 50
# Jumps inside a cell are sought along these lines across it in each direction, between these places on each.
_LINES = np.array([0.1, 0.5, 0.9])
_ALONG_LINES = np.linspace(1e-7, 1 - 1e-7, 5)
# A coefficient is read this share of a cell to either side of a jump.
_BESIDE = 1e-8
# A step of a parameter that changes it there by this share has moved the jump. Steps are a hundredth of that or less.
_JUMPED = 2e-3
# A jump that travels with time is looked for at these shares of the period.
_TIMES = (0.13, 0.41, 0.77)


def can_inherit(resolution: Resolution, own: System, other: System) -> bool:
    """Whether a mesh that was made for one model, once it is stretched to the breaks, is as good for another."""
    if resolution.mesh.is_tensor_grid:
        # Such a curve calls for triangles.
        return len(own.axes) < 2 or _count_of_curves_of_movement(own) == _count_of_curves_of_movement(other)
    if own.bounds != other.bounds:
        return False
    if _have_same_switches(own, other) and own.breaks == other.breaks:
        return True
    # Stretching leaves borders in place, so it may leave cells cut. Only the jumps of rates bear that well.
    has_curves = bool(spatial_switches(other.coefficients(), other.axes, tensor_grid=True))
    return not has_curves and not spatial_switches(movement_coefficients(other), other.axes, tensor_grid=False)


def _count_of_curves_of_movement(system: System) -> int:
    return len(spatial_switches(movement_coefficients(system), system.axes, tensor_grid=True))


def _have_same_switches(own: System, other: System) -> bool:
    place = scatter(_PROBES, ranges(own))
    zones = len(own.mesh.zones) if own.mesh else 1
    place[ZONE] = np.arange(_PROBES) % zones
    first, second = (spatial_switches(system.coefficients(), system.axes, False) for system in (own, other))
    return same_switches(first, second, place)


def following(resolution: Resolution, own: System, others: Sequence[System], name: str) -> list[Resolution] | None:
    """For some small changes of the parameter `name`, the resolution with its nodes following whatever that moves.

    None if they cannot, as where jumps that shared a node come apart: no mesh with the same unknowns fits them all.
    """
    moved = []
    for other in others:
        found = _following(resolution, own, other, name)
        if found is None:
            return [resolution] * len(others) if _may_stay(resolution, own, name) else None
        moved.append(found)
    return moved


def _may_stay(resolution: Resolution, own: System, name: str) -> bool:
    """Whether triangles can stay in place while a parameter moves jumps: cut cells follow those of rates in space."""
    if resolution.mesh.is_tensor_grid or name in own.shaping:
        return False
    movement = movement_coefficients(own)
    for coefficient in own.coefficients():
        switches = coefficient.formula.switches if name in coefficient.parameters else []
        if any(coefficient in movement or switch.variables == {"t"} for switch in switches):
            return False
    return True


def _following(resolution: Resolution, own: System, other: System, name: str) -> Resolution | None:
    """The resolution itself, if nothing moves."""
    breaks = resolution.breaks
    only_ends = all(len(places) == 2 for places in breaks.values())
    if not only_ends or name in other.shaping:
        breaks = find_breaks(other)
    if any(len(breaks[axis]) != len(places) for axis, places in resolution.breaks.items()):
        return None
    moved = [axis for axis, places in resolution.breaks.items() if not np.array_equal(breaks[axis], places)]
    stretched = resolution.stretched(other, breaks) if moved else resolution
    if resolution.mesh.is_tensor_grid:
        return stretched
    if set(moved) <= {"t"} and _have_same_switches(own, other):
        return stretched

    (triangles,) = resolution.mesh.factors
    assert isinstance(triangles, Triangles)
    old = of_breaks(own, resolution.breaks) + of_switches(own, own.coefficients())
    new = of_breaks(other, breaks) + of_switches(other, other.coefficients())
    triangulation = followed(triangles.triangulation, old, new, holds_borders=own.mesh is not None)
    if triangulation is None:
        return None
    if triangulation is not triangles.triangulation:
        return replace(stretched, mesh=ProductMesh((Triangles(triangulation),)))
    return replace(stretched, mesh=resolution.mesh) if moved else resolution


def moves_jump_through_cells(mesh: ProductMesh, cells: np.ndarray, own: System, other: System, name: str) -> bool:
    """Whether a small change of the parameter `name` moves a jump of diffusion or velocity inside some cells.

    The densities kink there and polynomials cannot, so R0 on this mesh does not change as the true one does.
    """
    known = {*own.axes, ZONE, "t"}
    for before, after in zip(movement_coefficients(own), movement_coefficients(other), strict=True):
        switches = [switch for switch in before.formula.switches if switch.variables <= known]
        switches = [switch for switch in switches if switch.variables.intersection(own.axes)]
        if name not in before.parameters or not switches:
            continue
        times = [share * own.period for share in _TIMES] if own.period and "t" in before.variables else [0.0]
        for t in times:
            place = _beside_switches(mesh, cells, own.axes, switches, t)
            values = before.formula(stand_ins(before.formula, place))
            changed = after.formula(stand_ins(after.formula, place))
            if np.any(np.abs(changed - values) > _JUMPED * np.abs(values).max(initial=0)):
                return True
    return False


def _beside_switches(
    mesh: ProductMesh, cells: np.ndarray, axes: Sequence[str], switches: list[Expression], t: float
) -> Values:
    """The variables at places just either side of where the switches change inside some cells."""
    starts = lattice([_LINES] * mesh.dim)
    # Each line runs along one axis, and so needs only the starts with one place along that.
    directions, lines = np.nonzero(starts == _LINES[0])

    def variables(items: np.ndarray, along: np.ndarray) -> Values:
        cell, line = np.divmod(items, len(lines))
        runs_along = np.arange(mesh.dim)[:, None, None] == directions[line]
        reference, _ = mesh.shape.from_cube(np.where(runs_along, along, starts[:, None, lines[line]]))
        return at_reference(mesh, cells[cell], reference).place(axes) | {"t": t}

    def label(items: np.ndarray, along: np.ndarray) -> np.ndarray:
        return labels(switches, variables(items, along), along.shape)

    items, places = crossings(label, len(cells) * len(lines), _ALONG_LINES)
    return variables(items, np.add.outer([-_BESIDE, _BESIDE], places))
