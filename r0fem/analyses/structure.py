"""What the graph of a model's compartments says about R0 before any solve."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from r0fem.messages import ModelError, notify, quoted, suggestion
from r0fem.model.system import Flow, Form, Movement, Population, System
from r0fem.symbolic.expression import total


def _links(population: Population) -> list[Flow | Form]:
    return [part for part in population.couplings if part.target and not (isinstance(part, Flow) and part.is_zero)]


def lineages(system: System) -> tuple[list[System], System]:
    """The model with the births of one cycle of compartments alone, for each cycle that can sustain itself.

    R0 is the largest of theirs, and 0 if there are none. Also gives the model with all births but the barren.
    """
    population = system.infected
    index, links = {name: at for at, name in enumerate(population.compartments)}, _links(population)
    graph = np.zeros((len(index), len(index)))
    for part in links:
        graph[index[part.source], index[part.target or ""]] = 1
    count, labels = connected_components(graph, connection="strong")
    cycles, barren = [], []
    for label in range(count):
        names = [name for name, at in index.items() if labels[at] == label]
        inside = [part for part in links if part.source in names and part.target in names]
        if births := [part for part in inside if part.role == "birth"]:
            if axis := _one_way_axis(system, names, inside):
                notify(
                    f"The offspring of {', '.join(names)} take their parent's {axis}, which only runs one way, so "
                    f"every line ends: their R0 is 0 and is no eigenvalue. For births at the start of {axis}, give "
                    "a kernel and `on`."
                )
                barren += births
            else:
                cycles.append(births)
    rivals = [[part for other in cycles if other is not births for part in other] for births in cycles]
    return [_without(system, barren + others) for others in rivals], _without(system, barren)


def _one_way_axis(system: System, names: list[str], links: list[Flow | Form]) -> str | None:
    """An axis along which all drift one way at a constant speed, and nothing carries anyone back."""
    movements = [system.infected.movement(name) for name in names]
    for axis, name in enumerate(system.axes):
        speeds = [total([term[axis].formula for term in movement.velocity]).value or 0.0 for movement in movements]
        spreads = any(not term[axis, axis].is_zero for movement in movements for term in movement.diffusion)
        returns = any(isinstance(part, Form) or axis in part.over for part in links)
        if (min(speeds) > 0 or max(speeds) < 0) and not spreads and not returns:
            return name
    return None


def _without(system: System, parts: list[Flow | Form]) -> System:
    kept = tuple(part for part in system.infected.parts if part not in parts)
    return replace(system, infected=replace(system.infected, parts=kept)) if parts else system


def targeted(system: System, name: str) -> System:
    """The births and productions of that name make B, and the other births move into M."""
    gains = [part for part in system.infected.couplings if part.role != "passage"]
    if all(part.name != name for part in gains):
        names = [part.name for part in gains if part.name]
        remedy = suggestion(name, names) if names else 'Give one a name, as in name = "vertical".'
        raise ModelError(f"target: no birth or production is called {quoted(name)}. {remedy}")
    parts = tuple(
        part
        if isinstance(part, Movement) or part.role == "passage"
        else replace(part, role="birth" if part.name == name else "production")
        for part in system.infected.parts
    )
    return replace(system, infected=replace(system.infected, parts=parts))
