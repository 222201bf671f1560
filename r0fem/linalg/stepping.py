"""Implicit time steps: block forward substitution in an operator on space × time.

The period map runs it from a history. As a preconditioner it runs from nothing, which leaves GMRES only what the
end of a period hands to its start.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.implicit import ImplicitBlocks, MakeSolver
from r0fem.linalg.operators import KroneckerProduct, Operator
from r0fem.linalg.problems import Solver
from r0fem.linalg.scaling import UNSCALED, LogScaling
from r0fem.linalg.sparse import SpaceMatrix
from r0fem.linalg.varying import VaryingMatrix

# A step that comes out as 0 must not be divided by.
_SMALLEST_STEP = 1e-100
# With no more unknowns, a dense product takes less time than the call of a sparse one.
_DENSE_UNKNOWNS = 100

_Multiply = Callable[[np.ndarray, bool], np.ndarray]


class _Block(NamedTuple):
    """The part (stages, columns) of the time matrix of product number `product` in the rows of one step.

    `multiply` applies its matrix in space, to the earlier columns if that is taken `at_source`.
    """

    product: int
    columns: slice
    values: np.ndarray
    multiply: _Multiply
    at_source: bool


class _Step(NamedTuple):
    """A step's own columns, and its blocks on earlier ones."""

    columns: slice
    explicit: list[_Block]


class TimeSteps:
    """An operator, cut into steps. Arrays have shape (local unknowns, `memory` + time nodes).

    Its time matrices may be *unrolled*: their last columns are the period's nodes, and any before those belong to
    earlier periods, of which the last `memory` nodes are ever used. Entries that look ahead are left out.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        nodes = operator.shape[1]
        entries = [_entries(product) for product in operator.products]
        self.memory = -min(int(columns.min(initial=0)) for _, columns, _ in entries)
        starts = range(self.memory, self.memory + nodes, operator.stages)
        self.steps = [_Step(slice(start, start + operator.stages), []) for start in starts]
        self.implicit = ImplicitBlocks(operator, [self._cut(number, *of_one) for number, of_one in enumerate(entries)])
        self.weights: Sequence[float] = []
        self.solvers: list[Solver] = []

    def _cut(self, product: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Give the steps their explicit blocks of one time matrix, and return the implicit ones."""
        stages = self.operator.stages
        step, stage = np.divmod(rows, stages)
        within = columns - step * stages
        own = (within >= 0) & (within < stages)
        implicit = np.zeros((len(self.steps), stages, stages))
        np.add.at(implicit, (step[own], stage[own], within[own]), values[own])
        earlier = (within < 0) & (values != 0)
        if earlier.any():
            self._add_explicit(product, step[earlier], stage[earlier], columns[earlier], values[earlier])
        return implicit

    def _add_explicit(
        self, product: int, step: np.ndarray, stage: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> None:
        """The entries are sorted by step. A block spans all the columns from its first to its last."""
        stages = self.operator.stages
        steps, starts, block = np.unique(step, return_index=True, return_inverse=True)
        firsts = np.minimum.reduceat(columns, starts)
        widths = np.maximum.reduceat(columns, starts) + 1 - firsts
        offsets = np.append(0, np.cumsum(stages * widths))
        flat = np.bincount(offsets[block] + stage * widths[block] + columns - firsts[block], values, offsets[-1])

        space = self.operator.products[product].space
        multiply = _multiplication(space, self.operator)
        at_source = isinstance(space, VaryingMatrix) and space.at_source
        for index, first, width, offset in np.column_stack([steps, firsts, widths, offsets[:-1]]).tolist():
            if isinstance(space, VaryingMatrix):
                nodes = np.arange(first, first + width) if at_source else index * stages + np.arange(stages)
                multiply = space.at(nodes % self.operator.shape[1]).apply
            spanned = slice(self.memory + first, self.memory + first + width)
            coupling = flat[offset : offset + stages * width].reshape(stages, width)
            self.steps[index].explicit.append(_Block(product, spanned, coupling, multiply, at_source))

    def prepare(self, make_solver: MakeSolver, tol: float, weights: Sequence[float] | None = None) -> None:
        """Make each step's solver, for the sum of the products with these `weights`; by default all are 1."""
        self.weights = weights or [1.0] * len(self.operator.products)
        # The old factors go before the new ones come.
        self.solvers = []
        self.solvers = self.implicit.solvers(self.weights, make_solver, tol)

    def _coupling(self, block: _Block, scaling: LogScaling, target: int) -> np.ndarray:
        weight = self.weights[block.product]
        values = block.values if weight == 1 else weight * block.values
        return values if scaling.is_identity else values * scaling.ratios(block.columns, target)

    def _advance(self, nodes: np.ndarray, index: int, scaling: LogScaling) -> None:
        step = self.steps[index]
        load = nodes[:, step.columns].copy()
        for block in step.explicit:
            coupling = self._coupling(block, scaling, step.columns.start)
            if block.at_source:
                load -= block.multiply(nodes[:, block.columns], False) @ coupling.T
            else:
                load -= block.multiply(nodes[:, block.columns] @ coupling.T, False)
        nodes[:, step.columns] = self.solvers[index](load, False)

    def forward(self, nodes: np.ndarray, scaling: LogScaling = UNSCALED) -> None:
        """Solve in place. `nodes` holds the history and then the loads; `scaling` is constant within a step."""
        for index in range(len(self.steps)):
            self._advance(nodes, index, scaling)

    def forward_rescaling(self, nodes: np.ndarray, scaling: LogScaling) -> LogScaling:
        """Run from a history in the given scaling, with no loads. Returns the scaling in which each step has size 1."""
        comm = self.operator.layout.comm
        log = scaling.log.copy()
        scaling = LogScaling(log)
        for index, step in enumerate(self.steps):
            # Solved at the size of the step before, and then divided by its own.
            log[step.columns] = log[step.columns.start - 1]
            self._advance(nodes, index, scaling)
            size = max(comm.max(np.abs(nodes[:, step.columns])), _SMALLEST_STEP)
            nodes[:, step.columns] /= size
            log[step.columns] += np.log(size)
        return scaling

    def backward(self, nodes: np.ndarray, scaling: LogScaling = UNSCALED) -> None:
        """The transpose of `forward`, in place: the adjoint solution, and before it what that hands to the history."""
        for step, solver in zip(reversed(self.steps), reversed(self.solvers), strict=True):
            solution = solver(np.ascontiguousarray(nodes[:, step.columns]), True)
            nodes[:, step.columns] = solution
            for block in step.explicit:
                coupling = self._coupling(block, scaling, step.columns.start)
                if block.at_source:
                    nodes[:, block.columns] -= block.multiply(solution @ coupling, True)
                else:
                    nodes[:, block.columns] -= block.multiply(solution, True) @ coupling


def _entries(product: KroneckerProduct) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of a time matrix. Columns count from the period's start, so some are negative."""
    matrix = sp.coo_matrix(product.time)
    return matrix.row.astype(int), matrix.col.astype(int) - (matrix.shape[1] - matrix.shape[0]), matrix.data


def _multiplication(space: SpaceMatrix, operator: Operator) -> _Multiply:
    if operator.layout.comm.size > 1 or operator.layout.size > _DENSE_UNKNOWNS:
        return space.apply
    dense = space.dense
    return lambda vectors, transposed: np.dot(dense.T if transposed else dense, vectors)


class Marching(Solver):
    """A preconditioner that steps through the period once. It costs a solver for each step.

    It suits coefficients that vary too much for their average to stand in for them.
    """

    name = "marching"

    def __init__(self, operator: Operator, make_solver: MakeSolver, tol: float) -> None:
        self.steps = TimeSteps(operator)
        self.steps.prepare(make_solver, tol)

    def __call__(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        nodes = load.copy()
        if transposed:
            self.steps.backward(nodes)
        else:
            self.steps.forward(nodes)
        return nodes
