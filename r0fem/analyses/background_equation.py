"""The equation of the disease-free state S, and the sizes and the rates by which its solvers measure.

    F(S) = dS/dt + M(S) S − B(S) S − supply(S) = 0

Vectors are shaped as (own unknowns, time nodes). Everything here is collective.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from r0fem.analyses.background_halo import Halo
from r0fem.assembly import forms
from r0fem.assembly.batched import assemble_load, load_integrand
from r0fem.assembly.discretisation import Discretisation
from r0fem.assembly.functions import Function
from r0fem.assembly.pencil import KroneckerTerm
from r0fem.assembly.tracing import Field, Values
from r0fem.linalg.direct import factorise
from r0fem.linalg.operators import Operator
from r0fem.messages import ModelError
from r0fem.model.system import Part, Role
from r0fem.spaces.points import Points, located
from r0fem.spaces.product import ProductMesh

# Floors for a size that is divided by. The second leaves room to multiply two such quotients.
TINY = 1e-300
TINY_FACTOR = 1e-100

# In the background, births are gains like any other.
_SIGNS: dict[Role, float] = {"passage": 1.0, "production": -1.0, "birth": -1.0}
# Diffusion leaves an even density alone, so this share of its stiffness stands in for its rate.
_STIFFNESS_SHARE = 1e-5


@dataclass(frozen=True, eq=False)
class Iterate:
    """A state; the `discretisation` and the `terms` that have it in their coefficients; and its `residual` F."""

    vector: np.ndarray
    discretisation: Discretisation
    terms: list[KroneckerTerm]
    residual: np.ndarray


class BackgroundEquation:
    """F on one discretisation. What does not depend on the densities is assembled only once."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation
        self.comm = discretisation.comm
        population = discretisation.population
        self.is_linear = not any(coefficient.densities for coefficient in population.coefficients())
        self._nonlinear_parts = [part for part in population.parts if _depends_on_densities(part)]
        self._linear_terms = discretisation.lower(part for part in population.parts if not _depends_on_densities(part))
        self._fixed_supply = discretisation.supply() if self.is_linear else None

    @cached_property
    def halo(self) -> Halo:
        return Halo(self.discretisation)

    def at(self, vector: np.ndarray) -> Iterate:
        discretisation = self.discretisation
        supply = self._fixed_supply
        if not self.is_linear:
            discretisation = discretisation.varied(background=self.halo.functions(vector))
            # A kernel's panels suit one state only.
            discretisation.panel_choices = {}
        terms = self._linear_terms + discretisation.lower(self._nonlinear_parts)
        if supply is None:
            supply = discretisation.supply()
        return Iterate(vector, discretisation, terms, self.operator(terms).apply(vector) - supply)

    def operator(self, terms: list[KroneckerTerm]) -> Operator:
        """d/dt + M − B, of these terms."""
        return self.discretisation.pencil_of(terms).operator(_SIGNS, derivative=True)

    def sizes(self, vector: np.ndarray) -> np.ndarray:
        return compartment_sizes(self.discretisation, vector)

    def typical_rate(self, terms: list[KroneckerTerm], vector: np.ndarray) -> float:
        """How fast the terms together change densities that are even, and of the same sizes as the vector's."""
        even = np.maximum(self.sizes(vector), TINY_FACTOR) * np.ones(vector.shape)
        turnover = 0.0
        for term in terms:
            operator = self.discretisation.pencil_of([term]).operator(_SIGNS)
            turnover += np.abs(operator.apply(even)).sum() + _STIFFNESS_SHARE * operator.magnitudes(even).sum()
        total = np.abs(even * self.discretisation.volumes).sum()
        return float(self.comm.sum(turnover) / self.comm.sum(total))

    def start(self, density: Values) -> np.ndarray:
        """The user's initial densities, and `density` for the other compartments."""
        discretisation = self.discretisation
        dofmap = discretisation.dofmap
        initial = discretisation.system.initial
        vector = density * np.ones((dofmap.layout.local, discretisation.time.size))
        if initial:
            evaluate = discretisation.setting.evaluate
            given = self._l2_projection({name: partial(evaluate, value, t=0.0) for name, value in initial.items()})
            for name in initial:
                vector[dofmap.own(name)] = given[dofmap.own(name)]
        return vector

    def projected(self, other: Discretisation, vector: np.ndarray) -> np.ndarray:
        """A state that was found at another resolution."""
        under_own_cells = (_in_mesh(other.mesh, points).cells for points in self.discretisation.cell_rules)
        functions = Halo(other, under_own_cells).functions(vector)
        times = self.discretisation.time.points[:, None, None]
        return self._l2_projection({name: partial(_values, function, times) for name, function in functions.items()})

    def _l2_projection(self, densities: Mapping[str, Callable[[Points], Values]]) -> np.ndarray:
        discretisation = self.discretisation
        batches = (
            load_integrand(forms.load, {"f": Field.scalar(density(points))}, name, points)
            for points in discretisation.cell_rules
            for name, density in densities.items()
        )
        loads = assemble_load(batches, discretisation.dofmap, discretisation.time.size)
        solve = factorise(discretisation.mass())
        return np.stack([solve(load, False) for load in np.ascontiguousarray(loads.T)], axis=1)

    def refuse(self, cause: str) -> NoReturn:
        raise ModelError(f"background ({', '.join(self.discretisation.population.compartments)}): {cause}")


def compartment_sizes(discretisation: Discretisation, vector: np.ndarray) -> np.ndarray:
    """For each unknown, the mean magnitude of its compartment over space and time; shaped as (own unknowns, 1)."""
    volumes = np.abs(discretisation.volumes[:, 0])
    sizes = np.empty((len(vector), 1))
    for name in discretisation.dofmap.spaces:
        own = discretisation.dofmap.own(name)
        time_average = np.abs(vector[own]) @ discretisation.time.shares
        total, volume = discretisation.comm.sum(np.array([np.sum(time_average * volumes[own]), volumes[own].sum()]))
        sizes[own] = total / volume
    return sizes


def _depends_on_densities(part: Part) -> bool:
    return any(coefficient.densities for coefficient in part.coefficients)


def _values(function: Function, times: np.ndarray, points: Points) -> np.ndarray:
    """A function at points that may belong to another mesh."""
    return function.at(_in_mesh(function.space.mesh, points), times).reshape(-1, *points.shape)


def _in_mesh(mesh: ProductMesh, points: Points) -> Points:
    """The same places, as points of a mesh that may be another."""
    if mesh is points.mesh:
        return points
    x = np.empty((len(points.x), int(np.prod(points.shape))))
    for axis, along in enumerate(points.x):
        x[axis] = np.broadcast_to(along, points.shape).ravel()
    return located(mesh, x)[0]
