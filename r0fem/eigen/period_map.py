"""The period map of du/dt = ν B u − M u: one period of implicit steps, acting on the history."""

from __future__ import annotations

from functools import partial

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.eigenpair import positive_start
from r0fem.linalg.communicator import Communicator
from r0fem.linalg.eigensolvers import leading_pairs
from r0fem.linalg.problems import Iteration, Map, RitzPair
from r0fem.linalg.scaling import UNSCALED, LogScaling
from r0fem.linalg.solvers import inverse
from r0fem.linalg.stepping import TimeSteps

# As (basis, restarts). A short basis suffices where one period separates the modes well, which is usual.
_EFFORTS = ((6, 2), (24, 60))
# A period of years separates them so well that one or two suffice. So the power method goes first, for as long as each
# period shrinks the residual to this share.
_FAST_POWER = 0.03


class PeriodMap:
    """A history holds the last `memory` time nodes, as an array (local unknowns, memory).

    The map works in a scaling in time that gives each step the size 1, so nothing overflows. `log_growth` holds
    the logarithm of each step's growth, and the true map is exp(sum(log_growth)) times the one applied.
    """

    def __init__(self, pencil: Pencil, tol: float) -> None:
        self.pencil = pencil
        self.tol = tol
        self.steps = TimeSteps(pencil.unrolled())
        self.memory = self.steps.memory
        self.log_growth = np.zeros(pencil.time.count)

    @property
    def linear_solver(self) -> str:
        return self.steps.solvers[0].name

    def prepare(self, birth_weight: float) -> None:
        """Set ν, and make the steps' solvers."""
        weights = [birth_weight if term.role == "birth" else 1.0 for term in self.pencil.terms]
        self.steps.prepare(partial(inverse, tol=self.tol), self.tol, [*weights, 1.0])

    def start(self) -> np.ndarray:
        return positive_start(self.pencil.layout, self.memory)

    def scaling(self) -> LogScaling:
        """On the nodes of the history and of the period."""
        time = self.pencil.time
        periods, step = np.divmod(np.arange(-self.memory, time.size) // time.stages, time.count)
        return LogScaling(np.cumsum(self.log_growth)[step] + periods * self.log_growth.sum())

    def rescale(self, history: np.ndarray) -> np.ndarray:
        """Follow one period to learn how each step grows. Returns the new history, of size 1."""
        nodes = self._followed_by_zeros(self.pencil.layout.comm.normalised(history))
        log = self.steps.forward_rescaling(nodes, self.scaling()).log
        self.log_growth = np.diff(log[self.memory - 1 :: self.pencil.time.stages])
        return nodes[:, -self.memory :]

    def _followed_by_zeros(self, history: np.ndarray) -> np.ndarray:
        return np.pad(history, ((0, 0), (0, self.pencil.time.size)))

    def forward(self, history: np.ndarray) -> np.ndarray:
        """The history and one period after it. The last `memory` nodes are the map's image."""
        nodes = self._followed_by_zeros(history)
        self.steps.forward(nodes, self.scaling())
        return nodes

    def backward(self, final: np.ndarray) -> np.ndarray:
        """The transposed map's image, and after it the adjoint solution at every node of the period."""
        nodes = np.pad(final, ((0, 0), (self.pencil.time.size, 0)))
        self.steps.backward(nodes, self.scaling())
        return nodes

    def dominant(
        self,
        start: np.ndarray,
        tol: float,
        balancing: LogScaling = UNSCALED,
        transposed: bool = False,
        by_modulus: bool = False,
    ) -> RitzPair:
        """The leading Floquet multiplier of the scaled map, and its vector, by Krylov–Schur."""
        balancing = balancing.of_side(transposed)

        def apply(vector: np.ndarray) -> np.ndarray:
            history = balancing.unscaled(vector)
            if transposed:
                return balancing.scaled(self.backward(history)[:, : self.memory])
            return balancing.scaled(self.forward(history)[:, -self.memory :])

        pair, has_converged = _power_iteration(apply, balancing.scaled(start), self.pencil.layout.comm, tol)
        if has_converged and (by_modulus or pair.value.real > 0):
            return RitzPair(pair.value, balancing.unscaled(pair.vector))
        for basis, restarts in _EFFORTS:
            iteration = Iteration(tol, basis, restarts)
            found = leading_pairs(apply, pair.vector, self.pencil.layout, iteration, by_modulus)
            if found:
                return RitzPair(found[0].value, balancing.unscaled(found[0].vector))
        raise np.linalg.LinAlgError("the eigensolver did not converge on the period map")


def _power_iteration(apply: Map, start: np.ndarray, comm: Communicator, tol: float) -> tuple[RitzPair, bool]:
    """The pair that it gets to while it is fast, and whether its relative residual is below `tol`."""
    vector = comm.normalised(start)
    last_residual = np.inf
    while True:
        image = apply(vector)
        size = comm.norm(image)
        if not 0 < size < np.inf:
            return RitzPair(0j, vector), False
        value = comm.dot(vector, image) / comm.dot(vector, vector)
        residual = comm.norm(image - value * vector) / size
        vector = comm.normalised(image)
        if residual <= tol or residual > _FAST_POWER * last_residual:
            return RitzPair(complex(value), vector), residual <= tol
        last_residual = residual
