"""Approximate inverses of an operator, from its average A over time.

With a period that is mass ⊗ d/dt + A ⊗ I. Diagonalising d/dt leaves one problem A + s·mass for each complex
frequency s. See Lynch, Rice and Thomas, "Direct solution of partial difference equations by tensor product methods".
"""

import numpy as np

from r0fem.linalg.cycle import Inertia, VCycle
from r0fem.linalg.direct import factorise
from r0fem.linalg.engines import engine_of
from r0fem.linalg.operators import Operator
from r0fem.linalg.problems import Level, Solver
from r0fem.linalg.sparse import Sparse
from r0fem.linalg.superlu import SuperLU, downwind_order

# A level with no more unknowns in space is factorised: once if it is steady, else once for each frequency.
_COARSEST_STEADY = 6000
_COARSEST_PERIODIC = 2500


def suits_multigrid(operator: Operator) -> bool:
    """Whether the operator is worth coarsening, can be coarsened, and yields to a point smoother."""
    coarsest = _COARSEST_STEADY if operator.is_steady else _COARSEST_PERIODIC
    if operator.layout.size <= coarsest:
        return False
    coarsening = operator.coarsening()
    return coarsening is not None and coarsening.smooths


def averaged_inverse(operator: Operator, multigrid: bool = True) -> Solver:
    """A preconditioner. The averaged problem is solved by a V-cycle where that suits, and otherwise exactly."""
    operators, levels = _hierarchy(operator, multigrid)
    if operator.derivative is not None:
        return _ByFrequency(operators, levels)
    if len(levels) == 1:
        return factorise(levels[0].matrix)
    return engine_of(operator.layout.comm).multigrid(levels)


def _hierarchy(operator: Operator, multigrid: bool) -> tuple[list[Operator], list[Level]]:
    """The operator on each level, the finest first, and its average there."""
    operators = [operator]
    levels = []
    while multigrid and suits_multigrid(operator):
        coarsening = operator.coarsening()
        assert coarsening is not None
        levels.append(Level(operator.averaged(), coarsening.prolongation))
        operator = operator.coarser(coarsening)
        operators.append(operator)
    return operators, [*levels, Level(operator.averaged(), None)]


class _ByFrequency(Solver):
    """Transforms to the eigenvectors of d/dt, solves for each frequency, and transforms back."""

    def __init__(self, operators: list[Operator], levels: list[Level]) -> None:
        derivatives = [operator.derivative for operator in operators if operator.derivative]
        frequencies, modes = np.linalg.eig(derivatives[0].dense_time)
        # Of a conjugate pair, one is solved and counted twice.
        kept = frequencies.imag >= 0
        self.multiplicity = np.where(frequencies[kept].imag > 0, 2.0, 1.0)
        self.analysis = np.linalg.inv(modes)[kept].T.astype(complex)
        self.synthesis = modes[:, kept].astype(complex)

        masses = [derivative.space.explicit() for derivative in derivatives]
        inertia = Inertia(masses, frequencies[kept].astype(complex))
        self.solver: Solver = _FactorisedFrequencies(levels[-1].matrix, masses[-1], inertia.frequencies)
        if len(levels) > 1:
            self.solver = VCycle(levels, self.solver, inertia)
        self.name = self.solver.name

    def __call__(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        forth = self.synthesis if transposed else self.analysis
        back = self.analysis if transposed else self.synthesis
        # A complex matrix viewed as real has twice the columns, so both transforms are real products.
        by_frequency = (load @ np.ascontiguousarray(forth).view(float)).view(complex)
        solved = self.solver(by_frequency, transposed)
        return solved.view(float) @ np.ascontiguousarray(back.conj() * self.multiplicity).view(float).T


class _FactorisedFrequencies(Solver):
    """LU of A + s·mass for every s. PETSc is real, so these go to SuperLU, and the ranks share the frequencies."""

    name = "lu"

    def __init__(self, matrix: Sparse, mass: Sparse, frequencies: np.ndarray) -> None:
        self.layout = matrix.rows
        comm = self.layout.comm
        self.shares = [np.arange(rank, len(frequencies), comm.size) for rank in range(comm.size)]
        whole = matrix.whole().csr
        whole_mass = mass.whole().csr
        with comm.together():
            order = downwind_order(abs(whole) + abs(whole_mass))
            self.factors = [SuperLU(whole + s * whole_mass, order) for s in frequencies[self.shares[comm.rank]]]

    def __call__(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        comm = self.layout.comm
        # From this rank's rows of all frequencies to all rows of this rank's frequencies, and back.
        columns = np.concatenate(comm.alltoall([load[:, share] for share in self.shares]))
        for index, factor in enumerate(self.factors):
            columns[:, index] = factor(columns[:, index], transposed)
        parts = comm.alltoall(np.split(columns, self.layout.offsets[1:-1]))
        solution = np.empty(load.shape, complex)
        for share, part in zip(self.shares, parts, strict=True):
            solution[:, share] = part
        return solution
