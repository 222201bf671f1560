"""Times each solver that r0fem has of its own beside the best that its libraries offer, on smooth and rough data.

python benchmarks/solvers.py

A row is a whole solve, in one process, with only that one part replaced.
"""

import time
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
from scipy.ndimage import gaussian_filter

import r0fem
from r0fem import Advection, Birth, Box, Diffusion, Loss, Model, Table
from r0fem.eigen import routes
from r0fem.linalg import direct, preconditioners
from r0fem.linalg.engines import engine_of
from r0fem.linalg.launch import connect
from r0fem.linalg.problems import Level, Solver
from r0fem.linalg.sparse import combine

connect("slepc")

from petsc4py import PETSc  # noqa: E402

from r0fem.linalg.petsc.matrices import PetscSparse  # noqa: E402

SQUARE = Box(x=(0, 1), y=(0, 1))
KNOTS = np.linspace(0, 1, 101)
FIELDS = {
    "smooth": 1 + 0.5 * np.outer(np.sin(9 * KNOTS), np.cos(7 * KNOTS)) + 0.3 * KNOTS[:, None],
    # Log-normal, like a population map, and varying from pixel to pixel.
    "rough": np.exp(1.5 * gaussian_filter(np.random.default_rng(0).standard_normal((101, 101)), 1.0)),
}


def model(data, *terms, **more):
    return Model(["u"], domain=SQUARE, tables={"field": Table((KNOTS, KNOTS), FIELDS[data])}, terms=terms, **more)


def steady(data):
    return model(data, Diffusion("u", 0.001), Loss("u", 1), Birth("u", "u", "field(x, y)"))


def seasonal(data):
    births = Birth("u", "u", "0.5*field(x, y)*(1 + 0.6*cos(2*pi*t/12 - 3*x))")
    return model(data, Diffusion("u", 0.01), Loss("u", 0.5), births, period=12)


def transport(data):
    return model(data, Advection("u", [1, 0.5]), Loss("u", "field(x, y)"), Birth("u", "u", kernel=1))


class PetscCycleByFrequency(Solver):
    """PETSc's cycle on the real matrix A + (Re s + |Im s|) mass, which is spectrally close to A + s·mass."""

    name = "multigrid"

    def __init__(self, levels, coarsest, inertia):
        engine = engine_of(levels[0].matrix.rows.comm)
        self.cycles = []
        for s in inertia.frequencies:
            shift = s.real + abs(s.imag)
            pairs = zip(levels, inertia.masses, strict=True)
            shifted = [Level(combine([(1, level.matrix), (shift, mass)]), level.prolongation) for level, mass in pairs]
            # The phase makes it exact on the smoothest modes.
            self.cycles.append((engine.multigrid(shifted), shift / s if s.imag else 1))

    def __call__(self, load, transposed=False):
        columns = [
            (cycle(column.real, transposed) + 1j * cycle(column.imag, transposed)) * np.exp(1j * np.angle(phase))
            for (cycle, phase), column in zip(self.cycles, load.T, strict=True)
        ]
        return np.stack(columns, axis=1)


def petsc_dense_product(matrix, vectors, transposed=False, own=PetscSparse.apply):
    if vectors.ndim == 1 or vectors.shape[1] == 1:
        return own(matrix, vectors, transposed)
    dense = PETSc.Mat().createDense(vectors.shape, array=np.asfortranarray(vectors))
    product = matrix.mat.transposeMatMult(dense) if transposed else matrix.mat.matMult(dense)
    return np.array(product.getDenseArray(), order="C")


LINEAR = {"degree": 1, "fields": False}
COMPARISONS = [
    (
        "one V-cycle for all frequencies",
        "PETSc's cycle for each",
        seasonal,
        {"cells": 200, "steps": 8, **LINEAR},
        patch.object(preconditioners, "VCycle", PetscCycleByFrequency),
    ),
    (
        "products with many vectors, block by block",
        "PETSc's MatMatMult",
        seasonal,
        {"cells": 200, "steps": 8, **LINEAR},
        patch.object(PetscSparse, "apply", petsc_dense_product),
    ),
    ("a sweep downwind", "MUMPS", transport, {"cells": 250, **LINEAR}, patch.object(direct, "_SWEEP_FROM", 10**9)),
    (
        "Davidson and a V-cycle on the SciPy engine",
        "ARPACK and SuperLU",
        steady,
        {"cells": 400, "engine": "scipy", **LINEAR},
        patch.object(routes, "DAVIDSON_FROM", 10**9),
    ),
]


def timed(stated, options, replacement):
    with replacement:
        start = time.perf_counter()
        result = r0fem.solve(stated, **options)
        return time.perf_counter() - start, result


if __name__ == "__main__":
    print("| r0fem's own | against | " + " | ".join(FIELDS) + " |\n|---|---|---|---|")
    for ours, theirs, make, options, replacement in COMPARISONS:
        cells = []
        for data in FIELDS:
            own_time, own = timed(make(data), options, nullcontext())
            library_time, library = timed(make(data), options, replacement)
            assert abs(own.r0 / library.r0 - 1) < 1e-5
            cells.append(f"{library_time / own_time:.1f} × as fast ({own_time:.1f} s)")
        print(f"| {ours} | {theirs} | {' | '.join(cells)} |", flush=True)
