"""Why the disease-free state has a step control of its own: `python benchmarks/background_solvers.py`.

Each solver gets the same residual and exact Jacobian, and starts at densities of 1. The models are the tests' random
communities of hosts, as far as r0fem finds one stable state and a long integration agrees with it.
"""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
from mpi4py import MPI  # noqa: F401 (it loads the library that PETSc needs)
from petsc4py import PETSc
from scipy.integrate import solve_ivp
from scipy.optimize import root

import r0fem
from r0fem.analyses.background.ordinary_equation import Reactions

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from hosts import community, fate

SEEDS = 150
STEPS = 1500  # as many as r0fem's three starts may take


def with_petsc(reactions, start):
    """The vectors and the matrix of a PETSc solver, and its callbacks for shift × S − reactions(S)."""
    matrix = PETSc.Mat().createDense((len(start),) * 2)
    matrix.setUp()

    def jacobian(densities, shift, matrix):
        rows = list(range(len(start)))
        matrix.setValues(rows, rows, shift * np.eye(len(start)) - reactions.jacobian(densities.array_r, {}))
        matrix.assemble()

    return PETSc.Vec().createWithArray(start.copy()), matrix, jacobian


def snes(reactions, start):
    state, matrix, jacobian = with_petsc(reactions, start)
    solver = PETSc.SNES().create()
    solver.setFunction(lambda _, x, f: f.setArray(np.negative(reactions(x.array_r, {}))), state.duplicate())
    solver.setJacobian(lambda _, x, matrix, __: jacobian(x, 0, matrix), matrix)
    solver.getKSP().getPC().setType("lu")
    solver.setTolerances(rtol=0, stol=1e-12, max_it=STEPS)
    solver.solve(None, state)
    return state.array.copy()


def ts_pseudo(reactions, start):
    state, matrix, jacobian = with_petsc(reactions, start)
    solver = PETSc.TS().create()
    solver.setType("pseudo")
    solver.setIFunction(lambda _, t, x, dx, f: f.setArray(dx.array_r - reactions(x.array_r, {})), state.duplicate())
    solver.setIJacobian(lambda _, t, x, dx, shift, matrix, __: jacobian(x, shift, matrix), matrix)
    solver.getSNES().getKSP().getPC().setType("lu")
    solver.setMaxSNESFailures(-1)
    solver.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    solver.setTimeStep(0.25 / np.abs(reactions.jacobian(start, {}).diagonal()).max())
    solver.setMaxSteps(STEPS)
    solver.setMaxTime(1e30)
    solver.solve(state)
    return state.array.copy()


def minpack(reactions, start):
    return root(reactions, start, ({},), jac=reactions.jacobian, tol=1e-12).x


def lsoda(reactions, start):
    budget = iter(range(20 * STEPS))

    def changes(t, densities):
        next(budget)
        return reactions(densities, {})

    def jacobian(t, densities):
        return reactions.jacobian(densities, {})

    return solve_ivp(changes, (0, 1e10), start, "LSODA", jac=jacobian, rtol=1e-6, atol=1e-15).y[:, -1]


def models():
    """Each with its sizes, and the state in units of those."""
    for seed in range(SEEDS):
        hosts = community(seed)
        equations = {name: hosts.equation(name) for name in hosts.sizes}
        model = r0fem.Model(["I"], equations={**equations, "I": "new(I) - I"})
        expected = fate(hosts, np.full(len(equations), 3.0))
        try:
            r0fem.solve(model, engine="scipy")
        except r0fem.ModelError:
            continue
        if expected is not None:
            yield model, np.array(list(hosts.sizes.values())), expected


def ours(model):
    result = r0fem.solve(model, engine="scipy")
    return np.ravel([result.background(name) for name in model._system.background.compartments])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen = list(models())
    solvers = {"PETSc SNES": snes, "PETSc TSPSEUDO": ts_pseudo, "SciPy root": minpack, "SciPy LSODA": lsoda}
    print(f"| solver | right, of {len(chosen)} | median time |\n|---|---|---|")
    for name, solver in {"r0fem, whole solve with all starts": None, **solvers}.items():
        right = 0
        times = []
        for model, sizes, expected in chosen:
            reactions = Reactions(model._system.background)
            start = time.process_time()
            try:
                state = solver(reactions, np.ones(len(sizes))) if solver else ours(model)
                right += np.allclose(state / sizes, expected, rtol=0, atol=1e-4)
            except (PETSc.Error, StopIteration, ValueError):
                pass
            times.append(time.process_time() - start)
        print(f"| {name} | {right} | {1000 * np.median(times):.1f} ms |", flush=True)
