"""The user's own matrices, or functions of t that give them, as a pencil."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from r0fem.assembly.pencil import KroneckerTerm, Pencil
from r0fem.assembly.separation import interpolative_decomposition
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.engines import sparse_matrix
from r0fem.linalg.layout import Layout
from r0fem.linalg.sparse import Sparse
from r0fem.messages import ModelError
from r0fem.model.system import Role
from r0fem.spaces.bisection import bisect_until_resolved
from r0fem.spaces.timegrid import TimeGrid
from r0fem.symbolic.crossings import jumps

# Anything that NumPy, SciPy or PETSc takes for a matrix, or a function of t that gives one.
Stated = Any

# The shares of the period at which a function is scanned for jumps and peaks. They avoid its ends, where it may jump.
_SCAN = np.linspace(1e-12, 1 - 1e-12, 1024)
# A step that misses a peak of this share of the mean is halved before any solve. Error control finds the rest.
_MISSED_PEAK = 1e-3
# The matrices are separated into space × time to round-off, since no check follows.
_SEPARATION = 1e-13


class StatedMatrix:
    """One matrix of the user's, under the name that the messages give it. Its methods are collective."""

    def __init__(self, name: str, stated: Stated, comm: Communicator, size: int | None = None) -> None:
        self.name = name
        self.stated = stated
        self.comm = comm
        self.size = size
        # PETSc's matrices and SciPy's operators can be called too.
        self.varies = callable(stated) and not hasattr(stated, "shape") and not hasattr(stated, "getValuesCSR")
        self._digests: dict[float, float] = {}

    def at(self, t: float) -> Sparse:
        with self.comm.together():
            stated = self.stated(float(t)) if self.varies else self.stated
            csr, is_distributed = self._read(stated)
        layout = Layout.even(self.comm, csr.shape[1])
        own = _redistributed(csr, layout) if is_distributed else csr[layout.own]
        return sparse_matrix(layout, layout, own.astype(float))

    def _read(self, stated: Stated) -> tuple[sp.csr_matrix, bool]:
        """The rows that this rank was given, and whether those are only its part."""
        try:
            if hasattr(stated, "getValuesCSR"):
                rows, size = stated.getSize()
                ranks = stated.getComm().getSize()
                local = stated.getDenseArray() if "dense" in stated.getType() else stated.getValuesCSR()[::-1]
                csr = sp.csr_matrix(local, shape=(stated.getLocalSize()[0], size), copy=True)
            else:
                csr = sp.csr_matrix(stated if sp.issparse(stated) else np.atleast_2d(stated), copy=True)
                rows, size = csr.shape
                ranks = 1
        except Exception as error:
            raise ModelError(
                f"{self.name}: this is no matrix of numbers ({error}). Give a NumPy, SciPy or PETSc one."
            ) from None
        if rows != size or not size or self.size not in (None, size):
            raise ModelError(f"{self.name}: its shape is {rows} × {size}. Give square matrices of one size.")
        if np.iscomplexobj(csr.data) or not np.isfinite(csr.data).all():
            raise ModelError(f"{self.name}: an entry is complex, infinite or NaN. Give real numbers.")
        if ranks not in (1, self.comm.size):
            raise ModelError(f"{self.name}: it lives on other ranks than the solve. Pass its communicator as comm.")
        self.size = size
        return csr, ranks > 1

    def terms(self, role: Role, time: TimeGrid, extra_times: int) -> list[KroneckerTerm]:
        """A few Kronecker terms that equal the matrix at each step's nodes, or at `extra_times` more."""
        samples = time.samples(extra_times)
        if not self.varies:
            return [KroneckerTerm(self.at(0.0), role, sp.identity(time.size, format="csr"))]
        matrices = [self.at(t) for t in samples.points]
        chosen, factors = interpolative_decomposition(
            [_aligned_entries(matrices)], samples.size, self.comm, _SEPARATION
        )
        return [
            KroneckerTerm(matrices[index], role, time.multiplication(factor, samples))
            for index, factor in zip(chosen, factors, strict=True)
        ]

    def digest(self, times: np.ndarray) -> np.ndarray:
        """At each time, one number that depends on all the entries, with weights too irregular for them to cancel."""
        for t in times.flat:
            if t not in self._digests:
                matrix = self.at(t)
                weights = 2 + np.cos(np.arange(matrix.rows.start, matrix.rows.stop) ** 1.5)
                self._digests[t] = self.comm.dot(weights**2, matrix.apply(weights))
        return np.reshape([self._digests[t] for t in times.flat], times.shape)

    def jumps(self, period: float) -> np.ndarray:
        return jumps(lambda _, t: self.digest(t), 1, _SCAN * period)

    def steps_that_miss_a_peak(self, time: TimeGrid) -> np.ndarray:
        scan = _SCAN * time.period
        values = self.digest(scan)
        misfit = np.abs(time.evaluation(scan) @ self.digest(time.points) - values)
        missed = scan[misfit > _MISSED_PEAK * np.abs(values).mean()]
        # The scan cannot judge a step that holds only one of its points.
        return np.isin(np.arange(time.count), time.panel_of(missed)) & (time.widths > 2 * scan[1])


class UserPencil:
    """mass du/dt = B(t) u − M(t) u"""

    def __init__(self, births: Stated, losses: Stated, mass: Stated, period: float | None, comm: Communicator) -> None:
        self.comm = comm
        self.losses = StatedMatrix("M", losses, comm)
        self.births = StatedMatrix("B", births, comm)
        self.varying = [matrix for matrix in (self.losses, self.births) if matrix.varies]
        if self.varying and period is None:
            raise ModelError(
                f"{self.varying[0].name} is a function, but there is no period. Give period=..., or pass a matrix."
            )
        self.layout = self.losses.at(0.0).rows
        self.births.size = self.layout.size
        identity = sp.identity(self.layout.size, format="csr")
        stated_mass = StatedMatrix("mass", identity if mass is None else mass, comm, self.layout.size)
        if stated_mass.varies:
            raise ModelError("mass: this is no matrix of numbers (it is a function). Give a NumPy, SciPy or PETSc one.")
        self.mass = stated_mass.at(0.0)

    def pencil(self, time: TimeGrid, extra_times: int = 0) -> Pencil:
        terms = self.losses.terms("passage", time, extra_times) + self.births.terms("birth", time, extra_times)
        volumes = self.mass.apply(np.ones((self.layout.local, 1)))
        return Pencil(self.layout, time, tuple(terms), lambda: self.mass, volumes, signed=True)

    def breaks(self, period: float) -> np.ndarray:
        """The ends of the period, and the times at which a matrix jumps."""
        return np.unique(np.concatenate([[0.0, period], *(matrix.jumps(period) for matrix in self.varying)]))

    def resolved(self, time: TimeGrid) -> TimeGrid:
        """Steps that see every peak which the scan has seen."""
        for matrix in self.varying:
            time = bisect_until_resolved(time, matrix.steps_that_miss_a_peak).mesh
        return time


def _redistributed(csr: sp.csr_matrix, layout: Layout) -> sp.csr_matrix:
    """This rank's rows under `layout`, where each rank holds some consecutive rows in `csr`."""
    given = Layout.of_parts(layout.comm, csr.shape[0])
    identity = sp.identity(layout.size, format="csr")[layout.own]
    return sparse_matrix(layout, given, identity).times(sparse_matrix(given, layout, csr.astype(float))).csr


def _aligned_entries(matrices: list[Sparse]) -> np.ndarray:
    """The values (matrices, 1, entries) on the union of the patterns, and one 0 so that there is always an entry."""
    entries = [matrix.csr.tocoo() for matrix in matrices]
    keys = [coo.row.astype(np.int64) * coo.shape[1] + coo.col for coo in entries]
    union = np.unique(np.concatenate(keys))
    aligned = np.zeros((len(matrices), 1, len(union) + 1))
    for values, own_keys, coo in zip(aligned, keys, entries, strict=True):
        values[0, np.searchsorted(union, own_keys)] = coo.data
    return aligned
