"""The inverse of a seasonal operator's average, mass ⊗ d/dt + A ⊗ I, frequency by frequency.

Diagonalising d/dt leaves one problem A + s·mass for each complex frequency s. See Lynch, Rice and Thomas, "Direct
solution of partial difference equations by tensor product methods".
"""

import numpy as np

from r0fem.linalg.cycle import Inertia, VCycle
from r0fem.linalg.operators import Operator
from r0fem.linalg.problems import Level, Solver
from r0fem.linalg.sparse import Sparse
from r0fem.linalg.superlu import SuperLU, downwind_order


class ByFrequency(Solver):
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
