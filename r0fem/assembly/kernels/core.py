"""The two ways to hold a core C: entry by entry, or as a Kronecker product with a factor for each axis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from r0fem.assembly.kernels.basis import Expansion
from r0fem.assembly.kernels.blocks import core_rows
from r0fem.assembly.kernels.coupling import TARGET, Coupling, Places, Section
from r0fem.linalg.engines import sparse_matrix
from r0fem.linalg.layout import Layout
from r0fem.linalg.low_rank import Kronecker
from r0fem.linalg.sparse import Sparse
from r0fem.model.declarations import SOURCE
from r0fem.symbolic.breakpoints import scatter

# A core's budget: about 300 MB.
_MOST_ENTRIES = 25e6
# That of each factor of a Kronecker core, about 150,000. Its vectors are as long as the product of the factors' sides.
_MOST_FACTOR_ENTRIES = _MOST_ENTRIES**0.7

# The anchor's place along each axis: near the middle, but off it, since a symmetric kernel may vanish there.
_ANCHOR_FRACTION = 0.47
# The pairs of places in the rank-one test. A coupling that varies in time is tested at each time, and on fewer.
_TESTED_PAIRS = 20_000
_TESTED_PAIRS_EACH_TIME = 4_000
# Their distances run down to this share of the domain, so that a kernel of short reach is tested where it is not 0.
_NEAREST = 1e-4
_ROUND_OFF = 1e-13

CoreMatrix = Sparse | Kronecker


class CoreFormat(Protocol):
    """How a core is held."""

    def entries_per_axis(self, axes: int, copies: int) -> float:
        """The budget along each of the `axes` that the coupling varies along, where the others make `copies` of it."""

    def matrix(self, coupling: Coupling, expansion: Expansion, rows: Layout, columns: Layout) -> CoreMatrix:
        """The core, with its rows and columns shared among the ranks. Collective."""


class SparseCore:
    """Every entry that is not negligible is held. Each rank makes its own rows."""

    def entries_per_axis(self, axes: int, copies: int) -> float:
        return (_MOST_ENTRIES / copies) ** (1 / axes)

    def matrix(self, coupling: Coupling, expansion: Expansion, rows: Layout, columns: Layout) -> Sparse:
        with rows.comm.together():
            own = core_rows(coupling, expansion, np.arange(rows.start, rows.stop))
        return sparse_matrix(rows, columns, own)


@dataclass(frozen=True, eq=False)
class KroneckerCore:
    """The core of a coupling that is a product of one function for each of the d axes. Each rank makes every factor.

    With c_i the section along axis i through the `anchor`, and c_0 the value with both ends there,

        c = c_1 c_2 ⋯ c_d / c_0^(d − 1),    so that    C = C_1 ⊗ C_2 ⊗ ⋯ ⊗ C_d / c_0^(d − 1).
    """

    anchor: Places

    def entries_per_axis(self, axes: int, copies: int) -> float:
        return _MOST_FACTOR_ENTRIES

    def matrix(self, coupling: Coupling, expansion: Expansion, rows: Layout, columns: Layout) -> Kronecker:
        with rows.comm.together():
            factors = [self._factor(coupling, expansion, axis) for axis in expansion.over]
            factors[0] = factors[0] / self._scale(coupling)
        return Kronecker(rows, factors)

    def fits(self, coupling: Coupling, target: Places, source: Places) -> bool:
        """The rank-one test: whether c c_0^(d − 1) = c_1 ⋯ c_d at some pairs of places, with c_0 not 0."""
        scaled = coupling.values(target, source) * self._scale(coupling)
        sections = [
            Section(coupling, axis, self.anchor).values([target[axis]], [source[axis]]) for axis in range(len(target))
        ]
        return bool(np.abs(scaled - np.prod(sections, axis=0)).max() < _ROUND_OFF * np.abs(scaled).max())

    def _scale(self, coupling: Coupling) -> float:
        return float(coupling.values(self.anchor, self.anchor)) ** (len(self.anchor) - 1)

    def _factor(self, coupling: Coupling, expansion: Expansion, axis: int) -> sp.csr_matrix:
        targets = expansion.targets.along([axis])
        on_axis = replace(expansion, targets=targets, sources=expansion.sources.along([axis]), over=(0,))
        return core_rows(Section(coupling, axis, self.anchor), on_axis, np.arange(targets.size))


def core_format(coupling: Coupling, bounds: np.ndarray, times: np.ndarray) -> CoreFormat:
    """A Kronecker core if the coupling is a product by axis at all the times. `bounds` (axes, 2) holds the domain."""
    dim = len(bounds)
    couples_every_axis = all(coupling.varies(axis, end) for axis in range(dim) for end in (TARGET, SOURCE))
    if dim == 1 or coupling.reads_fields or not couples_every_axis:
        return SparseCore()

    core = KroneckerCore([np.array(low + _ANCHOR_FRACTION * (high - low)) for low, high in bounds])
    if coupling.reads_time:
        target, source = _pairs_at_all_distances(bounds, _TESTED_PAIRS_EACH_TIME)
    else:
        target, source = _pairs_at_all_distances(bounds, _TESTED_PAIRS)
        times = times[:1]
    if all(core.fits(coupling.at(t), target, source) for t in times):
        return core
    return SparseCore()


def _pairs_at_all_distances(bounds: np.ndarray, count: int) -> tuple[Places, Places]:
    """Targets spread over the box, each with a source some of the way to another such place."""
    dim = len(bounds)
    ranges = [*bounds, *bounds, (0.0, 1.0)]
    spread = np.array(list(scatter(count, {str(index): ends for index, ends in enumerate(ranges)}).values()))
    target = spread[:dim]
    elsewhere = spread[dim:-1]
    # Squared, so that about half of the pairs stay more than a tenth of the way apart.
    way = _NEAREST ** (spread[-1] ** 2)
    return list(target), list(target + way * (elsewhere - target))
