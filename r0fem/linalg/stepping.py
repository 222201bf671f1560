"""Implicit time steps: block forward substitution in an operator on space × time.

The period map runs it from a history. As a preconditioner it runs from nothing, which leaves GMRES only what the
end of a period hands to its start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.operators import KroneckerProduct, Operator
from r0fem.linalg.problems import Solver
from r0fem.linalg.scaling import UNSCALED, LogScaling

# Steps whose blocks agree to this many digits share a solver. Equal steps differ by round-off in their widths.
_EQUAL_DIGITS = 13
# A step that comes out as 0 must not be divided by.
_SMALLEST_STEP = 1e-100


@dataclass(frozen=True)
class _Block:
    """The part (stages, columns) of the time matrix of product number `product` in the rows of one step."""

    product: int
    columns: np.ndarray
    values: np.ndarray


@dataclass
class _Step:
    """A step's own columns, its blocks on them, and its blocks on earlier ones."""

    columns: slice
    implicit: list[_Block]
    explicit: list[_Block]


class TimeSteps:
    """An operator, cut into steps. Arrays have shape (local unknowns, `memory` + time nodes).

    Its time matrices may be *unrolled*: their last columns are the period's nodes, and any before those belong to
    earlier periods, of which the last `memory` nodes are ever used. Entries that look ahead are left out.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        nodes = operator.shape[1]
        matrices = [sp.coo_matrix(product.time) for product in operator.products]
        # Counted from the period's start, so that earlier nodes are negative.
        columns = [matrix.col - (matrix.shape[1] - nodes) for matrix in matrices]
        self.memory = -min(int(used.min(initial=0)) for used in columns)
        starts = range(self.memory, self.memory + nodes, operator.stages)
        self.steps = [_Step(slice(start, start + operator.stages), [], []) for start in starts]
        for number, (matrix, used) in enumerate(zip(matrices, columns, strict=True)):
            kept = matrix.data != 0
            self._cut(number, matrix.row[kept], used[kept] + self.memory, matrix.data[kept])
        self.weights: Sequence[float] = []
        self.solvers: list[Solver] = []

    def _cut(self, product: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        """Share out the entries of one time matrix, which are sorted by row, among the steps."""
        stages = self.operator.stages
        bounds = np.searchsorted(rows, np.arange(len(self.steps) + 1) * stages)
        for index in np.flatnonzero(np.diff(bounds)):
            step = self.steps[index]
            entries = slice(bounds[index], bounds[index + 1])
            own = np.arange(step.columns.start, step.columns.stop)
            used = np.union1d(columns[entries], own)
            block = np.zeros((stages, len(used)))
            np.add.at(block, (rows[entries] % stages, np.searchsorted(used, columns[entries])), values[entries])
            earlier = int(np.searchsorted(used, own[0]))
            if earlier:
                step.explicit.append(_Block(product, used[:earlier], block[:, :earlier]))
            implicit = block[:, earlier : earlier + stages]
            if implicit.any():
                step.implicit.append(_Block(product, own, implicit))

    def prepare(self, make_solver: Callable[[Operator], Solver], weights: Sequence[float] | None = None) -> None:
        """Make each step's solver, for the sum of the products with these `weights`; by default all are 1."""
        self.weights = weights or [1.0] * len(self.operator.products)
        self.solvers = []
        made: dict[tuple[tuple[int, bytes], ...], Solver] = {}
        for step in self.steps:
            key = tuple((block.product, _rounded(block.values)) for block in step.implicit)
            if key not in made:
                made[key] = make_solver(self._implicit_operator(step))
            self.solvers.append(made[key])

    def _implicit_operator(self, step: _Step) -> Operator:
        products = []
        for block in step.implicit:
            whole = self.operator.products[block.product]
            products.append(
                KroneckerProduct(whole.space, self.weights[block.product] * block.values, whole.is_derivative)
            )
        time_weights = self.operator.time_weights[: self.operator.stages]
        return replace(self.operator, products=tuple(products), time_weights=time_weights)

    def _coupling(self, block: _Block, scaling: LogScaling, target: int) -> np.ndarray:
        values = self.weights[block.product] * block.values
        return values if scaling.is_identity else values * scaling.ratios(block.columns, target)

    def _advance(self, nodes: np.ndarray, index: int, scaling: LogScaling) -> None:
        step = self.steps[index]
        load = nodes[:, step.columns].copy()
        for block in step.explicit:
            coupling = self._coupling(block, scaling, step.columns.start)
            load -= self.operator.products[block.product].space.apply(nodes[:, block.columns] @ coupling.T)
        nodes[:, step.columns] = self.solvers[index](load, False)

    def forward(self, nodes: np.ndarray, scaling: LogScaling = UNSCALED) -> None:
        """Solve in place. `nodes` holds the history and then the loads; `scaling` is constant within a step."""
        for index in range(len(self.steps)):
            self._advance(nodes, index, scaling)

    def forward_rescaling(self, nodes: np.ndarray, scaling: LogScaling) -> LogScaling:
        """Run from a history in the given scaling, with no loads. Returns the scaling in which each step has size 1."""
        comm = self.operator.layout.comm
        log = scaling.log.copy()
        for index, step in enumerate(self.steps):
            # Solved at the size of the step before, and then divided by its own.
            log[step.columns] = log[step.columns.start - 1]
            self._advance(nodes, index, LogScaling(log))
            size = max(comm.max(np.abs(nodes[:, step.columns])), _SMALLEST_STEP)
            nodes[:, step.columns] /= size
            log[step.columns] += np.log(size)
        return LogScaling(log)

    def backward(self, nodes: np.ndarray, scaling: LogScaling = UNSCALED) -> None:
        """The transpose of `forward`, in place: the adjoint solution, and before it what that hands to the history."""
        for step, solver in zip(reversed(self.steps), reversed(self.solvers), strict=True):
            solution = solver(np.ascontiguousarray(nodes[:, step.columns]), True)
            nodes[:, step.columns] = solution
            for block in step.explicit:
                image = self.operator.products[block.product].space.apply(solution, transposed=True)
                nodes[:, block.columns] -= image @ self._coupling(block, scaling, step.columns.start)


class Marching(Solver):
    """A preconditioner that steps through the period once. It costs a solver for each step.

    It suits coefficients that vary too much for their average to stand in for them.
    """

    name = "marching"

    def __init__(self, operator: Operator, make_solver: Callable[[Operator], Solver]) -> None:
        self.steps = TimeSteps(operator)
        self.steps.prepare(make_solver)

    def __call__(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        nodes = load.copy()
        if transposed:
            self.steps.backward(nodes)
        else:
            self.steps.forward(nodes)
        return nodes


def _rounded(block: np.ndarray) -> bytes:
    mantissas, exponents = np.frexp(block)
    return np.round(mantissas, _EQUAL_DIGITS).tobytes() + exponents.tobytes()
