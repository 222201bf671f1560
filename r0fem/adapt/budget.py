"""What a resolution costs, and whether that is affordable."""

from __future__ import annotations

from dataclasses import dataclass

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.resources import memory
from r0fem.messages import ModelError
from r0fem.model.system import System
from r0fem.spaces.resolution import Resolution

# The default budgets of error control, in unknowns × time nodes for each dimension of space.
STEADY_UNKNOWNS = {0: 10**9, 1: 100_000, 2: 400_000}
PERIODIC_UNKNOWNS = {0: 200_000, 1: 600_000, 2: 4_000_000}
MOST_STEPS = 4096
# Measured bytes for each matrix entry with multigrid or a sweep, and with a factorisation.
_BYTES_PER_ENTRY = {True: 55, False: 130}
_VECTORS = {"direct": 18, "root": 8}


@dataclass(frozen=True)
class Budget:
    """The limit on unknowns for error control, and the memory of the comm's machines."""

    system: System
    limit: int
    memory: float

    @classmethod
    def of(cls, system: System, comm: Communicator, max_unknowns: int | None) -> Budget:
        defaults = PERIODIC_UNKNOWNS if system.period else STEADY_UNKNOWNS
        return cls(system, max_unknowns or defaults[len(system.axes)], memory(comm))

    def unknowns(self, resolution: Resolution) -> int:
        return max(resolution.unknowns(part.compartments) for part in (self.system.infected, self.system.background))

    def bytes(self, unknowns: float, degree: int, nodes: int, method: str) -> float:
        dim = len(self.system.axes)
        entries = unknowns * (degree + 2) ** dim
        return entries * _BYTES_PER_ENTRY[degree <= 2 or dim < 2] + 8 * unknowns * nodes * _VECTORS[method]

    def method(self, resolution: Resolution, method: str) -> str:
        """Direct holds more vectors than Root, so `auto` gives way where they do not fit."""
        needed = self.bytes(self.unknowns(resolution), resolution.degree, resolution.time.size, "direct")
        return "root" if method == "auto" and needed > self.memory and not resolution.time.steady else method

    def fits(self, resolution: Resolution, limited: bool = True) -> bool:
        unknowns, time = self.unknowns(resolution), resolution.time
        affordable = self.bytes(unknowns, resolution.degree, time.size, "root") < self.memory
        return affordable and time.count <= MOST_STEPS and (not limited or unknowns * time.size <= self.limit)

    def require(self, unknowns: float, degree: int, nodes: int) -> None:
        needed = self.bytes(unknowns, degree, nodes, "root")
        if needed > self.memory:
            in_time = f" at {nodes:,} time nodes" if nodes > 1 else ""
            raise ModelError(
                f"This resolution has about {unknowns:.3g} unknowns{in_time} and would need about "
                f"{needed / 1e9:.3g} GB of memory, where there are {self.memory / 1e9:.3g} GB. Ask for fewer cells "
                "or steps or a lower degree, or run under mpiexec on more machines."
            )
