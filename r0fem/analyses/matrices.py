"""`solve_pencil`: R0 of the user's own matrices."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from r0fem.adapt.budget import MOST_STEPS
from r0fem.adapt.first_mesh import FIXED_TIME_DEGREE
from r0fem.analyses.options import Options
from r0fem.analyses.result import Result
from r0fem.analyses.solve import computing
from r0fem.assembly.pencil import KroneckerTerm, Pencil
from r0fem.assembly.separation import interpolative_decomposition
from r0fem.eigen.choice import dominant
from r0fem.eigen.eigenpair import Eigenpair, positive_start
from r0fem.eigen.survival import Persists
from r0fem.linalg.communicator import Communicator, communicator
from r0fem.linalg.eigen import leading
from r0fem.linalg.linear import inverse
from r0fem.linalg.sparse import Layout, Sparse, sparse_matrix
from r0fem.messages import ModelError, SolverError, notify, quoted, warn
from r0fem.model.system import Role
from r0fem.spaces.panels import divided
from r0fem.spaces.timegrid import STEADY, TimeGrid
from r0fem.symbolic.crossings import jumps

_SCAN = np.linspace(1e-12, 1 - 1e-12, 1024)


def solve_pencil(
    B: Any,
    M: Any,
    *,
    period: float | None = None,
    mass: Any = None,
    tol: float = 1e-5,
    method: str = "auto",
    steps: int | None = None,
    engine: str | None = None,
    comm: Any = None,
) -> Result:
    """The spectral radius of B M⁻¹, for NumPy, SciPy or PETSc matrices. Collective.

    With a `period`, the model is mass du/dt = B(t) u − M(t) u, where B and M may be functions of t and `mass`
    is by default the identity. Every rank passes the same NumPy or SciPy matrix; a PETSc one may be distributed.
    The vectors are in `right` and `left`, and `eigenfunction(t=...)` gives the first at any time.
    """
    options, comm = Options(tol=tol, method=method, steps=steps), communicator(engine, comm)
    options.check_time(period is not None)
    if period is not None and not (isinstance(period, Real) and 0 < period < np.inf):
        raise ModelError(f"period: {quoted(period)} is not a positive number. Give the length of one cycle.")
    with computing(comm) as notices:
        problem = _Problem(B, M, mass, period, comm)
        try:
            pair, error = problem.solved(options)
        except Persists:
            raise ModelError(
                "M: the population does not die out without births, so R0 is not defined. Check M's losses and signs."
            ) from None
        except np.linalg.LinAlgError as failure:
            raise SolverError(f"There is no result: {failure}. Check the matrices' scaling.") from None
        if error > tol:
            notify(f"R0 did not reach tol = {tol:g}: its relative error is about {error:.1e}.")
        vectors = _Vectors(pair)
    result = Result(
        r0=float(pair.value),
        error=None if steps else float(error * pair.value),
        converged=bool(error <= tol),
        method=pair.method,
        engine=comm.engine,
        unknowns=problem.layout.size,
        ranks=comm.size,
        warnings=notices,
        resolution={"steps": pair.pencil.time.count, "time_degree": pair.pencil.time.degree} if period else {},
        _tol=tol,
        _vectors=vectors,
    )
    warn(notices, result.converged)
    return result


class _Problem:
    def __init__(self, births: Any, losses: Any, mass: Any, period: float | None, comm: Communicator) -> None:
        self.period, self.comm = period, comm
        self.stated: dict[Role, tuple[str, Any]] = {"passage": ("M", losses), "birth": ("B", births)}
        self.size = 0
        self.summaries: dict[tuple[Role, float], float] = {}
        self.layout = self.matrix("passage", 0.0).rows
        self.mass = self.converted("mass", sp.identity(self.size, format="csr") if mass is None else mass)

    def varies(self, role: Role) -> bool:
        stated = self.stated[role][1]
        return callable(stated) and not hasattr(stated, "shape") and not hasattr(stated, "getValuesCSR")

    def matrix(self, role: Role, t: float) -> Sparse:
        name, stated = self.stated[role]
        if self.varies(role) and self.period is None:
            raise ModelError(f"{name} is a function, but there is no period. Give period=..., or pass a matrix.")
        with self.comm.together():
            stated = stated(float(t)) if self.varies(role) else stated
        return self.converted(name, stated)

    def converted(self, name: str, stated: Any) -> Sparse:
        comm, distributed = self.comm, False
        with comm.together():
            try:
                if hasattr(stated, "getValuesCSR"):
                    (rows, size), distributed = stated.getSize(), stated.getComm().getSize() > 1
                    dense = "dense" in stated.getType()
                    local = stated.getDenseArray() if dense else stated.getValuesCSR()[::-1]
                    csr = sp.csr_matrix(local, shape=(stated.getLocalSize()[0], size), copy=True)
                else:
                    csr = sp.csr_matrix(stated if sp.issparse(stated) else np.atleast_2d(stated), copy=True)
                    rows, size = csr.shape
            except Exception as error:
                raise ModelError(
                    f"{name}: this is no matrix of numbers ({error}). Give a NumPy, SciPy or PETSc one."
                ) from None
            if rows != size or not size or self.size not in (0, size):
                raise ModelError(f"{name}: its shape is {rows} × {size}. Give square matrices of one size.")
            if np.iscomplexobj(csr.data) or not np.isfinite(csr.data).all():
                raise ModelError(f"{name}: an entry is complex, infinite or NaN. Give real numbers.")
            if distributed and stated.getComm().getSize() != comm.size:
                raise ModelError(f"{name}: it lives on other ranks than the solve. Pass its communicator as comm.")
        self.size, layout = size, Layout.even(comm, size)
        if distributed:
            given = Layout.of_parts(comm, csr.shape[0])
            parcels = [csr[part] for part in layout.by_owner(np.arange(given.start, given.stop))]
            csr = sp.vstack(comm.exchange(parcels), format="csr")
        return sparse_matrix(layout, layout, (csr if distributed else csr[layout.start : layout.stop]).astype(float))

    def pencil(self, time: TimeGrid) -> Pencil:
        pieces = []
        for role in self.stated:
            matrices = [self.matrix(role, t) for t in (time.points if self.varies(role) else time.points[:1])]
            chosen, factors = np.zeros(1, int), np.ones((1, time.size))
            if len(matrices) > 1:
                chosen, factors = interpolative_decomposition([_aligned_entries(matrices)], time.size, self.comm, 1e-13)
            pieces += [
                KroneckerTerm(matrices[at], role, time.multiplication(factor, time))
                for at, factor in zip(chosen, factors, strict=True)
            ]
        volumes = self.mass.apply(np.ones((self.layout.local, 1)))
        return Pencil(self.layout, time, tuple(pieces), lambda: self.mass, volumes, signed=True)

    def solved(self, options: Options) -> tuple[Eigenpair, float]:
        def solve(time: TimeGrid, previous: Eigenpair | None) -> Eigenpair:
            return dominant(self.pencil(time), options.tol / 100, options.method, previous)

        if self.period is None:
            return self.checked(solve(STEADY, None))
        nodes = self.breaks(self.period)
        if options.steps:
            return self.checked(solve(TimeGrid(divided(nodes, options.steps), FIXED_TIME_DEGREE), None))
        time = self.resolved(TimeGrid(divided(nodes, 4), 4))
        pair, changes = solve(time, None), [1.0]
        # Two halvings in a row must agree, since a kink that no step knows of converges irregularly.
        while max(changes[-2:]) > options.tol / 2 and time.count < MOST_STEPS // 4:
            time = time.refined(np.ones(time.count, bool))
            before, pair = pair.value, solve(time, pair)
            changes.append(abs(before / pair.value - 1) if pair.value else 0.0)
        pair, error = self.checked(pair)
        return pair, error + max(changes[-2:])

    def summary(self, role: Role, times: np.ndarray) -> np.ndarray:
        """At each time, one number that depends on all of a matrix's entries."""
        weights = 2 + np.cos(np.arange(self.layout.start, self.layout.stop) ** 1.5)
        for t in times.flat:
            if (role, t) not in self.summaries:
                self.summaries[role, t] = self.comm.dot(weights**2, self.matrix(role, t).apply(weights))
        return np.reshape([self.summaries[role, t] for t in times.flat], times.shape)

    def breaks(self, period: float) -> np.ndarray:
        """The ends of the period, and the times at which a matrix jumps."""
        roles = filter(self.varies, self.stated)
        found = [jumps(partial(lambda role, _, t: self.summary(role, t), role), 1, _SCAN * period) for role in roles]
        return np.unique(np.concatenate([[0.0, period], *found]))

    def resolved(self, time: TimeGrid) -> TimeGrid:
        """Halve the steps that would miss a peak which the scan has seen."""
        scan = _SCAN * time.period
        for role in filter(self.varies, self.stated):
            values = self.summary(role, scan)
            while True:
                missed = (
                    np.abs(time.evaluation(scan) @ self.summary(role, time.points) - values)
                    > 1e-3 * np.abs(values).mean()
                )
                marked = np.isin(np.arange(time.count), time.panel_of(scan[missed])) & (time.widths > 2 * scan[1])
                if not marked.any():
                    break
                time = time.refined(marked)
        return time

    def checked(self, pair: Eigenpair) -> tuple[Eigenpair, float]:
        """The user's matrices need not be positive, and then the eigenvalue found may not be R0."""
        pencil, comm = pair.pencil, self.comm
        if not pencil.time.steady:
            nothing = all(piece.matrix.entries == 0 for piece in pencil.terms if piece.role == "birth")
            return pair, 0.0 if nothing else pair.error if pair.is_positive else 1.0
        return _checked_steady(pair, self.matrix("birth", 0.0), self.matrix("passage", 0.0), comm)


def _aligned_entries(matrices: list[Sparse]) -> np.ndarray:
    """The values (matrices, 1, entries) on the union of the patterns."""
    keyed = [
        (coo.row.astype(np.int64) * coo.shape[1] + coo.col, coo.data) for coo in (item.csr.tocoo() for item in matrices)
    ]
    union = np.unique(np.concatenate([keys for keys, _ in keyed]))
    aligned = [np.bincount(np.searchsorted(union, keys), values, len(union) + 1) for keys, values in keyed]
    return np.array(aligned)[:, None]


def _checked_steady(pair: Eigenpair, births: Sparse, losses: Sparse, comm: Communicator) -> tuple[Eigenpair, float]:
    from scipy.sparse.csgraph import connected_components

    pencil, layout = pair.pencil, births.rows
    solve = inverse(pencil.M, 1e-12)
    off_diagonal = (losses.diagonal() > 0) < (losses.csr > 0).sum(axis=1).A1
    if not comm.max(off_diagonal) and comm.max(solve(np.ones(pencil.M.shape), False) <= 0):
        raise Persists(True)
    if pair.error >= 1e-9 and layout.size <= 2000:
        # In a reducible pencil the eigenvalue may be defective, but each cycle's own is not.
        whole = [matrix.whole().dense for matrix in (births, losses)]
        count, labels = connected_components((whole[0] != 0) | (whole[1] != 0), connection="strong")
        blocks = [[matrix[np.ix_(labels == label, labels == label)] for matrix in whole] for label in range(count)]
        if count > 1 or not whole[0].any():
            found = [_Problem(b, m, None, None, comm.alone).solved(Options(tol=1e-10)) for b, m in blocks if b.any()]
            value, error = max(((part.value, error) for part, error in found), default=(0.0, 0.0))
            pair = replace(pair, value=value, error=error)
    if not births.entries:
        return pair, 0.0
    if comm.max(off_diagonal) or comm.max(births.csr.data < 0):
        widest = leading(
            lambda vector: solve(pencil.B.apply(vector), False), positive_start(pencil.M), layout, 1e-4, by_modulus=True
        )
        if widest and abs(widest[0][0]) > pair.value * (1 + 1e-3):
            raise ModelError(
                f"B M⁻¹ is not a positive operator: its largest eigenvalue, {widest[0][0]:.6g}, is not real and "
                "positive. Check the signs: B holds births, and M losses, with du/dt = B u − M u."
            )
    return pair, pair.error


class _Vectors:
    """The eigenvectors as functions of t, scaled as a model's fields are."""

    def __init__(self, pair: Eigenpair) -> None:
        pencil, comm = pair.pencil, pair.pencil.layout.comm
        self.time = pencil.time
        levels = np.exp(
            np.zeros(self.time.size) if pencil.gauge is None else np.maximum(pencil.gauge - pencil.gauge.max(), -690)
        )
        births = comm.concatenate(pencil.B.apply(pair.right)) * levels
        total = float(births.sum(axis=0) @ self.time.shares) or 1.0
        self._new, self._right = births / total, comm.concatenate(pair.right) * levels / total
        self._left = comm.concatenate(pair.left) / levels / self.time.shares * total / (pair.value or 1.0)

    def _at(self, values: np.ndarray, t: Any) -> np.ndarray:
        if t is None:
            found = values @ self.time.shares
        else:
            found = (self.time.evaluation(np.mod(np.ravel(t), self.time.period)) @ values.T).reshape(*np.shape(t), -1)
        return np.where((found < 0) & (found > -1e-9 * np.abs(found).max()), 0.0, found)

    def eigenfunction(self, t: Any = None) -> np.ndarray:
        return self._at(self._right, t)

    def new_cases(self, t: Any = None) -> np.ndarray:
        return self._at(self._new, t)

    def reproductive_value(self, t: Any = None) -> np.ndarray:
        return self._at(self._left, t)
