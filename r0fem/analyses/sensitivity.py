"""Elasticities and shares, by first-order perturbation of the eigenvalue.

With the right and left eigenfunctions u and z, scaled so that z·M u = 1,

    d ln λ = z·(dB/λ − dM) u.

So an elasticity is the derivative of the residual z·(B/λ − M) u, with λ, u and z held fixed, and needs no further
eigen-solve. Only the parts that a parameter enters are assembled again.

Where the parameter moves a jump, the nodes move with it and carry u and z along. That gives the shape derivative.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from r0fem.adapt.approximation import Approximation
from r0fem.adapt.moving_jumps import following, moves_jump_through_cells
from r0fem.analyses.differences import FiniteDifference
from r0fem.assembly.pencil import KroneckerTerm, Pencil
from r0fem.messages import collecting_notices, notify
from r0fem.model.model import Model
from r0fem.model.system import Part, Population, System
from r0fem.spaces.resolution import Resolution

# The residual is accurate to round-off, and second-order differences are best with a step near the cube root of that.
_OF_RESIDUALS = FiniteDifference(step=2e-5)
# On a large fixed mesh, one first-order difference with a shorter step is accurate enough, and half the work.
_OF_LEAN_RESIDUALS = FiniteDifference(step=1e-6, stencils=((0, 1), (-1, 0)))
# R0 itself is only as accurate as its solve, so it needs a longer step.
_OF_SOLVES = FiniteDifference(step=2e-4)

Solver = Callable[[System], float]


class _CannotFollow(Exception):
    """The nodes cannot follow a jump, so no mesh with the same unknowns fits both models."""


def elasticities(model: Model, solved: Approximation, solve: Solver) -> dict[str, float]:
    """d ln R0 / d ln p for each constant parameter p.

    Only where the nodes cannot follow p, as where it moves one of two jumps that coincide, does `solve` find R0 afresh.
    """
    perturbation = _Perturbation(model, solved)
    found = {}
    for name, value in model._system.constants.items():
        # The varied models' warnings would only repeat the model's own.
        with collecting_notices():
            try:
                found[name] = perturbation.elasticity(name) if value else 0.0
            except _CannotFollow:
                found[name] = _OF_SOLVES.derivative(model, name, partial(_log_r0s, solve))
        if np.isnan(found[name]):
            notify(f"The elasticity to {name} is undefined: R0 jumps or kinks at its value.")
        elif name in perturbation.unreliable:
            notify(
                f"The elasticity to {name} may be far off: it moves a jump of diffusion or velocity that runs through "
                f"cells. Compare converged values of R0 at two values of {name}, some per cent apart."
            )
    return found


def _log_r0s(solve: Solver, systems: list[System]) -> list[float]:
    return [np.log(solve(system)) for system in systems]


class _Perturbation:
    """The residuals of one solved model's eigenfunctions in models with other parameters."""

    def __init__(self, model: Model, solved: Approximation) -> None:
        self.model = model
        self.solved = solved
        self.discretisation = solved.discretisation
        # The model's own residual, by the parts that it takes in. Many parameters enter the same ones.
        self._own_residuals: dict[frozenset[str], float] = {}
        # The parameters that were seen to move a jump of the movement through cells.
        self.unreliable: set[str] = set()

    def elasticity(self, name: str) -> float:
        difference = _OF_LEAN_RESIDUALS if self.discretisation.quality.lean else _OF_RESIDUALS
        return difference.derivative(self.model, name, partial(self._residuals, name))

    def _residuals(self, name: str, systems: list[System]) -> list[float]:
        """For models that differ in the parameter `name`, the residuals of the parts that it changes."""
        own = self.model._system
        resolution = self.discretisation.resolution
        moved = self._resolutions(name, [system for system in systems if system is not own])
        moves_nodes = any(other is not resolution for other in moved.values())
        moves_state = self.solved.background is not None and (moves_nodes or self._enters_background(name))
        labels = self._changed_parts(name, moves_nodes, moves_state)

        residuals = []
        for system in systems:
            if system is own:
                residuals.append(self._own_residual(labels))
            else:
                residuals.append(self._residual(system, moved[system], labels, moves_state))
        return residuals

    def _resolutions(self, name: str, systems: list[System]) -> dict[System, Resolution]:
        """For each of the varied models, the resolution with its nodes following what `name` moves."""
        own = self.model._system
        resolution = self.discretisation.resolution
        comm = self.discretisation.comm
        cells = self.discretisation.dofmap.own_cells
        with comm.together():
            cuts_cells = moves_jump_through_cells(resolution.mesh, cells, own, systems[0], name)
        if comm.any(cuts_cells):
            self.unreliable.add(name)
        moved = following(resolution, own, systems, name)
        if moved is None:
            raise _CannotFollow
        return dict(zip(systems, moved, strict=True))

    def _enters_background(self, name: str) -> bool:
        system = self.discretisation.system
        if system.background.forms:
            return True
        coefficients = (*system.background.coefficients(), *system.initial.values())
        return any(name in coefficient.parameters for coefficient in coefficients)

    def _changed_parts(self, name: str, moves_nodes: bool, moves_state: bool) -> frozenset[str]:
        infected = self.discretisation.system.infected
        # A user's form may take any parameter from `w`.
        labels = {form.place for form in infected.forms}
        for label, part in _labelled(infected):
            enters = any(name in coefficient.parameters for coefficient in part.coefficients)
            reads_state = any(coefficient.densities for coefficient in part.coefficients)
            if moves_nodes or enters or (moves_state and reads_state):
                labels.add(label)
        return frozenset(labels)

    def _own_residual(self, labels: frozenset[str]) -> float:
        if labels not in self._own_residuals:
            resolution = self.discretisation.resolution
            self._own_residuals[labels] = self._residual(self.model._system, resolution, labels, moves_state=False)
        return self._own_residuals[labels]

    def _residual(self, system: System, resolution: Resolution, labels: frozenset[str], moves_state: bool) -> float:
        """z·(B/λ − M) u for some parts of a model, and for d/dt."""
        if not labels:
            return 0.0
        state = self.solved.background
        densities = None
        if moves_state:
            assert state is not None
            densities = state.varied(system, resolution)
        own = self.discretisation
        varied = own.varied(system, resolution, densities)
        terms = varied.lower(part for label, part in _labelled(system.infected) if label in labels)
        return _total_residual(
            self.solved, Pencil(own.dofmap.layout, varied.time, tuple(terms), varied.mass, own.volumes)
        )


def _total_residual(solved: Approximation, pencil: Pencil) -> float:
    return float(solved.discretisation.comm.sum(solved.residual_contributions(pencil).sum()))


def _labelled(population: Population) -> list[tuple[str, Part]]:
    """Each part, with a label that it keeps when parameters change."""
    movements = [(movement.compartment, movement) for movement in population.movements]
    couplings = [(coupling.place, coupling) for coupling in population.couplings]
    return [*movements, *couplings]


def shares(solved: Approximation) -> dict[str, float]:
    """Each birth's part of z·B u, by its name or else its place. They add up to 1."""
    discretisation = solved.discretisation
    births = [part for part in discretisation.population.couplings if part.role == "birth"]
    found: dict[str, float] = {}
    for birth in births:
        share = 1.0 if len(births) == 1 else _share(solved, discretisation.lower([birth]))
        label = birth.name or birth.place
        found[label] = found.get(label, 0.0) + share
    return found


def _share(solved: Approximation, terms: list[KroneckerTerm]) -> float:
    """z·B u / λ, for the B of some terms."""
    pair = solved.pair
    births = replace(pair.pencil, terms=tuple(terms)).B
    return solved.discretisation.comm.dot(pair.left, births.apply(pair.right)) / pair.value
