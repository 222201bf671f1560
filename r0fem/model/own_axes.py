"""Compartments that lack some of the domain's axes or sets of groups."""

from collections.abc import Mapping, Sequence

from r0fem.messages import ModelError, quoted
from r0fem.model.checks import as_list, choice


def lacking(axes_of: object, coordinates: Sequence[str], mesh_axes: Sequence[str]) -> dict[str, frozenset[str]]:
    """What each compartment of a domain's `axes_of` lacks."""
    if axes_of is None:
        return {}
    if not isinstance(axes_of, Mapping):
        raise ModelError(
            f"domain, axes_of: {quoted(axes_of)} names no compartment. Write axes_of = {{ flies = [] }}, with the axes "
            "and the groups that each one has."
        )
    lacks = {}
    for name, stated in axes_of.items():
        place = f"domain, axes_of {name}"
        own = {choice(axis, coordinates, place, "axis or set of groups") for axis in as_list(stated)}
        if 0 < len(own.intersection(mesh_axes)) < len(mesh_axes):
            raise ModelError(f"{place}: a mesh is had whole or not at all. List both x and y, or neither.")
        lacks[name] = frozenset(coordinates).difference(own)
    return lacks
