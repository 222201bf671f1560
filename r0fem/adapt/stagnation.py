"""When to give up refining."""

from dataclasses import dataclass

import numpy as np

from r0fem.adapt.estimate import Estimate


@dataclass
class StagnationTest:
    """Refinement must halve the error every so often: the dearer its rounds, the sooner.

    Each round that fails to is charged, and refinement has stagnated when the charges since the last halving reach
    `allowance`. The charges are in units of one ordinary round.
    """

    tol: float
    # A layer or a singularity can take a dozen bisections before the error starts to fall.
    allowance: float = 12.0
    # With at most this many unknowns a round is all overhead, so twice as many rounds are allowed.
    small_size: int = 500
    small_charge: float = 0.5
    # A round that nearly doubles a problem of some size: four of them are allowed.
    doubling: float = 1.8
    doubling_from: int = 5000
    doubling_charge: float = 3.0
    # A round in which a solver failed, or set the limit: three are allowed.
    failure_charge: float = 5.0

    charged: float = 0.0
    error_to_beat: float = np.inf
    last_size: int = 0

    @property
    def has_stagnated(self) -> bool:
        return self.charged >= self.allowance

    def record_failure(self) -> None:
        self.charged += self.failure_charge

    def record(self, estimate: Estimate, is_hopeless: bool) -> None:
        """`is_hopeless` says that a cause is known which refinement will not remove, so it gets no second chance."""
        size = estimate.pair.pencil.M.size
        if estimate.is_dominant and estimate.size < max(self.error_to_beat / 2, self.tol):
            self.charged = 0.0
            self.error_to_beat = estimate.size
        else:
            self.charged += self.allowance if is_hopeless else self._charge(estimate, size)
        self.last_size = size

    def _charge(self, estimate: Estimate, size: int) -> float:
        if size <= self.small_size:
            return self.small_charge
        if estimate.is_limited_by_solver(self.tol) or not (estimate.is_dominant or estimate.is_solved):
            return self.failure_charge
        if size > max(self.doubling * self.last_size, self.doubling_from):
            return self.doubling_charge
        return 1.0
