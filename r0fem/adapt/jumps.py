"""Fits triangles to the straight lines along which coefficients jump. Curves get quadrature rules of their own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from r0fem.model.coefficient import ZONE
from r0fem.model.features import spatial_switches
from r0fem.model.system import System
from r0fem.spaces.triangle_refinement import cut
from r0fem.spaces.triangulation import Triangulation
from r0fem.symbolic.breakpoints import scatter
from r0fem.symbolic.crossings import crossings, labels
from r0fem.symbolic.expression import Expression, constant, variable
from r0fem.symbolic.piecewise import less

# A quantity counts as linear if a plane fits it at so many scattered places, to this share of its range.
_PROBES = 12
_LINEAR_MISFIT = 1e-10
# Sides are labelled this far inside their ends, since a corner may lie on the line.
_INSET = 1e-7
# So many halvings find a crossing to the last bit.
_HALVINGS = 52
# A true crossing has the label of each end of the side this far from it. One that round-off made seldom does.
_CLEARANCE = 1e-5


def fitted_to_jumps(mesh: Triangulation, system: System) -> Triangulation:
    """Cut the mesh along the breaks that the user gave, and along each switch that is a straight line."""
    axes = system.axes
    for axis in axes:
        for place in system.breaks.get(axis, ()):
            mesh = _cut_along(mesh, less(variable(axis), constant(place)), axes)
    box = {axis: (x.min(), x.max()) for axis, x in zip(axes, mesh.points.T, strict=True)}
    probes = scatter(_PROBES, box)
    for switch in spatial_switches(system.coefficients(), axes, False):
        if ZONE not in switch.variables and _is_straight(switch, probes):
            mesh = _cut_along(mesh, switch, axes)
    return mesh


def _is_straight(switch: Expression, probes: dict[str, np.ndarray]) -> bool:
    """Whether what a switch looks at is linear in the coordinates."""
    quantities = [np.broadcast_to(argument(probes), _PROBES) for argument in switch.arguments]
    if len(quantities) == 2 and not all(argument.name for argument in switch.arguments):
        # Of two quantities that are compared, only the difference matters.
        quantities = [quantities[0] - quantities[1]]
    centred = [x - x.mean() for x in probes.values()]
    planes, _ = np.linalg.qr(np.transpose([np.ones(_PROBES), *centred]))
    for values in quantities:
        misfit = np.abs(values - planes @ (planes.T @ values)).max()
        # Written so that a value that is not a number makes it no straight line.
        if not misfit <= _LINEAR_MISFIT * np.ptp(values):
            return False
    return True


def _cut_along(mesh: Triangulation, switch: Expression, axes: Sequence[str]) -> Triangulation:
    def label(sides: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        """The switch's label at fractions (rows, sides) of some sides."""
        rows = []
        for row in fractions:
            x = mesh.mapped(*mesh.along_sides(sides, row)).x
            rows.append(labels([switch], dict(zip(axes, x, strict=True)), (1, len(sides))))
        return np.concatenate(rows)

    ends = np.array([_INSET, 1 - _INSET])
    sides, fractions = crossings(label, len(mesh.sides.keys), ends, _HALVINGS)
    # Along a side that lies on the line, round-off decides the label. Such a side is not cut.
    beside_crossing = label(sides, np.array([fractions - _CLEARANCE, fractions + _CLEARANCE]))
    at_ends = label(sides, np.outer(ends, np.ones(len(sides))))
    is_true = (beside_crossing == at_ends).all(axis=0)
    return cut(mesh, sides[is_true], fractions[is_true])
